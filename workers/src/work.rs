//! A batch of statements for a worker, and its report.

use std::{sync::Arc, time::Duration};

use tokio::sync::mpsc;
use txcoord_proto::packed::{List, QueryResponse, ResultSet, Value};

use crate::{Fault, Sql, Trace, relay::Relay};

/// Weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Isolation {
    ReadUncommitted,
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

impl Isolation {
    /// As the API spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::ReadUncommitted => "READ_UNCOMMITTED",
            Self::ReadCommitted => "READ_COMMITTED",
            Self::RepeatableRead => "REPEATABLE_READ",
            Self::Serializable => "SERIALIZABLE",
        }
    }

    pub(crate) fn sql(self) -> &'static str {
        match self {
            Self::ReadUncommitted => "READ UNCOMMITTED",
            Self::ReadCommitted => "READ COMMITTED",
            Self::RepeatableRead => "REPEATABLE READ",
            Self::Serializable => "SERIALIZABLE",
        }
    }

    pub fn from_sql(name: &str) -> Option<Self> {
        use Isolation::*;
        [ReadUncommitted, ReadCommitted, RepeatableRead, Serializable]
            .into_iter()
            .find(|level| level.sql().eq_ignore_ascii_case(name))
    }
}

/// How to begin the transaction, if the connection has not begun it yet.
#[derive(Clone, Debug, Default)]
pub struct TransactionMode {
    /// Its name on this database, should it be prepared: at most 64 of `a-z0-9:-`.
    pub branch: Arc<str>,
    /// The ledger works, so recovery would finish it if it were prepared.
    pub can_prepare: bool,
    /// There are other data sources for it to write to.
    pub may_span_sources: bool,
    /// `None` takes the database's default.
    pub isolation: Option<Isolation>,
    pub read_only: bool,
}

#[derive(Clone, Debug)]
pub struct Statement {
    pub sql: Arc<Sql>,
    pub params: List<Value>,
    pub expect_rows: Option<u64>,
    pub result_form: ResultForm,
}

/// Which values come as `Native`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ResultForm {
    /// Those that have no other kind.
    #[default]
    Usual,
    Native,
    /// As few as can be. The rest come as the database's text.
    Text,
}

impl Statement {
    pub(crate) fn decode_params(&self) -> Vec<Value> {
        self.params.iter().collect()
    }
}

/// An idempotency key's row in the ledger.
#[derive(Debug)]
pub struct KeyRecord {
    pub key: Arc<str>,
    pub transaction_id: String,
}

/// How far a transaction has got with its key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum KeyProgress {
    #[default]
    Unsent,
    /// The work's fault is the database's refusal of the key.
    Refused,
    Recorded,
}

/// Where a stream's rows go.
#[derive(Debug)]
pub struct RowSink {
    pub sender: mpsc::Sender<QueryResponse>,
    /// How long the reader may take nothing before it counts as gone.
    pub patience: Duration,
}

#[derive(Debug)]
pub enum Delivery {
    /// A result and a span for each statement.
    Separate,
    /// One statement, many times: one span, and one result with the rows of all.
    Batch,
    Stream(RowSink),
    /// A PostgreSQL client's own messages. The statements only describe them.
    Relay(Box<Relay>),
}

/// Statements to run in order, stopping at the first that fails.
#[derive(Debug)]
pub struct Work {
    pub statements: Vec<Statement>,
    pub delivery: Delivery,
    /// `None` lets each statement commit by itself.
    pub transaction: Option<TransactionMode>,
    /// The savepoints that must be open, outermost first. The connection releases and creates
    /// savepoints to match, so that neither costs a round trip of its own.
    pub savepoints: Vec<u64>,
    /// Any failure undoes all of this work, so statements need not wait for a row count check.
    pub undone_on_failure: bool,
    /// To be recorded right after `BEGIN`. Only on PostgreSQL, and not for a relay.
    pub key: Option<Arc<KeyRecord>>,
    /// It ends its transaction: with a commit, or with a rollback if it fails. Only on PostgreSQL.
    /// Without a fault it has committed, even if results are missing.
    pub commits: bool,
    pub max_result_bytes: usize,
    pub trace: Option<Trace>,
}

#[derive(Debug, Default)]
pub struct Report {
    /// One for each statement that succeeded, so its length is the index of one that failed.
    /// A `Delivery::Batch` has one for all, and none if its first statement failed.
    pub results: Vec<ResultSet>,
    /// For a `Delivery::Batch`, the count of each statement that succeeded.
    pub rows_affected: Vec<u64>,
    pub result_bytes: usize,
    pub fault: Option<Fault>,
    pub key: KeyProgress,
    /// After `Fault::DatabaseFull`, so that it can wait for another worker.
    pub unstarted: Option<Box<Work>>,
}
