//! Opens and ends scopes, and manages their savepoints.

use txcoord_workers::Family;

use super::{
    Caller, ScopeRequest,
    caller::ScopePlan,
    limits,
    tokens::{Role, ScopeRef},
};
use crate::{
    actor::OpenScope,
    model::{Ending, Error, Kind, Outcome, Request, SavepointAction, ScopeId},
};

/// A new scope, as its caller gets it.
pub struct Begun {
    pub handle: String,
    pub context: String,
    /// Empty outside a transaction.
    pub transaction_id: String,
    pub scope_id: String,
    pub kind: Kind,
    pub warnings: Vec<String>,
    pub trace_id: String,
    pub family: Family,
}

/// A scope that a request has opened. It rolls back if it is dropped.
pub(super) struct OwnedScope<'a> {
    pub scope: ScopeRef,
    caller: &'a Caller,
    pub open: OpenScope,
}

pub async fn begin(caller: &Caller, context: &str, request: ScopeRequest) -> Result<Begun, Error> {
    let (parent, inherited) = caller.parent_of(context)?;
    let plan = caller.plan(request, inherited)?;
    Ok(OwnedScope::open(caller, parent, plan).await?.hand_over())
}

pub async fn end(caller: &Caller, handle: &str, how: Ending) -> Result<Outcome, Error> {
    end_scope(caller, caller.scope_of(handle)?.id, how).await
}

pub(super) fn end_scope(
    caller: &Caller,
    scope: ScopeId,
    how: Ending,
) -> impl Future<Output = Result<Outcome, Error>> {
    let coordinator = &caller.service.coordinator;
    coordinator.end(scope, how, caller.span.clone())
}

pub async fn set_rollback_only(caller: &Caller, handle: &str, reason: String) -> Result<(), Error> {
    let scope = caller.scope_of(handle)?.id;
    caller
        .request(Request::SetRollbackOnly { scope, reason })
        .await
}

pub async fn keep_alive(caller: &Caller, handle: &str) -> Result<(), Error> {
    let scope = caller.scope_of(handle)?.id;
    caller.request(Request::KeepAlive { scope }).await
}

pub async fn savepoint(
    caller: &Caller,
    handle: &str,
    action: SavepointAction,
    name: String,
) -> Result<(), Error> {
    let scope = caller.scope_of(handle)?.id;
    if name.is_empty() {
        return Err(Error::invalid("name", "a savepoint needs one"));
    }
    limits::NAME_SIZE.check(name.len())?;
    caller
        .request(Request::Savepoint {
            scope,
            action,
            name,
        })
        .await
}

impl<'a> OwnedScope<'a> {
    pub async fn open(
        caller: &'a Caller,
        parent: Option<ScopeId>,
        ScopePlan { definition, source }: ScopePlan,
    ) -> Result<Self, Error> {
        if definition.idempotency_key.is_some() {
            Box::pin(caller.service.check_ledger()).await?;
        }
        let (coordinator, span) = (&caller.service.coordinator, caller.span.clone());
        let open = coordinator
            .begin(parent, definition, source, caller.session, span)
            .await?;
        let (id, kind) = (open.opened.scope, open.opened.kind);
        Ok(Self {
            scope: ScopeRef { id, kind, source },
            caller,
            open,
        })
    }

    /// Leaves the scope to the caller.
    pub fn hand_over(mut self) -> Begun {
        self.open.guard.disarm();
        let (service, principal) = (&self.caller.service, &self.caller.principal);
        Begun {
            handle: service.tokens.issue(Role::Handle, self.scope, principal),
            context: service.tokens.issue(Role::Context, self.scope, principal),
            transaction_id: self.transaction_id(),
            scope_id: service.shared.node.transaction_id(self.scope.id),
            kind: self.scope.kind,
            warnings: self.open.opened.warnings,
            trace_id: self.open.trace_id,
            family: service.shared.sources.get(self.scope.source).family(),
        }
    }

    pub fn transaction_id(&self) -> String {
        let node = self.caller.service.shared.node;
        let transaction = self.open.opened.transaction;
        transaction.map_or_else(String::new, |id| node.transaction_id(id))
    }

    /// Nobody else has its context, so no child can delay its end.
    pub async fn end(&mut self, how: Ending) -> Result<Outcome, Error> {
        let ended = end_scope(self.caller, self.scope.id, how).await;
        self.open.guard.disarm();
        ended
    }

    pub async fn roll_back_on_failure<T>(&mut self, result: Result<T, Error>) -> Result<T, Error> {
        if let Err(error) = &result {
            // The first error is the one that the caller needs.
            let _ = self.end(Ending::Rollback(error.to_cause())).await;
        }
        result
    }
}
