//! Run: plays a tree of scopes through the same steps that an interactive caller would take.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use txcoord_workers::Delivery;

use super::{
    Caller, StepResult,
    caller::ScopePlan,
    checker::Checked,
    limits,
    scopes::OwnedScope,
    tokens::ScopeRef,
    transcript::{Transcript, outcome_after},
};
use crate::{
    actor::Batch,
    cluster::Cluster,
    model::{Ending, Error, Failure, Kind, Outcome, Reason, Request, Retry, ScopeId, SourceId},
};

const DEFAULT_BACKOFF: Duration = Duration::from_millis(10);

/// The wait between attempts doubles up to this, or to `backoff_ms` if that is longer.
const MAX_BACKOFF: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Program {
    pub scope: ScopePlan,
    steps: Vec<Step>,
    /// Its commit may travel with its last statements.
    commits_early: bool,
}

#[derive(Clone)]
pub enum Step {
    Statements(Vec<Checked>),
    Call {
        program: Program,
        continue_on_error: bool,
    },
    Fail(Failure),
    SetRollbackOnly(String),
}

pub struct RetryPolicy {
    pub max_attempts: u32,
    pub backoff_ms: u32,
}

/// A program that ended without an error.
pub struct Ran {
    pub steps: Vec<StepResult>,
    pub outcome: Outcome,
    pub transaction_id: String,
    pub attempts: u32,
}

impl Program {
    pub fn new(scope: ScopePlan) -> Self {
        Self {
            scope,
            steps: Vec::new(),
            commits_early: false,
        }
    }

    pub fn allow_early_commit(&mut self) -> Result<(), Error> {
        let definition = &self.scope.definition;
        if definition.idempotency_key.is_none() {
            let problem = "it needs an idempotency_key, since only that shows how such a commit ended if its answer is lost";
            return Err(Error::invalid("commit_early", problem));
        }
        // These rules may want a commit after a failure, which the database has to report first.
        self.commits_early = definition.no_rollback_for.is_empty();
        Ok(())
    }

    /// Neighbouring statements go to the worker together.
    pub fn push(&mut self, step: Step) {
        match (self.steps.last_mut(), step) {
            (Some(Step::Statements(earlier)), Step::Statements(more)) => earlier.extend(more),
            (_, step) => self.steps.push(step),
        }
    }

    fn keys(&self) -> Vec<Arc<str>> {
        let of_children = self.steps.iter().flat_map(|step| match step {
            Step::Call { program, .. } => program.keys(),
            _ => Vec::new(),
        });
        of_children
            .chain(self.scope.definition.idempotency_key.clone())
            .collect()
    }
}

/// An error on its way up, as the caller gets it and as rollback rules see it.
struct Raised {
    error: Error,
    failure: Failure,
}

/// How a scope ended. An error can escape from one that committed.
struct Ended {
    outcome: Outcome,
    raised: Option<Raised>,
}

impl From<Error> for Raised {
    fn from(error: Error) -> Self {
        Self {
            failure: Failure {
                types: vec![error.reason().name().into()],
                ..Failure::default()
            },
            error,
        }
    }
}

impl From<Failure> for Raised {
    fn from(failure: Failure) -> Self {
        let error = Error::new(Reason::ProgramFailed, failure.summary())
            .with("type", failure.types.first().map_or("", String::as_str));
        Self { error, failure }
    }
}

pub async fn run(
    caller: &Caller,
    parent: Option<ScopeId>,
    mut program: Program,
    retry: RetryPolicy,
) -> Result<Ran, Error> {
    let (service, keys) = (&caller.service, program.keys());
    limits::RETRY_ATTEMPTS.check(retry.max_attempts as usize)?;
    limits::BACKOFF_MS.check(retry.backoff_ms as usize)?;
    let _busy = service.busy.token();
    // Between attempts no transaction holds them, and yet one may still commit.
    let _keys = (!keys.is_empty()).then(|| service.coordinator.hold_keys(keys));
    let lapses = || service.shared.cluster.as_deref().map(Cluster::lapses);
    let lapses_at_first = lapses();
    let has_key = program.scope.definition.idempotency_key.is_some();
    let mut last_failure: Option<Error> = None;
    let mut attempts = 0;
    loop {
        attempts += 1;
        let may_retry = attempts < retry.max_attempts;
        let steps = if may_retry {
            program.steps.clone()
        } else {
            std::mem::take(&mut program.steps)
        };
        let mut transcript = Transcript::new(caller);
        // A refusal to begin says that nothing ran, which holds only for the first attempt.
        let opened = OwnedScope::open(caller, parent, program.scope.clone()).await;
        let owned = opened.map_err(|refusal| last_failure.take().unwrap_or(refusal))?;
        let (kind, transaction_id) = (owned.scope.kind, owned.transaction_id());
        let Ended { outcome, raised } = play(
            owned,
            has_key,
            program.commits_early,
            steps,
            &mut transcript,
        )
        .await;
        let Some(Raised { mut error, .. }) = raised else {
            return Ok(Ran {
                steps: transcript.steps,
                outcome,
                transaction_id,
                attempts,
            });
        };
        if outcome != Outcome::RolledBack {
            error = error.retry(Retry::No);
        }
        if is_about_childs_key(&error) {
            error = blame_child(&error, outcome);
        }
        if outcome == Outcome::Committed && transcript.outcome.is_none() {
            error = error.noting("the transaction has committed, as its rollback rules say");
        }
        if !transaction_id.is_empty() && !error.metadata().contains_key("transaction_id") {
            error = error.with("transaction_id", transaction_id);
        }
        error = error
            .with("outcome", outcome.name())
            .with("attempts", attempts);
        if !(may_retry && kind == Kind::New && error.cause().retry == Retry::Conflict) {
            return Err(error);
        }
        tokio::time::sleep(backoff(retry.backoff_ms, attempts)).await;
        if lapses() != lapses_at_first {
            return Err(error);
        }
        last_failure = Some(error);
    }
}

/// Runs a scope's steps, and ends it. An error from ending it replaces the one being raised.
fn play<'a>(
    mut owned: OwnedScope<'a>,
    has_key: bool,
    commits_early: bool,
    steps: Vec<Step>,
    transcript: &'a mut Transcript<'_>,
) -> BoxFuture<'a, Ended> {
    async move {
        let mut raised = take_steps(owned.scope, commits_early, steps, transcript)
            .await
            .err();
        if let Some(outcome) = transcript.outcome {
            owned.open.guard.disarm();
            return Ended { outcome, raised };
        }
        // If its own key has committed too, that is the error to give.
        if has_key
            && let Some(Raised { error, .. }) = &raised
            && is_about_childs_key(error)
            && let Err(own) = claim_key(transcript.caller, owned.scope.id).await
        {
            raised = Some(own.into());
        }
        let how = raised.as_ref().map_or(Ending::Commit, |raised| {
            Ending::Fail(raised.failure.clone(), raised.error.to_cause())
        });
        match owned.end(how).await {
            Ok(outcome) => Ended { outcome, raised },
            Err(error) => {
                let outcome = match outcome_after(&error) {
                    Outcome::RolledBack if owned.scope.kind == Kind::None => Outcome::NoTransaction,
                    outcome => outcome,
                };
                Ended {
                    outcome,
                    raised: Some(error.into()),
                }
            }
        }
    }
    .boxed()
}

async fn take_steps(
    scope: ScopeRef,
    commits_early: bool,
    steps: Vec<Step>,
    transcript: &mut Transcript<'_>,
) -> Result<(), Raised> {
    // A failed statement marks the transaction, so these scopes roll back whatever their rules.
    let undone_on_failure = matches!(scope.kind, Kind::New | Kind::Savepoint);
    let mut steps = steps.into_iter();
    while let Some(step) = steps.next() {
        match step {
            Step::Statements(statements) => {
                transcript.may_commit = commits_early && steps.len() == 0;
                transcript.run(scope, statements, undone_on_failure).await?
            }
            Step::Fail(failure) => return Err(failure.into()),
            Step::SetRollbackOnly(reason) => {
                let scope = scope.id;
                let request = Request::SetRollbackOnly { scope, reason };
                transcript.caller.request(request).await?
            }
            Step::Call {
                program,
                continue_on_error,
            } => {
                let name = program.scope.definition.name.clone();
                match call_child(scope.id, program, transcript).await {
                    Some(raised) if continue_on_error => {
                        transcript.catch(name, raised.error)?;
                    }
                    Some(raised) => return Err(raised),
                    None => {}
                }
            }
        }
    }
    Ok(())
}

/// A scope's first work records its key, even if that work is no statement at all.
async fn claim_key(caller: &Caller, scope: ScopeId) -> Result<(), Error> {
    let nothing = Batch {
        source: SourceId::PRIMARY,
        statements: Vec::new(),
        delivery: Delivery::Separate,
        undone_on_failure: true,
        max_result_bytes: caller.service.max_message_bytes,
    };
    caller.work(scope, nothing).await.1.map_or(Ok(()), Err)
}

async fn call_child(
    parent: ScopeId,
    program: Program,
    transcript: &mut Transcript<'_>,
) -> Option<Raised> {
    let definition = Arc::clone(&program.scope.definition);
    let has_key = definition.idempotency_key.is_some();
    let owned = match OwnedScope::open(transcript.caller, Some(parent), program.scope).await {
        Ok(owned) => owned,
        Err(error) => return Some(error.into()),
    };
    let mut raised = play(owned, has_key, false, program.steps, transcript)
        .await
        .raised?;
    if has_key
        && raised.error.reason() == Reason::AlreadyCommitted
        && !is_about_childs_key(&raised.error)
    {
        raised.error = raised.error.with("child", &definition.name);
    }
    Some(raised)
}

fn is_about_childs_key(error: &Error) -> bool {
    error.metadata().contains_key("child")
}

/// Callers take a plain `ALREADY_COMMITTED` for the success of the whole program.
fn blame_child(error: &Error, outcome: Outcome) -> Error {
    let cause = "a child's idempotency key has committed before";
    let remedy = "to go past such a child, call it with continue_on_error";
    let detail = |name| error.metadata().get(name).map_or("", String::as_str);
    if outcome == Outcome::RolledBack {
        let message = format!("the program has rolled back, because {cause}; {remedy}");
        return Error::new(Reason::UnexpectedRollback, message)
            .with("marked_by", detail("child"))
            .with("cause", cause);
    }
    let message = format!("the program skipped its remaining steps, because {cause}; {remedy}");
    Error::new(Reason::AlreadyCommitted, message)
        .with("child", detail("child"))
        .with("transaction_id", detail("transaction_id"))
}

/// Jitter keeps the losers of one race from meeting again.
fn backoff(backoff_ms: u32, failed_attempts: u32) -> Duration {
    let base = if backoff_ms == 0 {
        DEFAULT_BACKOFF
    } else {
        Duration::from_millis(backoff_ms.into())
    };
    let ceiling = base
        .saturating_mul(2_u32.saturating_pow(failed_attempts - 1))
        .min(MAX_BACKOFF.max(base));
    ceiling.mul_f64(rand::random_range(0.5..=1.0))
}
