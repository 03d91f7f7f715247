//! The bounds on what callers can make the registry hold.

use super::{Error, Registry, Retry, ScopeId};

const MAX_NESTING_DEPTH: usize = 128;
const MAX_SAVEPOINTS: usize = 1_000;

/// The calls that may wait in one transaction. Each change there looks at all of them.
const MAX_QUEUE: usize = 1_000;

impl Registry {
    pub(super) fn check_room_for_scope(&self, parent: Option<ScopeId>) -> Result<(), Error> {
        let most = self.policy.max_open_scopes;
        if self.scopes.len() >= most {
            let message = format!(
                "the server has {most} scopes open; try again later, or raise --max-open-scopes"
            );
            return Err(Error::limit("open_scopes", message).retry(Retry::Yes));
        }
        if parent.is_some_and(|parent| self.lineage(parent).count() >= MAX_NESTING_DEPTH) {
            let message = format!(
                "scopes nest at most {MAX_NESTING_DEPTH} deep; look for a call that recurses"
            );
            return Err(Error::limit("nesting_depth", message));
        }
        Ok(())
    }

    pub(super) fn check_room_for_savepoint(&self, queue: ScopeId) -> Result<(), Error> {
        if self.queues[&queue].savepoints.entries().len() < MAX_SAVEPOINTS {
            return Ok(());
        }
        let message = format!(
            "a transaction has at most {MAX_SAVEPOINTS} savepoints open; release those it is done with"
        );
        Err(Error::limit("savepoints", message))
    }

    /// Under overload, a transaction that has a worker is still served, since that frees the worker.
    pub(super) fn check_room_to_wait(&self, id: ScopeId) -> Result<(), Error> {
        let (queue, most) = (&self.queues[&id], self.policy.max_waiting_calls);
        let frees_a_worker = || {
            self.held_up_by(id)
                .any(|queue| !self.queues[&queue].branches.is_empty())
        };
        let message = if queue.waiters.len() >= MAX_QUEUE {
            format!("{MAX_QUEUE} calls already wait in this transaction; send fewer at once")
        } else if self.calls.len() > most && !frees_a_worker() {
            format!(
                "the server is overloaded, with {most} calls waiting; try again later, or raise --max-waiting-calls"
            )
        } else {
            return Ok(());
        };
        Err(Error::limit("waiters", message).retry(Retry::Yes))
    }
}
