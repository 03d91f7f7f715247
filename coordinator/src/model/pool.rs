//! Counts each source's workers, and decides which work queue gets the next one.
//!
//! A work queue on whose behalf workers are already held is *inner*: until it gets one, those cannot
//! come back. Inner work queues go first, and the last few workers are kept for them.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use super::{
    CallId, Effect, Error, Event, Measure, Reason, Registry, Retry, ScopeId, SourceId,
    SourcePolicy, TaskFailure, TransactionImpact,
    running_task::RunningTask,
    scheduler::{Op, Waiter},
    timers::Timer,
};

/// A work queue's place in the line for a worker.
#[derive(Clone, Copy, Debug)]
pub(super) struct PoolRequest {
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
            .map(|(place, queue)| (*place, *queue))
    }

    fn next_in_line(&self) -> Option<ScopeId> {
        let (place, queue) = self.line.first_key_value()?;
        let kept_back = if place.workers_held_up.0 > 0 {
            0
        } else {
            self.headroom.min(self.limit - 1)
        };
        (self.holders.len() + kept_back < self.limit).then_some(*queue)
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

    /// The work queue's task did not start, because the database refused its worker a connection. The
    /// pool shrinks to the `connections` that it has, and the work queue gets back its place in the line.
    pub fn requeue(&mut self, id: ScopeId, source: SourceId, connections: usize) {
        let pool = &mut self.pools[source.0];
        pool.limit = connections.clamp(1, pool.size);
        let queue = self.queue_mut(id);
        match queue.running {
            Some(RunningTask::Work {
                call,
                scope,
                streams,
                interrupted: None,
            }) => queue.waiters.push_front(Waiter {
                call,
                scope,
                op: Op::Work { source, streams },
                busy_deadline: None,
            }),
            Some(RunningTask::Claim { interrupted: None }) => {}
            // Whoever interrupted the task has the answer for its caller.
            _ => {
                return self.finish(
                    id,
                    Err(TaskFailure {
                        error: self.no_connection(source),
                        impact: TransactionImpact::None,
                    }),
                );
            }
        }
        queue.running = None;
        let granted = queue.granted.take();
        if !queue.is_transaction() {
            self.stop_clock(id);
        }
        self.release_worker(id, source);
        if let Some(PoolRequest {
            place, deadline, ..
        }) = granted.filter(|pool_request| pool_request.source == source)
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

    /// Puts the work queue in the line for `wanted`, or takes it out. It keeps a place that it has.
    pub(super) fn request_worker(&mut self, id: ScopeId, wanted: Option<(SourceId, CallId)>) {
        let Some(queue) = self.queues.get_mut(&id) else {
            return;
        };
        if queue.pool_request.map(|pool_request| pool_request.source)
            == wanted.map(|(source, _)| source)
        {
            return;
        }
        if let Some(pool_request) = queue.pool_request.take() {
            self.pools[pool_request.source.0]
                .line
                .remove(&pool_request.place);
            self.timers
                .remove(&(pool_request.deadline, Timer::Pool(id)));
            let duration = (self.now + self.policy.pool_timeout) - pool_request.deadline;
            self.measure(Measure::Waited {
                source: pool_request.source,
                duration,
            });
        }
        if let Some((source, call)) = wanted {
            let pool = &mut self.pools[source.0];
            pool.tickets += 1;
            let (ticket, deadline) = (pool.tickets, self.now + self.policy.pool_timeout);
            self.stand_in_line(id, source, ticket, deadline);
            self.timers.insert((deadline, Timer::Pool(id)));
            self.emit(|| Event::Acquiring { queue: id, call });
        }
    }

    fn stand_in_line(&mut self, id: ScopeId, source: SourceId, ticket: u64, deadline: Instant) {
        let held_up = self.held_up_by(id);
        let workers_held_up = Reverse(
            held_up
                .map(|queue| self.queues[&queue].branches.len())
                .sum(),
        );
        let place = Place {
            workers_held_up,
            ticket,
        };
        self.pools[source.0].line.insert(place, id);
        self.queue_mut(id).pool_request = Some(PoolRequest {
            source,
            place,
            deadline,
        });
    }

    /// Gives out one worker, if one is free and wanted.
    pub(super) fn grant_worker(&mut self) -> bool {
        let next = |(index, pool): (usize, &Pool)| Some((SourceId(index), pool.next_in_line()?));
        let Some((source, queue)) = self.pools.iter().enumerate().find_map(next) else {
            return false;
        };
        self.queue_mut(queue).granted = self.queues[&queue].pool_request;
        self.request_worker(queue, None);
        self.pools[source.0].holders.insert(queue);
        self.queue_mut(queue).branches.push(source);
        self.effects.push_back(Effect::Grant { queue, source });
        self.wake(queue);
        if self.queues[&queue].suspensions > 0 {
            self.promote_descendants(queue);
        }
        true
    }

    /// A suspended transaction has taken a worker, so those it waits for are now inner.
    fn promote_descendants(&mut self, queue: ScopeId) {
        let younger = self.trees[&self.scopes[&queue].tree].queues.range(queue..);
        let waiting: Vec<(ScopeId, PoolRequest)> = younger
            .filter_map(|id| Some((*id, self.queues[id].pool_request?)))
            .collect();
        for (id, pool_request) in waiting {
            self.pools[pool_request.source.0]
                .line
                .remove(&pool_request.place);
            self.stand_in_line(
                id,
                pool_request.source,
                pool_request.place.ticket,
                pool_request.deadline,
            );
        }
    }

    pub(super) fn release_workers(&mut self, queue: ScopeId) {
        while let Some(source) = self.queues[&queue].branches.last() {
            self.release_worker(queue, *source);
        }
    }

    pub(super) fn release_worker(&mut self, queue: ScopeId, source: SourceId) {
        self.queue_mut(queue)
            .branches
            .retain(|held| *held != source);
        self.pools[source.0].holders.remove(&queue);
        self.effects.push_back(Effect::Release { queue, source });
    }
}
