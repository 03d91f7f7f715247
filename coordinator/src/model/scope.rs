//! The state of scopes, and of the trees that they form.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    definition::{Definition, Kind},
    error::{Cause, Error},
    history::Verdict,
    ids::{CallId, ScopeId, SessionId},
};

/// A scope that is about to open.
#[derive(Debug)]
pub(super) struct Opening {
    pub parent: Option<ScopeId>,
    pub definition: Arc<Definition>,
    pub session: Option<SessionId>,
}

/// One transactional method call.
pub(super) struct Scope {
    pub definition: Arc<Definition>,
    pub kind: Kind,
    /// May have ended, unless this scope shares its transaction.
    pub parent: Option<ScopeId>,
    pub queue: ScopeId,
    pub tree: ScopeId,
    pub opened_at: Instant,
    /// Open children that share this scope's transaction.
    pub sharing_children: BTreeSet<ScopeId>,
    /// Open children that suspend this scope.
    pub suspended_by: BTreeSet<ScopeId>,
    /// Calls with statements that are queued or running.
    pub unfinished_work: usize,
    /// Requests with statements that are not yet queued. A commit waits for them.
    pub requests_under_way: usize,
    /// Set by SetRollbackOnly.
    pub doomed: Option<Cause>,
    pub last_sequence: u64,
    pub session: Option<SessionId>,
    pub closing: Option<Closing>,
}

impl Scope {
    pub fn use_sequence(&mut self, number: u64) -> Result<(), Error> {
        let last = self.last_sequence;
        if number < last {
            let problem =
                format!("{number} is below the scope's latest, {last}, so nothing was run");
            return Err(Error::invalid("sequence", problem));
        }
        if number == last {
            let message =
                "that request has run, and was not run again, but its reply is no longer kept";
            return Err(Error::limit("remembered_replies", message));
        }
        self.last_sequence = number;
        Ok(())
    }

    /// Replaces the verdict of a closing scope with what the database really did.
    pub fn correct_verdict(&mut self, verdict: Verdict) {
        if let Some(closing) = &mut self.closing {
            closing.cause = verdict.error().map(Error::to_cause);
            closing.verdict = verdict;
        }
    }
}

/// A scope's end has been decided, and the database has yet to carry it out.
pub(super) struct Closing {
    pub verdict: Verdict,
    pub cause: Option<Cause>,
    /// The calls to answer, and whether each asked for a rollback.
    pub callers: Vec<(CallId, bool)>,
}

/// A root scope and all that was opened under it. It lasts as long as any of its work queues.
pub(super) struct Tree {
    pub queues: BTreeSet<ScopeId>,
    pub unanswered_calls: usize,
    pub last_active: Instant,
    pub idle_timeout: Duration,
}
