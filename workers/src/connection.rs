//! The hooks through which a worker drives a database. All policy lives above them.

use std::{
    sync::{Arc, atomic::AtomicU64},
    task::{Context, Poll},
    time::Duration,
};

use async_trait::async_trait;
use tokio::sync::watch;

use crate::{
    Backend, ConnectError, Doubt, Driver, Fault, Findings, Isolation, Monitor, Needs, Refusal,
    ServerState, Sql, Work, connect::url::Url, output::Output, trace::Site,
};

/// A database server, as a place to get connections.
#[async_trait]
pub(crate) trait Database: Monitor {
    type Connection: Connection
    where
        Self: Sized;

    fn site(&self) -> &Site;

    fn state(&self) -> &ServerState;

    /// Changes nothing in the database.
    async fn examine(&self, needs: Needs) -> Result<Findings, ConnectError>;

    /// Uses the URL's password and certificates for new connections, if a login with them works.
    async fn reload(&self, url: Url) -> Result<(), ConnectError>;

    /// Checks that `text` is one statement, and one that leaves the transaction to the coordinator.
    fn inspect(&self, text: String) -> Result<Sql, Refusal>;

    /// Where each statement in `text` ends. Empty ones do not count.
    fn statement_ends(&self, text: &str) -> Vec<usize>;

    /// The limit on making one connection, where it is not the default.
    fn connect_timeout(&self) -> Option<Duration>;

    /// Whether a transaction that wrote to no other data source may still need two phases.
    fn may_prepare_alone(&self, _has_other_sources: bool) -> bool {
        false
    }

    /// A plain connection of the driver, for the ledger.
    async fn connect_driver(&self) -> Result<Driver, ConnectError>;

    fn connect(
        self: Arc<Self>,
    ) -> impl Future<Output = Result<Self::Connection, ConnectError>> + Send
    where
        Self: Sized;
}

/// One connection. After `Fault::Lost` from any method it is never used again.
pub(crate) trait Connection: Send + 'static {
    type Cancel: Cancel;

    fn remote(&self) -> &Arc<Remote<Self::Cancel>>;

    /// Runs the work, beginning its transaction first if that is still to do.
    async fn run(
        &mut self,
        work: &Work,
        output: &mut Output<'_>,
        doubt: &DoubtCell,
    ) -> Result<(), Fault>;

    /// Undoes the work since a savepoint, which stays. Does nothing if it was never created here.
    async fn rollback_to(&mut self, savepoint: u64) -> Result<(), Fault>;

    /// Any fault but `Lost` means that nothing was committed. `reset` must follow.
    async fn commit(&mut self, doubt: &DoubtCell) -> Result<(), Fault>;

    /// Before a commit across databases: runs any deferred checks, so that nothing is left that
    /// could wait for a lock, and says whether the transaction has written. It may overstate that.
    async fn vote(&mut self) -> Result<Vote, Fault>;

    /// Makes the transaction outlive its session, under `branch`. After any fault but `Lost` it is
    /// not prepared, and `reset` must follow.
    async fn prepare_commit(&mut self, branch: &str) -> Result<(), Fault>;

    /// `reset` must follow.
    async fn finish_prepared(&mut self, branch: &str, commit: bool) -> Result<(), Fault>;

    /// Rolls back whatever is open, and leaves the session as it was when new, unless a client keeps it.
    async fn reset(&mut self) -> Result<(), Fault>;

    /// After a commit: whether the reset would take a round trip that no caller needs to wait for.
    fn can_reset_later(&self) -> bool {
        false
    }

    /// Whether its session holds state that a client still needs.
    fn is_pinned(&self) -> bool {
        false
    }

    async fn ping(&mut self) -> Result<(), Fault>;

    /// Ready once an idle connection has failed.
    fn poll_failure(&mut self, task: &mut Context<'_>) -> Poll<Fault>;
}

/// What a branch needs in order to commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vote {
    OnlyRead,
    Wrote,
    /// It wrote, and a commit in one phase would not survive a crash.
    NeedsTwoPhases,
}

/// The part of a connection that can be used while a job has the rest.
pub(crate) struct Remote<C> {
    pub backend: Arc<Backend>,
    pub default_isolation: Isolation,
    /// The session began on a standby, or as read-only. It may stay so after the server has changed.
    pub began_read_only: bool,
    /// Changes whenever bytes move.
    pub traffic: Arc<AtomicU64>,
    pub canceller: C,
}

pub(crate) trait Cancel {
    /// Asks the database to stop the running statement, and returns once it has taken the request.
    async fn cancel(&self, backend: &Backend) -> Result<(), ConnectError>;
}

/// Set while a commit is unanswered. The worker's handle can still read it if the worker dies.
pub(crate) struct DoubtCell(pub watch::Sender<Option<Doubt>>);

impl DoubtCell {
    pub fn set(&self, doubt: Option<Doubt>) {
        // Nobody waits for a change, so this skips the cost of announcing one.
        self.0.send_if_modified(|published| {
            *published = doubt;
            false
        });
    }

    pub fn get(&self) -> Option<Doubt> {
        self.0.borrow().clone()
    }
}
