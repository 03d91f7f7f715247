//! The gRPC edge. It checks requests and drives the coordinator.
//!
//! - `gate`, `budget`, `limits`: who and what gets in.
//! - `service`, `session`, `admin`: the tonic services. `status`: errors as gRPC statuses.
//! - `convert`, `tokens`: requests as the model's types; handles and contexts.
//! - `scopes`, `execute`, `query`, `program`, `outcome`: the RPCs. `sequence`: resends.
//! - `statements`: running a list of statements, with references between them.

mod admin;
mod budget;
mod convert;
mod execute;
mod gate;
mod limits;
mod outcome;
mod program;
mod query;
mod scopes;
mod sequence;
mod service;
mod session;
mod statements;
mod status;
mod tokens;

use std::{sync::Arc, time::Duration};

use opentelemetry::trace::SpanContext;

pub use self::{admin::AdminApi, gate::Gate, service::TransactionApi};
use self::{budget::Budget, outcome::KeysInPlay, sequence::Replies, tokens::Tokens};
use crate::{
    access::Principal,
    actor::{CoordinatorHandle, Services},
    cli::ServerFlags,
    ledger::Ledger,
    lock,
    model::{Error, SessionId, SourceId},
    node::NodeId,
    sources::Sources,
};

/// What every call shares.
pub struct Edge {
    node: NodeId,
    coordinator: CoordinatorHandle,
    sources: Arc<Sources>,
    ledger: Arc<Ledger>,
    tokens: Tokens,
    replies: Replies,
    keys_in_play: KeysInPlay,
    budget: Arc<Budget>,
    idle_timeout: Duration,
    /// For a request, and for the results of one.
    max_message_bytes: usize,
    may_kill_workers: bool,
}

impl Edge {
    pub fn new(coordinator: CoordinatorHandle, services: &Services, flags: &ServerFlags) -> Self {
        Self {
            node: services.node,
            coordinator,
            sources: Arc::clone(&services.sources),
            ledger: Arc::clone(&services.ledger),
            tokens: Tokens::new(services.node),
            replies: Replies::new(flags.max_message_size),
            keys_in_play: KeysInPlay::default(),
            budget: Arc::new(Budget::new(flags.max_message_size)),
            idle_timeout: flags.idle_timeout,
            max_message_bytes: flags.max_message_size,
            may_kill_workers: flags.enable_kill_worker,
        }
    }
}

/// One call: the RPCs are its methods.
#[derive(Clone)]
struct Call {
    edge: Arc<Edge>,
    caller: Arc<Principal>,
    /// From the call's `traceparent`.
    span: Option<SpanContext>,
    session: Option<SessionId>,
}

impl Call {
    /// The data source that `name` means, if the caller may use it. An empty name means `default`.
    fn source(&self, name: &str, default: SourceId) -> Result<SourceId, Error> {
        let source = self.edge.sources.resolve(name, default)?;
        self.caller
            .check_source(source, self.edge.sources.name(source))?;
        Ok(source)
    }
}
