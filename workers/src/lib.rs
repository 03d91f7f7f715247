//! The database side of the txcoord server. Internal: nothing here is a stable API.
//!
//! - `source`, `pool`: a database of any kind, and its bb8 pool.
//! - `actor`: the worker, which owns one connection and serves one transaction at a time.
//! - `work`, `fault`, `sql`: what a worker is asked to do, and how that can fail.
//! - `connection`: the hooks that a database implements. `postgres` and `mysql` implement them.
//! - `monitor`: a side connection that sees locks, stalled sessions and the fate of commits.
//! - `server_state`: switchovers and connection lifetimes. `findings`: what `txcoord check` reports.
//! - `output`, `trace`: results and spans, for any database.
//! - `connect`: URLs and TLS. `encoding`: reading the text files that configure them.

mod actor;
mod connect;
mod connection;
pub mod encoding;
mod fault;
mod findings;
mod monitor;
mod mysql;
mod output;
mod pool;
mod postgres;
mod server_state;
mod source;
mod sql;
mod trace;
mod work;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use actor::{Death, Worker, WorkerId};
pub use connect::tls::crypto_provider;
pub use connection::Vote;
pub use fault::{Aftermath, ConnectError, Doubt, Fault, Loss, SqlError};
pub use findings::{Finding, Findings, Needs};
pub use monitor::{Backend, Fate, InterruptedCommits, LockWait, LogPosition, Monitor, Receipt};
pub use postgres::{REPLICATION_BARRIER, relay};
pub use server_state::{Expiry, Health, ServerState, ServerStatus};
pub use source::{DataSource, Driver, Family, SourceSettings};
pub use sql::{Refusal, Sql};
pub use trace::{SpanNames, StatementTracer, Trace};
pub use txcoord_proto::packed::{
    List, QueryResponse as RowChunk, ResultRef, ResultSet, Value, value::Kind as ValueKind,
};
pub use work::{
    Delivery, Isolation, KeyProgress, KeyRecord, Report, ResultForm, RowSink, Statement,
    TransactionMode, Work,
};

/// Locks plain data, which a panic cannot leave half written.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
