//! Getting workers for work queues, from primaries and replicas, and giving them back.

use std::time::Instant;

use super::Registry;
use crate::model::{
    error::{Error, Reason, Retry},
    ids::{CallId, ClientId, ScopeId, SourceId},
    messages::{Effect, Event, Measure, TaskFailure, TransactionImpact, WorkMode},
    pools::PoolRequest,
    timers::Timer,
    work_queue::{Op, RunningTask, Waiter, Work},
};

impl Registry {
    /// Gives out no more workers than the database has connections for, but always one.
    pub fn limit_pool(&mut self, source: SourceId, connections: usize) {
        self.pools.set_limit(source, connections);
        self.settle();
    }

    pub fn pool_limit(&self, source: SourceId) -> usize {
        self.pools.limit(source)
    }

    /// The sources whose pools are limited, and have a line.
    pub fn sources_short_of_connections(&self) -> impl Iterator<Item = SourceId> {
        self.pools.short_of_connections()
    }

    /// Says which of the queue's workers, if any, must stay with its client once it is released.
    pub fn set_pinned(&mut self, queue: ScopeId, source: Option<SourceId>) {
        self.queues
            .entry(queue)
            .and_modify(|queue| queue.pinned = source);
    }

    /// The client has left, so a worker that was pinned to it may serve others.
    pub fn unpin(&mut self, client: ClientId) {
        self.pools.unpin(client);
        self.settle();
    }

    /// New transactions may use the replica until `deadline`.
    pub fn vouch_for_replica(&mut self, replica: SourceId, deadline: Option<Instant>) {
        self.pools.set_usable_until(replica, deadline);
    }

    /// The queue's task did not start, because the database refused its worker a connection. The
    /// pool shrinks to the `connections` that it has, and the queue gets back its place in line.
    pub fn requeue(&mut self, id: ScopeId, source: SourceId, connections: usize) {
        self.pools.set_limit(source, connections);
        self.reopen_unsent_commit(id);
        let queue = self.queue_mut(id);
        queue.pinned = None;
        match queue.uninterrupted_task() {
            Some(RunningTask::Work(Work { call, scope, mode })) => {
                let mode = WorkMode {
                    commits: false,
                    ..mode
                };
                let op = Op::Work { source, mode };
                queue.waiters.push_front(Waiter::new(call, scope, op));
            }
            Some(RunningTask::Claim) => {}
            // The caller of an interrupted task gets the interruption's error instead of this one.
            _ => {
                let (error, impact) = (self.no_connection(source), TransactionImpact::None);
                return self.finish(id, Err(TaskFailure { error, impact }));
            }
        }
        queue.running = None;
        let granted = queue.granted.take();
        if !queue.is_transaction() {
            self.timers.cancel(Timer::Timeout(id));
        }
        self.release_worker(id, source);
        if let Some(request) = granted.filter(|request| request.source == source) {
            self.line_up(id, request);
            self.timers.set(Timer::Pool(id), request.deadline);
        }
        self.wake(id);
        // Time out before the next grant, or a database that stays full would be tried for ever.
        self.fire_timers();
        self.settle();
    }

    /// Work that was to commit becomes plain work again, unless someone else waits for that commit.
    fn reopen_unsent_commit(&mut self, id: ScopeId) {
        if let Some(RunningTask::Commit(Some(work))) = self.queues[&id].uninterrupted_task() {
            let scope = self.scope_mut(id);
            if (scope.closing.take_if(|closing| closing.callers.len() == 1)).is_some() {
                scope.unfinished_work += 1;
                self.queue_mut(id).running = Some(RunningTask::Work(work));
            }
        }
    }

    /// Picks the least busy replica that is fresh enough, at the queue's first use of `asked`.
    pub(super) fn choose_route(&mut self, id: ScopeId, asked: SourceId) {
        let queue = &self.queues[&id];
        if queue.may_use_replica() && !queue.routes.has(asked) {
            let replica = self.pools.least_busy_replica(asked, self.now);
            self.queue_mut(id).routes.add(asked, replica);
        }
    }

    /// Puts the queue in line for `wanted`, or takes it out. It keeps a place that it has.
    pub(super) fn request_worker(&mut self, id: ScopeId, wanted: Option<(SourceId, CallId)>) {
        if self.requested_source(id) == wanted.map(|(source, _)| source) {
            return;
        }
        if let Some(request) = self.pools.withdraw(id) {
            self.end_wait(id, request);
        }
        if let Some((source, call)) = wanted {
            let client = self.queues[&id].definition.client;
            if client.is_some_and(|client| self.pools.take_pinned(id, source, client)) {
                self.queue_mut(id).pinned = Some(source);
                return self.assign_worker(id, source);
            }
            let deadline = self.now + self.policy.pool_timeout;
            let is_brief = self.queues[&id].definition.is_brief;
            let request = self.pools.new_request(source, deadline, is_brief);
            self.line_up(id, request);
            self.timers.set(Timer::Pool(id), deadline);
            self.emit(|| Event::Acquiring { queue: id, call });
        }
    }

    fn requested_source(&self, queue: ScopeId) -> Option<SourceId> {
        self.pools.request_of(queue).map(|request| request.source)
    }

    fn line_up(&mut self, id: ScopeId, request: PoolRequest) {
        let workers = |queue| self.queues[&queue].branches.len();
        let workers_held_up = self.held_up_by(id).map(workers).sum();
        self.pools.line_up(id, request, workers_held_up);
    }

    fn end_wait(&mut self, queue: ScopeId, request: PoolRequest) {
        self.timers.cancel(Timer::Pool(queue));
        let source = request.source;
        let duration = (self.now + self.policy.pool_timeout) - request.deadline;
        self.measure(Measure::Waited { source, duration });
    }

    /// Gives out one worker, if one is free and wanted.
    pub(super) fn grant_worker(&mut self) -> bool {
        let Some((queue, request)) = self.pools.grant() else {
            return false;
        };
        let source = request.source;
        self.end_wait(queue, request);
        self.queue_mut(queue).granted = Some(request);
        self.assign_worker(queue, source);
        true
    }

    fn assign_worker(&mut self, queue: ScopeId, source: SourceId) {
        self.queue_mut(queue).branches.push(source);
        let client = self.queues[&queue].definition.client;
        self.effects.push_back(Effect::Grant {
            queue,
            source,
            client,
        });
        self.wake(queue);
        if self.queues[&queue].suspensions > 0 {
            self.promote_descendants(queue);
        }
    }

    /// A suspended transaction has taken a worker, so the queues that it waits for are now inner.
    fn promote_descendants(&mut self, queue: ScopeId) {
        let younger = self.trees[&self.scopes[&queue].tree].queues.range(queue..);
        let waiting = younger.filter_map(|id| Some((*id, self.pools.request_of(*id)?)));
        for (id, request) in waiting.collect::<Vec<_>>() {
            self.line_up(id, request);
        }
    }

    pub(super) fn release_workers(&mut self, queue: ScopeId) {
        while let Some(source) = self.queues[&queue].branches.last() {
            self.release_worker(queue, *source);
        }
    }

    pub(super) fn release_worker(&mut self, queue: ScopeId, source: SourceId) {
        let state = self.queue_mut(queue);
        state.branches.retain(|held| *held != source);
        let (client, is_needed) = (state.definition.client, state.pinned == Some(source));
        self.pools.release(queue, source);
        let pinned_to = client.filter(|client| is_needed && self.pools.pin(source, *client));
        if let (Some(client), None) = (client, pinned_to) {
            self.pools.unpin_released(source, client);
        }
        self.effects.push_back(Effect::Release {
            queue,
            source,
            pinned_to,
        });
    }

    pub(super) fn give_up_on_pool(&mut self, queue: ScopeId) {
        if let Some(source) = self.requested_source(queue) {
            self.refuse_pool_request(queue, &self.no_connection(source));
        }
    }

    /// Fails the calls that need the worker for which the queue waits.
    pub(super) fn refuse_pool_request(&mut self, queue: ScopeId, error: &Error) {
        let wanted = self.requested_source(queue);
        let needs_it =
            |waiter: &&Waiter| !waiter.is_blocked && self.source_needed(waiter) == wanted;
        let waiting = self.queues[&queue].waiters.iter().filter(needs_it);
        // A refused Commit would leave its scope open, which a caller would not expect.
        if waiting.clone().any(Waiter::is_commit) {
            return self.abort(queue, error.clone());
        }
        let calls: Vec<CallId> = waiting.map(|waiter| waiter.call).collect();
        self.request_worker(queue, None);
        self.refuse(queue, |waiter| calls.contains(&waiter.call), error);
    }

    fn no_connection(&self, source: SourceId) -> Error {
        let remedy = match self.pools.is_limited(source) {
            true => format!(
                "raise the database's connection limit, which leaves only {} for the pool",
                self.pools.limit(source)
            ),
            false if self.pools.pins(source) > 0 => format!(
                "raise --pool-size, of which {} are pinned to clients",
                self.pools.pins(source)
            ),
            false => "raise --pool-size".into(),
        };
        let message = format!(
            "no connection came free in {:?}, so the statement did not run; try again, or {remedy}",
            self.policy.pool_timeout
        );
        Error::new(Reason::PoolTimeout, message).retry(Retry::Yes)
    }
}
