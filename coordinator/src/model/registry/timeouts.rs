//! What happens when a deadline passes.

use std::time::{Duration, Instant};

use super::Registry;
use crate::model::{
    error::{Error, Reason, Retry},
    ids::ScopeId,
    timers::Timer,
};

impl Registry {
    /// When `advance_to` next has something to do.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.next_deadline()
    }

    pub(super) fn start_clock(&mut self, queue: ScopeId) {
        let deadline = self.now + self.timeout_of(queue);
        self.timers.set(Timer::Timeout(queue), deadline);
    }

    /// Of a transaction, or of each call that has none.
    fn timeout_of(&self, id: ScopeId) -> Duration {
        let queue = &self.queues[&id];
        let own = queue.definition.timeout.filter(|_| queue.is_transaction());
        let chosen = own.or(queue.definition.default_timeout);
        chosen.unwrap_or(self.policy.default_timeout)
    }

    pub(super) fn fire_timers(&mut self) {
        while let Some(timer) = self.timers.pop_due(self.now) {
            match timer {
                Timer::Lease => self.lose_lease(),
                Timer::Timeout(queue) => self.time_out(queue),
                Timer::Idle(root) => self.check_idle(root),
                Timer::Busy(call) => self.give_up_busy(call),
                Timer::Pool(queue) => self.give_up_on_pool(queue),
            }
            self.settle();
        }
    }

    fn time_out(&mut self, id: ScopeId) {
        let queue = &self.queues[&id];
        let title = queue.definition.title();
        let is_transaction = queue.is_transaction();
        let timeout = self.timeout_of(id);
        let message = if is_transaction {
            format!(
                "the transaction of {title} passed its timeout of {timeout:?} and was rolled back; do less in it or raise timeout_ms"
            )
        } else {
            format!("a call of {title} passed the default timeout of {timeout:?} and was cancelled")
        };
        let error = Error::new(Reason::TransactionTimedOut, message).retry(Retry::Yes);
        if is_transaction {
            self.abort(id, error.clone());
        }
        // A commit may wait for a lock too. The database decides whether the cancel stops it.
        self.interrupt(id, error);
    }

    /// Requests do not move this timer, so it often fires early and sets itself again.
    fn check_idle(&mut self, root: ScopeId) {
        let Some(tree) = self.trees.get(&root) else {
            return;
        };
        let timeout = tree.idle_timeout;
        let idle_since = if tree.unanswered_calls > 0 {
            self.now
        } else {
            tree.last_active
        };
        if idle_since + timeout > self.now {
            return self.timers.set(Timer::Idle(root), idle_since + timeout);
        }
        let queues: Vec<ScopeId> = tree.queues.iter().rev().copied().collect();
        for queue in queues {
            let remedy = match self
                .queues
                .get(&queue)
                .and_then(|queue| queue.definition.client)
            {
                Some(_) => "raise txcoord.idle_timeout in the connection's options",
                None => "call KeepAlive during long pauses",
            };
            let message = format!(
                "no request came for the idle timeout of {timeout:?}, so the scope was rolled back; {remedy}"
            );
            let error = Error::new(Reason::TransactionTimedOut, message);
            self.abort(queue, error.retry(Retry::when(self.is_transaction(queue))));
        }
    }
}
