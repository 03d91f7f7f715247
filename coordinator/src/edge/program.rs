//! Run: plays a tree of scopes through the same steps that an interactive caller would take.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use txcoord_proto::v1::{self, StepResult, step::Action, step_result};

use super::{
    Call,
    convert::{self, ScopePlan},
    limits,
    scopes::Owned,
    statements::{Checked, Checker, Transcript},
};
use crate::{
    cluster::Cluster,
    model::{Ending, Error, Failure, Kind, Outcome, Reason, Request, Retry, ScopeId, SourceId},
};

const DEFAULT_BACKOFF: Duration = Duration::from_millis(10);

/// The wait between attempts doubles up to this, or to `backoff_ms` if that is longer.
const MAX_BACKOFF: Duration = Duration::from_secs(1);

#[derive(Clone)]
struct Program {
    scope: ScopePlan,
    steps: Vec<Step>,
}

#[derive(Clone)]
enum Step {
    /// Neighbours go to the worker together.
    Statements(Vec<Checked>),
    Call {
        program: Program,
        continue_on_error: bool,
    },
    Fail(Failure),
    SetRollbackOnly(String),
}

impl Program {
    fn keys(&self) -> Vec<Arc<str>> {
        let of_child = |step: &Step| {
            if let Step::Call { program, .. } = step {
                program.keys()
            } else {
                Vec::new()
            }
        };
        self.steps
            .iter()
            .flat_map(of_child)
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

impl Call {
    pub(super) async fn run(&self, request: v1::RunRequest) -> Result<v1::RunResponse, Error> {
        let (parent, inherited) = self.parent_of(&request.parent_context)?;
        let mut program = check(request.program, inherited, &mut Checker::new(self))?;
        let retry = request.retry.unwrap_or_default();
        limits::RETRY_ATTEMPTS.check(retry.max_attempts as usize)?;
        limits::BACKOFF_MS.check(retry.backoff_ms as usize)?;
        let _busy = self.edge.busy.token();
        // Between attempts no transaction holds them, and yet one may still commit.
        let _keys = self.edge.keys_in_play.hold(program.keys());
        let lapses = || self.edge.services.cluster.as_deref().map(Cluster::lapses);
        let lapses_at_first = lapses();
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
            let mut transcript = Transcript::default();
            // A refusal to begin says that nothing ran, which holds only for the first attempt.
            let opened = self.open(parent, program.scope.clone()).await;
            let owned = opened.map_err(|refusal| last_failure.take().unwrap_or(refusal))?;
            let (kind, transaction_id) = (owned.scope.kind, self.transaction_id(&owned));
            let Ended { outcome, raised } = self.play(owned, steps, &mut transcript).await;
            let Some(Raised { mut error, .. }) = raised else {
                return Ok(v1::RunResponse {
                    results: transcript.steps,
                    outcome: convert::outcome(outcome),
                    transaction_id,
                    attempts,
                });
            };
            if outcome != Outcome::RolledBack {
                error = error.retry(Retry::No);
            }
            if error.metadata().contains_key("child_key") {
                error = error.noting("the key is a child's, and not the program's own");
            }
            if outcome == Outcome::Committed {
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
        &'a self,
        mut owned: Owned,
        steps: Vec<Step>,
        transcript: &'a mut Transcript,
    ) -> BoxFuture<'a, Ended> {
        async move {
            let raised = self.take_steps(&owned, steps, transcript).await.err();
            let how = raised.as_ref().map_or(Ending::Commit, |raised| {
                Ending::Fail(raised.failure.clone(), raised.error.to_cause())
            });
            match self.end_owned(&mut owned, how).await {
                Ok(outcome) => Ended { outcome, raised },
                Err(error) => {
                    let outcome = match owned.scope.kind {
                        _ if matches!(
                            error.reason(),
                            Reason::OutcomeUnknown | Reason::UnknownScope
                        ) =>
                        {
                            Outcome::Unknown
                        }
                        Kind::None => Outcome::NoTransaction,
                        _ => Outcome::RolledBack,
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
        &self,
        owned: &Owned,
        steps: Vec<Step>,
        transcript: &mut Transcript,
    ) -> Result<(), Raised> {
        let scope = owned.scope.id;
        // A failed statement marks the transaction, so these scopes roll back whatever their rules.
        let undone_on_failure = matches!(owned.scope.kind, Kind::New | Kind::Savepoint);
        for step in steps {
            match step {
                Step::Statements(statements) => {
                    self.run_statements(owned.scope, statements, undone_on_failure, transcript)
                        .await?
                }
                Step::Fail(failure) => return Err(failure.into()),
                Step::SetRollbackOnly(reason) => {
                    self.ask(Request::SetRollbackOnly { scope, reason }).await?
                }
                Step::Call {
                    program,
                    continue_on_error,
                } => {
                    let name = program.scope.definition.name.clone();
                    match self.call_child(scope, program, transcript).await {
                        Some(raised) if continue_on_error => {
                            transcript.steps.push(StepResult {
                                name,
                                result: Some(step_result::Result::Error(raised.error.into())),
                            });
                        }
                        Some(raised) => return Err(raised),
                        None => {}
                    }
                }
            }
        }
        Ok(())
    }

    async fn call_child(
        &self,
        parent: ScopeId,
        program: Program,
        transcript: &mut Transcript,
    ) -> Option<Raised> {
        let owned = match self.open(Some(parent), program.scope).await {
            Ok(owned) => owned,
            Err(error) => return Some(error.into()),
        };
        let has_own_transaction = owned.scope.kind == Kind::New;
        let mut raised = self.play(owned, program.steps, transcript).await.raised?;
        if has_own_transaction && raised.error.reason() == Reason::AlreadyCommitted {
            raised.error = raised.error.with("child_key", true);
        }
        Some(raised)
    }
}

/// Checks the whole tree, so that a malformed step is found before any has run.
fn check(
    program: Option<v1::Program>,
    inherited: SourceId,
    checker: &mut Checker<'_>,
) -> Result<Program, Error> {
    let program = program.ok_or_else(|| Error::invalid("program", "it is missing"))?;
    let scope = ScopePlan::new(program.definition, inherited, checker.call)?;
    checker.count_steps(program.steps.len())?;
    let mut steps = Vec::new();
    for (index, step) in program.steps.into_iter().enumerate() {
        let no_action = || {
            Error::invalid(
                "steps",
                format_args!("step {index} of {} has no action", scope.definition.title()),
            )
        };
        match step.action.ok_or_else(no_action)? {
            Action::Statement(statement) => {
                let statement = checker.check(index, statement, scope.source)?;
                match steps.last_mut() {
                    Some(Step::Statements(neighbours)) => neighbours.push(statement),
                    _ => steps.push(Step::Statements(vec![statement])),
                }
            }
            Action::Call(call) => {
                let program = check(call.program, scope.source, checker)?;
                steps.push(Step::Call {
                    program,
                    continue_on_error: call.continue_on_error,
                });
            }
            Action::Fail(failure) => steps.push(Step::Fail(convert::failure(failure)?)),
            Action::SetRollbackOnly(reason) => steps.push(Step::SetRollbackOnly(reason)),
        }
    }
    Ok(Program { scope, steps })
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
