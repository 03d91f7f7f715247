//! When new work is refused: while the node drains or has no lease, and beyond its limits.

use std::time::Instant;

use super::Registry;
use crate::model::{
    error::{Error, Reason, Retry},
    ids::ScopeId,
    timers::Timer,
};

const MAX_NESTING_DEPTH: usize = 128;
const MAX_SAVEPOINTS: usize = 1_000;

/// The calls that may wait in one transaction. Each change to its queue scans all of them.
const MAX_WAITERS: usize = 1_000;

impl Registry {
    /// From now on, refuses root scopes.
    pub fn drain(&mut self) {
        self.draining = true;
    }

    /// At `end` everything open is rolled back, since the other nodes will consider this one dead.
    pub fn extend_lease(&mut self, end: Instant) {
        self.has_lost_lease = false;
        self.timers.set(Timer::Lease, end);
    }

    pub fn has_lost_lease(&self) -> bool {
        self.has_lost_lease
    }

    pub(super) fn lose_lease(&mut self) {
        self.has_lost_lease = true;
        let message = "this node was paused, or cut off from the ledger, for longer than its lease, so the work is rolled back; run it again";
        self.abort_all(&Error::new(Reason::NodeLost, message).retry(Retry::Yes));
    }

    pub(super) fn check_takes_roots(&self) -> Result<(), Error> {
        if self.draining {
            return Err(Error::shutting_down());
        }
        if self.has_lost_lease() {
            let message = "this node has no lease from the ledger, and nothing was run; try again";
            return Err(Error::new(Reason::NodeLost, message).retry(Retry::Yes));
        }
        Ok(())
    }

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

    pub(super) fn check_can_set_savepoint(&self, scope: ScopeId) -> Result<(), Error> {
        let savepoints = &self.queue_of(scope).savepoints;
        if let Some(mark) = savepoints.first_mark() {
            return Err(mark.error(Reason::RollbackOnly, "no savepoint can be made"));
        }
        if savepoints.entries().len() < MAX_SAVEPOINTS {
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
        let message = if queue.waiters.len() >= MAX_WAITERS {
            format!("{MAX_WAITERS} calls already wait in this transaction; send fewer at once")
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
