//! The hooks through which a worker drives a database. All policy lives above them.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use crate::{
    Backend, ConnectError, Doubt, Driver, Fault, Findings, Isolation, Monitor, Needs, Refusal,
    ServerState, Sql, Work, lock, output::Output, trace::Site, url::Url,
};

/// A database server, as a place to get connections.
pub(crate) trait Database: Monitor {
    type Connection: Connection;

    fn site(&self) -> &Site;

    fn state(&self) -> &ServerState;

    /// Changes nothing in the database.
    fn examine(&self, needs: Needs) -> impl Future<Output = Result<Findings, ConnectError>> + Send;

    /// Uses the URL's password and certificates for new connections, if a login with them works.
    fn reload(&self, url: Url) -> impl Future<Output = Result<(), ConnectError>> + Send;

    /// Checks that `text` is one statement, and one that leaves the transaction to the coordinator.
    fn inspect(text: String) -> Result<Sql, Refusal>;

    /// The limit on making one connection, where it is not the default.
    fn connect_timeout(&self) -> Option<Duration>;

    /// Whether a transaction that wrote only here can need two phases all the same.
    fn may_prepare_alone(&self, _has_other_sources: bool) -> bool {
        false
    }

    /// A plain connection of the driver, for the ledger.
    fn connect_driver(&self) -> impl Future<Output = Result<Driver, ConnectError>> + Send;

    fn connect(
        self: Arc<Self>,
    ) -> impl Future<Output = Result<Self::Connection, ConnectError>> + Send;
}

/// One session. After `Fault::Lost` from any method it is never used again.
pub(crate) trait Connection: Send + 'static {
    type Remote: Remote;

    fn remote(&self) -> Arc<Self::Remote>;

    fn default_isolation(&self) -> Isolation;

    /// The session began on a standby, or as read-only. It may stay so after the server has changed.
    fn began_read_only(&self) -> bool {
        false
    }

    /// Runs the work, beginning its transaction first if that is still to do.
    async fn run(
        &mut self,
        work: &Work,
        output: &mut Output<'_>,
        doubt: &DoubtCell,
    ) -> Result<(), Fault>;

    /// Undoes the work since a savepoint, which stays. One never created here has none to undo.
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

    /// Rolls back whatever is open, and leaves the session as it was when new.
    async fn reset(&mut self) -> Result<(), Fault>;

    async fn ping(&mut self) -> Result<(), Fault>;

    /// Waits for an idle connection to fail. Dropping this future loses nothing.
    async fn failure(&mut self) -> Fault;
}

/// What a branch needs in order to commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vote {
    OnlyRead,
    Wrote,
    /// It wrote, and a commit in one phase would not survive a crash.
    NeedsTwoPhases,
}

/// A connection from outside, while it is busy.
pub(crate) trait Remote {
    fn backend(&self) -> &Arc<Backend>;

    /// Changes whenever bytes move.
    fn traffic(&self) -> u64;

    /// Asks the database to stop the running statement, and returns once it has taken the request.
    async fn cancel(&self) -> Result<(), ConnectError>;
}

/// Set while something that commits is unanswered. It outlives a worker that dies meanwhile.
#[derive(Debug, Default)]
pub(crate) struct DoubtCell(Mutex<Option<Doubt>>);

impl DoubtCell {
    pub fn set(&self, doubt: Option<Doubt>) {
        *lock(&self.0) = doubt;
    }

    pub fn get(&self) -> Option<Doubt> {
        lock(&self.0).clone()
    }
}
