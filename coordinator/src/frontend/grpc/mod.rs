//! The gRPC front end.
//!
//! - `port`, `handshake`, `gate`, `decode`: who and what gets in.
//! - `transactions`, `session`, `admin`: the tonic services. `outbox`: a Session's unread responses.
//! - `rpc`, `convert`, `status`: messages as calls of the service, and its errors as statuses.
//! - `headers`: a call's metadata. `forward`: calls that belong on another node.

mod admin;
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

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::task::task_tracker::TaskTrackerToken;
use tonic::metadata::AsciiMetadataValue;

pub use self::{admin::AdminApi, gate::Gate, handshake::Handshakes, transactions::TransactionApi};
pub(super) use self::{
    forward::{Act, ForwardError, Silence, Stake, while_live},
    headers::{parse_traceparent, traceparent},
};
use crate::{
    actor::Services,
    frontend::{auth::Callers, budget::Budget},
    model::{Error, Retry},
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

    pub(super) fn session_permit(&self) -> Result<OwnedSemaphorePermit, Error> {
        Arc::clone(&self.sessions).try_acquire_owned().map_err(|_| {
            let message = "the server has as many Sessions as --max-sessions allows; close some, or try again later";
            Error::limit("sessions", message).retry(Retry::Yes)
        })
    }

    /// Lets another front end call the other nodes for its caller.
    pub(super) fn call_for(self: &Arc<Self>, caller: Caller, token: Option<&str>) -> Call {
        Call {
            grpc: Arc::clone(self),
            caller,
            authorization: token.and_then(|token| format!("Bearer {}", token.trim()).parse().ok()),
            is_forwarded: false,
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
pub(super) struct Call {
    grpc: Arc<Grpc>,
    caller: Caller,
    authorization: Option<AsciiMetadataValue>,
    /// Another node has passed it on.
    is_forwarded: bool,
}

impl Call {
    pub(super) fn into_caller(self) -> Caller {
        self.caller
    }

    /// The drain waits until this is dropped.
    pub(super) fn busy_token(&self) -> TaskTrackerToken {
        self.caller.service.busy.token()
    }

    fn shared(&self) -> &Services {
        &self.caller.service.shared
    }
}
