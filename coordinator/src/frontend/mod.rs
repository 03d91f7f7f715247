//! The ports. A front end translates its protocol into calls of the service, and decides nothing.
//!
//! - `grpc`: the API. `http`: probes and metrics.
//! - `auth`: tokens and certificates. `accept`: taking a port's connections.

pub mod accept;
pub mod auth;
pub mod grpc;
pub mod http;
