//! Ends a scope, and finds out what happened when the answer does not say.

use txcoord_proto::v1::{self as pb, get_outcome_request::Subject};

use super::state::{NODE_LOST, Place, Scope, ScopeKind};
use crate::{
    backoff,
    client::{Client, Outcome},
    error::{Error, Reason, Result},
    trace,
    transport::{Answer, Operation},
};

pub(crate) enum Ending {
    Commit,
    /// The rules have been applied: a checked failure commits.
    Fail(pb::Failure),
    Rollback(String),
}

impl Ending {
    pub(super) fn commits(&self) -> bool {
        matches!(
            self,
            Self::Commit | Self::Fail(pb::Failure { checked: true, .. })
        )
    }

    pub(super) fn of(&self, scope: &Scope) -> Operation {
        match self {
            Self::Commit => Operation::Commit(pb::CommitRequest {
                handle: scope.handle(),
            }),
            Self::Fail(failure) => Operation::Fail(pb::FailRequest {
                handle: scope.handle(),
                failure: Some(failure.clone()),
            }),
            Self::Rollback(reason) => Operation::Rollback(pb::RollbackRequest {
                handle: scope.handle(),
                reason: reason.clone(),
            }),
        }
    }
}

/// How a scope ended.
pub(crate) struct Verdict {
    pub outcome: Outcome,
    pub error: Option<Error>,
}

impl Verdict {
    fn of(outcome: Outcome) -> Self {
        Self {
            outcome,
            error: None,
        }
    }

    fn failed(outcome: Outcome, error: Error) -> Self {
        let error = Some(error);
        Self { outcome, error }
    }

    fn rolled_back(error: Error) -> Self {
        Self::failed(Outcome::RolledBack, error)
    }

    /// The error is an answer that leaves the outcome open.
    fn read(answer: Result<Answer>) -> Result<Self> {
        let outcome = match answer {
            Ok(Answer::Commit(reply)) => reply.outcome,
            Ok(Answer::Fail(reply)) => reply.outcome,
            Ok(Answer::Rollback(reply)) => reply.outcome,
            Ok(_) => return Err(Error::unexpected_answer()),
            Err(error) if proves_rollback(&error) => return Ok(Self::rolled_back(error)),
            Err(error) => return Err(error),
        };
        match Outcome::from_wire(outcome) {
            Outcome::Unknown => Err(Error::unexpected_answer()),
            outcome => Ok(Self::of(outcome)),
        }
    }
}

fn proves_rollback(error: &Error) -> bool {
    match error.reason() {
        Reason::UnexpectedRollback
        | Reason::SqlError
        | Reason::TransactionTimedOut
        | Reason::WorkerLost
        | Reason::AlreadyCommitted => true,
        Reason::ScopeEnded => error
            .metadata("outcome")
            .is_some_and(|name| name.ends_with("ROLLED_BACK")),
        _ => false,
    }
}

impl Scope {
    /// The server answers `NODE_LOST` to a transaction's commit only if it rolled back. To any
    /// other ending, that says nothing of what the node did before.
    fn read(&self, ending: &Ending, answer: Result<Answer>) -> Result<Verdict> {
        let is_decisive = self.kind == ScopeKind::New && ending.commits();
        match Verdict::read(answer) {
            Err(error) if is_decisive && error.reason() == Reason::NodeLost => {
                Ok(Verdict::rolled_back(error))
            }
            other => other,
        }
    }

    pub(super) async fn commit(&self, ending: &Ending) -> Verdict {
        let doubt = match self.read(ending, self.call(ending.of(self)).await) {
            Ok(verdict) => return verdict,
            Err(doubt) => doubt,
        };
        if doubt.reason() == Reason::NodeLost
            && let Some(parent) = self.sharing_parent()
        {
            // Whatever became of this scope, its work now goes with its parent's.
            parent.condemn(NODE_LOST);
            self.undo(&Ending::Rollback(doubt.to_string())).await;
            return Verdict::rolled_back(doubt);
        }
        match doubt.reason() {
            // Its statements have all committed, and there was nothing left to do.
            Reason::ConnectionLost | Reason::NodeLost if self.kind == ScopeKind::NoTransaction => {
                Verdict::of(Outcome::NoTransaction)
            }
            // The commit was never sent, or the one that counts never will be.
            Reason::ConnectionLost
                if !doubt.is_unanswered()
                    || (self.kind != ScopeKind::New && self.is_decided_here()) =>
            {
                Verdict::rolled_back(doubt)
            }
            Reason::ConnectionLost | Reason::OutcomeUnknown => self.settle(ending, doubt).await,
            // A refusal such as SCOPE_BUSY leaves the scope open.
            _ => {
                self.settle(&Ending::Rollback(doubt.to_string()), doubt)
                    .await
            }
        }
    }

    /// Even if this fails, the scope cannot commit: nobody else has its handle.
    pub(super) async fn undo(&self, ending: &Ending) {
        if self.is_deferred() {
            return;
        }
        if let Err(error) = self.call(ending.of(self)).await {
            tracing::warn!(transaction = self.opened().transaction_id, error = ?error.to_string(), "a rollback failed");
            drop(self.call(Ending::Rollback("its ending failed".into()).of(self)));
        }
    }

    /// Repeats an ending, which gets the first one's answer, and asks GetOutcome if that fails.
    pub(super) async fn settle(&self, ending: &Ending, doubt: Error) -> Verdict {
        let patience = self.outside.client.timeouts().outcome;
        match backoff::poll(patience, || self.inquire(ending)).await {
            // The refusal of the commit is what explains the rollback.
            Some(Verdict {
                outcome: Outcome::RolledBack | Outcome::NoTransaction,
                ..
            }) if !matches!(
                doubt.reason(),
                Reason::ConnectionLost | Reason::OutcomeUnknown
            ) =>
            {
                Verdict::rolled_back(doubt)
            }
            Some(Verdict {
                outcome: Outcome::RolledBack,
                error: None,
            }) => Verdict::rolled_back(lost_commit(doubt.message())),
            Some(verdict) => verdict,
            None => {
                let what = format!("transaction {}", self.opened().transaction_id);
                let error =
                    Error::outcome_unknown(&what, &doubt).about(&self.opened().transaction_id);
                Verdict::failed(Outcome::Unknown, error)
            }
        }
    }

    async fn inquire(&self, ending: &Ending) -> Option<Verdict> {
        let client = &self.outside.client;
        let repeat = client
            .session()
            .call(ending.of(self), self.outside.traceparent());
        match self.read(ending, repeat.await) {
            Ok(verdict) => return Some(verdict),
            Err(error) if error.reason() == Reason::ConnectionLost => return None,
            Err(error) if self.kind == ScopeKind::NoTransaction => {
                return Some(Verdict::failed(Outcome::NoTransaction, error));
            }
            Err(_) => {}
        }
        if let Some(verdict) = verdict_by_id(client, &self.opened().transaction_id).await {
            // That the transaction committed does not prove that a part of it was kept.
            let is_proof = self.kind == ScopeKind::New || verdict.outcome == Outcome::RolledBack;
            return is_proof.then_some(verdict);
        }
        if self.idempotency_key.is_empty() {
            return None;
        }
        match verdict_by_key(client, &self.idempotency_key).await? {
            None => Some(Verdict::rolled_back(lost_commit(
                "no attempt has committed under its key",
            ))),
            Some(winner) if winner.transaction_id()? == self.opened().transaction_id => {
                Some(Verdict::of(Outcome::Committed))
            }
            Some(winner) => Some(Verdict::rolled_back(winner)),
        }
    }
}

impl Client {
    /// How the transaction with this id stands.
    pub async fn outcome_of(&self, transaction_id: &str) -> Result<Outcome> {
        let subject = Subject::TransactionId(transaction_id.into());
        Ok(self.ask_outcome(subject).await?.0)
    }

    /// How the attempts under this idempotency key stand.
    pub async fn outcome_of_key(&self, key: &str) -> Result<Outcome> {
        let subject = Subject::IdempotencyKey(key.into());
        Ok(self.ask_outcome(subject).await?.0)
    }

    /// With the server's explanation.
    pub(super) async fn ask_outcome(
        &self,
        subject: Subject,
    ) -> Result<(Outcome, pb::GetOutcomeResponse)> {
        let request = Operation::GetOutcome(pb::GetOutcomeRequest {
            subject: Some(subject),
        });
        let traceparent = trace::traceparent(Place::of_client(self).trace.as_deref());
        match self.session().call(request, traceparent).await? {
            Answer::GetOutcome(reply) => Ok((Outcome::from_wire(reply.outcome), reply)),
            _ => Err(Error::unexpected_answer()),
        }
    }
}

/// `None` while the transaction is open, or nobody can say.
pub(crate) async fn verdict_by_id(client: &Client, id: &str) -> Option<Verdict> {
    let subject = Subject::TransactionId(id.into());
    match client.ask_outcome(subject).await.ok()? {
        (Outcome::Committed, _) => Some(Verdict::of(Outcome::Committed)),
        (Outcome::RolledBack, reply) => Some(Verdict::rolled_back(lost_commit(&reply.reason))),
        _ => None,
    }
}

/// Once no attempt is open: `ALREADY_COMMITTED` naming the winner, or that there is none.
pub(crate) async fn verdict_by_key(client: &Client, key: &str) -> Option<Option<Error>> {
    let subject = Subject::IdempotencyKey(key.into());
    match client.ask_outcome(subject).await.ok()? {
        (Outcome::Committed, reply) => {
            let winner = &reply.transaction_id;
            let message = format!("the idempotency key has been committed by transaction {winner}");
            Some(Some(
                Error::new(Reason::AlreadyCommitted, message).about(winner),
            ))
        }
        (Outcome::RolledBack, _) => Some(None),
        _ => None,
    }
}

fn lost_commit(why: &str) -> Error {
    let message =
        format!("the commit's answer was lost, and the transaction is rolled back: {why}");
    Error::new(Reason::ConnectionLost, message)
}
