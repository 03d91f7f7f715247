//! Deadlines, and what happens when they pass.

use std::time::{Duration, Instant};

use super::{CallId, Error, Reason, Registry, Retry, ScopeId, turns::Op};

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

    pub(super) fn start_clock(&mut self, lane: ScopeId, timeout: Option<Duration>) {
        let deadline = self.now + timeout.unwrap_or(self.policy.default_timeout);
        self.lane_mut(lane).deadline = Some(deadline);
        self.timers.insert((deadline, Timer::Timeout(lane)));
    }

    pub(super) fn stop_clock(&mut self, lane: ScopeId) {
        if let Some(deadline) = self.lane_mut(lane).deadline.take() {
            self.timers.remove(&(deadline, Timer::Timeout(lane)));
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
                Timer::Timeout(lane) => self.time_out(lane),
                Timer::Idle(root) => self.check_idle(root),
                Timer::Busy(call) => self.give_up_busy(call),
                Timer::Pool(lane) => self.give_up_on_pool(lane),
            }
            self.settle();
        }
    }

    fn time_out(&mut self, id: ScopeId) {
        let lane = &self.lanes[&id];
        let title = lane.definition.title();
        let message = if lane.is_transaction() {
            let timeout = lane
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
        if lane.is_transaction() {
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
        let lanes: Vec<ScopeId> = tree.lanes.iter().rev().copied().collect();
        for lane in lanes {
            let retry = if self.lanes[&lane].is_transaction() {
                Retry::Yes
            } else {
                Retry::No
            };
            self.abort(
                lane,
                Error::new(Reason::TransactionTimedOut, message.as_str()).retry(retry),
            );
        }
    }

    fn give_up_on_pool(&mut self, lane: ScopeId) {
        if let Some(wish) = self.lanes[&lane].wish {
            self.refuse_wish(lane, &self.no_connection(wish.source));
        }
    }

    /// Fails the calls for whose sake the lane waits for a worker.
    pub(super) fn refuse_wish(&mut self, lane: ScopeId, error: &Error) {
        let state = &self.lanes[&lane];
        let wanted = state.wish.map(|wish| wish.source);
        let waiting = state.queue.iter().filter(|waiter| {
            waiter.busy_deadline.is_none() && self.source_needed(waiter) == wanted
        });
        let calls: Vec<CallId> = waiting.map(|waiter| waiter.call).collect();
        // A Commit that is refused would leave its scope open, which a caller would not expect.
        if state
            .queue
            .iter()
            .any(|waiter| matches!(waiter.op, Op::Commit) && calls.contains(&waiter.call))
        {
            return self.abort(lane, error.clone());
        }
        self.wish_for(lane, None);
        self.refuse(lane, |waiter| calls.contains(&waiter.call), error);
    }
}
