//! Connects and logs in as libpq would.
//!
//! - `parameters`, `service_file`, `password_file`: what libpq's URLs can say.
//! - `hosts`, `ranking`, `search`, `target`: which of a URL's servers to use.
//! - `endpoint`, `login`, `require_auth`, `socket`, `tcp`, `tls`: reaching it and logging in.
//! - `pooler`: refusing a pooler that shares sessions. `driver`: the ledger's connections.

mod driver;
mod endpoint;
mod hosts;
mod login;
mod parameters;
mod password_file;
mod pooler;
mod ranking;
mod require_auth;
mod search;
mod service_file;
mod socket;
mod target;
mod tcp;
mod tls;

pub(super) use self::{
    endpoint::Endpoint,
    login::{CancelKey, LoggedIn, first_query_failed},
    socket::Socket,
};
