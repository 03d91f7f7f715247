//! The gRPC front end.
//!
//! - `port`, `handshake`, `gate`, `budget`, `decode`: who and what gets in.
//! - `transactions`, `session`, `admin`: the tonic services. `outbox`: a Session's unread responses.
//! - `rpc`, `convert`, `status`: messages as calls of the service, and its errors as statuses.
//! - `headers`: a call's metadata. `forward`: calls that belong on another node.

mod admin;
mod budget;
mod convert;
mod decode;
mod forward;
mod gate;
mod handshake;
mod headers;
mod outbox;
pub mod port;
mod rpc;
mod session;
mod status;
mod transactions;

use std::sync::Arc;

use tokio::sync::Semaphore;
use tonic::metadata::AsciiMetadataValue;

use self::budget::Budget;
pub use self::{admin::AdminApi, gate::Gate, handshake::Handshakes, transactions::TransactionApi};
use crate::{
    actor::Services,
    frontend::auth::Callers,
    model::Error,
    service::{Caller, Service},
};

/// What every gRPC call shares.
pub struct Grpc {
    service: Arc<Service>,
    callers: Arc<Callers>,
    budget: Arc<Budget>,
    /// A permit for each Session that may still open.
    sessions: Arc<Semaphore>,
    may_kill_workers: bool,
}

impl Grpc {
    pub fn new(
        service: Arc<Service>,
        callers: Arc<Callers>,
        max_sessions: usize,
        may_kill_workers: bool,
    ) -> Self {
        Self {
            budget: Arc::new(Budget::new(service.max_message_bytes)),
            sessions: Arc::new(Semaphore::new(max_sessions)),
            service,
            callers,
            may_kill_workers,
        }
    }

    /// For an error on its way to a caller.
    fn counted(&self, error: Error) -> Error {
        self.service.shared.metrics.count_error(error.reason());
        error
    }
}

/// One gRPC call: its caller, and what it takes to pass the call to another node.
#[derive(Clone)]
struct Call {
    grpc: Arc<Grpc>,
    caller: Caller,
    authorization: Option<AsciiMetadataValue>,
    /// Another node has passed it on.
    is_forwarded: bool,
}

impl Call {
    fn shared(&self) -> &Services {
        &self.caller.service.shared
    }
}
