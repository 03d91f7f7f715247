//! Who makes a request, and which scopes and data sources it may use.

use std::{net::SocketAddr, sync::Arc};

use opentelemetry::trace::SpanContext;
use txcoord_workers::{Delivery, Family};

use super::{
    Principal, Service, limits,
    tokens::{Role, ScopeRef},
};
use crate::{
    actor::{Batch, Results},
    model::{Definition, Error, Kind, Origin, Request, ScopeId, SessionId, SourceId, WorkMode},
};

#[derive(Clone)]
pub struct Caller {
    pub service: Arc<Service>,
    pub principal: Arc<Principal>,
    pub address: Option<SocketAddr>,
    /// The caller's own span.
    pub span: Option<SpanContext>,
    /// Its scopes roll back when this ends.
    pub session: Option<SessionId>,
}

/// A scope as a caller describes it.
#[derive(Default)]
pub struct ScopeRequest {
    pub definition: Definition,
    /// Empty for the parent's.
    pub data_source: String,
}

/// A checked `ScopeRequest`.
#[derive(Clone)]
pub struct ScopePlan {
    pub definition: Arc<Definition>,
    pub source: SourceId,
}

impl Caller {
    /// The data source that `name` means, if the caller may use it. An empty name means `default`.
    pub(super) fn source(&self, name: &str, default: SourceId) -> Result<SourceId, Error> {
        let sources = &self.service.shared.sources;
        let source = sources.resolve(name, default)?;
        self.principal.check_source(source, sources.name(source))?;
        Ok(source)
    }

    pub(super) fn scope_of(&self, handle: &str) -> Result<ScopeRef, Error> {
        self.service
            .tokens
            .read(Role::Handle, handle, &self.principal)
    }

    /// The parent that a context names, and the data source that its children inherit.
    pub fn parent_of(&self, context: &str) -> Result<(Option<ScopeId>, SourceId), Error> {
        if context.is_empty() && self.service.is_draining() {
            return Err(Error::shutting_down());
        }
        if context.is_empty() {
            self.principal.check_not_revoked()?;
            return Ok((None, SourceId::PRIMARY));
        }
        let tokens = &self.service.tokens;
        let parent = tokens.read(Role::Context, context, &self.principal)?;
        self.check_may_work_in(parent)?;
        Ok((Some(parent.id), parent.source))
    }

    /// A revoked token may finish its transactions. Work outside one would commit by itself, and
    /// no timeout would put an end to it.
    pub(super) fn check_may_work_in(&self, scope: ScopeRef) -> Result<(), Error> {
        match scope.kind {
            Kind::None => self.principal.check_not_revoked(),
            _ => Ok(()),
        }
    }

    pub fn plan(&self, request: ScopeRequest, inherited: SourceId) -> Result<ScopePlan, Error> {
        let (mut definition, principal) = (request.definition, &self.principal);
        limits::check_definition(&definition)?;
        if let Some(key) = &definition.idempotency_key {
            limits::check_key(key)?;
            principal.require(!principal.read_only, || {
                "is read-only, and an idempotency key is a write".into()
            })?;
            if definition.read_only {
                let problem = "a read-only transaction cannot record one";
                return Err(Error::invalid("idempotency_key", problem));
            }
        }
        definition.caller_is_read_only = principal.read_only;
        definition.origin = Origin {
            caller: Arc::clone(&principal.name),
            address: self.address,
            trace_id: self.span.as_ref().map(|span| span.trace_id().to_bytes()),
        };
        // An inherited source is checked when a statement goes to it.
        let source = match request.data_source.as_str() {
            "" => inherited,
            name => self.source(name, inherited)?,
        };
        Ok(ScopePlan {
            definition: Arc::new(definition),
            source,
        })
    }

    pub(super) fn request(&self, request: Request) -> impl Future<Output = Result<(), Error>> {
        self.service.coordinator.request(request, self.span.clone())
    }

    pub(super) fn work(
        &self,
        scope: ScopeId,
        batch: Batch,
    ) -> impl Future<Output = (Results, Option<Error>)> + use<> {
        self.work_and_commit(scope, batch, false)
    }

    /// The commit is only a wish. `Results::has_ended_scope` says whether it was met.
    pub(super) fn work_and_commit(
        &self,
        scope: ScopeId,
        batch: Batch,
        commits: bool,
    ) -> impl Future<Output = (Results, Option<Error>)> + use<> {
        // Only PostgreSQL takes several statements with parameters in one round trip.
        let family = self.service.shared.sources.get(batch.source).family();
        let is_pipelined = family == Family::Postgres && !batch.statements.is_empty();
        let mode = WorkMode {
            streams: matches!(batch.delivery, Delivery::Stream(_)),
            may_claim: is_pipelined,
            commits: commits && is_pipelined && batch.source == SourceId::PRIMARY,
        };
        (self.service.coordinator).work(scope, batch, mode, self.span.clone())
    }
}
