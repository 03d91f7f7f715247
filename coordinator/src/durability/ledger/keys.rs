//! Idempotency keys. The primary key on them is what lets only one attempt commit.

use std::time::{Duration, Instant};

use diesel::{
    prelude::{ExpressionMethods, OptionalExtension, QueryDsl},
    result::{DatabaseErrorKind, Error},
};
use diesel_async::{RunQueryDsl, SimpleAsyncConnection};
use tokio::time::timeout;
use txcoord_workers::{Statement, Value, ValueKind};

use super::{
    Ledger, LedgerError, PRUNE_BATCH,
    dialect::LOCK_PATIENCE,
    link::{QUERY_TIMEOUT, find_durably, on_link},
    schema::idempotency_keys::dsl::{
        idempotency_key, idempotency_keys, recorded_at, transaction_id,
    },
};

pub enum KeyState {
    /// Holds the id of the transaction that committed it.
    Committed(String),
    /// An open transaction has recorded it.
    Held,
    Free,
}

impl Ledger {
    /// The statement that records a key. It must run on the worker's connection, in the caller's
    /// transaction, so it is the ledger's one query that Diesel does not run.
    pub fn claim(&self, key: &str, transaction: String) -> Statement {
        let text = format!(
            "INSERT INTO {}.idempotency_keys (idempotency_key, transaction_id) VALUES ({})",
            self.links.schema(),
            self.links.dialect().two_placeholders()
        );
        let inspected = self.links.database.inspect(text);
        let sql = inspected.expect("it is one plain statement");
        let params = [key.to_owned(), transaction].map(|text| Value {
            kind: Some(ValueKind::TextValue(text)),
        });
        Statement {
            sql,
            params: params.into_iter().collect(),
            expect_rows: None,
            result_form: Default::default(),
        }
    }

    pub async fn winner_of(&self, key: &str) -> Result<Option<String>, LedgerError> {
        find_durably!(self.links, |connection| idempotency_keys
            .find(key)
            .select(transaction_id)
            .first(connection))
        .await
    }

    pub async fn has_key_of(&self, transaction: &str) -> Result<bool, LedgerError> {
        let found = find_durably!(self.links, |connection| {
            idempotency_keys
                .filter(transaction_id.eq(transaction))
                .select(transaction_id)
                .first::<String>(connection)
        });
        Ok(found.await?.is_some())
    }

    /// No query can see a key that is recorded and not yet committed. But recording it again has
    /// to wait for it, so this tries that, and rolls back.
    pub async fn state_of(&self, key: &str) -> Result<KeyState, LedgerError> {
        if let Some(winner) = self.winner_of(key).await? {
            return Ok(KeyState::Committed(winner));
        }
        let _turn = timeout(QUERY_TIMEOUT, self.probes.acquire())
            .await
            .map_err(|_| LedgerError::unreachable("too many callers ask about open keys"))?;
        let (refusal, waited) = match self.try_recording(key).await? {
            None => return Ok(KeyState::Free),
            // With no winner, a crash or pruning has just removed the key. The caller asks again.
            Some((Error::DatabaseError(DatabaseErrorKind::UniqueViolation, _), _)) => {
                let winner = self.winner_of(key).await?;
                return Ok(winner.map_or(KeyState::Held, KeyState::Committed));
            }
            Some(refused) => refused,
        };
        // Diesel hides the error's code. The refusal was a timeout on this key's lock if it took
        // that long, and an unused key can be recorded.
        let unused = format!("txcoord-probe-{:032x}", rand::random::<u128>());
        if waited >= LOCK_PATIENCE && self.try_recording(&unused).await?.is_none() {
            return Ok(KeyState::Held);
        }
        Err(LedgerError::refused(refusal))
    }

    /// Gives the database's refusal, if any, and how long that took to come.
    async fn try_recording(&self, key: &str) -> Result<Option<(Error, Duration)>, LedgerError> {
        let dialect = self.links.dialect();
        on_link!(self.links, |connection| {
            let begin = dialect.begin_impatiently();
            connection.batch_execute(begin).await?;
            let row = (idempotency_key.eq(key), transaction_id.eq(""));
            let began = Instant::now();
            let insert = diesel::insert_into(idempotency_keys).values(row);
            let tried = insert.execute(connection).await;
            let refused = tried.err().map(|refusal| (refusal, began.elapsed()));
            connection.batch_execute("ROLLBACK").await.map(|()| refused)
        })
        .await
    }

    pub async fn prune_keys(&self, retention: Duration) -> Result<(), LedgerError> {
        let dialect = self.links.dialect();
        loop {
            let pruned = on_link!(self.links, |connection| {
                let expired = || idempotency_keys.filter(recorded_at.lt(dialect.ago(retention)));
                let keys: Vec<String> = expired()
                    .select(idempotency_key)
                    .limit(PRUNE_BATCH)
                    .load(connection)
                    .await?;
                diesel::delete(expired().filter(idempotency_key.eq_any(keys)))
                    .execute(connection)
                    .await
            });
            if pruned.await? < PRUNE_BATCH as usize {
                return Ok(());
            }
        }
    }
}
