//! Counts each source's workers, and decides which work queue gets the next one.
//!
//! A work queue is *inner* if workers are already held on its behalf: those cannot come back until
//! it gets one. Inner queues go first, and the last few workers are kept for them.
//!
//! A queue has at most one request, which lasts until `withdraw` or `grant`. A granted worker is
//! counted until `release`. The caller enforces the requests' deadlines.
//!
//! A *brief* request is a PostgreSQL client's login, `SET` or Parse. Every holder may be waiting for
//! that client's service, so it may have one worker beyond the pool's size.
//!
//! A pinned worker is counted between its client's transactions too, and serves no one else.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use rustc_hash::FxHashMap;

use super::{
    ids::{ClientId, ScopeId, SourceId},
    policy::SourcePolicy,
    views::PoolCensus,
};

#[derive(Clone, Copy, Debug)]
pub(super) struct PoolRequest {
    pub source: SourceId,
    pub deadline: Instant,
    place: Place,
}

/// Requests that hold up the most workers come first, and then the oldest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    workers_held_up: Reverse<usize>,
    ticket: u64,
    is_brief: bool,
}

struct Pool {
    policy: SourcePolicy,
    /// Below the pool's size while the database allows fewer connections.
    limit: usize,
    holders: BTreeSet<ScopeId>,
    /// For each client with a pin, whether its worker is idle.
    pins: FxHashMap<ClientId, bool>,
    idle_pins: usize,
    line: BTreeMap<Place, ScopeId>,
    tickets: u64,
    /// For a replica: until when it is known to be fresh enough.
    usable_until: Option<Instant>,
}

impl Pool {
    /// Inner queues wait only while every worker is taken.
    fn inner_waiters(&self) -> impl Iterator<Item = (&Place, &ScopeId)> {
        let line = self.line.iter();
        line.take_while(|(place, _)| place.workers_held_up.0 > 0)
    }

    fn next_in_line(&self) -> Option<ScopeId> {
        let (place, queue) = self.line.first_key_value()?;
        let kept_back = match place.workers_held_up.0 {
            0 => self.headroom(),
            _ => 0,
        };
        let taken = self.holders.len() + self.idle_pins;
        if taken + kept_back < self.limit {
            return Some(*queue);
        }
        let has_spare = taken == self.policy.pool_size && self.headroom() > 0;
        let mut waiters = self.inner_waiters().take_while(|_| has_spare);
        waiters.find_map(|(place, queue)| place.is_brief.then_some(*queue))
    }

    fn headroom(&self) -> usize {
        self.policy.headroom.min(self.limit - 1)
    }

    fn unpin(&mut self, client: ClientId) {
        self.idle_pins -= usize::from(self.pins.remove(&client) == Some(true));
    }

    fn is_usable(&self, now: Instant) -> bool {
        self.policy.replica_of.is_none() || self.usable_until > Some(now)
    }
}

pub(super) struct Pools {
    pools: Vec<Pool>,
    requests: FxHashMap<ScopeId, PoolRequest>,
}

impl Pools {
    pub fn new(sources: &[SourcePolicy]) -> Self {
        let pool = |policy: &SourcePolicy| Pool {
            policy: *policy,
            limit: policy.pool_size,
            holders: BTreeSet::new(),
            pins: FxHashMap::default(),
            idle_pins: 0,
            line: BTreeMap::new(),
            tickets: 0,
            usable_until: None,
        };
        Self {
            pools: sources.iter().map(pool).collect(),
            requests: FxHashMap::default(),
        }
    }

    /// Makes a request for `line_up`, younger than all others of its source.
    pub fn new_request(
        &mut self,
        source: SourceId,
        deadline: Instant,
        is_brief: bool,
    ) -> PoolRequest {
        let pool = &mut self.pools[source.0];
        pool.tickets += 1;
        let place = Place {
            workers_held_up: Reverse(0),
            ticket: pool.tickets,
            is_brief,
        };
        PoolRequest {
            source,
            deadline,
            place,
        }
    }

    /// Replaces the queue's request. A request that has been in line before keeps its age.
    pub fn line_up(&mut self, queue: ScopeId, mut request: PoolRequest, workers_held_up: usize) {
        self.withdraw(queue);
        request.place.workers_held_up = Reverse(workers_held_up.max(request.place.is_brief.into()));
        let pool = &mut self.pools[request.source.0];
        pool.line.insert(request.place, queue);
        self.requests.insert(queue, request);
    }

    pub fn request_of(&self, queue: ScopeId) -> Option<PoolRequest> {
        self.requests.get(&queue).copied()
    }

    pub fn withdraw(&mut self, queue: ScopeId) -> Option<PoolRequest> {
        let request = self.requests.remove(&queue)?;
        self.pools[request.source.0].line.remove(&request.place);
        Some(request)
    }

    /// Meets one request, if a worker is free for it.
    pub fn grant(&mut self) -> Option<(ScopeId, PoolRequest)> {
        let queue = self.pools.iter().find_map(Pool::next_in_line)?;
        let request = self.withdraw(queue)?;
        self.pools[request.source.0].holders.insert(queue);
        Some((queue, request))
    }

    pub fn release(&mut self, queue: ScopeId, source: SourceId) {
        self.pools[source.0].holders.remove(&queue);
    }

    /// Gives the queue its client's pinned worker, if that is idle.
    pub fn take_pinned(&mut self, queue: ScopeId, source: SourceId, client: ClientId) -> bool {
        let pool = &mut self.pools[source.0];
        let was_idle = pool.pins.get_mut(&client).is_some_and(std::mem::take);
        if was_idle {
            pool.idle_pins -= 1;
            pool.holders.insert(queue);
        }
        was_idle
    }

    /// Keeps a worker that has just been released, unless that would take the headroom.
    pub fn pin(&mut self, source: SourceId, client: ClientId) -> bool {
        let pool = &mut self.pools[source.0];
        let has_room = match pool.pins.get(&client) {
            Some(is_idle) => !is_idle,
            None => pool.pins.len() + pool.headroom() < pool.limit,
        };
        if has_room {
            pool.pins.insert(client, true);
            pool.idle_pins += 1;
        }
        has_room
    }

    /// For a worker that was its client's, and has been released for good.
    pub fn unpin_released(&mut self, source: SourceId, client: ClientId) {
        let pool = &mut self.pools[source.0];
        if pool.pins.get(&client) == Some(&false) {
            pool.unpin(client);
        }
    }

    pub fn pins(&self, source: SourceId) -> usize {
        self.pools[source.0].pins.len()
    }

    pub fn unpin(&mut self, client: ClientId) {
        self.pools.iter_mut().for_each(|pool| pool.unpin(client));
    }

    pub fn set_limit(&mut self, source: SourceId, connections: usize) {
        let pool = &mut self.pools[source.0];
        pool.limit = connections.clamp(1, pool.policy.pool_size);
    }

    pub fn limit(&self, source: SourceId) -> usize {
        self.pools[source.0].limit
    }

    pub fn is_limited(&self, source: SourceId) -> bool {
        self.limit(source) < self.pools[source.0].policy.pool_size
    }

    pub fn short_of_connections(&self) -> impl Iterator<Item = SourceId> {
        self.iter()
            .filter(|(source, pool)| self.is_limited(*source) && !pool.line.is_empty())
            .map(|(source, _)| source)
    }

    pub fn set_usable_until(&mut self, replica: SourceId, deadline: Option<Instant>) {
        self.pools[replica.0].usable_until = deadline;
    }

    pub fn least_busy_replica(&self, primary: SourceId, now: Instant) -> Option<SourceId> {
        self.iter()
            .filter(|(_, pool)| pool.policy.replica_of == Some(primary) && pool.is_usable(now))
            .min_by_key(|(_, pool)| pool.holders.len() + pool.line.len())
            .map(|(source, _)| source)
    }

    pub fn has_inner_waiters(&self) -> bool {
        self.exhausted().next().is_some()
    }

    /// The last inner queue in line, if no worker that it could get will ever come back.
    /// `held_up_by` gives the queues that wait for any of the given ones.
    pub fn deadlock_victim(
        &self,
        held_up_by: impl Fn(&[ScopeId]) -> BTreeSet<ScopeId>,
    ) -> Option<ScopeId> {
        let mut stuck: Vec<&Pool> = self.exhausted().collect();
        // A pool with a holder that can finish is not stuck, and may in turn free another pool.
        loop {
            let waiters = stuck.iter().flat_map(|pool| pool.inner_waiters());
            let waiters: Vec<_> = waiters.collect();
            let (_, last_in_line) = *waiters.iter().max()?;
            let waiting: Vec<ScopeId> = waiters.iter().map(|(_, queue)| **queue).collect();
            let mut held_up = held_up_by(&waiting);
            held_up.extend(waiting);
            let before = stuck.len();
            stuck.retain(|pool| pool.holders.is_subset(&held_up));
            if stuck.len() == before {
                return Some(*last_in_line);
            }
        }
    }

    pub fn census(&self, now: Instant) -> Vec<PoolCensus> {
        let census = |(source, pool): (SourceId, &Pool)| PoolCensus {
            source,
            size: pool.limit,
            in_use: pool.holders.len() + pool.idle_pins,
            pinned: pool.pins.len(),
            waiting: pool.line.len(),
            is_usable: pool.is_usable(now),
        };
        self.iter().map(census).collect()
    }

    fn exhausted(&self) -> impl Iterator<Item = &Pool> {
        let pools = self.pools.iter();
        pools.filter(|pool| pool.inner_waiters().next().is_some())
    }

    fn iter(&self) -> impl Iterator<Item = (SourceId, &Pool)> {
        (0..).map(SourceId).zip(&self.pools)
    }
}
