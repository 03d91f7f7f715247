//! Shows, after a crash, that a transaction's id is still its own.
//!
//! A crash forgets the ids that never reached the log and gives them out again, so `txid_status` can
//! describe another transaction. A writer therefore also puts its id in a sequence, tagged with the
//! server's life. That is logged, and never rolled back: if it has survived, so has every id up to it.

use std::{
    collections::VecDeque,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Mutex,
};

use super::{LEDGER_SCHEMA, monitor::SERVER_LIFE};
use crate::lock;

const ID_BITS: u32 = 40;
const ID_MASK: i64 = (1 << ID_BITS) - 1;
const REMEMBERED_MARKS: usize = 16;

/// Gives the sequence's OID, its value and the server's life, if the ledger is in this database.
pub(super) fn read() -> String {
    format!(
        "SELECT c.oid, CASE WHEN has_sequence_privilege(c.oid, 'SELECT') THEN pg_sequence_last_value(c.oid) END, \
         {SERVER_LIFE} FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace \
         WHERE n.nspname = '{LEDGER_SCHEMA}' AND c.relname = 'id_mark' AND c.relkind = 'S'"
    )
}

/// An expression that writes the mark, if the transaction has an id and may write.
pub(super) fn write(sequence: u32, server_life: &str) -> String {
    format!(
        "CASE WHEN pg_catalog.has_sequence_privilege({sequence}::pg_catalog.oid, 'UPDATE') \
         AND pg_catalog.current_setting('transaction_read_only') = 'off' \
         THEN pg_catalog.setval({sequence}, {} | (pg_catalog.txid_current_if_assigned() & {ID_MASK})) END",
        tag(server_life)
    )
}

fn tag(server_life: &str) -> i64 {
    let mut hasher = DefaultHasher::new();
    server_life.hash(&mut hasher);
    (hasher.finish() >> 1) as i64 & !ID_MASK
}

/// The marks from earlier runs of the server. A new connection reads the mark before it writes one.
#[derive(Default)]
pub(super) struct SeenMarks(Mutex<VecDeque<Seen>>);

struct Seen {
    mark: i64,
    /// A mark proves nothing about another life, which may have begun from a log that lacks it.
    in_life: String,
}

impl SeenMarks {
    /// Takes the rows of [`read`], and returns the sequence.
    pub fn note(&self, rows: &[Vec<String>]) -> Option<u32> {
        let [sequence, mark, server_life] = rows.first()?.as_slice() else {
            return None;
        };
        // A mark of the present life may not be on disk yet.
        if let Ok(mark) = mark.parse::<i64>()
            && mark & !ID_MASK != tag(server_life)
        {
            let mut marks = lock(&self.0);
            marks.retain(|earlier| earlier.mark != mark);
            marks.push_front(Seen {
                mark,
                in_life: server_life.clone(),
            });
            marks.truncate(REMEMBERED_MARKS);
        }
        sequence.parse().ok()
    }

    pub fn vouch_for(&self, id: i64, its_life: &str, present_life: &str) -> bool {
        let tag = tag(its_life);
        id <= ID_MASK
            && lock(&self.0).iter().any(|Seen { mark, in_life }| {
                in_life == present_life && mark & !ID_MASK == tag && mark & ID_MASK >= id
            })
    }
}
