//! The monitor's questions, as PostgreSQL answers them.

use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use postgres_protocol::escape::escape_literal;

use super::{Claim, Postgres, connect::LoggedIn, connection::finishing, wire::Wire};
use crate::{
    Backend, ConnectError, Fate, Fault, InterruptedCommits, Isolation, LockWait, LogPosition,
    Monitor, Receipt, ServerStatus, SqlError, monitor::in_time,
};

/// A crash discards the statistics, and does not always restart the postmaster.
pub(super) const SERVER_LIFE: &str = "concat(extract(epoch FROM pg_postmaster_start_time()), '/', \
                                      (SELECT extract(epoch FROM stats_reset) FROM pg_stat_archiver))";

const LOCK_WAITS: &str = "SELECT pid, unnest(pg_blocking_pids(pid)) FROM (SELECT DISTINCT pid FROM pg_locks WHERE NOT granted) waiting \
                          UNION SELECT pid, unnest(pg_safe_snapshot_blocking_pids(pid)) FROM pg_stat_activity WHERE wait_event = 'SafeSnapshot'";

/// A login can start under another role, which may neither see nor end the login's sessions.
pub(super) const AS_LOGIN: &str = "SET LOCAL ROLE NONE;";

pub(super) const HAS_STANDBY: &str = "current_setting('synchronous_standby_names') <> ''";

const LOG_POSITION: &str = "SELECT system_identifier, \
    CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END - '0/0', \
    pg_is_in_recovery() FROM pg_control_system()";

pub(super) type Rows = Vec<Vec<String>>;

/// The error is the database's refusal of the query.
pub(super) type QueryResult = Result<Rows, Box<SqlError>>;

/// The monitor's connection.
pub(super) struct Side {
    wire: Wire,
    pid: String,
}

impl Side {
    async fn ask_each<const N: usize>(&mut self, queries: [&str; N]) -> Option<[QueryResult; N]> {
        let mut answers = Vec::new();
        for sql in queries {
            answers.push(match self.wire.query(sql).await {
                Ok(rows) => Ok(rows),
                Err(Fault::Sql(refusal)) => Err(refusal),
                Err(_) => return None,
            });
        }
        answers.try_into().ok()
    }
}

impl Postgres {
    /// All the answers come from one session, and so from one life of one server.
    pub(super) async fn ask_each<const N: usize>(
        &self,
        queries: [&str; N],
    ) -> Result<[QueryResult; N], ConnectError> {
        let ask = |mut side: Side| async move {
            match side.ask_each(queries).await {
                Some(answers) => (Ok(answers), Some(side)),
                None => (Err(connection_failed()), None),
            }
        };
        let open = || self.open_side();
        let asking = self.side_connection.ask(&self.state, open, ask);
        in_time(self.endpoint().connect_timeout(), asking).await
    }

    pub(super) async fn ask(&self, sql: &str) -> Result<Rows, ConnectError> {
        let [answer] = self.ask_each([sql]).await?;
        answer.map_err(|refusal| ConnectError::new(refusal.message))
    }

    async fn open_side(&self) -> Result<(Side, u64), ConnectError> {
        let (mut wire, _) = self.endpoint().log_in("-monitor").await?;
        let sql = format!("SELECT {SERVER_LIFE}, pg_backend_pid()");
        let row = wire.row(&sql).await?;
        let [life, pid] = row.try_into().map_err(|_| connection_failed())?;
        Ok((Side { wire, pid }, self.state.note_monitor(&life)))
    }
}

fn connection_failed() -> ConnectError {
    ConnectError::new("the monitor's connection failed")
}

pub(super) fn session(backend: &Backend) -> String {
    format!(
        "FROM pg_stat_activity WHERE pid = {} AND extract(epoch FROM backend_start)::text = {}{}",
        backend.id,
        escape_literal(&backend.started),
        backend.claim.map(Claim::condition).unwrap_or_default()
    )
}

#[async_trait]
impl Monitor for Postgres {
    async fn status(&self) -> Result<ServerStatus, ConnectError> {
        let sql = format!(
            "SELECT current_setting('transaction_read_only'), \
             current_setting('default_transaction_isolation'), {HAS_STANDBY}, pg_backend_pid()"
        );
        let row = self.ask(&sql).await?.concat();
        let [read_only, isolation, has_standby, pid] =
            row.try_into().map_err(|_| connection_failed())?;
        // A pooler has begun to share sessions. Each new connection is tested for that, and refused.
        let is_shared = |(side, _): &mut (Side, u64)| side.pid != pid;
        let shared = self.side_connection.0.lock().await.take_if(is_shared);
        if shared.is_some() {
            self.state.expire_all();
        }
        self.has_standby.store(has_standby == "t", Relaxed);
        Ok(ServerStatus {
            is_writable: read_only == "off",
            default_isolation: Isolation::from_sql(&isolation).ok_or_else(connection_failed)?,
        })
    }

    async fn reconnect(&self) -> Result<(), ConnectError> {
        let side = in_time(self.endpoint().connect_timeout(), self.open_side()).await?;
        *self.side_connection.0.lock().await = Some(side);
        Ok(())
    }

    async fn lock_waits(&self) -> Result<Vec<LockWait>, ConnectError> {
        let rows = self.ask(&format!("{AS_LOGIN}{LOCK_WAITS}")).await?;
        Ok(rows.into_iter().filter_map(LockWait::from_row).collect())
    }

    async fn is_working(&self, backend: &Backend) -> Result<bool, ConnectError> {
        let sql = format!(
            "{AS_LOGIN}SELECT 1 {} AND wait_event_type IS DISTINCT FROM 'Client'",
            session(backend)
        );
        Ok(!self.ask(&sql).await?.is_empty())
    }

    async fn terminate(&self, backend: &Backend) -> Result<(), ConnectError> {
        // A refusal is ignored, because a retry would be refused too.
        let sql = format!(
            "{AS_LOGIN}SELECT pg_terminate_backend(pid) {}",
            session(backend)
        );
        self.ask_each([&sql]).await.map(drop)
    }

    async fn prepared(&self) -> Result<Vec<String>, ConnectError> {
        let rows = self
            .ask("SELECT gid FROM pg_prepared_xacts WHERE database = current_database()")
            .await?;
        Ok(rows.into_iter().flatten().collect())
    }

    async fn finish_prepared(&self, branch: &str, commit: bool) -> Result<(), ConnectError> {
        self.ask(&finishing(branch, commit)).await.map(drop)
    }

    async fn interrupted_commits(&self) -> Result<Option<InterruptedCommits>, ConnectError> {
        Ok(Some(InterruptedCommits::default()))
    }

    async fn log_position(&self) -> Result<LogPosition, ConnectError> {
        match self.ask(LOG_POSITION).await?.pop().as_deref() {
            Some([lineage, offset, in_recovery]) => Ok(LogPosition {
                lineage: lineage.clone(),
                offset: offset.parse().unwrap_or(0),
                is_replica: in_recovery == "t",
            }),
            _ => Err(ConnectError::new("it did not give its log position")),
        }
    }

    async fn fate(&self, receipt: &Receipt) -> Result<Fate, ConnectError> {
        self.find_fate(receipt).await
    }
}
