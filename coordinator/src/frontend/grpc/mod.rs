//! The gRPC edge. It checks requests and drives the coordinator.
//!
//! - `gate`, `budget`, `limits`, `decode`: who and what gets in.
//! - `service`, `session`, `admin`: the tonic services. `status`: errors as gRPC statuses.
//! - `outbox`: a Session's unread responses.
//! - `headers`: a call's metadata. `forward`: calls that belong on another node.
//! - `convert`, `tokens`: requests as the model's types; handles and contexts.
//! - `scopes`, `execute`, `query`, `program`, `outcome`: the RPCs. `sequence`: resends.
//! - `statements`: running a list of statements, with references between them.

mod admin;
mod budget;
mod convert;
mod decode;
mod execute;
mod forward;
mod gate;
mod handshake;
mod headers;
mod limits;
mod outbox;
mod outcome;
pub mod port;
mod program;
mod query;
mod scopes;
mod sequence;
mod service;
mod session;
mod statements;
mod status;
mod tokens;

use std::{
    net::SocketAddr,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use opentelemetry::trace::SpanContext;
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;
use tonic::metadata::AsciiMetadataValue;

pub use self::{admin::AdminApi, gate::Gate, handshake::Handshakes, service::TransactionApi};
use self::{budget::Budget, outcome::KeysInPlay, sequence::Replies, tokens::Tokens};
use crate::{
    actor::{CoordinatorHandle, Services},
    durability::ledger::Ledger,
    frontend::auth::{Callers, Principal},
    lock,
    model::NodeId,
    model::{Error, Origin, SessionId, SourceId},
    sources::Sources,
};

#[derive(Clone, Copy)]
pub struct Limits {
    pub max_message_size: usize,
    pub max_sessions: usize,
    pub idle_timeout: Duration,
    pub enable_kill_worker: bool,
}

/// What every call shares.
pub struct Edge {
    node: NodeId,
    services: Arc<Services>,
    coordinator: CoordinatorHandle,
    sources: Arc<Sources>,
    ledger: Arc<Ledger>,
    callers: Arc<Callers>,
    tokens: Tokens,
    replies: Replies,
    keys_in_play: KeysInPlay,
    budget: Arc<Budget>,
    /// A permit for each Session that may still open.
    sessions: Arc<Semaphore>,
    idle_timeout: Duration,
    /// For a request, and for the results of one.
    max_message_bytes: usize,
    may_kill_workers: bool,
    /// Work that the registry cannot see: Runs between attempts, and calls passed to other nodes.
    busy: TaskTracker,
}

impl Edge {
    pub fn new(
        coordinator: CoordinatorHandle,
        services: Arc<Services>,
        callers: Arc<Callers>,
        flags: Limits,
    ) -> Self {
        Self {
            node: services.node,
            coordinator,
            sources: Arc::clone(&services.sources),
            ledger: Arc::clone(&services.ledger),
            callers,
            tokens: Tokens::new(services.node),
            replies: Replies::new(flags.max_message_size),
            keys_in_play: KeysInPlay::default(),
            budget: Arc::new(Budget::new(flags.max_message_size)),
            sessions: Arc::new(Semaphore::new(flags.max_sessions)),
            idle_timeout: flags.idle_timeout,
            max_message_bytes: flags.max_message_size,
            may_kill_workers: flags.enable_kill_worker,
            busy: TaskTracker::new(),
            services,
        }
    }

    /// Begins no more root scopes here, and returns once nothing is left that needs this node.
    pub async fn drain(&self) {
        self.busy.close();
        if let Some(cluster) = &self.services.cluster {
            cluster.is_draining.store(true, Ordering::Relaxed);
        }
        self.until_idle().await;
        self.coordinator.drain().await;
        self.until_idle().await;
    }

    /// During a drain, waits for the calls in `busy`.
    pub async fn until_idle(&self) {
        self.busy.wait().await;
    }

    fn is_draining(&self) -> bool {
        self.busy.is_closed()
    }

    /// For an error on its way to a caller.
    fn counted(&self, error: Error) -> Error {
        self.services.metrics.count_error(error.reason());
        error
    }
}

/// One call: the RPCs are its methods.
#[derive(Clone)]
struct Call {
    edge: Arc<Edge>,
    caller: Arc<Principal>,
    address: Option<SocketAddr>,
    authorization: Option<AsciiMetadataValue>,
    /// Another node has passed it on.
    is_forwarded: bool,
    /// From the call's `traceparent`.
    span: Option<SpanContext>,
    session: Option<SessionId>,
}

impl Call {
    fn origin(&self) -> Origin {
        Origin {
            caller: Arc::clone(&self.caller.name),
            address: self.address,
            trace_id: self.span.as_ref().map(|span| span.trace_id().to_bytes()),
        }
    }

    /// The data source that `name` means, if the caller may use it. An empty name means `default`.
    fn source(&self, name: &str, default: SourceId) -> Result<SourceId, Error> {
        let source = self.edge.sources.resolve(name, default)?;
        self.caller
            .check_source(source, self.edge.sources.name(source))?;
        Ok(source)
    }
}
