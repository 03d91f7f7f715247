//! Runs a list of statements, or one statement for many rows of parameters.

use txcoord_workers::{Delivery, ResultSet, Statement};

use super::{
    BatchRequest, Caller, Checker, ScopeRequest, StatementRequest, Ticket,
    checker::Checked,
    scopes::{Begun, OwnedScope, end_scope},
    tokens::ScopeRef,
    transcript::Transcript,
};
use crate::{
    actor::{Batch, Results},
    model::{Ending, Error, Kind, Outcome, Request, ScopeId, SourceId},
};

pub struct Executed {
    pub results: Vec<ResultSet>,
    /// If the request asked for a commit.
    pub outcome: Option<Outcome>,
    /// If it began a scope.
    pub scope: Option<Begun>,
    /// What failed in a scope that is kept.
    pub error: Option<Error>,
}

pub async fn in_scope(
    caller: &Caller,
    handle: &str,
    statements: impl ExactSizeIterator<Item = StatementRequest>,
    commit: bool,
    ticket: Option<Ticket>,
) -> Result<Executed, Error> {
    let scope = caller.scope_of(handle)?;
    if statements.len() > 0 {
        caller.check_may_work_in(scope)?;
    }
    let statements = Checker::new(caller).check_all(statements, scope.source)?;
    if statements.is_empty() && !commit {
        caller
            .request(Request::KeepAlive { scope: scope.id })
            .await?;
    }
    let (replies, owner) = (&caller.service.replies, caller.clone());
    let running = async move { run_all(&owner, scope, statements).await };
    let results = replies.at_most_once(scope.id, ticket, running).await?.sets;
    // A commit is safe to repeat without a ticket, and must not happen for a caller who has left.
    let outcome = match commit {
        true => Some(end_scope(caller, scope.id, Ending::Commit).await?),
        false => None,
    };
    Ok(Executed {
        results,
        outcome,
        scope: None,
        error: None,
    })
}

/// The new scope rolls back if a statement fails.
pub async fn in_new_scope(
    caller: &Caller,
    context: &str,
    request: ScopeRequest,
    statements: impl ExactSizeIterator<Item = StatementRequest>,
    commit: bool,
) -> Result<Executed, Error> {
    let (parent, inherited) = caller.parent_of(context)?;
    let plan = caller.plan(request, inherited)?;
    let statements = Checker::new(caller).check_all(statements, plan.source)?;
    let mut owned = OwnedScope::open(caller, parent, plan).await?;
    let ran = run_all(caller, owned.scope, statements).await;
    let results = owned.roll_back_on_failure(ran).await?.sets;
    let outcome = match commit {
        true => Some(owned.end(Ending::Commit).await?),
        false => None,
    };
    Ok(Executed {
        results,
        outcome,
        scope: Some(owned.hand_over()),
        error: None,
    })
}

/// As a Begin, an Execute and perhaps a Commit would be, one after the other.
pub async fn in_kept_scope(
    caller: &Caller,
    context: &str,
    request: ScopeRequest,
    statements: impl ExactSizeIterator<Item = StatementRequest>,
    commit: bool,
) -> Result<Executed, Error> {
    let (parent, inherited) = caller.parent_of(context)?;
    let owned = OwnedScope::open(caller, parent, caller.plan(request, inherited)?).await?;
    let (scope, mut results) = (owned.scope, Vec::new());
    let running = async {
        let statements = Checker::new(caller).check_all(statements, scope.source)?;
        results = run_all(caller, scope, statements).await?.sets;
        match commit {
            true => end_scope(caller, scope.id, Ending::Commit).await.map(Some),
            false => Ok(None),
        }
    };
    let (outcome, error) = match running.await {
        Ok(outcome) => (outcome, None),
        Err(error) => (None, Some(error)),
    };
    Ok(Executed {
        results,
        outcome,
        scope: Some(owned.hand_over()),
        error,
    })
}

pub async fn batch(
    caller: &Caller,
    handle: &str,
    request: BatchRequest,
    ticket: Option<Ticket>,
) -> Result<Results, Error> {
    let scope = caller.scope_of(handle)?;
    caller.check_may_work_in(scope)?;
    let source = caller.source(&request.data_source, scope.source)?;
    let statements = Checker::new(caller).check_batch(request, source)?;
    let (replies, owner) = (&caller.service.replies, caller.clone());
    let running = async move { run_atomically(&owner, scope, source, statements).await };
    replies.at_most_once(scope.id, ticket, running).await
}

async fn run_all(
    caller: &Caller,
    scope: ScopeRef,
    statements: Vec<Checked>,
) -> Result<Results, Error> {
    let mut transcript = Transcript::new(caller);
    transcript.run(scope, statements, false).await?;
    let sets = transcript.steps.into_iter().flat_map(|step| step.result);
    Ok(Results {
        sets: sets.collect(),
        ..Results::default()
    })
}

/// Outside a transaction, the batch gets one of its own.
async fn run_atomically(
    caller: &Caller,
    scope: ScopeRef,
    source: SourceId,
    statements: Vec<Statement>,
) -> Result<Results, Error> {
    if statements.is_empty() {
        caller
            .request(Request::KeepAlive { scope: scope.id })
            .await?;
        return Ok(Results::default());
    }
    if scope.kind != Kind::None {
        return run_batch(caller, scope.id, source, statements).await;
    }
    let mut request = ScopeRequest::default();
    request.definition.name = "ExecuteBatch".into();
    let mut owned = OwnedScope::open(caller, Some(scope.id), caller.plan(request, source)?).await?;
    let ran = run_batch(caller, owned.scope.id, source, statements).await;
    let results = owned.roll_back_on_failure(ran).await?;
    owned.end(Ending::Commit).await?;
    Ok(results)
}

async fn run_batch(
    caller: &Caller,
    scope: ScopeId,
    source: SourceId,
    statements: Vec<Statement>,
) -> Result<Results, Error> {
    let last = statements.len() - 1;
    let batch = Batch {
        source,
        statements,
        delivery: Delivery::Batch,
        undone_on_failure: true,
        max_result_bytes: caller.service.max_message_bytes,
    };
    match caller.work(scope, batch).await {
        (results, None) => Ok(results),
        (results, Some(error)) => {
            Err(error.with("statement_index", results.rows_affected.len().min(last)))
        }
    }
}
