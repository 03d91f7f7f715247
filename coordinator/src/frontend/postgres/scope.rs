//! A client's scope, on this node or on the one that has its parent.

use std::sync::Arc;

use opentelemetry::trace::SpanContext;
use txcoord_workers::relay::{Client, Relay};

use super::{PostgresPort, peer::RemoteScope};
use crate::{
    model::{Ending, Error, Isolation, Kind, NodeId, Outcome, SavepointAction},
    service::{Caller, ScopeRequest, relay::RelayScope, tokens::peek},
};

#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
pub(super) enum Scope {
    Here(RelayScope, NodeId),
    Elsewhere(Box<RemoteScope>),
}

/// What its client may be told of a scope.
#[derive(Clone)]
pub(super) struct ScopeInfo {
    pub context: String,
    pub scope_id: String,
    pub transaction_id: Option<String>,
}

impl ScopeInfo {
    pub fn of(scope: &RelayScope, node: NodeId) -> Self {
        Self {
            context: scope.context(),
            scope_id: node.transaction_id(scope.opened().scope),
            transaction_id: scope.opened().transaction.map(|id| node.transaction_id(id)),
        }
    }
}

/// What a scope turned out to be.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub kind: Kind,
    pub isolation: Option<Isolation>,
    pub read_only: bool,
}

/// The node that has the context's scope, unless it is this one.
pub(super) fn other_node(port: &PostgresPort, context: &str) -> Option<NodeId> {
    let shared = &port.service.shared;
    let (node, _) = peek(context).filter(|_| shared.cluster.is_some())?;
    (node != shared.node).then_some(node)
}

impl Scope {
    pub async fn open(
        port: &PostgresPort,
        caller: Caller,
        token: Option<&str>,
        client: &Arc<Client>,
        context: &str,
        request: ScopeRequest,
    ) -> Result<Self, Error> {
        match other_node(port, context) {
            None => Self::open_here(caller, client, context, request).await,
            Some(node) => {
                let call = port.grpc.call_for(caller, token);
                let opening = Box::pin(RemoteScope::open(call, node, client, context, request));
                Ok(Self::Elsewhere(Box::new(opening.await?)))
            }
        }
    }

    pub async fn open_here(
        caller: Caller,
        client: &Arc<Client>,
        context: &str,
        request: ScopeRequest,
    ) -> Result<Self, Error> {
        let node = caller.service.shared.node;
        Ok(Self::Here(
            RelayScope::open(caller, client, context, request).await?,
            node,
        ))
    }

    pub fn is_here(&self) -> bool {
        matches!(self, Self::Here(..))
    }

    pub fn shape(&self) -> Shape {
        match self {
            Self::Here(scope, _) => Shape {
                kind: scope.opened().kind,
                isolation: scope.opened().isolation,
                read_only: scope.opened().read_only,
            },
            Self::Elsewhere(scope) => scope.shape,
        }
    }

    pub fn warnings(&self) -> &[String] {
        match self {
            Self::Here(scope, _) => &scope.opened().warnings,
            Self::Elsewhere(scope) => &scope.warnings,
        }
    }

    pub fn info(&self) -> ScopeInfo {
        match self {
            Self::Here(scope, node) => ScopeInfo::of(scope, *node),
            Self::Elsewhere(scope) => scope.info.clone(),
        }
    }

    /// Says whether the commit that it asked for has been made too.
    pub async fn run(
        &mut self,
        relay: Relay,
        commits: bool,
        span: Option<SpanContext>,
    ) -> Result<bool, Error> {
        match self {
            Self::Here(scope, _) => scope.run(relay, commits, span).await,
            Self::Elsewhere(scope) => Box::pin(scope.run(relay, span)).await.map(|()| false),
        }
    }

    pub async fn savepoint(&mut self, action: SavepointAction, name: String) -> Result<(), Error> {
        match self {
            Self::Here(scope, _) => scope.savepoint(action, name).await,
            Self::Elsewhere(scope) => Box::pin(scope.savepoint(action, name)).await,
        }
    }

    pub async fn end(&mut self, how: Ending) -> Result<Outcome, Error> {
        match self {
            Self::Here(scope, _) => scope.end(how).await,
            Self::Elsewhere(scope) => Box::pin(scope.end(how)).await,
        }
    }

    /// For a scope of this node's that has no transaction, or has committed with its work.
    pub fn close(self) {
        if let Self::Here(scope, _) = self {
            scope.close();
        }
    }

    pub fn keep_alive(&self) {
        match self {
            Self::Here(scope, _) => scope.keep_alive(),
            Self::Elsewhere(scope) => scope.keep_alive(),
        }
    }
}
