//! `TransactionService`'s RPCs, as calls of the service.

use futures_util::Stream;
use prost::Message;
use txcoord_proto::packed::{
    self, execute_request::Target, get_outcome_request::Subject, step::Action, step_result,
};

use super::{Call, convert};
use crate::{
    model::{Cause, Ending, Error, SavepointAction, SourceId},
    service::{
        self, BatchRequest, Checker, StepResult, Ticket, execute, outcome,
        program::{self, Program, RetryPolicy, Step},
        scopes,
    },
};

type Reply<T> = Result<T, Error>;

pub async fn begin(call: &Call, request: packed::BeginRequest) -> Reply<packed::BeginResponse> {
    let scope = convert::scope_request(request.definition)?;
    let begun = scopes::begin(&call.caller, &request.parent_context, scope).await?;
    Ok(packed::BeginResponse {
        scope: Some(convert::scope(begun)),
    })
}

pub async fn commit(call: &Call, request: packed::CommitRequest) -> Reply<packed::CommitResponse> {
    let outcome = end(call, &request.handle, Ending::Commit).await?;
    Ok(packed::CommitResponse { outcome })
}

pub async fn rollback(
    call: &Call,
    request: packed::RollbackRequest,
) -> Reply<packed::RollbackResponse> {
    let cause = match request.reason.as_str() {
        "" => Cause::new("Rollback was called"),
        _ => Cause::new(request.reason),
    };
    let outcome = end(call, &request.handle, Ending::Rollback(cause)).await?;
    Ok(packed::RollbackResponse { outcome })
}

pub async fn fail(call: &Call, request: packed::FailRequest) -> Reply<packed::FailResponse> {
    let failure = convert::failure(request.failure.unwrap_or_default())?;
    let cause = Cause::new(failure.summary());
    let outcome = end(call, &request.handle, Ending::Fail(failure, cause)).await?;
    Ok(packed::FailResponse { outcome })
}

async fn end(call: &Call, handle: &str, how: Ending) -> Reply<i32> {
    scopes::end(&call.caller, handle, how)
        .await
        .map(convert::outcome)
}

pub async fn set_rollback_only(
    call: &Call,
    request: packed::SetRollbackOnlyRequest,
) -> Reply<packed::SetRollbackOnlyResponse> {
    scopes::set_rollback_only(&call.caller, &request.handle, request.reason).await?;
    Ok(packed::SetRollbackOnlyResponse {})
}

macro_rules! savepoint_rpcs {
    ($($method:ident($request:ident) -> $response:ident = $action:ident;)*) => {$(
        pub async fn $method(call: &Call, request: packed::$request) -> Reply<packed::$response> {
            let action = SavepointAction::$action;
            scopes::savepoint(&call.caller, &request.handle, action, request.name).await?;
            Ok(packed::$response {})
        }
    )*};
}

savepoint_rpcs! {
    create_savepoint(CreateSavepointRequest) -> CreateSavepointResponse = Create;
    rollback_to_savepoint(RollbackToSavepointRequest) -> RollbackToSavepointResponse = RollbackTo;
    release_savepoint(ReleaseSavepointRequest) -> ReleaseSavepointResponse = Release;
}

pub async fn keep_alive(
    call: &Call,
    request: packed::KeepAliveRequest,
) -> Reply<packed::KeepAliveResponse> {
    scopes::keep_alive(&call.caller, &request.handle).await?;
    Ok(packed::KeepAliveResponse {
        idle_timeout_ms: call.caller.service.idle_timeout.as_millis() as u64,
    })
}

pub async fn execute(
    call: &Call,
    request: packed::ExecuteRequest,
) -> Reply<packed::ExecuteResponse> {
    let ticket = Ticket::new(request.sequence, || request.encode_to_vec());
    let (caller, commit) = (&call.caller, request.commit);
    let statements = request.statements.into_iter().map(convert::statement);
    let executed = match request.target {
        Some(Target::Handle(handle)) => {
            execute::in_scope(caller, &handle, statements, commit, ticket).await?
        }
        Some(Target::Begin(_)) if ticket.is_some() => {
            let problem =
                "it needs a handle; to resend a request that begins, give it an idempotency_key";
            return Err(Error::invalid("sequence", problem));
        }
        Some(Target::Begin(begin)) if request.keep_scope => {
            let scope = convert::scope_request(begin.definition)?;
            let context = &begin.parent_context;
            let running = execute::in_kept_scope(caller, context, scope, statements, commit);
            Box::pin(running).await?
        }
        Some(Target::Begin(begin)) => {
            let scope = convert::scope_request(begin.definition)?;
            let context = &begin.parent_context;
            let running = execute::in_new_scope(caller, context, scope, statements, commit);
            Box::pin(running).await?
        }
        None => {
            let problem = "give the handle of a scope, or begin one";
            return Err(Error::invalid("target", problem));
        }
    };
    Ok(packed::ExecuteResponse {
        results: executed.results,
        outcome: executed.outcome.map_or(0, convert::outcome),
        scope: executed.scope.map(convert::scope),
        error: executed.error.map(|error| call.grpc.counted(error).into()),
    })
}

pub async fn execute_batch(
    call: &Call,
    request: packed::ExecuteBatchRequest,
) -> Reply<packed::ExecuteBatchResponse> {
    let ticket = Ticket::new(request.sequence, || request.encode_to_vec());
    let batch = BatchRequest {
        sql: request.sql,
        param_rows: request.param_rows,
        expect_rows: request.expect_rows,
        data_source: request.data_source,
        result_form: convert::result_form(request.native_results, request.text_results),
    };
    let mut results = execute::batch(&call.caller, &request.handle, batch, ticket).await?;
    Ok(packed::ExecuteBatchResponse {
        rows_affected: results.rows_affected,
        result: Some(results.sets.pop().unwrap_or_default()),
    })
}

pub fn query(
    call: &Call,
    request: packed::QueryRequest,
) -> Reply<impl Stream<Item = Reply<packed::QueryResponse>> + Send + use<>> {
    let statement = request
        .statement
        .ok_or_else(|| Error::invalid("statement", "it is missing"))?;
    service::query::stream(&call.caller, &request.handle, convert::statement(statement))
}

pub async fn run(call: &Call, request: packed::RunRequest) -> Reply<packed::RunResponse> {
    let (parent, inherited) = call.caller.parent_of(&request.parent_context)?;
    let mut program = read_program(request.program, inherited, &mut Checker::new(&call.caller))?;
    if request.commit_early {
        program.allow_early_commit()?;
    }
    let retry = request.retry.unwrap_or_default();
    let retry = RetryPolicy {
        max_attempts: retry.max_attempts,
        backoff_ms: retry.backoff_ms,
    };
    let ran = program::run(&call.caller, parent, program, retry).await?;
    let step = |StepResult { name, result }| packed::StepResult {
        name,
        result: Some(match result {
            Ok(set) => step_result::Result::ResultSet(set),
            Err(error) => step_result::Result::Error(packed::Error::from(error).encode_to_vec()),
        }),
    };
    Ok(packed::RunResponse {
        results: ran.steps.into_iter().map(step).collect(),
        outcome: convert::outcome(ran.outcome),
        transaction_id: ran.transaction_id,
        attempts: ran.attempts,
    })
}

/// Checks the whole tree, so that a malformed step is found before any has run.
fn read_program(
    message: Option<packed::Program>,
    inherited: SourceId,
    checker: &mut Checker<'_>,
) -> Reply<Program> {
    let message = message.ok_or_else(|| Error::invalid("program", "it is missing"))?;
    let scope = convert::scope_request(message.definition)?;
    let mut program = Program::new(checker.caller.plan(scope, inherited)?);
    let source = program.scope.source;
    checker.count_steps(message.steps.len())?;
    for (index, step) in message.steps.into_iter().enumerate() {
        program.push(match step.action {
            Some(Action::Statement(statement)) => {
                let checked = checker.check(index, convert::statement(statement), source)?;
                Step::Statements(vec![checked])
            }
            Some(Action::Call(child)) => Step::Call {
                program: read_program(child.program, source, checker)?,
                continue_on_error: child.continue_on_error,
            },
            Some(Action::Fail(failure)) => Step::Fail(convert::failure(failure)?),
            Some(Action::SetRollbackOnly(reason)) => Step::SetRollbackOnly(reason),
            None => {
                let title = program.scope.definition.title();
                let problem = format!("step {index} of {title} has no action");
                return Err(Error::invalid("steps", problem));
            }
        });
    }
    Ok(program)
}

pub async fn get_outcome(
    call: &Call,
    request: packed::GetOutcomeRequest,
) -> Reply<packed::GetOutcomeResponse> {
    let service = &call.caller.service;
    let known = match request.subject {
        Some(Subject::TransactionId(id)) => {
            outcome::by_id(service, outcome::Whose::Transaction, &id, call).await?
        }
        Some(Subject::ScopeId(id)) => {
            outcome::by_id(service, outcome::Whose::Scope, &id, call).await?
        }
        Some(Subject::IdempotencyKey(key)) => outcome::by_key(service, key, call).await?,
        None => {
            let problem = "give a transaction_id, a scope_id or an idempotency_key";
            return Err(Error::invalid("subject", problem));
        }
    };
    Ok(packed::GetOutcomeResponse {
        outcome: convert::outcome(known.outcome),
        reason: known.reason,
        transaction_id: known.winner,
    })
}
