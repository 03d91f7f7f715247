//! Records idempotency keys, and explains a refusal of one.
//!
//! A concurrent attempt under the same key waits in the database, until the first one ends.

use std::sync::Arc;

use txcoord_workers::{Delivery, Fault, KeyRecord, Work};

use super::{Coordinator, faults, messages::Progress};
use crate::{
    durability::ledger::Ledger,
    model::{
        Definition, Error, Isolation, Reason, Retry, ScopeId, SourceId, TaskFailure,
        TransactionImpact,
    },
};

impl Coordinator {
    pub(super) fn key_record(&self, queue: ScopeId, key: &Arc<str>) -> Arc<KeyRecord> {
        Arc::new(KeyRecord {
            key: Arc::clone(key),
            transaction_id: self.services.node.transaction_id(queue),
        })
    }

    /// In a round trip of its own, where the key cannot travel with a statement.
    pub(super) fn claim(
        &mut self,
        queue: ScopeId,
        definition: &Definition,
        isolation: Option<Isolation>,
    ) {
        let key = definition.idempotency_key.clone().unwrap_or_default();
        let transaction_id = self.services.node.transaction_id(queue);
        let mut work = Work {
            statements: vec![self.services.ledger.claim(&key, transaction_id)],
            delivery: Delivery::Separate,
            transaction: Some(self.mode_of(queue, SourceId::PRIMARY, definition, isolation)),
            savepoints: Vec::new(),
            undone_on_failure: true,
            key: None,
            commits: false,
            max_result_bytes: usize::MAX,
            trace: self.tracer.place(queue, None),
        };
        self.tracer.hand_over_wait(queue, &mut work);
        let assigned = self.worker_pool.start_task(queue);
        let claiming = assigned
            .member(SourceId::PRIMARY)
            .run(work, assigned.cancel.clone());
        let ledger = Arc::clone(&self.services.ledger);
        self.spawn(async move {
            match claiming.await.fault {
                None => Progress::TaskDone(queue, Ok(())),
                Some(Fault::DatabaseFull) => Progress::DatabaseFull(queue, SourceId::PRIMARY),
                Some(fault) => Progress::TaskDone(queue, Err(refusal(&ledger, &key, fault).await)),
            }
        });
    }
}

pub(super) async fn refusal(ledger: &Ledger, key: &str, fault: Fault) -> TaskFailure {
    let error = match fault {
        Fault::Sql(refusal) if refusal.is_duplicate() => already_committed(ledger, key).await,
        fault => {
            (faults::of_statement(fault, true).error).noting("it was recording the idempotency key")
        }
    };
    let impact = TransactionImpact::Fatal;
    TaskFailure { error, impact }
}

/// A database can show a key before it is on disk, or on its synchronous standby, so a duplicate
/// counts only once the ledger has confirmed it.
async fn already_committed(ledger: &Ledger, key: &str) -> Error {
    let Ok(Some(winner)) = ledger.winner_of(key).await else {
        let message = "the idempotency key was taken, but the ledger could not confirm a commit under it; \
                       this attempt did nothing, so run it again under the same key";
        return Error::new(Reason::WorkerLost, message).retry(Retry::Yes);
    };
    let message =
        "a transaction has already committed under this idempotency key; this attempt did nothing";
    Error::new(Reason::AlreadyCommitted, message).with("transaction_id", winner)
}
