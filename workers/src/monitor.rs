//! Looks at a database's sessions from a connection of its own, so it works with the pool exhausted.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use tokio::{
    runtime::Handle,
    sync::Mutex,
    time::{Instant, sleep, timeout},
};

use crate::{ConnectError, KeyRecord, ServerState, ServerStatus};

const QUERY_TIMEOUT: Duration = Duration::from_secs(2);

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
    /// On PostgreSQL, the timeline that the server wrote on, where that can be read.
    #[serde(skip)]
    pub(crate) timeline: Option<Timeline>,
    /// Behind a pooler, tells our use of the session from a later program's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) claim: Option<crate::postgres::Claim>,
}

/// One branch of a PostgreSQL cluster's history. Each promotion starts one with a higher number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Timeline {
    pub system: i64,
    pub number: u32,
}

/// What it takes to find out how an unanswered commit ended.
#[derive(Clone, Debug)]
pub struct Receipt {
    pub(crate) backend: Arc<Backend>,
    pub(crate) evidence: Evidence,
}

/// What a transaction leaves in the database, if it commits.
#[derive(Clone, Debug)]
pub(crate) enum Evidence {
    /// The database's mark on it.
    Mark(i64),
    /// For a commit that was sent before the mark was known.
    Key(Arc<KeyRecord>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    Committed,
    RolledBack,
    /// Its session has yet to end, or its commit to reach a synchronous standby. Ask again.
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

impl LockWait {
    pub(crate) fn from_row(row: Vec<String>) -> Option<Self> {
        let (waiter, blocker) = (row.first()?.parse().ok()?, row.get(1)?.parse().ok()?);
        Some(Self { waiter, blocker })
    }
}

/// A crash can turn an acknowledged `XA COMMIT … ONE PHASE` back into a prepared transaction.
#[derive(Debug, Default)]
pub struct InterruptedCommits {
    pub count: usize,
    /// Each of them is among these prepared transactions, but the server does not say which.
    pub among: Vec<String>,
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
    async fn status(&self) -> Result<ServerStatus, ConnectError>;

    /// Dials again. It keeps its old connection if that fails.
    async fn reconnect(&self) -> Result<(), ConnectError>;

    async fn lock_waits(&self) -> Result<Vec<LockWait>, ConnectError>;

    /// False if the session is gone, or is itself waiting for its client.
    async fn is_working(&self, backend: &Backend) -> Result<bool, ConnectError>;

    async fn terminate(&self, backend: &Backend) -> Result<(), ConnectError>;

    async fn fate(&self, receipt: &Receipt) -> Result<Fate, ConnectError>;

    /// The names of all the prepared transactions that this data source could finish, ours or not.
    async fn prepared(&self) -> Result<Vec<String>, ConnectError>;

    /// Commits or rolls back a prepared transaction. Only `prepared` can show that it is finished:
    /// a database also reports one as unknown while it is still tied to its session.
    async fn finish_prepared(&self, branch: &str, commit: bool) -> Result<(), ConnectError>;

    /// `None` if the server cannot tell.
    async fn interrupted_commits(&self) -> Result<Option<InterruptedCommits>, ConnectError>;

    async fn log_position(&self) -> Result<LogPosition, ConnectError>;
}

/// The monitor's own connection, with the generation of the server that it leads to.
pub(crate) struct SideConnection<S>(pub Mutex<Option<(S, u64)>>);

impl<S> SideConnection<S> {
    /// Asks on the kept connection, and again on a new one if that had gone stale. `question` owns
    /// the connection, so a query cut short closes it, and gives it back only if it still works.
    pub async fn ask<T, O, Q>(
        &self,
        state: &ServerState,
        open: impl Fn() -> O,
        question: impl Fn(S) -> Q,
    ) -> Result<T, ConnectError>
    where
        O: Future<Output = Result<(S, u64), ConnectError>>,
        Q: Future<Output = (Result<T, ConnectError>, Option<S>)>,
    {
        let mut slot = self.0.lock().await;
        loop {
            let kept = slot.take().filter(|kept| kept.1 == state.generation());
            let is_new = kept.is_none();
            let (side, generation) = match kept {
                Some(kept) => kept,
                None => open()
                    .await
                    .inspect_err(|error| state.note_refusal(error))?,
            };
            let (answer, side) = question(side).await;
            *slot = side.map(|side| (side, generation));
            if is_new || slot.is_some() {
                return answer;
            }
        }
    }
}

/// Bounds one of the monitor's questions, with any connecting that it needs.
pub(crate) async fn in_time<T>(
    connect_timeout: Option<Duration>,
    asking: impl Future<Output = Result<T, ConnectError>>,
) -> Result<T, ConnectError> {
    let limit = QUERY_TIMEOUT.max(connect_timeout.unwrap_or_default());
    timeout(limit, asking)
        .await
        .unwrap_or_else(|_| Err(ConnectError::silence(limit)))
}

/// When dropped, ends the session of a connection that we have closed. A session that is busy, or
/// behind a broken link, would not notice, and would keep its locks for hours.
pub(crate) struct Reaper(Option<(Arc<dyn Monitor>, Arc<Backend>)>);

impl Reaper {
    pub fn new(monitor: Arc<dyn Monitor>, backend: Arc<Backend>) -> Self {
        Self(Some((monitor, backend)))
    }

    pub fn disarm(&mut self) {
        self.0 = None;
    }
}

impl Drop for Reaper {
    fn drop(&mut self) {
        if let (Some((monitor, backend)), Ok(runtime)) = (self.0.take(), Handle::try_current()) {
            runtime.spawn(async move {
                let deadline = Instant::now() + REAP_FOR;
                while monitor.terminate(&backend).await.is_err() && Instant::now() < deadline {
                    sleep(REAP_EVERY).await;
                }
            });
        }
    }
}
