//! Sends read-only transactions to replicas.

use std::time::Instant;

use super::{Effect, Isolation, Registry, ScopeId, SourceId, Task, flights::Flight, scope::Lane};

/// Where a transaction's statements for one source go, for all its life.
#[derive(Clone, Copy, Debug)]
pub(super) struct Route {
    asked: SourceId,
    taken: SourceId,
    /// Until a replica is known to answer, the primary can still take its place.
    settled: bool,
}

impl Lane {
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

    /// Picks the least busy replica that is fresh enough, at the lane's first use of `asked`.
    pub(super) fn choose_route(&mut self, id: ScopeId, asked: SourceId) {
        let lane = &self.lanes[&id];
        if !lane.may_use_replica() || lane.routes.iter().any(|route| route.asked == asked) {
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
        self.lane_mut(id).routes.push(Route {
            asked,
            taken: replica.map_or(asked, SourceId),
            settled: replica.is_none(),
        });
    }

    pub(super) fn start_reaching(&mut self, lane: ScopeId, replica: SourceId) {
        self.lane_mut(lane).flight = Some(Flight::Connect {
            replica,
            interrupted: None,
        });
        self.effects.push_back(Effect::Dispatch {
            lane,
            task: Task::Connect(replica),
        });
    }

    pub(super) fn settle_route(&mut self, lane: ScopeId, replica: SourceId, reached: bool) {
        for route in self
            .lane_mut(lane)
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
            self.release_worker(lane, replica);
        }
    }
}
