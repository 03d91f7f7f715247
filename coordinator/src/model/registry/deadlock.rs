//! Finds the waits that would never end, and that no database can see.
//!
//! A work queue waits for the holders of a lock that it wants, for the queues that have suspended
//! it, and, in a pool's line, for any one of that pool's holders.

use super::Registry;
use crate::model::{
    error::{Error, Reason, Retry},
    ids::ScopeId,
    messages::Measure,
    wait_graph::{LockWait, WaitGraph},
    work_queue::WorkQueue,
};

impl Registry {
    /// Whether a wait for a lock by this work queue's task could be part of a hidden deadlock.
    pub fn may_deadlock(&self, queue: ScopeId) -> bool {
        self.queues[&queue].branches.len() > 1
            || self.pools.has_inner_waiters()
            || self
                .suspended_for(queue)
                .any(|(outer, _)| !self.queues[&outer].branches.is_empty())
    }

    /// Takes the lock waits that the databases report, and fails a victim in each deadlock.
    pub fn break_deadlocks(&mut self, locks: &[LockWait]) {
        while let Some((victim, error)) = self.find_self_deadlock(locks) {
            self.measure(Measure::Deadlock(Reason::SelfDeadlock));
            if let Some(scope) = self.queues[&victim].working_scope() {
                self.mark(scope, error.to_cause());
            }
            self.interrupt(victim, error);
        }
        while let Some((victim, error)) = self.find_distributed_deadlock(locks) {
            self.measure(Measure::Deadlock(Reason::DistributedDeadlock));
            // The whole transaction, since its locks on the other source block the others.
            self.abort(victim, error.clone());
            self.interrupt(victim, error);
        }
        self.settle();
        if self.break_pool_deadlock(locks) {
            self.settle();
        }
    }

    /// The work queues whose locks are held until this one's task ends, itself included.
    pub fn held_up_by(&self, queue: ScopeId) -> impl Iterator<Item = ScopeId> {
        self.suspended_for(queue)
            .map(|(outer, _)| outer)
            .chain([queue])
    }

    /// The transactions that cannot commit until this work queue ends, nearest first, each with its
    /// suspended scope.
    fn suspended_for(&self, queue: ScopeId) -> impl Iterator<Item = (ScopeId, ScopeId)> {
        let mut previous = queue;
        let callers = self
            .lineage(queue)
            .skip(1)
            .take_while(|(_, scope)| scope.closing.is_none());
        callers
            .filter(move |(_, scope)| std::mem::replace(&mut previous, scope.queue) != scope.queue)
            .filter(|(_, scope)| self.queues[&scope.queue].is_transaction())
            .map(|(id, scope)| (scope.queue, id))
    }

    /// The lock waits that still stand, and the suspensions for their waiters and for `others`.
    fn wait_graph(&self, locks: &[LockWait], others: &[ScopeId]) -> WaitGraph {
        let queue = |id| self.queues.get(&id).map(Box::as_ref);
        let may_wait = |id| queue(id).is_some_and(WorkQueue::may_wait_for_lock);
        let stands = |wait: &LockWait| wait.waiter.queue().is_none_or(may_wait);
        let mut graph = WaitGraph::new(locks.iter().copied().filter(stands).collect());
        for inner in graph.blocked_queues().iter().chain(others) {
            for (outer, _) in self.suspended_for(*inner) {
                graph.add_suspension(outer, *inner);
            }
        }
        graph
    }

    fn find_self_deadlock(&self, locks: &[LockWait]) -> Option<(ScopeId, Error)> {
        let graph = self.wait_graph(locks, &[]);
        let (inner, suspended) = graph.blocked_queues().iter().rev().find_map(|inner| {
            let mut callers = self.suspended_for(*inner);
            let (_, scope) =
                callers.find(|(outer, _)| graph.held_up_by(&[*outer]).contains(inner))?;
            Some((*inner, &self.scopes[&scope].definition))
        })?;
        let waiting = self.queues[&inner].working_scope().unwrap_or(inner);
        let waiting = &self.scopes[&waiting].definition;
        let message = format!(
            "{} waits for a lock that cannot be freed before the transaction of {} ends, and that is suspended \
             for it; join that transaction, or touch those rows in only one of the two",
            waiting.title(),
            suspended.title(),
        );
        let error = Error::new(Reason::SelfDeadlock, message)
            .with("waiting", &waiting.name)
            .with("suspended", &suspended.name);
        Some((inner, error))
    }

    /// The victim is the youngest transaction that closes a cycle across sources.
    fn find_distributed_deadlock(&self, locks: &[LockWait]) -> Option<(ScopeId, Error)> {
        let graph = self.wait_graph(locks, &[]);
        let youngest_first = graph.blocked_queues().into_iter().rev();
        let (queue, held_up) = youngest_first
            .filter(|queue| self.queues[queue].branches.len() > 1)
            .find_map(|queue| Some((queue, graph.cycle_across_sources(queue)?)))?;
        let title = |queue| self.queues[&queue].definition.title();
        let other = match held_up.queue() {
            Some(other) if other == queue => {
                "itself, through two data sources that are one database".into()
            }
            Some(other) => format!("that of {}, across data sources", title(other)),
            None => "others, across data sources".into(),
        };
        let message = format!(
            "the transaction of {} was deadlocked with {other}, and was rolled back; run it again, and use data \
             sources in the same order everywhere",
            title(queue),
        );
        let error = Error::new(Reason::DistributedDeadlock, message);
        Some((queue, error.retry(Retry::Conflict)))
    }

    /// Fails one waiter if no worker that it could get will ever come back.
    pub(super) fn break_pool_deadlock(&mut self, locks: &[LockWait]) -> bool {
        if !self.pools.has_inner_waiters() {
            return false;
        }
        let held_up_by = |waiting: &[ScopeId]| self.wait_graph(locks, waiting).held_up_by(waiting);
        let Some(victim) = self.pools.deadlock_victim(held_up_by) else {
            return false;
        };
        let message = format!(
            "{} needs a connection, and every one is held by a transaction that waits for another; \
             run the transaction again, or raise --pool-size or --pool-headroom, and any lower limit of the database",
            self.queues[&victim].definition.title(),
        );
        self.measure(Measure::Deadlock(Reason::PoolDeadlock));
        let error = Error::new(Reason::PoolDeadlock, message).retry(Retry::Yes);
        self.refuse_pool_request(victim, &error);
        true
    }
}
