//! The monitor's questions, as MySQL answers them.

use std::time::Duration;

use async_trait::async_trait;
use futures_util::{FutureExt, future::BoxFuture};
use mysql_async::{Conn, Error};
use tokio::time::sleep;

use super::{
    Mysql,
    connection::finishing,
    error::{LOCK_WAIT_TIMEOUT, NO_SUCH_SESSION, ends_session},
    link::{Rows, script},
    literal,
    marks::{Marks, may_be_pruned},
    quoted_name,
    session::{Facts, client_address, server_id, server_start},
};
use crate::{
    Backend, ConnectError, Fate, InterruptedCommits, Isolation, LockWait, LogPosition, Monitor,
    Receipt, ServerStatus,
    monitor::{Evidence, in_time},
};

/// A closing MariaDB session gives up its branch a moment before InnoDB does. An XA COMMIT in
/// between reports success, commits nothing, and hides the branch until the server restarts.
const HANDOVER: Duration = Duration::from_millis(200);

/// Cancels queue behind whatever this connection waits for.
const SIDE_SETTINGS: &str = "SET innodb_lock_wait_timeout = 1, lock_wait_timeout = 1;\
                             SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ";

/// What a session is doing when it waits for its client.
const NETWORK_STATES: [&str; 4] = [
    "Reading from net",
    "Writing to net",
    "Receiving from client",
    "Sending to client",
];

const MARK_SCHEMAS: &str = "SELECT table_schema FROM information_schema.tables \
                            WHERE table_name = 'commit_marks' AND table_schema LIKE '%txcoord'";

/// XA_RBROLLBACK.
const BRANCH_ROLLED_BACK: u16 = 1402;

pub(super) struct Side {
    pub conn: Conn,
    pub facts: Facts,
}

impl Side {
    /// Whether the session is working, if it is still there. A restarted server reuses session
    /// numbers, but a restart also ends this connection, so the answer holds while it is open.
    async fn find(&mut self, backend: &Backend) -> Result<Option<bool>, Error> {
        if backend.server_life != self.facts.backend.server_life {
            return Ok(None);
        }
        let sql = format!(
            "SELECT host, command, state FROM information_schema.processlist WHERE id = {}",
            backend.id
        );
        Ok(match script(&mut self.conn, &sql).await?.pop().as_deref() {
            Some([host, command, state]) if host == client_address(backend) => {
                Some(command != "Sleep" && !NETWORK_STATES.contains(&state.as_str()))
            }
            _ => None,
        })
    }

    /// False if the session was gone already.
    async fn kill(&mut self, what: &str, backend: &Backend) -> Result<bool, Error> {
        if self.find(backend).await?.is_none() {
            return Ok(false);
        }
        match script(&mut self.conn, &format!("KILL {what} {}", backend.id)).await {
            Err(Error::Server(refusal)) if refusal.code == NO_SUCH_SESSION => Ok(false),
            killed => killed.map(|_| true),
        }
    }

    async fn fate(&mut self, receipt: &Receipt, marks: &Marks) -> Result<Fate, Error> {
        let (backend, &Evidence::Mark(mark)) = (&receipt.backend, &receipt.evidence) else {
            return Ok(Fate::Unknowable("the transaction left no mark"));
        };
        // While the session lives, the commit may still be on its way to it.
        if self.kill("CONNECTION", backend).await? {
            return Ok(Fate::Undecided);
        }
        let found = match script(&mut self.conn, &marks.finding(backend, mark)).await {
            Err(Error::Server(refusal)) if refusal.code == LOCK_WAIT_TIMEOUT => {
                return Ok(Fate::Undecided);
            }
            found => found?,
        };
        Ok(if found == [["1"]] {
            script(&mut self.conn, &marks.touching(backend)).await?;
            Fate::Committed
        } else if server_id(backend) != server_id(&self.facts.backend) {
            Fate::Unknowable("the database has failed over, and may lack the latest commits")
        } else if may_be_pruned(mark) {
            Fate::Unknowable("the database no longer remembers the transaction")
        } else {
            Fate::RolledBack
        })
    }

    async fn status(&mut self) -> Result<Option<ServerStatus>, Error> {
        let prefix = match self.facts.is_mariadb && self.facts.version < (11, 1, 1) {
            true => "tx",
            false => "transaction",
        };
        let sql = format!(
            "SELECT @@global.{prefix}_isolation, @@global.{prefix}_read_only, @@read_only, @@innodb_read_only"
        );
        let row = script(&mut self.conn, &sql).await?.concat();
        Ok(row.split_first().and_then(|(isolation, switches)| {
            let is_off = |switch: &String| switch == "0" || switch == "OFF";
            Some(ServerStatus {
                is_writable: switches.iter().all(is_off),
                default_isolation: Isolation::from_sql(&isolation.replace('-', " "))?,
            })
        }))
    }

    async fn prepared(&mut self) -> Result<Vec<String>, Error> {
        let name = |row: Vec<String>| {
            let [format, _, qualifier_length, name] = row.try_into().ok()?;
            (format == "1" && qualifier_length == "0").then_some(name)
        };
        let rows = script(&mut self.conn, "XA RECOVER").await?;
        Ok(rows.into_iter().filter_map(name).collect())
    }

    /// Each interrupted commit holds one uncommitted mark, from before the server started.
    async fn interrupted_commits(
        &mut self,
        own: &Marks,
    ) -> Result<Option<InterruptedCommits>, Error> {
        // Listed first, so that the list has the owner of every mark.
        let among = self.prepared().await?;
        let mut marks = match Marks::uncommitted(&mut self.conn, own.table()).await? {
            None if self.facts.has_binlog => return Ok(None),
            marks => marks.unwrap_or_default(),
        };
        if own.came_after_any(&mut self.conn, &among).await? {
            return Ok(None);
        }
        if !marks.is_empty() {
            // The list is of the whole server, so the count must be too.
            marks.clear();
            for schema in script(&mut self.conn, MARK_SCHEMAS).await?.concat() {
                let table = format!("{}.commit_marks", quoted_name(&schema));
                let found = Marks::uncommitted(&mut self.conn, &table).await?;
                marks.extend(found.unwrap_or_default());
            }
        }
        // A later mark is a live server's, or shows that the clocks disagree.
        let started = server_start(&self.facts.backend).unwrap_or(0);
        let are_old = marks.iter().all(|mark| mark / 1_000_000 <= started);
        Ok(are_old.then_some(InterruptedCommits {
            count: marks.len(),
            among,
        }))
    }
}

impl Mysql {
    /// Asks a question on the side connection.
    pub(super) async fn consult<A: Sync + ?Sized, T>(
        &self,
        argument: &A,
        question: impl for<'a> Fn(&'a mut Side, &'a A) -> BoxFuture<'a, Result<T, Error>>,
    ) -> Result<T, ConnectError> {
        let question = &question;
        let ask = |mut side: Side| async move {
            let answer = question(&mut side, argument).await;
            let still_works = match &answer {
                Err(Error::Server(refusal)) => !ends_session(refusal),
                answer => answer.is_ok(),
            };
            (answer.map_err(Into::into), still_works.then_some(side))
        };
        let open = || self.open_side();
        let asking = self.side_connection.ask(&self.state, open, ask);
        in_time(self.endpoint().connect_timeout, asking).await
    }

    async fn open_side(&self) -> Result<(Side, u64), ConnectError> {
        let mut conn = self.endpoint().log_in().await?;
        script(&mut conn, SIDE_SETTINGS).await?;
        let facts = Facts::read(&mut conn).await?;
        let generation = self.state.note_monitor(&facts.backend.server_life);
        Ok((Side { conn, facts }, generation))
    }

    pub(super) async fn ask(&self, sql: &str) -> Result<Rows, ConnectError> {
        self.consult(sql, |side, sql| script(&mut side.conn, sql).boxed())
            .await
    }

    /// `what` is `QUERY` or `CONNECTION`.
    pub(super) async fn kill(
        &self,
        what: &'static str,
        backend: &Backend,
    ) -> Result<(), ConnectError> {
        let killing = self.consult(backend, |side, backend| side.kill(what, backend).boxed());
        killing.await.map(drop)
    }
}

#[async_trait]
impl Monitor for Mysql {
    async fn status(&self) -> Result<ServerStatus, ConnectError> {
        let status = self.consult(&(), |side, ()| side.status().boxed()).await?;
        status.ok_or_else(|| ConnectError::new("the server did not give its status"))
    }

    async fn reconnect(&self) -> Result<(), ConnectError> {
        let side = in_time(self.endpoint().connect_timeout, self.open_side()).await?;
        *self.side_connection.0.lock().await = Some(side);
        Ok(())
    }

    async fn lock_waits(&self) -> Result<Vec<LockWait>, ConnectError> {
        self.read_lock_waits().await
    }

    async fn is_working(&self, backend: &Backend) -> Result<bool, ConnectError> {
        let found = self.consult(backend, |side, backend| side.find(backend).boxed());
        Ok(found.await? == Some(true))
    }

    async fn terminate(&self, backend: &Backend) -> Result<(), ConnectError> {
        self.kill("CONNECTION", backend).await
    }

    async fn fate(&self, receipt: &Receipt) -> Result<Fate, ConnectError> {
        self.consult(&(receipt, &self.marks), |side, (receipt, marks)| {
            side.fate(receipt, marks).boxed()
        })
        .await
    }

    async fn prepared(&self) -> Result<Vec<String>, ConnectError> {
        self.consult(&(), |side, ()| side.prepared().boxed()).await
    }

    async fn interrupted_commits(&self) -> Result<Option<InterruptedCommits>, ConnectError> {
        self.consult(&self.marks, |side, marks| {
            side.interrupted_commits(marks).boxed()
        })
        .await
    }

    async fn finish_prepared(&self, branch: &str, commit: bool) -> Result<(), ConnectError> {
        let find_owner = format!("SELECT IS_USED_LOCK({})", literal(branch));
        let owner = self.ask(&find_owner).await?.concat().concat();
        if let Ok(session) = owner.parse::<u64>() {
            // Behind a dead link, it would keep the branch for hours.
            self.ask(&format!("KILL CONNECTION {session}")).await?;
            return Err(ConnectError::new("a branch's session has yet to end"));
        }
        sleep(HANDOVER).await;
        self.consult(&finishing(branch, commit), |side, sql| {
            Box::pin(async move {
                match script(&mut side.conn, sql).await {
                    // The answer for a branch that changed nothing, once its session has ended.
                    Err(Error::Server(refusal)) if refusal.code == BRANCH_ROLLED_BACK => Ok(()),
                    finished => finished.map(drop),
                }
            })
        })
        .await
    }

    async fn log_position(&self) -> Result<LogPosition, ConnectError> {
        Err(ConnectError::new("replicas are for PostgreSQL only"))
    }
}
