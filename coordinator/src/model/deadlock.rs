//! Finds the waits that would never end, and that no database can see.
//!
//! A work queue waits for those who hold a lock that it wants, for the work queues that have suspended it, and,
//! in a pool's line, for any one of that pool's holders.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{
    Error, Measure, Reason, Registry, Retry, ScopeId, SourceId, running_task::RunningTask,
};

/// One side of a wait for a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    WorkQueue(ScopeId),
    /// A database session that is not one of our workers.
    ExternalSession(SourceId, u64),
}

#[derive(Clone, Copy, Debug)]
pub struct LockWait {
    pub waiter: Party,
    pub blocker: Party,
    /// The source on whose connection the waiter waits.
    pub waits_on: SourceId,
    /// The source on whose connection the blocker holds the lock.
    pub held_on: SourceId,
}

/// For each party, those who wait for it.
#[derive(Default)]
struct Waiters(BTreeMap<Party, Vec<Party>>);

impl Waiters {
    fn add(&mut self, waiter: Party, blocker: Party) {
        self.0.entry(blocker).or_default().push(waiter);
    }

    /// All who wait for any of `parties`, directly or through others.
    fn held_up_by(&self, parties: impl IntoIterator<Item = Party>) -> BTreeSet<Party> {
        let mut next: VecDeque<Party> = parties.into_iter().collect();
        let mut found = BTreeSet::new();
        while let Some(party) = next.pop_front() {
            let waiters = self.0.get(&party).into_iter().flatten().copied();
            next.extend(waiters.filter(|waiter| found.insert(*waiter)));
        }
        found
    }
}

impl Registry {
    /// Whether a wait for a lock by this work queue's task could be part of a hidden deadlock.
    pub fn may_deadlock(&self, queue: ScopeId) -> bool {
        self.queues[&queue].branches.len() > 1
            || self
                .pools
                .iter()
                .any(|pool| pool.inner_waiters().next().is_some())
            || self
                .suspended_for(queue)
                .any(|(outer, _)| !self.queues[&outer].branches.is_empty())
    }

    /// Takes what the databases said of their locks, and fails a victim in each deadlock.
    pub fn break_deadlocks(&mut self, locks: &[LockWait]) {
        while let Some((victim, error)) = self.find_self_deadlock(locks) {
            self.measure(Measure::Deadlock(Reason::SelfDeadlock));
            self.fail_task(victim, error);
        }
        while let Some((victim, error)) = self.find_distributed_deadlock(locks) {
            self.measure(Measure::Deadlock(Reason::DistributedDeadlock));
            // All of it, since its locks on the other source are what holds the others up.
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
    pub(super) fn suspended_for(&self, queue: ScopeId) -> impl Iterator<Item = (ScopeId, ScopeId)> {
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

    /// The work queue has a task that may wait for a lock, and that nobody has stopped yet.
    fn is_running(&self, queue: ScopeId) -> bool {
        self.queues
            .get(&queue)
            .and_then(|queue| queue.running.as_ref())
            .is_some_and(RunningTask::can_be_interrupted)
    }

    fn live_locks<'a>(&self, locks: &'a [LockWait]) -> impl Iterator<Item = &'a LockWait> {
        locks.iter().filter(
            |wait| !matches!(wait.waiter, Party::WorkQueue(queue) if !self.is_running(queue)),
        )
    }

    fn blocked_lanes(&self, locks: &[LockWait]) -> BTreeSet<ScopeId> {
        let queue = |wait: &LockWait| {
            if let Party::WorkQueue(queue) = wait.waiter {
                Some(queue)
            } else {
                None
            }
        };
        self.live_locks(locks).filter_map(queue).collect()
    }

    /// The waits for locks, and the suspensions on behalf of blocked work queues and of `others`.
    fn waiters(&self, locks: &[LockWait], others: &[ScopeId]) -> Waiters {
        let mut waiters = Waiters::default();
        for wait in self.live_locks(locks) {
            waiters.add(wait.waiter, wait.blocker);
        }
        for inner in self.blocked_lanes(locks).iter().chain(others) {
            for (outer, _) in self.suspended_for(*inner) {
                waiters.add(Party::WorkQueue(outer), Party::WorkQueue(*inner));
            }
        }
        waiters
    }

    fn find_self_deadlock(&self, locks: &[LockWait]) -> Option<(ScopeId, Error)> {
        let waiters = self.waiters(locks, &[]);
        self.blocked_lanes(locks).into_iter().rev().find_map(|inner| {
            let holds_it_up = |(outer, _): &(ScopeId, ScopeId)| waiters.held_up_by([Party::WorkQueue(*outer)]).contains(&Party::WorkQueue(inner));
            let (_, suspended) = self.suspended_for(inner).find(holds_it_up)?;
            let waiting = match self.queues[&inner].running {
                Some(RunningTask::Work { scope, .. }) => scope,
                _ => inner,
            };
            let (waiting, suspended) = (&self.scopes[&waiting].definition, &self.scopes[&suspended].definition);
            let message = format!(
                "{} waits for a lock that cannot be freed before the transaction of {} ends, and that is suspended \
                 for it; join that transaction, or touch those rows in only one of the two",
                waiting.title(),
                suspended.title(),
            );
            let error = Error::new(Reason::SelfDeadlock, message).with("waiting", &waiting.name).with("suspended", &suspended.name);
            Some((inner, error))
        })
    }

    /// Finds the youngest transaction that closes a cycle by holding a lock on one connection while
    /// it waits on another. No database knows that the two belong together.
    fn find_distributed_deadlock(&self, locks: &[LockWait]) -> Option<(ScopeId, Error)> {
        let waiters = self.waiters(locks, &[]);
        let spans_sources = |queue: &ScopeId| self.queues[queue].branches.len() > 1;
        self.blocked_lanes(locks).into_iter().rev().filter(spans_sources).find_map(|queue| {
            let party = Party::WorkQueue(queue);
            let held_up = self.live_locks(locks).filter(|wait| wait.blocker == party).find_map(|held| {
                let mut behind = waiters.held_up_by([held.waiter]);
                behind.insert(held.waiter);
                let mut own_waits = locks.iter().filter(|wait| wait.waiter == party);
                own_waits.any(|wait| wait.waits_on != held.held_on && behind.contains(&wait.blocker)).then_some(held.waiter)
            })?;
            let other = match held_up {
                Party::WorkQueue(other) if other == queue => "itself, through two data sources that are one database".into(),
                Party::WorkQueue(other) => format!("that of {}, across data sources", self.queues[&other].definition.title()),
                Party::ExternalSession(..) => "others, across data sources".into(),
            };
            let message = format!(
                "the transaction of {} was deadlocked with {other}, and was rolled back; run it again, and use data \
                 sources in the same order everywhere",
                self.queues[&queue].definition.title(),
            );
            Some((queue, Error::new(Reason::DistributedDeadlock, message).retry(Retry::Conflict)))
        })
    }

    /// Fails one waiter if no worker that it could get will ever come back.
    pub(super) fn break_pool_deadlock(&mut self, locks: &[LockWait]) -> bool {
        let mut stuck: Vec<_> = self
            .pools
            .iter()
            .filter(|pool| pool.inner_waiters().next().is_some())
            .collect();
        // A pool with a holder that can finish is not stuck, and may in turn free another pool.
        let victim = loop {
            let waiting: Vec<_> = stuck.iter().flat_map(|pool| pool.inner_waiters()).collect();
            let Some((_, last_in_line)) = waiting.iter().max().copied() else {
                return false;
            };
            let waiting: Vec<ScopeId> = waiting.into_iter().map(|(_, queue)| queue).collect();
            let mut held_up = self
                .waiters(locks, &waiting)
                .held_up_by(waiting.iter().copied().map(Party::WorkQueue));
            held_up.extend(waiting.into_iter().map(Party::WorkQueue));
            let before = stuck.len();
            stuck.retain(|pool| {
                pool.holders
                    .iter()
                    .all(|holder| held_up.contains(&Party::WorkQueue(*holder)))
            });
            if stuck.len() == before {
                break last_in_line;
            }
        };
        let message = format!(
            "{} needs a connection, and every one is held by a transaction that waits for another; \
             run the transaction again, or raise --pool-size or --pool-headroom",
            self.queues[&victim].definition.title(),
        );
        self.measure(Measure::Deadlock(Reason::PoolDeadlock));
        self.refuse_pool_request(
            victim,
            &Error::new(Reason::PoolDeadlock, message).retry(Retry::Yes),
        );
        true
    }
}
