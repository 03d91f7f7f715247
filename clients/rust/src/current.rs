//! What code can ask of the scope that it runs in.

use std::sync::Arc;

use crate::{
    error::{BoxError, Error, Reason, Result},
    scope::{Callback, Moment, Parent, Place, Scope, ScopeKind},
};

/// Facts about a scope, all safe to log.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ScopeInfo {
    /// How it relates to a transaction.
    pub kind: ScopeKind,
    /// The public name of its transaction.
    pub transaction_id: Option<String>,
    /// The trace that holds its span, in hex, if the server exports that span.
    pub trace_id: Option<String>,
    /// The parts of its definition that have no effect.
    pub warnings: Vec<String>,
}

/// The innermost scope that this task has opened on the current client.
pub fn current_scope() -> Option<ScopeInfo> {
    let scope = own_scope()?;
    let opened = scope.opened();
    let if_set = |text: &String| (!text.is_empty()).then(|| text.clone());
    Some(ScopeInfo {
        kind: scope.kind,
        transaction_id: if_set(&opened.transaction_id),
        trace_id: if_set(&opened.trace_id),
        warnings: opened.warnings.clone(),
    })
}

/// Begins the current scope, if [`defer_begin`](crate::ClientBuilder::defer_begin) has put that off.
pub async fn begin_now() -> Result<()> {
    scope_for("begin_now")?.get_ready().await
}

/// Makes the current scope roll back when it ends, with no error.
pub fn set_rollback_only(reason: impl Into<String>) -> Result<()> {
    scope_for("set_rollback_only")?.set_rollback_only(reason.into());
    Ok(())
}

/// Sets a savepoint. Its name is private to the current scope.
pub async fn create_savepoint(name: &str) -> Result<()> {
    scope_for("a savepoint")?.create_savepoint(name).await
}

/// Undoes the work done since a savepoint, which stays in place.
pub async fn rollback_to_savepoint(name: &str) -> Result<()> {
    scope_for("a savepoint")?.rollback_to_savepoint(name).await
}

/// Forgets a savepoint and every later one, and keeps their work.
pub async fn release_savepoint(name: &str) -> Result<()> {
    scope_for("a savepoint")?.release_savepoint(name).await
}

/// Runs `callback` inside the transaction, just before it commits. Its error rolls back.
pub fn before_commit(
    callback: impl Future<Output = Result<(), BoxError>> + Send + 'static,
) -> Result<()> {
    register(Moment::BeforeCommit, Box::pin(callback))
}

/// Runs `callback` once the transaction has committed. Its error is only logged.
pub fn after_commit(
    callback: impl Future<Output = Result<(), BoxError>> + Send + 'static,
) -> Result<()> {
    register(Moment::AfterCommit, Box::pin(callback))
}

/// Runs `callback` once the current scope's work is undone. Its error is only logged.
pub fn after_rollback(
    callback: impl Future<Output = Result<(), BoxError>> + Send + 'static,
) -> Result<()> {
    register(Moment::AfterRollback, Box::pin(callback))
}

fn register(moment: Moment, callback: Callback) -> Result<()> {
    let scope = scope_for("a callback")?;
    if scope.kind == ScopeKind::NoTransaction {
        let message = "a callback needs a transaction, and the current scope has none";
        return Err(Error::new(Reason::IllegalTransactionState, message));
    }
    scope.register(moment, callback);
    Ok(())
}

fn own_scope() -> Option<Arc<Scope>> {
    match Place::current()?.parent {
        Parent::Own(scope) => Some(scope),
        _ => None,
    }
}

fn scope_for(what: &str) -> Result<Arc<Scope>> {
    own_scope().ok_or_else(|| {
        let message =
            format!("{what} needs a scope, and this task has opened none; use #[transactional]");
        Error::new(Reason::IllegalTransactionState, message)
    })
}
