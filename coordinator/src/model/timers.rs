//! Deadlines, and what happens when they pass.

use std::time::{Duration, Instant};

use super::{CallId, Error, Reason, Registry, Retry, ScopeId, scheduler::Op};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    Lease,
    Timeout(ScopeId),
    Idle(ScopeId),
    Busy(CallId),
    Pool(ScopeId),
}

impl Registry {
    /// When `advance_to` next has something to do.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.first().map(|(deadline, _)| *deadline)
    }

    pub(super) fn start_clock(&mut self, queue: ScopeId, timeout: Option<Duration>) {
        let deadline = self.now + timeout.unwrap_or(self.policy.default_timeout);
        self.queue_mut(queue).deadline = Some(deadline);
        self.timers.insert((deadline, Timer::Timeout(queue)));
    }

    pub(super) fn stop_clock(&mut self, queue: ScopeId) {
        if let Some(deadline) = self.queue_mut(queue).deadline.take() {
            self.timers.remove(&(deadline, Timer::Timeout(queue)));
        }
    }

    pub(super) fn fire_timers(&mut self) {
        while self
            .next_deadline()
            .is_some_and(|deadline| deadline <= self.now)
            && let Some((_, timer)) = self.timers.pop_first()
        {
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
        let message = if queue.is_transaction() {
            let timeout = queue
                .definition
                .timeout
                .unwrap_or(self.policy.default_timeout);
            format!(
                "the transaction of {title} passed its timeout of {timeout:?} and was rolled back; do less in it or raise timeout_ms"
            )
        } else {
            format!(
                "a call of {title} passed the default timeout of {:?} and was cancelled",
                self.policy.default_timeout
            )
        };
        let error = Error::new(Reason::TransactionTimedOut, message).retry(Retry::Yes);
        if queue.is_transaction() {
            self.abort(id, error.clone());
        }
        // A commit may wait for a lock too. Whether this stops it is for the database to say.
        self.interrupt(id, error);
    }

    /// Requests only note the time, so this timer is often early, and sets itself again.
    fn check_idle(&mut self, root: ScopeId) {
        let timeout = self.policy.idle_timeout;
        let Some(tree) = self.trees.get_mut(&root) else {
            return;
        };
        let idle_since = if tree.unanswered_calls > 0 {
            self.now
        } else {
            tree.last_active
        };
        if idle_since + timeout > self.now {
            tree.idle_check = idle_since + timeout;
            self.timers.insert((tree.idle_check, Timer::Idle(root)));
            return;
        }
        let message = format!(
            "no request came for the idle timeout of {timeout:?}, so the scope was rolled back; call KeepAlive during long pauses"
        );
        let queues: Vec<ScopeId> = tree.queues.iter().rev().copied().collect();
        for queue in queues {
            let retry = if self.queues[&queue].is_transaction() {
                Retry::Yes
            } else {
                Retry::No
            };
            self.abort(
                queue,
                Error::new(Reason::TransactionTimedOut, message.as_str()).retry(retry),
            );
        }
    }

    fn give_up_on_pool(&mut self, queue: ScopeId) {
        if let Some(pool_request) = self.queues[&queue].pool_request {
            self.refuse_pool_request(queue, &self.no_connection(pool_request.source));
        }
    }

    /// Fails the calls for whose sake the work queue waits for a worker.
    pub(super) fn refuse_pool_request(&mut self, queue: ScopeId, error: &Error) {
        let state = &self.queues[&queue];
        let wanted = state.pool_request.map(|pool_request| pool_request.source);
        let waiting = state.waiters.iter().filter(|waiter| {
            waiter.busy_deadline.is_none() && self.source_needed(waiter) == wanted
        });
        let calls: Vec<CallId> = waiting.map(|waiter| waiter.call).collect();
        // A Commit that is refused would leave its scope open, which a caller would not expect.
        if state
            .waiters
            .iter()
            .any(|waiter| matches!(waiter.op, Op::Commit) && calls.contains(&waiter.call))
        {
            return self.abort(queue, error.clone());
        }
        self.request_worker(queue, None);
        self.refuse(queue, |waiter| calls.contains(&waiter.call), error);
    }
}
