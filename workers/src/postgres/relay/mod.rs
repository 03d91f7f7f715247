//! Runs the protocol messages of a PostgreSQL client on a pooled connection, and passes the replies on.
//!
//! - `request`: the messages, as steps. `client`: what a front end and a worker share.
//! - `client_sql`, `session_use`, `session_scan`, `routines`: what a client's SQL is, and what it may do to a session.
//! - `exchange`, `replies`: sending the steps and reading their replies.
//! - `statement_names`: the clients' statements that a connection has prepared.
//! - `residency`, `settings`: whose session a connection is, and making it so. `guests`: what others may not do in it.

mod client;
mod client_sql;
mod exchange;
mod guests;
mod replies;
mod request;
mod residency;
mod routines;
mod session_scan;
mod session_use;
mod settings;
mod statement_names;

pub use self::{
    client::{Client, Pins, Progress, put_message},
    client_sql::{ClientSql, Dialect, Piece},
    guests::guest_refusal,
    request::{Arguments, Description, Prepared, Relay, Step, Visit},
    settings::Settings,
};
pub(super) use self::{
    exchange::Exchange,
    residency::{Residency, Session},
    routines::Routines,
    session_scan::session_warning,
    statement_names::StatementNames,
};
pub use super::lexer::{Lexer, Token, unquote};
