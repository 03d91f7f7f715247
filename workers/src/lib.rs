//! The database side of the txcoord server. Internal: nothing here is a stable API.
//!
//! - `source`: a database and its bb8 pool.
//! - `worker`: the actor that holds one connection and serves one transaction at a time.
//! - `work`, `fault`, `sql`: what a worker is asked to do, and how that can fail.
//! - `connection`: the hooks that a database implements. `postgres` implements them.
//! - `output`, `interrupt`, `trace`: results, cancellation and spans, for any database.

mod connection;
mod fault;
mod interrupt;
mod output;
mod postgres;
mod source;
mod sql;
mod trace;
mod work;
mod worker;

pub use fault::{ConnectError, Fault, Loss, SqlError};
pub use source::{DataSource, SourceSettings};
pub use sql::{Refusal, Sql};
pub use trace::{SPAN_TARGET, Trace};
pub use work::{Delivery, Isolation, Report, RowSink, Statement, TransactionMode, Work};
pub use worker::{Worker, WorkerId};
