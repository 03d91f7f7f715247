//! The ports. A front end translates its protocol into calls of the service, and decides nothing.
//!
//! - `grpc`: the API. `postgres`: the port for PostgreSQL's drivers. `http`: probes and metrics.
//! - `auth`: tokens and certificates. `accept`: taking a port's connections. `budget`: memory for requests.

pub mod accept;
pub mod auth;
mod budget;
pub mod grpc;
pub mod http;
pub mod postgres;
