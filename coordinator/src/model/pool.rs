//! Counts each source's workers, and decides which lane gets the next one.
//!
//! A lane on whose behalf workers are already held is *inner*: until it gets one, those cannot
//! come back. Inner lanes go first, and the last few workers are kept for them.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use super::{
    CallId, Damage, Effect, Error, Event, Measure, Reason, Registry, Retry, ScopeId, Setback,
    SourceId, SourcePolicy,
    flights::Flight,
    timers::Timer,
    turns::{Op, Waiter},
};

/// A lane's place in the line for a worker.
#[derive(Clone, Copy, Debug)]
pub(super) struct Wish {
    pub source: SourceId,
    pub place: Place,
    pub deadline: Instant,
}

/// Those that hold up the most workers come first, and then it is first come, first served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    workers_held_up: Reverse<usize>,
    ticket: u64,
}

pub(super) struct Pool {
    size: usize,
    /// Below `size` while the database allows fewer connections.
    limit: usize,
    headroom: usize,
    pub holders: BTreeSet<ScopeId>,
    line: BTreeMap<Place, ScopeId>,
    tickets: u64,
    /// For a replica: how long it is known to be fresh enough.
    pub usable_until: Option<Instant>,
}

impl Pool {
    pub fn new(policy: &SourcePolicy) -> Self {
        Self {
            size: policy.pool_size,
            limit: policy.pool_size,
            headroom: policy.headroom,
            holders: BTreeSet::new(),
            line: BTreeMap::new(),
            tickets: 0,
            usable_until: None,
        }
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn is_limited(&self) -> bool {
        self.limit < self.size
    }

    pub fn load(&self) -> usize {
        self.holders.len() + self.line.len()
    }

    /// They wait only while every worker is taken.
    pub fn inner_waiters(&self) -> impl Iterator<Item = (Place, ScopeId)> {
        self.line
            .iter()
            .take_while(|(place, _)| place.workers_held_up.0 > 0)
            .map(|(place, lane)| (*place, *lane))
    }

    fn next_in_line(&self) -> Option<ScopeId> {
        let (place, lane) = self.line.first_key_value()?;
        let kept_back = if place.workers_held_up.0 > 0 {
            0
        } else {
            self.headroom.min(self.limit - 1)
        };
        (self.holders.len() + kept_back < self.limit).then_some(*lane)
    }
}

impl Registry {
    /// Gives out no more workers than the database has connections for, but always one.
    pub fn limit_pool(&mut self, source: SourceId, connections: usize) {
        let pool = &mut self.pools[source.0];
        pool.limit = connections.clamp(1, pool.size);
        self.settle();
    }

    pub fn pool_limit(&self, source: SourceId) -> usize {
        self.pools[source.0].limit
    }

    /// The sources whose pools are limited, and have a line.
    pub fn sources_short_of_connections(&self) -> impl Iterator<Item = SourceId> {
        let is_short = |pool: &Pool| pool.is_limited() && !pool.line.is_empty();
        (0..self.pools.len())
            .filter(move |index| is_short(&self.pools[*index]))
            .map(SourceId)
    }

    /// The lane's task did not start, because the database refused its worker a connection. The
    /// pool shrinks to the `connections` that it has, and the lane gets back its place in the line.
    pub fn requeue(&mut self, id: ScopeId, source: SourceId, connections: usize) {
        let pool = &mut self.pools[source.0];
        pool.limit = connections.clamp(1, pool.size);
        let lane = self.lane_mut(id);
        match lane.flight {
            Some(Flight::Work {
                call,
                scope,
                streams,
                interrupted: None,
            }) => lane.queue.push_front(Waiter {
                call,
                scope,
                op: Op::Work { source, streams },
                busy_deadline: None,
            }),
            Some(Flight::Claim { interrupted: None }) => {}
            // Whoever interrupted the task has the answer for its caller.
            _ => {
                return self.finish(
                    id,
                    Err(Setback {
                        error: self.no_connection(source),
                        damage: Damage::None,
                    }),
                );
            }
        }
        lane.flight = None;
        let granted = lane.granted.take();
        if !lane.is_transaction() {
            self.stop_clock(id);
        }
        self.release_worker(id, source);
        if let Some(Wish {
            place, deadline, ..
        }) = granted.filter(|wish| wish.source == source)
        {
            self.stand_in_line(id, source, place.ticket, deadline);
            self.timers.insert((deadline, Timer::Pool(id)));
        }
        self.wake(id);
        // Before another grant, or a database that is always full would be tried for ever.
        self.fire_timers();
        self.settle();
    }

    pub(super) fn no_connection(&self, source: SourceId) -> Error {
        let pool = &self.pools[source.0];
        let remedy = match pool.is_limited() {
            true => format!(
                "raise the database's connection limit, which leaves only {} for the pool",
                pool.limit
            ),
            false => "raise --pool-size".into(),
        };
        let message = format!(
            "no connection came free in {:?}, so the statement did not run; try again, or {remedy}",
            self.policy.pool_timeout
        );
        Error::new(Reason::PoolTimeout, message).retry(Retry::Yes)
    }

    /// Puts the lane in the line for `wanted`, or takes it out. It keeps a place that it has.
    pub(super) fn wish_for(&mut self, id: ScopeId, wanted: Option<(SourceId, CallId)>) {
        let Some(lane) = self.lanes.get_mut(&id) else {
            return;
        };
        if lane.wish.map(|wish| wish.source) == wanted.map(|(source, _)| source) {
            return;
        }
        if let Some(wish) = lane.wish.take() {
            self.pools[wish.source.0].line.remove(&wish.place);
            self.timers.remove(&(wish.deadline, Timer::Pool(id)));
            let duration = (self.now + self.policy.pool_timeout) - wish.deadline;
            self.measure(Measure::Waited {
                source: wish.source,
                duration,
            });
        }
        if let Some((source, call)) = wanted {
            let pool = &mut self.pools[source.0];
            pool.tickets += 1;
            let (ticket, deadline) = (pool.tickets, self.now + self.policy.pool_timeout);
            self.stand_in_line(id, source, ticket, deadline);
            self.timers.insert((deadline, Timer::Pool(id)));
            self.emit(|| Event::Acquiring { lane: id, call });
        }
    }

    fn stand_in_line(&mut self, id: ScopeId, source: SourceId, ticket: u64, deadline: Instant) {
        let held_up = self.held_up_by(id);
        let workers_held_up = Reverse(held_up.map(|lane| self.lanes[&lane].branches.len()).sum());
        let place = Place {
            workers_held_up,
            ticket,
        };
        self.pools[source.0].line.insert(place, id);
        self.lane_mut(id).wish = Some(Wish {
            source,
            place,
            deadline,
        });
    }

    /// Gives out one worker, if one is free and wanted.
    pub(super) fn grant_worker(&mut self) -> bool {
        let next = |(index, pool): (usize, &Pool)| Some((SourceId(index), pool.next_in_line()?));
        let Some((source, lane)) = self.pools.iter().enumerate().find_map(next) else {
            return false;
        };
        self.lane_mut(lane).granted = self.lanes[&lane].wish;
        self.wish_for(lane, None);
        self.pools[source.0].holders.insert(lane);
        self.lane_mut(lane).branches.push(source);
        self.effects.push_back(Effect::Grant { lane, source });
        self.wake(lane);
        if self.lanes[&lane].suspensions > 0 {
            self.promote_descendants(lane);
        }
        true
    }

    /// A suspended transaction has taken a worker, so those it waits for are now inner.
    fn promote_descendants(&mut self, lane: ScopeId) {
        let younger = self.trees[&self.scopes[&lane].tree].lanes.range(lane..);
        let waiting: Vec<(ScopeId, Wish)> = younger
            .filter_map(|id| Some((*id, self.lanes[id].wish?)))
            .collect();
        for (id, wish) in waiting {
            self.pools[wish.source.0].line.remove(&wish.place);
            self.stand_in_line(id, wish.source, wish.place.ticket, wish.deadline);
        }
    }

    pub(super) fn release_workers(&mut self, lane: ScopeId) {
        while let Some(source) = self.lanes[&lane].branches.last() {
            self.release_worker(lane, *source);
        }
    }

    pub(super) fn release_worker(&mut self, lane: ScopeId, source: SourceId) {
        self.lane_mut(lane).branches.retain(|held| *held != source);
        self.pools[source.0].holders.remove(&lane);
        self.effects.push_back(Effect::Release { lane, source });
    }
}
