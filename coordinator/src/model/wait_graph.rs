//! Who waits for whom, at one moment.
//!
//! The caller builds a graph from the databases' lock waits, adds the suspensions, and asks it
//! questions. A graph is never updated: after failing a victim, the caller builds a new one.

use std::collections::{BTreeMap, BTreeSet};

use super::ids::{ScopeId, SourceId};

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

pub(super) struct WaitGraph {
    locks: Vec<LockWait>,
    /// For each party, those who wait for it.
    waiters: BTreeMap<Party, Vec<Party>>,
}

impl Party {
    pub(super) fn queue(self) -> Option<ScopeId> {
        match self {
            Self::WorkQueue(queue) => Some(queue),
            Self::ExternalSession(..) => None,
        }
    }
}

impl WaitGraph {
    pub fn new(locks: Vec<LockWait>) -> Self {
        let mut waiters = BTreeMap::<_, Vec<_>>::new();
        for wait in &locks {
            waiters.entry(wait.blocker).or_default().push(wait.waiter);
        }
        Self { locks, waiters }
    }

    pub fn add_suspension(&mut self, outer: ScopeId, inner: ScopeId) {
        let waiters = self.waiters.entry(Party::WorkQueue(inner)).or_default();
        waiters.push(Party::WorkQueue(outer));
    }

    /// The queues that wait for a lock.
    pub fn blocked_queues(&self) -> BTreeSet<ScopeId> {
        let waiters = self.locks.iter().map(|wait| wait.waiter);
        waiters.filter_map(Party::queue).collect()
    }

    /// The queues that wait for any of `queues`, directly or through others.
    pub fn held_up_by(&self, queues: &[ScopeId]) -> BTreeSet<ScopeId> {
        let parties = self.behind(queues.iter().copied().map(Party::WorkQueue).collect());
        parties.into_iter().filter_map(Party::queue).collect()
    }

    /// A party that waits for `queue` on one source, in a cycle that `queue` closes by waiting on
    /// another. No database knows that the two connections belong together.
    pub fn cycle_across_sources(&self, queue: ScopeId) -> Option<Party> {
        let party = Party::WorkQueue(queue);
        let mut held = self.locks.iter().filter(|wait| wait.blocker == party);
        held.find_map(|held| {
            let mut behind = self.behind(vec![held.waiter]);
            behind.insert(held.waiter);
            let mut own_waits = self.locks.iter().filter(|wait| wait.waiter == party);
            own_waits
                .any(|wait| wait.waits_on != held.held_on && behind.contains(&wait.blocker))
                .then_some(held.waiter)
        })
    }

    fn behind(&self, mut parties: Vec<Party>) -> BTreeSet<Party> {
        let mut found = BTreeSet::new();
        while let Some(party) = parties.pop() {
            let waiters = self.waiters.get(&party).into_iter().flatten().copied();
            parties.extend(waiters.filter(|waiter| found.insert(*waiter)));
        }
        found
    }
}
