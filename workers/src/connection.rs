//! The hooks through which a worker drives a database. All policy lives above them.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::{ConnectError, Fault, Isolation, Work, output::Output, trace::Site};

/// A database server, as a place to get connections.
pub(crate) trait Database: Send + Sync + 'static {
    type Connection: Connection;

    fn site(&self) -> &Site;

    fn connect(
        self: Arc<Self>,
    ) -> impl Future<Output = Result<Self::Connection, ConnectError>> + Send;
}

/// One session. After `Fault::Lost` from any method it is never used again.
pub(crate) trait Connection: Send + 'static {
    type Canceller: Canceller;

    fn canceller(&self) -> Self::Canceller;

    fn default_isolation(&self) -> Isolation;

    /// Runs the work, beginning its transaction first if that is still to do.
    async fn run(
        &mut self,
        work: &Work,
        output: &mut Output<'_>,
        doubt: &Doubt,
    ) -> Result<(), Fault>;

    /// Undoes the work since a savepoint, which stays. One never created here has none to undo.
    async fn rollback_to(&mut self, savepoint: u64) -> Result<(), Fault>;

    /// Any fault but `Lost` means that nothing was committed. `reset` must follow.
    async fn commit(&mut self, doubt: &Doubt) -> Result<(), Fault>;

    /// Rolls back whatever is open, and leaves the session as it was when new.
    async fn reset(&mut self) -> Result<(), Fault>;

    async fn ping(&mut self) -> Result<(), Fault>;

    /// Waits for an idle connection to fail. Dropping this future loses nothing.
    async fn failure(&mut self) -> Fault;
}

pub(crate) trait Canceller {
    /// Asks the database to stop the running statement, and returns once it has taken the request.
    async fn cancel(&self) -> Result<(), ConnectError>;
}

/// Set while something that commits is unanswered. It outlives a worker that dies meanwhile.
#[derive(Debug, Default)]
pub(crate) struct Doubt(Mutex<bool>);

impl Doubt {
    pub fn raise(&self) {
        *lock(&self.0) = true;
    }

    pub fn clear(&self) {
        *lock(&self.0) = false;
    }

    pub fn is_raised(&self) -> bool {
        *lock(&self.0)
    }
}

/// Locks plain data, which a worker's panic cannot leave half written.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
