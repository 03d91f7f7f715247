//! Run: a whole tree of scopes in one round trip.

use std::fmt;

use txcoord_proto::v1::{self as pb, step::Action, step_result};

use crate::{
    backoff::{self, Backoff},
    client::{Client, Outcome},
    definition::{Definition, milliseconds},
    error::{Error, Reason, Result},
    retry::Retry,
    rows::ResultSet,
    scope::{Parent, Place, verdict_by_id, verdict_by_key},
    statement::Statement,
    transport::{Answer, Operation},
};

/// Starts a program on the current client.
pub fn program(definition: impl Into<Definition>) -> Program {
    Program::new(None, definition.into())
}

impl Client {
    /// Like [`program`](program()), on this client.
    pub fn program(&self, definition: impl Into<Definition>) -> Program {
        Program::new(Some(self.clone()), definition.into())
    }
}

/// A scope and everything done in it, sent whole. It commits after its last step.
///
/// All of it runs on the outermost program's client, as a child of the current scope if any.
#[derive(Clone)]
#[must_use = "nothing happens until `run` is awaited"]
pub struct Program {
    client: Option<Client>,
    definition: pb::Definition,
    steps: Vec<pb::Step>,
    commit_early: bool,
}

impl Program {
    fn new(client: Option<Client>, definition: Definition) -> Self {
        Self {
            client,
            definition: definition.0,
            steps: Vec::new(),
            commit_early: false,
        }
    }

    /// Adds a statement.
    pub fn statement(self, statement: Statement) -> Self {
        self.step(Action::Statement(statement.wire))
    }

    /// Adds a child scope, whose error ends this program too.
    pub fn call(self, child: Self) -> Self {
        self.child(child, false)
    }

    /// Adds a child scope, whose error only goes into the [`Report`].
    pub fn try_call(self, child: Self) -> Self {
        self.child(child, true)
    }

    /// Adds a step that ends the program with [`Reason::ProgramFailed`], under its rules.
    pub fn fail(self, error_type: impl Into<String>, message: impl Into<String>) -> Self {
        self.step(Action::Fail(pb::Failure {
            types: vec![error_type.into()],
            message: message.into(),
            checked: false,
        }))
    }

    /// Adds a step that makes the program roll back at its end, with no error.
    pub fn set_rollback_only(self, reason: impl Into<String>) -> Self {
        self.step(Action::SetRollbackOnly(reason.into()))
    }

    /// Commits in spite of an error with this type or reason name.
    pub fn no_rollback_for(mut self, error_type: impl Into<String>) -> Self {
        self.definition.no_rollback_for.push(error_type.into());
        self
    }

    /// Lets the commit travel with the last statements, which saves a database round trip.
    ///
    /// It needs an idempotency key, and may then commit after this call has been dropped. A child ignores it.
    pub fn commit_early(mut self) -> Self {
        self.commit_early = true;
        self
    }

    /// Runs it.
    pub async fn run(self) -> Result<Report> {
        self.send(None).await
    }

    /// Has the server rerun it after a serialization failure, a deadlock or a row count mismatch.
    /// Inside another scope it runs once.
    pub async fn run_with_retry(self, retry: Retry) -> Result<Report> {
        let retry = pb::Retry {
            max_attempts: retry.attempts.max(1),
            backoff_ms: milliseconds(retry.backoff),
        };
        self.send(Some(retry)).await
    }

    fn child(self, child: Self, continue_on_error: bool) -> Self {
        let program = Some(child.into_wire());
        self.step(Action::Call(pb::Call {
            program,
            continue_on_error,
        }))
    }

    fn step(mut self, action: Action) -> Self {
        self.steps.push(pb::Step {
            action: Some(action),
        });
        self
    }

    fn into_wire(self) -> pb::Program {
        pb::Program {
            definition: Some(self.definition),
            steps: self.steps,
        }
    }

    async fn send(self, retry: Option<pb::Retry>) -> Result<Report> {
        let place = Place::of(self.client.as_ref())?;
        let key = self.definition.idempotency_key.clone();
        let context = place.parent.ready_context().await?;
        let request = pb::RunRequest {
            parent_context: context.into(),
            commit_early: self.commit_early,
            program: Some(self.into_wire()),
            retry: retry.filter(|_| context.is_empty()),
        };
        let spare = (!key.is_empty()).then(|| request.clone());
        let doubt = match send(&place, request).await {
            Err(error) if is_in_doubt(&error) => error,
            known => return known,
        };
        let settled = match spare {
            Some(request) => Box::pin(resend(&place, &request, &key)).await,
            None => ask_by_id(&place.client, &doubt).await.map(Err),
        };
        settled.unwrap_or_else(|| match doubt.reason() {
            Reason::OutcomeUnknown => Err(doubt),
            _ => Err(Error::outcome_unknown("the program", &doubt)),
        })
    }
}

async fn send(place: &Place, request: pb::RunRequest) -> Result<Report> {
    let running = place.open(Operation::Run(request));
    let (_, answer) = match &place.parent {
        Parent::Own(scope) => scope.watch(running).await?,
        _ => running.await?,
    };
    match answer {
        Answer::Run(reply) => Ok(Report::from_wire(reply)),
        _ => Err(Error::unexpected_answer()),
    }
}

fn is_in_doubt(error: &Error) -> bool {
    error.is_unanswered() || error.reason() == Reason::OutcomeUnknown
}

async fn resend(place: &Place, request: &pb::RunRequest, key: &str) -> Option<Result<Report>> {
    let client = &place.client;
    let started = tokio::time::Instant::now();
    let mut backoff = Backoff::starting_at(Backoff::FIRST);
    while started.elapsed() < client.timeouts().outcome {
        let error = match send(place, request.clone()).await {
            Err(error) if error.metadata("outcome") != Some("COMMITTED") => error,
            known => return Some(known),
        };
        // An error from this attempt says nothing about the first.
        match verdict_by_key(client, key).await {
            Some(Some(committed)) => return Some(Err(committed)),
            // An older server passes a child's error on as it is.
            Some(None) if error.reason() == Reason::AlreadyCommitted => {
                let message = "the program's answer was lost, and it has rolled back; \
                    it cannot run again, because a child's idempotency key has committed";
                return Some(Err(Error::new(Reason::UnexpectedRollback, message)));
            }
            Some(None) if !is_in_doubt(&error) => return Some(Err(error)),
            _ => backoff.pause().await,
        }
    }
    None
}

async fn ask_by_id(client: &Client, doubt: &Error) -> Option<Error> {
    // Otherwise the doubt is about a child's transaction, or a statement that had none.
    doubt
        .metadata("outcome")
        .filter(|outcome| outcome.ends_with("UNKNOWN"))?;
    let id = doubt.transaction_id()?;
    let verdict = backoff::poll(client.timeouts().outcome, || verdict_by_id(client, id)).await?;
    Some(verdict.error.unwrap_or_else(|| {
        let message = "the program has committed, but its results were lost";
        Error::new(Reason::AlreadyCommitted, message).about(id)
    }))
}

/// Leaves out the steps, whose parameters may be secret.
impl fmt::Debug for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Program")
            .field("name", &self.definition.name)
            .finish_non_exhaustive()
    }
}

/// What a program did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// How its outermost scope ended.
    pub outcome: Outcome,
    /// The public name of that scope's transaction.
    pub transaction_id: Option<String>,
    /// How often it ran.
    pub attempts: u32,
    /// In order and by name: each statement's result, and the error of each failed `try_call`.
    pub steps: Vec<(String, Result<ResultSet>)>,
}

impl Report {
    /// The result of the latest statement with this name.
    pub fn result(&self, name: &str) -> Result<&ResultSet> {
        match self.steps.iter().rfind(|(step, _)| step == name) {
            Some((_, result)) => result.as_ref().map_err(Clone::clone),
            None => Err(Error::new(
                Reason::UnexpectedResult,
                format!("no step called {name:?} has run"),
            )),
        }
    }

    fn from_wire(reply: pb::RunResponse) -> Self {
        let step = |step: pb::StepResult| {
            let result = match step.result? {
                step_result::Result::ResultSet(result) => {
                    crate::rows::warn_of(&result.warnings);
                    Ok(ResultSet::from_wire(result))
                }
                step_result::Result::Error(error) => Err(Error::from_wire(error)),
            };
            Some((step.name, result))
        };
        Self {
            outcome: Outcome::from_wire(reply.outcome),
            transaction_id: Some(reply.transaction_id).filter(|id| !id.is_empty()),
            attempts: reply.attempts,
            steps: reply.results.into_iter().filter_map(step).collect(),
        }
    }
}
