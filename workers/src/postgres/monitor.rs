//! The monitor's questions, as PostgreSQL answers them.

use std::time::Duration;

use async_trait::async_trait;
use postgres_protocol::escape::escape_literal;
use tokio::time::timeout;

use super::{Claim, Postgres, connection::finishing, id_mark, wire::Wire};
use crate::{Backend, ConnectError, Fate, Fault, LockWait, LogPosition, Monitor, Receipt};

const QUERY_TIMEOUT: Duration = Duration::from_secs(2);

/// A crash discards the statistics, and does not always restart the postmaster.
pub(super) const SERVER_LIFE: &str = "concat(extract(epoch FROM pg_postmaster_start_time()), '/', \
                                      (SELECT extract(epoch FROM stats_reset) FROM pg_stat_archiver))";

const LOCK_WAITS: &str = "SELECT pid, unnest(pg_blocking_pids(pid)) FROM (SELECT DISTINCT pid FROM pg_locks WHERE NOT granted) waiting \
                          UNION SELECT pid, unnest(pg_safe_snapshot_blocking_pids(pid)) FROM pg_stat_activity WHERE wait_event = 'SafeSnapshot'";

/// Only a checkpoint that ends a recovery or a shutdown is its own redo point.
const CHECKPOINT: &str = "SELECT checkpoint_lsn, checkpoint_lsn = redo_lsn AND NOT pg_is_in_recovery(), \
                          split_part(next_xid, ':', 1)::int8 * 4294967296 + split_part(next_xid, ':', 2)::int8 FROM pg_control_checkpoint()";

const LOG_POSITION: &str = "SELECT system_identifier, \
    CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END - '0/0', \
    pg_is_in_recovery() FROM pg_control_system()";

const ID_IN_THE_FUTURE: &str = "22023";

type Rows = Vec<Vec<String>>;

impl Postgres {
    /// The inner error is the database's refusal of the query.
    pub(super) async fn try_ask(
        &self,
        sql: &str,
    ) -> Result<Result<Rows, Box<crate::SqlError>>, ConnectError> {
        let asking = async {
            let mut slot = self.side_connection.lock().await;
            loop {
                // Taken out, so that a query cut short closes the connection.
                let (mut wire, reused) = match slot.take() {
                    Some(wire) => (wire, true),
                    None => (Wire::new(self.endpoint.log_in("-monitor").await?.0), false),
                };
                let answer = match wire.query(sql).await {
                    Ok(rows) => Ok(rows),
                    Err(Fault::Sql(refusal)) => Err(refusal),
                    Err(_) if reused => continue,
                    Err(_) => return Err(ConnectError::new("the monitor's connection failed")),
                };
                *slot = Some(wire);
                return Ok(answer);
            }
        };
        let limit = QUERY_TIMEOUT.max(self.endpoint.connect_timeout().unwrap_or_default());
        timeout(limit, asking)
            .await
            .unwrap_or_else(|_| Err(ConnectError::silence(limit)))
    }

    pub(super) async fn ask(&self, sql: &str) -> Result<Rows, ConnectError> {
        self.try_ask(sql)
            .await?
            .map_err(|refusal| ConnectError::new(refusal.message))
    }

    /// After a crash, "committed" may be said of a stranger who got the id again. A mark can rule that
    /// out, and the checkpoint that ended a recovery can prove it.
    async fn fate_after_restart(
        &self,
        receipt: &Receipt,
        life: &str,
    ) -> Result<Fate, ConnectError> {
        self.seen_marks
            .note(&self.try_ask(&id_mark::read()).await?.unwrap_or_default());
        if self
            .seen_marks
            .vouch_for(receipt.mark, &receipt.backend.server_life)
        {
            return Ok(Fate::Committed);
        }
        let unknowable = Fate::Unknowable(
            "the database has restarted or failed over, and may have reused the transaction's id",
        );
        let checkpoint = self.try_ask(CHECKPOINT).await?.unwrap_or_default();
        let Some([position, is_own_redo, first_new_id]) = checkpoint.first().map(Vec::as_slice)
        else {
            return Ok(unknowable);
        };
        let backend = &receipt.backend;
        let is_new = *position != backend.checkpoint && !backend.checkpoint.is_empty();
        let has_crashed = last_crash(life) != last_crash(&backend.server_life);
        Ok(match first_new_id.parse::<i64>() {
            _ if is_own_redo != "t" || !is_new => unknowable,
            Ok(first) if receipt.mark >= first => Fate::RolledBack,
            Ok(_) if !has_crashed => Fate::Committed,
            _ => unknowable,
        })
    }
}

/// The part of a [`SERVER_LIFE`] that a clean restart keeps.
fn last_crash(life: &str) -> Option<&str> {
    life.split('/').nth(1)
}

fn session(backend: &Backend) -> String {
    format!(
        "FROM pg_stat_activity WHERE pid = {} AND extract(epoch FROM backend_start)::text = {}{}",
        backend.id,
        escape_literal(&backend.started),
        backend.claim.map(Claim::condition).unwrap_or_default()
    )
}

#[async_trait]
impl Monitor for Postgres {
    async fn ping(&self) -> Result<(), ConnectError> {
        self.ask("").await.map(drop)
    }

    async fn lock_waits(&self) -> Result<Vec<LockWait>, ConnectError> {
        let wait = |row: &Vec<String>| {
            Some(LockWait {
                waiter: row.first()?.parse().ok()?,
                blocker: row.get(1)?.parse().ok()?,
            })
        };
        Ok(self
            .ask(LOCK_WAITS)
            .await?
            .iter()
            .filter_map(wait)
            .collect())
    }

    async fn is_working(&self, backend: &Backend) -> Result<bool, ConnectError> {
        let sql = format!(
            "SELECT 1 {} AND wait_event_type IS DISTINCT FROM 'Client'",
            session(backend)
        );
        Ok(!self.ask(&sql).await?.is_empty())
    }

    async fn terminate(&self, backend: &Backend) -> Result<(), ConnectError> {
        // A refusal would only be repeated.
        self.try_ask(&format!(
            "SELECT pg_terminate_backend(pid) {}",
            session(backend)
        ))
        .await
        .map(drop)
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
        let sql = format!(
            "SELECT txid_status({}), {SERVER_LIFE}, pg_is_in_recovery()",
            receipt.mark
        );
        let answer = self.try_ask(&sql).await?;
        let rows = match answer {
            Ok(rows) => rows,
            // A replica may only be behind. On a primary, the id never reached the log.
            Err(refusal) if refusal.sqlstate == ID_IN_THE_FUTURE => {
                let on_replica = !self
                    .ask("SELECT 1 WHERE pg_is_in_recovery()")
                    .await?
                    .is_empty();
                return Ok(if on_replica {
                    Fate::Undecided
                } else {
                    Fate::RolledBack
                });
            }
            Err(refusal) => return Err(ConnectError::new(refusal.message)),
        };
        let row: Vec<&str> = rows.iter().flatten().map(String::as_str).collect();
        match row[..] {
            ["committed", life, _] if life == receipt.backend.server_life => Ok(Fate::Committed),
            [_, _, "t"] => Ok(Fate::Undecided),
            ["committed", life, _] => self.fate_after_restart(receipt, life).await,
            ["aborted", ..] => Ok(Fate::RolledBack),
            ["in progress", ..] => self
                .terminate(&receipt.backend)
                .await
                .map(|()| Fate::Undecided),
            _ => Ok(Fate::Unknowable(
                "the database no longer remembers the transaction",
            )),
        }
    }
}
