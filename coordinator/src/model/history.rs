//! How recent scopes ended, so that a repeated request gets the same answer.

use std::{collections::VecDeque, sync::Arc};

use rustc_hash::FxHashMap;

use super::{
    definition::{Definition, Kind},
    error::{Cause, Error, Reason, Retry},
    ids::ScopeId,
    messages::Outcome,
};

const MIN_IN_DOUBT: usize = 10_000;

/// The answer to a scope's Commit, Rollback or Fail.
#[derive(Clone, Debug)]
pub(super) enum Verdict {
    Ended(Outcome),
    /// Its Commit failed.
    Failed(Error),
    /// The coordinator ended it, before its owner could.
    Forced(Error),
}

impl Verdict {
    pub fn answer(&self, kind: Kind, asked_for_rollback: bool) -> Result<Outcome, Error> {
        match self {
            Self::Ended(outcome) => Ok(*outcome),
            Self::Forced(_) if asked_for_rollback => Ok(self.outcome(kind)),
            Self::Failed(error) | Self::Forced(error) => Err(error.clone()),
        }
    }

    pub fn outcome(&self, kind: Kind) -> Outcome {
        match self {
            Self::Ended(outcome) => *outcome,
            _ if kind == Kind::None => Outcome::NoTransaction,
            Self::Failed(error) | Self::Forced(error)
                if error.reason() == Reason::OutcomeUnknown =>
            {
                Outcome::Unknown
            }
            Self::Failed(_) | Self::Forced(_) => Outcome::RolledBack,
        }
    }

    pub fn error(&self) -> Option<&Error> {
        match self {
            Self::Ended(_) => None,
            Self::Failed(error) | Self::Forced(error) => Some(error),
        }
    }

    /// The error for any other use of the scope.
    pub fn refusal(&self, kind: Kind, cause: Option<&Cause>) -> Error {
        if let Self::Forced(error) = self {
            return error.clone();
        }
        let outcome = self.outcome(kind);
        let how = match (outcome, kind) {
            (Outcome::Pending, Kind::New) => "is committing",
            (Outcome::Committed, _) => "has committed",
            (Outcome::RolledBack, _) => "has rolled back",
            (Outcome::Unknown, _) => "has ended with an unknown outcome",
            (Outcome::Pending | Outcome::NoTransaction, _) => "has ended",
        };
        let cause = match cause {
            Some(cause) => cause.phrased(|why| format!("the scope {how} ({why}); begin a new one")),
            None => Cause::new(format!("the scope {how}; begin a new one")),
        };
        Error::caused(Reason::ScopeEnded, cause)
            .retry(Retry::No)
            .with("outcome", outcome.name())
    }
}

/// The cause is boxed to keep the usual record, of a scope that committed, small.
pub(super) struct Record {
    pub kind: Kind,
    /// Its transaction, if it had one.
    pub queue: ScopeId,
    /// A savepoint rollback has undone its work since it ended.
    pub is_undone: bool,
    pub verdict: Verdict,
    pub cause: Option<Box<Cause>>,
    /// Kept only for a forced verdict: the owner may still send Fail, which needs the rules.
    pub definition: Option<Arc<Definition>>,
}

pub(super) struct History {
    records: FxHashMap<ScopeId, Record>,
    oldest_first: VecDeque<ScopeId>,
    /// Those that ended with an unknown outcome. Their callers will ask again, perhaps much later,
    /// so other scopes do not push them out.
    in_doubt: VecDeque<ScopeId>,
    capacity: usize,
}

impl History {
    pub fn new(capacity: usize) -> Self {
        Self {
            records: FxHashMap::default(),
            oldest_first: VecDeque::new(),
            in_doubt: VecDeque::new(),
            capacity,
        }
    }

    pub fn get(&self, scope: ScopeId) -> Option<&Record> {
        self.records.get(&scope)
    }

    pub fn correct(&mut self, scope: ScopeId, verdict: Verdict) {
        if let Some(record) = self.records.get_mut(&scope) {
            record.cause = verdict.error().map(|error| Box::new(error.to_cause()));
            record.verdict = verdict;
        }
    }

    pub fn note_undone(&mut self, scopes: Vec<ScopeId>) {
        for scope in scopes {
            self.records
                .entry(scope)
                .and_modify(|record| record.is_undone = true);
        }
    }

    pub fn remember(&mut self, scope: ScopeId, record: Record) {
        let (queue, capacity) = match record.verdict.outcome(record.kind) {
            Outcome::Unknown => (&mut self.in_doubt, self.capacity.max(MIN_IN_DOUBT)),
            _ => (&mut self.oldest_first, self.capacity),
        };
        if queue.len() >= capacity
            && let Some(oldest) = queue.pop_front()
        {
            self.records.remove(&oldest);
        }
        queue.push_back(scope);
        self.records.insert(scope, record);
    }

    /// The error for using a scope that is not open.
    pub fn refusal(&self, scope: ScopeId) -> Error {
        self.get(scope).map_or_else(Error::unknown_scope, |record| {
            record.verdict.refusal(record.kind, record.cause.as_deref())
        })
    }
}

pub(super) fn ended_with_ancestor(ancestor: &Definition, cause: &Cause) -> Error {
    let title = ancestor.title();
    let cause = cause.phrased(|why| format!("the work was undone when {title} rolled back: {why}"));
    Error::caused(Reason::ScopeEnded, cause).with("outcome", Outcome::RolledBack.name())
}
