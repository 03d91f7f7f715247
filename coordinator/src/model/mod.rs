//! The transaction model: plain Rust, with no I/O, clock, actix or protobuf.
//!
//! A [`Registry`] takes [`Request`]s and the results of [`Task`]s, and answers with [`Effect`]s
//! for its owner to carry out.
//!
//! Each level imports nothing from a later one, and no module imports from this file.
//!
//! 1. Data: `ids`, `error`, `definition` (with the propagation table), `policy`, `messages`, `views`.
//! 2. Parts that own their state: `timers`, `pools`, `wait_graph`, `routes`, `savepoints`, `history`.
//! 3. `scope` and `work_queue`. A work queue is one transaction, or one scope that has none.
//! 4. `registry`: what each event does to all of these.

mod definition;
mod error;
mod history;
mod ids;
mod messages;
mod policy;
mod pools;
mod registry;
mod routes;
mod savepoints;
mod scope;
#[cfg(test)]
mod simulation;
mod timers;
mod views;
mod wait_graph;
mod work_queue;

pub use self::{
    definition::{Definition, Failure, Isolation, Kind, Origin, Propagation},
    error::{Cause, Error, Reason, Retry, excerpt},
    ids::{CallId, ClientId, NodeId, ScopeId, SessionId, SourceId},
    messages::{
        Effect, Ending, Event, Measure, Opened, Outcome, Reply, Request, SavepointAction, Task,
        TaskFailure, TransactionImpact, Transition, WorkMode,
    },
    policy::{Policy, SourcePolicy},
    registry::Registry,
    views::{Activity, Census, ScopeView},
    wait_graph::{LockWait, Party},
};
