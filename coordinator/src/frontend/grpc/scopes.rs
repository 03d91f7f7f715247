//! The RPCs that open, end and ask about scopes.

use txcoord_proto::v1;

use super::{
    Call,
    convert::{self, ScopePlan},
    limits,
    tokens::{Role, ScopeRef},
};
use crate::{
    actor::OpenScope,
    model::{Cause, Ending, Error, Kind, Outcome, Request, SavepointAction, ScopeId, SourceId},
};

/// A scope that this call has opened, and rolls back if it is dropped.
pub(super) struct Owned {
    pub scope: ScopeRef,
    guard: OpenScope,
}

impl Call {
    pub(super) async fn begin(
        &self,
        request: v1::BeginRequest,
    ) -> Result<v1::BeginResponse, Error> {
        let (parent, plan) = self.plan_begin(request)?;
        let owned = self.open(parent, plan).await?;
        Ok(v1::BeginResponse {
            scope: Some(self.hand_over(owned)),
        })
    }

    pub(super) async fn commit(
        &self,
        request: v1::CommitRequest,
    ) -> Result<v1::CommitResponse, Error> {
        Ok(v1::CommitResponse {
            outcome: self.end_by_handle(&request.handle, Ending::Commit).await?,
        })
    }

    pub(super) async fn rollback(
        &self,
        request: v1::RollbackRequest,
    ) -> Result<v1::RollbackResponse, Error> {
        let reason = if request.reason.is_empty() {
            "Rollback was called".into()
        } else {
            request.reason
        };
        let how = Ending::Rollback(Cause::new(reason));
        Ok(v1::RollbackResponse {
            outcome: self.end_by_handle(&request.handle, how).await?,
        })
    }

    pub(super) async fn fail(&self, request: v1::FailRequest) -> Result<v1::FailResponse, Error> {
        let failure = convert::failure(request.failure.unwrap_or_default())?;
        Ok(v1::FailResponse {
            outcome: self.end_by_handle(&request.handle, failure.into()).await?,
        })
    }

    pub(super) async fn set_rollback_only(
        &self,
        request: v1::SetRollbackOnlyRequest,
    ) -> Result<v1::SetRollbackOnlyResponse, Error> {
        let scope = self.scope_of(&request.handle)?.id;
        self.ask(Request::SetRollbackOnly {
            scope,
            reason: request.reason,
        })
        .await?;
        Ok(v1::SetRollbackOnlyResponse {})
    }

    pub(super) async fn create_savepoint(
        &self,
        request: v1::CreateSavepointRequest,
    ) -> Result<v1::CreateSavepointResponse, Error> {
        self.savepoint(&request.handle, SavepointAction::Create, request.name)
            .await?;
        Ok(v1::CreateSavepointResponse {})
    }

    pub(super) async fn rollback_to_savepoint(
        &self,
        request: v1::RollbackToSavepointRequest,
    ) -> Result<v1::RollbackToSavepointResponse, Error> {
        self.savepoint(&request.handle, SavepointAction::RollbackTo, request.name)
            .await?;
        Ok(v1::RollbackToSavepointResponse {})
    }

    pub(super) async fn release_savepoint(
        &self,
        request: v1::ReleaseSavepointRequest,
    ) -> Result<v1::ReleaseSavepointResponse, Error> {
        self.savepoint(&request.handle, SavepointAction::Release, request.name)
            .await?;
        Ok(v1::ReleaseSavepointResponse {})
    }

    pub(super) async fn keep_alive(
        &self,
        request: v1::KeepAliveRequest,
    ) -> Result<v1::KeepAliveResponse, Error> {
        self.ask(Request::KeepAlive {
            scope: self.scope_of(&request.handle)?.id,
        })
        .await?;
        Ok(v1::KeepAliveResponse {
            idle_timeout_ms: self.edge.idle_timeout.as_millis() as u64,
        })
    }

    async fn savepoint(
        &self,
        handle: &str,
        action: SavepointAction,
        name: String,
    ) -> Result<(), Error> {
        let scope = self.scope_of(handle)?.id;
        if name.is_empty() {
            return Err(Error::invalid("name", "a savepoint needs one"));
        }
        limits::NAME_SIZE.check(name.len())?;
        self.ask(Request::Savepoint {
            scope,
            action,
            name,
        })
        .await
    }

    async fn end_by_handle(&self, handle: &str, how: Ending) -> Result<i32, Error> {
        self.end(self.scope_of(handle)?.id, how)
            .await
            .map(convert::outcome)
    }

    pub(super) fn scope_of(&self, handle: &str) -> Result<ScopeRef, Error> {
        self.edge.tokens.read(Role::Handle, handle, &self.caller)
    }

    /// The parent that a context names, and the data source that its children inherit.
    pub(super) fn parent_of(&self, context: &str) -> Result<(Option<ScopeId>, SourceId), Error> {
        if context.is_empty() && self.edge.is_draining() {
            return Err(Error::shutting_down());
        }
        if context.is_empty() {
            self.caller.check_not_revoked()?;
            return Ok((None, SourceId::PRIMARY));
        }
        let parent = self
            .edge
            .tokens
            .read(Role::Context, context, &self.caller)?;
        self.check_may_work_in(parent)?;
        Ok((Some(parent.id), parent.source))
    }

    /// A revoked token may finish its transactions. Work outside one would commit by itself, and
    /// no timeout would put an end to it.
    pub(super) fn check_may_work_in(&self, scope: ScopeRef) -> Result<(), Error> {
        match scope.kind {
            Kind::None => self.caller.check_not_revoked(),
            _ => Ok(()),
        }
    }

    pub(super) fn plan_begin(
        &self,
        request: v1::BeginRequest,
    ) -> Result<(Option<ScopeId>, ScopePlan), Error> {
        let (parent, inherited) = self.parent_of(&request.parent_context)?;
        Ok((parent, ScopePlan::new(request.definition, inherited, self)?))
    }

    pub(super) async fn open(
        &self,
        parent: Option<ScopeId>,
        plan: ScopePlan,
    ) -> Result<Owned, Error> {
        let ScopePlan { definition, source } = plan;
        if definition.idempotency_key.is_some() {
            Box::pin(self.check_ledger()).await?;
        }
        let guard = self
            .edge
            .coordinator
            .begin(parent, definition, source, self.session, self.span.clone())
            .await?;
        Ok(Owned {
            scope: ScopeRef {
                id: guard.opened.scope,
                kind: guard.opened.kind,
                source,
            },
            guard,
        })
    }

    /// Leaves the scope to the caller.
    pub(super) fn hand_over(&self, mut owned: Owned) -> v1::Scope {
        owned.guard.disarm();
        v1::Scope {
            handle: self
                .edge
                .tokens
                .issue(Role::Handle, owned.scope, &self.caller),
            context: self
                .edge
                .tokens
                .issue(Role::Context, owned.scope, &self.caller),
            transaction_id: self.transaction_id(&owned),
            kind: convert::kind(owned.scope.kind),
            warnings: std::mem::take(&mut owned.guard.opened.warnings),
            trace_id: std::mem::take(&mut owned.guard.trace_id),
        }
    }

    pub(super) fn transaction_id(&self, owned: &Owned) -> String {
        owned
            .guard
            .opened
            .transaction
            .map(|id| self.edge.node.transaction_id(id))
            .unwrap_or_default()
    }

    /// Nobody else has its context, so its end cannot be put off by a child.
    pub(super) async fn end_owned(&self, owned: &mut Owned, how: Ending) -> Result<Outcome, Error> {
        let ended = self.end(owned.scope.id, how).await;
        owned.guard.disarm();
        ended
    }

    pub(super) fn end(
        &self,
        scope: ScopeId,
        how: Ending,
    ) -> impl Future<Output = Result<Outcome, Error>> {
        self.edge.coordinator.end(scope, how, self.span.clone())
    }

    pub(super) fn ask(&self, request: Request) -> impl Future<Output = Result<(), Error>> {
        self.edge.coordinator.ask(request, self.span.clone())
    }
}
