//! The gRPC edge. It checks requests and drives the coordinator, and keeps no state of its own.
//!
//! - `service`: the tonic service. `status`: errors as gRPC statuses.
//! - `convert`, `tokens`: requests as the model's types; handles and contexts.
//! - `scopes`, `execute`, `query`, `program`: the RPCs.
//! - `statements`: running a list of statements, with references between them.

mod convert;
mod execute;
mod program;
mod query;
mod scopes;
mod service;
mod statements;
mod status;
mod tokens;

use std::{sync::Arc, time::Duration};

use opentelemetry::trace::SpanContext;

pub use self::service::TransactionApi;
use self::tokens::Tokens;
use crate::{actor::CoordinatorHandle, node::NodeId, sources::Sources};

/// For a request, and for the results of one.
pub const MAX_MESSAGE_BYTES: usize = 64 * 1024 * 1024;

/// What every call shares.
pub struct Edge {
    node: NodeId,
    coordinator: CoordinatorHandle,
    sources: Arc<Sources>,
    tokens: Tokens,
    idle_timeout: Duration,
}

impl Edge {
    pub fn new(
        node: NodeId,
        coordinator: CoordinatorHandle,
        sources: Arc<Sources>,
        idle_timeout: Duration,
    ) -> Self {
        Self {
            node,
            coordinator,
            sources,
            tokens: Tokens::new(node),
            idle_timeout,
        }
    }
}

/// One call: the RPCs are its methods.
#[derive(Clone)]
struct Call {
    edge: Arc<Edge>,
    /// From the call's `traceparent`.
    span: Option<SpanContext>,
}
