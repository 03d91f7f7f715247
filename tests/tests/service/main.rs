//! The service's contract, a module per topic. One binary, because each one is slow to link.

mod batch;
mod cancellation;
mod discovery;
mod endings;
mod execute;
mod forbidden;
mod harness;
mod hygiene;
mod isolation;
mod malformed;
mod native_values;
mod parallel;
mod parameters;
mod propagation;
mod query;
mod read_only;
mod round_trips;
mod run;
mod savepoints;
mod spans;
mod statement_cache;
mod timeouts;
mod trace_export;
mod values;
