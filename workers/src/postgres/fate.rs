//! Finds out how a commit ended whose answer was lost.

use std::time::Duration;

use postgres_protocol::escape::escape_literal;
use tokio::time::timeout;

use super::{
    LEDGER_SCHEMA, Postgres, id_mark,
    monitor::{AS_LOGIN, HAS_STANDBY, Rows, SERVER_LIFE, session},
};
use crate::{
    Backend, ConnectError, Fate, Monitor, Receipt,
    monitor::{Evidence, Timeline},
    pool::within_timeout,
};

/// Fails on a standby.
pub(super) const TIMELINE: &str = "SELECT system_identifier, \
    left(pg_walfile_name(pg_current_wal_lsn()), 8) FROM pg_control_system()";

/// The smallest write that needs no table. The log is shipped in order, so once its commit has
/// reached the synchronous standby, so has every earlier one.
pub const REPLICATION_BARRIER: &str =
    "pg_catalog.pg_logical_emit_message(true, 'txcoord', ''::text)";

const STANDBY_PATIENCE: Duration = Duration::from_secs(3);

const ID_IN_THE_FUTURE: &str = "22023";

pub(super) fn parse_timeline(rows: &Rows) -> Option<Timeline> {
    let [system, number] = rows.first()?.as_slice() else {
        return None;
    };
    Some(Timeline {
        system: system.parse().ok()?,
        number: u32::from_str_radix(number, 16).ok()?,
    })
}

/// Its last row says what `txid_status` would.
fn status_query(evidence: &Evidence, backend: &Backend) -> String {
    let record = match evidence {
        Evidence::Mark(id) => return format!("SELECT txid_status({id})"),
        Evidence::Key(record) => record,
    };
    // Behind a pooler the session outlives our use of it. A caller's own statement can release the
    // claim, so a session without one has ended its part only if it is in no transaction.
    let unclaimed = Backend {
        claim: None,
        ..backend.clone()
    };
    let (ours, busy) = (
        session(backend),
        session(&unclaimed) + " AND state IS DISTINCT FROM 'idle'",
    );
    // The key is read last, in a new snapshot: a session that was gone by then can commit no more.
    format!(
        "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; {AS_LOGIN} SELECT 'aborted'; \
         SELECT 'in progress' {ours}; SELECT FROM pg_catalog.pg_stat_clear_snapshot(); \
         SELECT 'in progress' {busy}; \
         RESET ROLE; SELECT 'committed' FROM {LEDGER_SCHEMA}.idempotency_keys \
         WHERE idempotency_key = {} AND transaction_id = {}",
        escape_literal(&record.key),
        escape_literal(&record.transaction_id),
    )
}

impl Postgres {
    pub(super) async fn find_fate(&self, receipt: &Receipt) -> Result<Fate, ConnectError> {
        let Receipt { backend, evidence } = receipt;
        // In this order: a standby that is promoted in between must not pass for a primary.
        let [server, timeline, marks, status] = self
            .ask_each([
                &format!("SELECT {SERVER_LIFE}, pg_is_in_recovery(), {HAS_STANDBY}"),
                TIMELINE,
                &id_mark::read(),
                &status_query(evidence, backend),
            ])
            .await?;
        let server = server.unwrap_or_default().concat();
        let [life, in_recovery, has_standby] = server.as_slice() else {
            return Ok(Fate::Undecided);
        };
        // A standby may not have replayed the commit yet.
        if in_recovery == "t" {
            return Ok(Fate::Undecided);
        }
        let is_same_life = *life == backend.server_life;
        if !is_same_life {
            let timeline = parse_timeline(&timeline.unwrap_or_default());
            match (backend.timeline, timeline) {
                (Some(then), Some(now)) if then.system == now.system => {
                    // A former primary knows nothing of what came after the promotion.
                    if now.number < then.number {
                        return Ok(Fate::Undecided);
                    }
                }
                _ => {
                    return Ok(Fate::Unknowable(
                        "another database answers now, or one that cannot be identified",
                    ));
                }
            }
        }
        self.seen_marks.note(&marks.unwrap_or_default());
        let status = match status {
            Ok(rows) => rows.concat().pop().unwrap_or_default(),
            Err(refusal) if refusal.sqlstate == ID_IN_THE_FUTURE => return Ok(Fate::RolledBack),
            Err(refusal) => return Err(ConnectError::new(refusal.message)),
        };
        let is_own_id = match evidence {
            Evidence::Mark(id) if !is_same_life => {
                self.seen_marks.vouch_for(*id, &backend.server_life, life)
            }
            _ => true,
        };
        Ok(match status.as_str() {
            "aborted" => Fate::RolledBack,
            "in progress" => self.terminate(backend).await.map(|()| Fate::Undecided)?,
            "committed" if !is_own_id => Fate::Unknowable(
                "the database has restarted or failed over, and may have reused the transaction's id",
            ),
            "committed" if has_standby == "t" && !self.has_replicated(life).await? => {
                Fate::Undecided
            }
            "committed" => Fate::Committed,
            _ => Fate::Unknowable("the database no longer remembers the transaction"),
        })
    }

    /// Whether the synchronous standby has every commit of this `life`, which is one run of the server.
    async fn has_replicated(&self, life: &str) -> Result<bool, ConnectError> {
        let _turn = self.confirming.lock().await;
        // Not the monitor's connection, since this waits for as long as the standby is away.
        let (mut wire, cancel_key) =
            within_timeout(self, self.endpoint().log_in("-monitor")).await?;
        let sql = format!(
            "SET LOCAL synchronous_commit = on; SET LOCAL client_min_messages = warning; \
             SELECT {SERVER_LIFE}, {REPLICATION_BARRIER}"
        );
        let Ok(rows) = timeout(STANDBY_PATIENCE, wire.query(&sql)).await else {
            // A session that waits for a standby does not notice that its client has left.
            let _ = timeout(STANDBY_PATIENCE, cancel_key.send()).await;
            return Ok(false);
        };
        let row = rows.unwrap_or_default().concat();
        Ok(row.first().is_some_and(|now| now == life) && !wire.gave_up_on_standby)
    }
}
