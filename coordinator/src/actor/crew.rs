//! The worker actors: those that are idle, and those that each lane holds.

use std::sync::Arc;

use actix::WeakAddr;
use rustc_hash::FxHashMap;
use tokio_util::sync::CancellationToken;
use txcoord_workers::{Loss, Worker, WorkerId};

use super::{Coordinator, handle::Command};
use crate::{
    model::{ScopeId, SourceId},
    sources::Sources,
};

pub(super) struct Crew {
    sources: Arc<Sources>,
    /// For each source. The last one back goes out first, since its caches are warmest.
    idle: Vec<Vec<Worker>>,
    teams: FxHashMap<ScopeId, Team>,
    started: u64,
}

#[derive(Default)]
pub(super) struct Team {
    pub workers: Vec<(SourceId, Worker)>,
    /// Stops the current task.
    pub cancel: CancellationToken,
}

impl Crew {
    pub fn new(sources: Arc<Sources>) -> Self {
        let idle = sources.iter().map(|_| Vec::new()).collect();
        Self {
            sources,
            idle,
            teams: FxHashMap::default(),
            started: 0,
        }
    }

    /// Gives the lane an idle worker, or a new one in place of any that has stopped.
    pub fn assign(
        &mut self,
        lane: ScopeId,
        source: SourceId,
        coordinator: WeakAddr<Coordinator>,
    ) -> WorkerId {
        let idle = &mut self.idle[source.0];
        let worker = std::iter::from_fn(|| idle.pop()).find(|worker| worker.loss().is_none());
        let worker = worker.unwrap_or_else(|| {
            self.started += 1;
            let id = WorkerId(self.started);
            self.sources.get(source).start_worker(id, move || {
                if let Some(coordinator) = coordinator.upgrade() {
                    coordinator.do_send(Command::WorkerStopped(id));
                }
            })
        });
        let id = worker.id();
        self.teams
            .entry(lane)
            .or_default()
            .workers
            .push((source, worker));
        id
    }

    pub fn release(&mut self, lane: ScopeId) {
        for (source, worker) in self
            .teams
            .remove(&lane)
            .into_iter()
            .flat_map(|team| team.workers)
        {
            if worker.loss().is_none() {
                self.idle[source.0].push(worker);
            }
        }
    }

    /// The lane's workers, ready for a new task.
    pub fn brief(&mut self, lane: ScopeId) -> &Team {
        let team = self.teams.entry(lane).or_default();
        if team.cancel.is_cancelled() {
            team.cancel = CancellationToken::new();
        }
        team
    }

    pub fn cancel(&self, lane: ScopeId) {
        if let Some(team) = self.teams.get(&lane) {
            team.cancel.cancel();
        }
    }

    pub fn holder_of_stopped(&self, id: WorkerId) -> Option<(ScopeId, Loss)> {
        self.teams.iter().find_map(|(lane, team)| {
            let (_, worker) = team.workers.iter().find(|(_, worker)| worker.id() == id)?;
            Some((*lane, worker.loss()?))
        })
    }
}
