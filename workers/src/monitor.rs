//! Looks at a database's sessions from a connection of its own, so it works with the pool exhausted.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use crate::ConnectError;

/// How long to keep trying to end the session of a closed connection.
const REAP_FOR: Duration = Duration::from_secs(60);
const REAP_EVERY: Duration = Duration::from_millis(250);

/// One session on a database server. Nodes pass these to each other through the ledger.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backend {
    /// The server's own number for it, which it may give out again.
    pub id: u64,
    /// Tells it from a later session with the same number.
    pub(crate) started: String,
    /// Changes when the server restarts or recovers from a crash.
    pub(crate) server_life: String,
    /// The server's latest checkpoint when the session began, where that can be read.
    #[serde(skip)]
    pub(crate) checkpoint: String,
    /// Behind a pooler, tells our use of the session from a later program's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) claim: Option<crate::postgres::Claim>,
}

/// What it takes to find out how an unanswered commit ended.
#[derive(Clone, Debug)]
pub struct Receipt {
    pub(crate) backend: Arc<Backend>,
    /// The database's mark on the transaction.
    pub(crate) mark: i64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    Committed,
    RolledBack,
    /// Its session has been told to end, so ask again.
    Undecided,
    /// The database will never say, for this reason.
    Unknowable(&'static str),
}

/// A session that waits for a lock, and one that is ahead of it.
#[derive(Clone, Copy, Debug)]
pub struct LockWait {
    pub waiter: u64,
    pub blocker: u64,
}

/// How far a server has got in the log that replicas follow.
#[derive(Clone, Debug)]
pub struct LogPosition {
    /// The same for a primary and its replicas.
    pub lineage: String,
    pub offset: u64,
    pub is_replica: bool,
}

/// Every method answers or fails within a few seconds.
#[async_trait]
pub trait Monitor: Send + Sync + 'static {
    async fn ping(&self) -> Result<(), ConnectError>;

    async fn lock_waits(&self) -> Result<Vec<LockWait>, ConnectError>;

    /// False if the session is gone, or is itself waiting for its client.
    async fn is_working(&self, backend: &Backend) -> Result<bool, ConnectError>;

    async fn terminate(&self, backend: &Backend) -> Result<(), ConnectError>;

    async fn fate(&self, receipt: &Receipt) -> Result<Fate, ConnectError>;

    /// The names of the prepared transactions that this data source could finish, anybody's.
    async fn prepared(&self) -> Result<Vec<String>, ConnectError>;

    /// Commits or rolls back a prepared transaction. Only `prepared` can show that it is finished:
    /// a database also disowns one that is still tied to its session.
    async fn finish_prepared(&self, branch: &str, commit: bool) -> Result<(), ConnectError>;

    async fn log_position(&self) -> Result<LogPosition, ConnectError>;
}

/// Ends the session of a connection that we have closed. A session that is busy, or behind a
/// broken link, would not notice, and would keep its locks.
pub(crate) async fn reap(monitor: Arc<dyn Monitor>, backend: Arc<Backend>) {
    let deadline = Instant::now() + REAP_FOR;
    while monitor.terminate(&backend).await.is_err() && Instant::now() < deadline {
        sleep(REAP_EVERY).await;
    }
}
