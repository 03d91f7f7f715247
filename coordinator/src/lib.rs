//! The txcoord server and its command line. Only `main` is public, so the rest is free to change.
//!
//! A module imports only from those below it in this list, which `tests/layers.rs` checks.
//!
//! - `cli`: `serve`, `dev`, `demo`, `bench` and the admin commands.
//! - `server`: its settings, start-up and drain.
//! - `frontend`: one folder for each protocol. It translates, and decides nothing.
//! - `service`: begin, work, end, savepoints, Run and outcomes, with no protocol in it.
//! - `actor`: the coordinator actor. Typed messages go in, and jobs go out to `txcoord-workers`.
//! - `cluster`: the other nodes.
//! - `durability`: the ledger, and recovery.
//! - `observability`: spans, metrics and logs.
//! - `sources`: the databases, by name.
//! - `text`: outside text, made safe to show.
//! - `model`: the rules, with no I/O, clock, actix or protobuf.

mod actor;
mod cli;
mod cluster;
mod durability;
mod frontend;
mod model;
mod observability;
mod server;
mod service;
mod sources;
mod text;

use txcoord_workers::lock;

pub use self::cli::main;
