//! What a caller can do with transactions, whatever protocol it speaks.
//!
//! - `caller`, `principal`: who asks, and what it may do. `tokens`: handles and contexts.
//! - `scopes`: begin, end and savepoints. `outcome`: how a transaction ended.
//! - `execute`, `query`, `program`: work, as a list, a batch, a stream or a whole Run.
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
pub mod scopes;
mod sequence;
pub mod tokens;
mod transcript;

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use tokio_util::task::TaskTracker;

pub use self::{
    caller::{Caller, ScopeRequest},
    checker::{Checker, StatementRequest},
    principal::Principal,
    sequence::Ticket,
    transcript::StepResult,
};
use self::{sequence::Replies, tokens::Tokens};
use crate::{
    actor::{CoordinatorHandle, Services},
    model::{Error, Reason, Retry},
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
    replies: Arc<Replies>,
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
            replies: Arc::new(Replies::new(coordinator.clone(), max_message_bytes)),
            busy: TaskTracker::new(),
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
