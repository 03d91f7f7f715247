//! The transaction model: plain Rust, with no I/O, clock, actix or protobuf.
//!
//! A [`Registry`] takes [`Request`]s and the results of [`Task`]s, and answers with [`Effect`]s
//! for its owner to carry out.
//!
//! - `definition`: what a scope asks for, the propagation table, and rollback rules.
//! - `scope`: scopes, trees, and work queues. A work queue is one transaction, or one scope that has none.
//! - `savepoints`: a transaction's savepoint stack and its rollback-only marks.
//! - `registry`: all of the state, and the entry points.
//! - `begin`, `scheduler`, `running_task`, `ending`, `named_savepoints`, `timers`: what each event does to that state.
//! - `pool`: who gets a worker next. `deadlock`: waits that would never end.
//! - `routes`: which transactions go to replicas.
//! - `history`: how ended scopes ended. `limits`, `admission`: what is refused.
//! - `snapshot`: all of it, for operators.

mod admission;
mod begin;
mod deadlock;
mod definition;
mod ending;
mod error;
mod history;
mod limits;
mod messages;
mod named_savepoints;
mod node;
mod pool;
mod registry;
mod routes;
mod running_task;
mod savepoints;
mod scheduler;
mod scope;
#[cfg(test)]
mod simulation;
mod snapshot;
mod timers;

pub use self::{
    deadlock::{LockWait, Party},
    definition::{Definition, Failure, Isolation, Kind, Origin, Propagation},
    error::{Cause, Error, Reason, Retry, excerpt},
    messages::{
        CallId, Effect, Ending, Event, Measure, Opened, Outcome, Reply, Request, SavepointAction,
        ScopeId, SessionId, SourceId, Task, TaskFailure, TransactionImpact, Transition,
    },
    node::NodeId,
    registry::{Policy, Registry, SourcePolicy},
    snapshot::{Activity, Census, ScopeView},
};
