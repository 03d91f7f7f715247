//! The client against the real binary and a real PostgreSQL.

mod access;
mod attribute;
mod callbacks;
mod cancellation;
mod conformance;
mod failures;
mod fixture;
mod middleware;
mod node_lost;
mod orm;
mod programs;
mod retry;
mod scopes;
mod statements;
