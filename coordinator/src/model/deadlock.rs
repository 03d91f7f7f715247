//! Finds the waits that would never end, and that no database can see.
//!
//! A lane waits for those who hold a lock that it wants, for the lanes that have suspended it, and,
//! in a pool's line, for any one of that pool's holders.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{Error, Measure, Reason, Registry, Retry, ScopeId, SourceId, flights::Flight};

/// One side of a wait for a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    Lane(ScopeId),
    /// A database session that is not one of our workers.
    Stranger(SourceId, u64),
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
    /// Whether a wait for a lock by this lane's task could be part of a hidden deadlock.
    pub fn may_deadlock(&self, lane: ScopeId) -> bool {
        self.lanes[&lane].branches.len() > 1
            || self
                .pools
                .iter()
                .any(|pool| pool.inner_waiters().next().is_some())
            || self
                .suspended_for(lane)
                .any(|(outer, _)| !self.lanes[&outer].branches.is_empty())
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

    /// The lanes whose locks are held until this one's task ends, itself included.
    pub fn held_up_by(&self, lane: ScopeId) -> impl Iterator<Item = ScopeId> {
        self.suspended_for(lane)
            .map(|(outer, _)| outer)
            .chain([lane])
    }

    /// The transactions that cannot commit until this lane ends, nearest first, each with its
    /// suspended scope.
    pub(super) fn suspended_for(&self, lane: ScopeId) -> impl Iterator<Item = (ScopeId, ScopeId)> {
        let mut previous = lane;
        let callers = self
            .lineage(lane)
            .skip(1)
            .take_while(|(_, scope)| scope.closing.is_none());
        callers
            .filter(move |(_, scope)| std::mem::replace(&mut previous, scope.lane) != scope.lane)
            .filter(|(_, scope)| self.lanes[&scope.lane].is_transaction())
            .map(|(id, scope)| (scope.lane, id))
    }

    /// The lane has a task that may wait for a lock, and that nobody has stopped yet.
    fn is_running(&self, lane: ScopeId) -> bool {
        self.lanes
            .get(&lane)
            .and_then(|lane| lane.flight.as_ref())
            .is_some_and(Flight::can_be_interrupted)
    }

    fn live_locks<'a>(&self, locks: &'a [LockWait]) -> impl Iterator<Item = &'a LockWait> {
        locks
            .iter()
            .filter(|wait| !matches!(wait.waiter, Party::Lane(lane) if !self.is_running(lane)))
    }

    fn blocked_lanes(&self, locks: &[LockWait]) -> BTreeSet<ScopeId> {
        let lane = |wait: &LockWait| {
            if let Party::Lane(lane) = wait.waiter {
                Some(lane)
            } else {
                None
            }
        };
        self.live_locks(locks).filter_map(lane).collect()
    }

    /// The waits for locks, and the suspensions on behalf of blocked lanes and of `others`.
    fn waiters(&self, locks: &[LockWait], others: &[ScopeId]) -> Waiters {
        let mut waiters = Waiters::default();
        for wait in self.live_locks(locks) {
            waiters.add(wait.waiter, wait.blocker);
        }
        for inner in self.blocked_lanes(locks).iter().chain(others) {
            for (outer, _) in self.suspended_for(*inner) {
                waiters.add(Party::Lane(outer), Party::Lane(*inner));
            }
        }
        waiters
    }

    fn find_self_deadlock(&self, locks: &[LockWait]) -> Option<(ScopeId, Error)> {
        let waiters = self.waiters(locks, &[]);
        self.blocked_lanes(locks).into_iter().rev().find_map(|inner| {
            let holds_it_up = |(outer, _): &(ScopeId, ScopeId)| waiters.held_up_by([Party::Lane(*outer)]).contains(&Party::Lane(inner));
            let (_, suspended) = self.suspended_for(inner).find(holds_it_up)?;
            let waiting = match self.lanes[&inner].flight {
                Some(Flight::Work { scope, .. }) => scope,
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
        let spans_sources = |lane: &ScopeId| self.lanes[lane].branches.len() > 1;
        self.blocked_lanes(locks).into_iter().rev().filter(spans_sources).find_map(|lane| {
            let party = Party::Lane(lane);
            let held_up = self.live_locks(locks).filter(|wait| wait.blocker == party).find_map(|held| {
                let mut behind = waiters.held_up_by([held.waiter]);
                behind.insert(held.waiter);
                let mut own_waits = locks.iter().filter(|wait| wait.waiter == party);
                own_waits.any(|wait| wait.waits_on != held.held_on && behind.contains(&wait.blocker)).then_some(held.waiter)
            })?;
            let other = match held_up {
                Party::Lane(other) if other == lane => "itself, through two data sources that are one database".into(),
                Party::Lane(other) => format!("that of {}, across data sources", self.lanes[&other].definition.title()),
                Party::Stranger(..) => "others, across data sources".into(),
            };
            let message = format!(
                "the transaction of {} was deadlocked with {other}, and was rolled back; run it again, and use data \
                 sources in the same order everywhere",
                self.lanes[&lane].definition.title(),
            );
            Some((lane, Error::new(Reason::DistributedDeadlock, message).retry(Retry::Conflict)))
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
            let waiting: Vec<ScopeId> = waiting.into_iter().map(|(_, lane)| lane).collect();
            let mut held_up = self
                .waiters(locks, &waiting)
                .held_up_by(waiting.iter().copied().map(Party::Lane));
            held_up.extend(waiting.into_iter().map(Party::Lane));
            let before = stuck.len();
            stuck.retain(|pool| {
                pool.holders
                    .iter()
                    .all(|holder| held_up.contains(&Party::Lane(*holder)))
            });
            if stuck.len() == before {
                break last_in_line;
            }
        };
        let message = format!(
            "{} needs a connection, and every one is held by a transaction that waits for another; \
             run the transaction again, or raise --pool-size or --pool-headroom, and any lower limit of the database",
            self.lanes[&victim].definition.title(),
        );
        self.measure(Measure::Deadlock(Reason::PoolDeadlock));
        self.refuse_wish(
            victim,
            &Error::new(Reason::PoolDeadlock, message).retry(Retry::Yes),
        );
        true
    }
}
