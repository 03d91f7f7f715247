//! Sends read-only transactions to replicas.

use std::time::Instant;

use super::{
    Effect, Isolation, Registry, ScopeId, SourceId, Task, running_task::RunningTask,
    scope::WorkQueue,
};

/// Where a transaction's statements for one source go, for all its life.
#[derive(Clone, Copy, Debug)]
pub(super) struct Route {
    asked: SourceId,
    taken: SourceId,
    /// Until a replica is known to answer, the primary can still take its place.
    settled: bool,
}

impl WorkQueue {
    pub fn routed(&self, source: SourceId) -> SourceId {
        let route = self.routes.iter().find(|route| route.asked == source);
        route.map_or(source, |route| route.taken)
    }

    pub fn has_yet_to_reach(&self, replica: SourceId) -> bool {
        self.routes
            .iter()
            .any(|route| route.taken == replica && !route.settled)
    }

    /// A replica cannot give a serializable view.
    fn may_use_replica(&self) -> bool {
        self.definition.read_only
            && !self.definition.require_primary
            && self
                .isolation
                .is_some_and(|level| level < Isolation::Serializable)
    }
}

impl Registry {
    /// New transactions may use the replica until `deadline`.
    pub fn vouch_for_replica(&mut self, replica: SourceId, deadline: Option<Instant>) {
        self.pools[replica.0].usable_until = deadline;
    }

    /// Picks the least busy replica that is fresh enough, at the work queue's first use of `asked`.
    pub(super) fn choose_route(&mut self, id: ScopeId, asked: SourceId) {
        let queue = &self.queues[&id];
        if !queue.may_use_replica() || queue.routes.iter().any(|route| route.asked == asked) {
            return;
        }
        let replica = (0..self.pools.len())
            .filter(|index| self.policy.sources[*index].replica_of == Some(asked))
            .filter(|index| {
                self.pools[*index]
                    .usable_until
                    .is_some_and(|deadline| self.now < deadline)
            })
            .min_by_key(|index| self.pools[*index].load());
        self.queue_mut(id).routes.push(Route {
            asked,
            taken: replica.map_or(asked, SourceId),
            settled: replica.is_none(),
        });
    }

    pub(super) fn start_reaching(&mut self, queue: ScopeId, replica: SourceId) {
        self.queue_mut(queue).running = Some(RunningTask::Connect {
            replica,
            interrupted: None,
        });
        self.effects.push_back(Effect::Dispatch {
            queue,
            task: Task::Connect(replica),
        });
    }

    pub(super) fn settle_route(&mut self, queue: ScopeId, replica: SourceId, reached: bool) {
        for route in self
            .queue_mut(queue)
            .routes
            .iter_mut()
            .filter(|route| route.taken == replica)
        {
            route.settled = true;
            if !reached {
                route.taken = route.asked;
            }
        }
        if !reached {
            self.vouch_for_replica(replica, None);
            self.release_worker(queue, replica);
        }
    }
}
