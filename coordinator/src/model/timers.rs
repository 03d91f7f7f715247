//! The deadlines that are set.
//!
//! A timer has at most one deadline, and `pop_due` returns it once. Timers with the same deadline
//! come in the order of `Timer`'s variants.

use std::{collections::BTreeSet, time::Instant};

use rustc_hash::FxHashMap;

use super::ids::{CallId, ScopeId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Timer {
    /// This node's membership of its cluster.
    Lease,
    Timeout(ScopeId),
    Idle(ScopeId),
    Busy(CallId),
    Pool(ScopeId),
}

#[derive(Default)]
pub(super) struct Timers {
    deadlines: FxHashMap<Timer, Instant>,
    in_order: BTreeSet<(Instant, Timer)>,
}

impl Timers {
    pub fn set(&mut self, timer: Timer, deadline: Instant) {
        self.cancel(timer);
        self.deadlines.insert(timer, deadline);
        self.in_order.insert((deadline, timer));
    }

    pub fn cancel(&mut self, timer: Timer) {
        if let Some(deadline) = self.deadlines.remove(&timer) {
            self.in_order.remove(&(deadline, timer));
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.in_order.first().map(|(deadline, _)| *deadline)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Timer> {
        let (_, timer) = *self.in_order.first().filter(|(at, _)| *at <= now)?;
        self.cancel(timer);
        Some(timer)
    }
}
