//! What a caller can do with transactions, whatever protocol it speaks.
//!
//! - `caller`, `principal`: who asks, and what it may do. `tokens`: handles and contexts.
//! - `scopes`: begin, end and savepoints. `outcome`: how a transaction ended.
//! - `execute`, `query`, `program`: work, as a list, a batch, a stream or a whole Run.
//! - `relay`: a scope whose work is a PostgreSQL client's own messages.
//! - `checker`, `limits`: what is refused before anything runs.
//! - `transcript`: running a list of statements. `sequence`: resent requests.

mod caller;
mod checker;
pub mod execute;
pub mod limits;
pub mod outcome;
mod principal;
pub mod program;
pub mod query;
pub mod relay;
pub mod scopes;
mod sequence;
pub mod tokens;
mod transcript;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use tokio_util::task::TaskTracker;

pub use self::{
    caller::{Caller, ScopeRequest},
    checker::{BatchRequest, Checker, StatementRequest},
    principal::Principal,
    sequence::Ticket,
    transcript::StepResult,
};
use self::{sequence::KeptReplies, tokens::Tokens};
use crate::{
    actor::{CoordinatorHandle, Notice, Services},
    model::{Error, Reason, Retry, SessionId},
};

/// What all callers share.
pub struct Service {
    pub shared: Arc<Services>,
    pub coordinator: CoordinatorHandle,
    pub idle_timeout: Duration,
    /// For a request, and for the results of one.
    pub max_message_bytes: usize,
    /// Work that the registry cannot see: Runs between attempts, and calls passed to other nodes.
    pub busy: TaskTracker,
    tokens: Tokens,
    sessions_opened: AtomicU64,
    replies: Arc<KeptReplies>,
}

impl Service {
    pub fn new(
        coordinator: CoordinatorHandle,
        shared: Arc<Services>,
        idle_timeout: Duration,
        max_message_bytes: usize,
    ) -> Self {
        Self {
            tokens: Tokens::new(shared.node),
            replies: Arc::new(KeptReplies::new(coordinator.clone(), max_message_bytes)),
            busy: TaskTracker::new(),
            sessions_opened: AtomicU64::new(0),
            shared,
            coordinator,
            idle_timeout,
            max_message_bytes,
        }
    }

    /// Begins no more root scopes here, and returns once nothing is left that needs this node.
    pub async fn drain(&self) {
        self.busy.close();
        if let Some(cluster) = &self.shared.cluster {
            cluster.is_draining.store(true, Ordering::Relaxed);
        }
        self.busy.wait().await;
        self.coordinator.drain().await;
        self.busy.wait().await;
    }

    /// For a connection whose scopes must roll back when it ends.
    pub fn open_session(&self) -> SessionId {
        SessionId(self.sessions_opened.fetch_add(1, Ordering::Relaxed))
    }

    pub fn end_session(&self, session: SessionId) {
        self.coordinator.tell(Notice::EndSession(session));
    }

    pub fn is_draining(&self) -> bool {
        self.busy.is_closed()
    }

    async fn check_ledger(&self) -> Result<(), Error> {
        match self.shared.ledger.ensure_ready().await {
            Ok(_) => Ok(()),
            Err(error) if error.refused => Err(Error::invalid(
                "idempotency_key",
                format_args!(
                    "the ledger cannot be used ({error}); have an administrator run `txcoord migrate`"
                ),
            )),
            Err(error) => {
                let message =
                    format!("the ledger cannot be reached ({error}), and nothing was run");
                Err(Error::new(Reason::WorkerLost, message).retry(Retry::Yes))
            }
        }
    }
}
