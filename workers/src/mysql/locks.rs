//! Who waits for whose locks.

use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use mysql_async::Error;
use tokio::time::{Instant, sleep_until};

use super::{
    Mysql,
    link::{Rows, script},
    monitor::Side,
};
use crate::{ConnectError, LockWait};

/// InnoDB shows transactions from a cache, which it refreshes only after 100 ms with no reader.
const CACHE_REST: Duration = Duration::from_millis(110);

/// Every transaction that holds only shared locks has the id 0. Where several could be meant,
/// they are all named, but only for a wait that has lasted.
const MARIADB_ROW_LOCKS: &str = "SELECT DISTINCT waiter.trx_mysql_thread_id, blocker.trx_mysql_thread_id \
    FROM information_schema.innodb_lock_waits wait \
    JOIN information_schema.innodb_trx waiter \
      ON waiter.trx_id = wait.requesting_trx_id AND waiter.trx_requested_lock_id = wait.requested_lock_id \
    JOIN information_schema.innodb_trx blocker \
      ON blocker.trx_id = wait.blocking_trx_id AND blocker.trx_mysql_thread_id <> waiter.trx_mysql_thread_id \
    JOIN information_schema.processlist session ON session.id = waiter.trx_mysql_thread_id \
    WHERE blocker.trx_id <> 0 OR blocker.trx_rows_locked > 0 AND (session.time_ms > 600 OR 1 = \
      (SELECT COUNT(*) FROM information_schema.innodb_trx other WHERE other.trx_id = 0 \
       AND other.trx_rows_locked > 0 AND other.trx_mysql_thread_id <> waiter.trx_mysql_thread_id))";

/// By transaction, since the lock on an inserted row has the thread id of the first to wait for it.
const MYSQL_ROW_LOCKS: &str = "SELECT DISTINCT waiter.trx_mysql_thread_id, blocker.trx_mysql_thread_id \
    FROM performance_schema.data_lock_waits \
    JOIN information_schema.innodb_trx waiter ON waiter.trx_id = requesting_engine_transaction_id \
    JOIN information_schema.innodb_trx blocker ON blocker.trx_id = blocking_engine_transaction_id";

/// The server lists these locks and not their waits, so this pairs the kinds that conflict.
/// A reader or writer also queues behind an exclusive request that is itself waiting.
/// On this table, MySQL finds no match for a NULL with `<=>`.
const METADATA_LOCKS: &str = "SELECT DISTINCT waiter.processlist_id, blocker.processlist_id \
    FROM performance_schema.metadata_locks wanted \
    JOIN performance_schema.metadata_locks held ON held.object_type = wanted.object_type \
      AND COALESCE(held.object_schema, '') = COALESCE(wanted.object_schema, '') \
      AND COALESCE(held.object_name, '') = COALESCE(wanted.object_name, '') \
      AND held.owner_thread_id <> wanted.owner_thread_id \
    JOIN performance_schema.threads waiter ON waiter.thread_id = wanted.owner_thread_id \
    JOIN performance_schema.threads blocker ON blocker.thread_id = held.owner_thread_id \
    WHERE wanted.lock_status = 'PENDING' AND IF(held.lock_status = 'GRANTED', \
      wanted.object_type = 'USER LEVEL LOCK' \
        OR wanted.lock_type IN ('EXCLUSIVE', 'SHARED_NO_READ_WRITE') \
        OR held.lock_type IN ('EXCLUSIVE', 'SHARED_NO_READ_WRITE') \
        OR wanted.lock_type IN ('SHARED_NO_WRITE', 'SHARED_READ_ONLY') AND held.lock_type = 'SHARED_WRITE', \
      held.lock_type = 'EXCLUSIVE' AND wanted.lock_type IN ('SHARED_READ', 'SHARED_WRITE'))";

impl Mysql {
    pub(super) async fn read_lock_waits(&self) -> Result<Vec<LockWait>, ConnectError> {
        let mut next_reading = self.next_lock_reading.lock().await;
        sleep_until(*next_reading).await;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let nonce = now.as_micros();
        let reading = self.consult(&nonce, |side, nonce| side.row_locks(*nonce).boxed());
        let row_locks = reading.await;
        // Readers that poll in step keep the cache stale for each other, so the wait varies.
        let rests = match row_locks {
            Ok(None) => 2.0 + (nonce % 100) as f32 / 50.0,
            _ => 1.0,
        };
        *next_reading = Instant::now() + CACHE_REST.mul_f32(rests);
        // Each kind needs rights of its own.
        let rows = match (row_locks, self.ask(METADATA_LOCKS).await) {
            (Err(error), Err(_)) => return Err(error),
            (rows, more) => rows.ok().flatten().into_iter().chain(more).flatten(),
        };
        Ok(rows.filter_map(LockWait::from_row).collect())
    }
}

impl Side {
    /// `None` if the answer is stale, and so could show a wait that is over.
    async fn row_locks(&mut self, nonce: u128) -> Result<Option<Rows>, Error> {
        let waits = match self.facts.is_mariadb {
            true => MARIADB_ROW_LOCKS,
            false => MYSQL_ROW_LOCKS,
        };
        // A fresh cache shows this very query, as that of our own transaction.
        let sql = format!(
            "START TRANSACTION WITH CONSISTENT SNAPSHOT;\
             SELECT 'fresh' FROM information_schema.innodb_trx \
             WHERE trx_mysql_thread_id = CONNECTION_ID() AND trx_query LIKE '%{nonce}%';\
             {waits}"
        );
        let rows = script(&mut self.conn, &sql).await;
        script(&mut self.conn, "ROLLBACK").await?;
        Ok(match rows?.split_first() {
            Some((first, waits)) if first == &["fresh"] => Some(waits.to_vec()),
            _ => None,
        })
    }
}
