//! The worker actors: those that are idle, and those that each work queue holds.

use std::{
    collections::hash_map::Entry,
    sync::Arc,
    time::{Duration, Instant},
};

use actix::Addr;
use rustc_hash::FxHashMap;
use tokio_util::sync::CancellationToken;
use txcoord_workers::{Loss, Sql, Worker, WorkerId};

use super::{Coordinator, messages::Progress};
use crate::{
    model::{ScopeId, SourceId},
    sources::Sources,
};

pub(super) struct WorkerPool {
    sources: Arc<Sources>,
    /// For each source. The last one back goes out first, since its caches are warmest.
    idle: Vec<Vec<Worker>>,
    assignments: FxHashMap<ScopeId, AssignedWorkers>,
    started: u64,
    tasks: u64,
}

#[derive(Default)]
pub(super) struct AssignedWorkers {
    pub workers: Vec<(SourceId, Worker)>,
    /// Stops the current task.
    pub cancel: CancellationToken,
    /// Changes with each task.
    pub task: u64,
    /// It began a transaction on MySQL, which names it at once, before the ledger worked.
    pub has_nameless_branch: bool,
    busy_since: Option<Instant>,
    /// When its last task ended.
    idle_since: Option<Instant>,
    /// The first few of its current task.
    pub statements: Vec<Arc<Sql>>,
}

impl AssignedWorkers {
    pub fn members(&self) -> impl Iterator<Item = &Worker> {
        self.workers.iter().map(|(_, worker)| worker)
    }

    pub fn member(&self, source: SourceId) -> &Worker {
        let found = self.workers.iter().find(|(held, _)| *held == source);
        &found.expect("a task waits for its worker").1
    }

    pub fn idle_for(&self) -> Duration {
        self.idle_since
            .map(|since| since.elapsed())
            .unwrap_or_default()
    }

    pub fn busy_for(&self) -> Duration {
        self.busy_since
            .map(|since| since.elapsed())
            .unwrap_or_default()
    }
}

impl WorkerPool {
    pub fn new(sources: Arc<Sources>) -> Self {
        let idle = sources.iter().map(|_| Vec::new()).collect();
        Self {
            sources,
            idle,
            assignments: FxHashMap::default(),
            started: 0,
            tasks: 0,
        }
    }

    /// Gives the work queue an idle worker, or a new one in place of any that has stopped.
    pub fn assign(
        &mut self,
        queue: ScopeId,
        source: SourceId,
        coordinator: &Addr<Coordinator>,
    ) -> WorkerId {
        let idle = &mut self.idle[source.0];
        // Prefer a connected worker, since the database may refuse a new connection.
        if let Some(connected) = idle.iter().rposition(|worker| worker.backend().is_some()) {
            idle[connected..].rotate_left(1);
        }
        let worker = std::iter::from_fn(|| idle.pop()).find(|worker| worker.loss().is_none());
        let worker = worker.unwrap_or_else(|| {
            self.started += 1;
            let (id, coordinator) = (WorkerId(self.started), coordinator.downgrade());
            self.sources.get(source).start_worker(id, move || {
                if let Some(coordinator) = coordinator.upgrade() {
                    coordinator.do_send(Progress::WorkerStopped(source, id));
                }
            })
        });
        let id = worker.id();
        let assigned = self.assignments.entry(queue).or_default();
        assigned.workers.push((source, worker));
        id
    }

    pub fn release(&mut self, queue: ScopeId, source: SourceId) {
        let Entry::Occupied(mut assigned) = self.assignments.entry(queue) else {
            return;
        };
        let workers = &mut assigned.get_mut().workers;
        let released = workers
            .extract_if(.., |(held, _)| *held == source)
            .map(|(_, worker)| worker);
        self.idle[source.0].extend(released.filter(|worker| worker.loss().is_none()));
        if assigned.get().workers.is_empty() {
            assigned.remove();
        }
    }

    pub fn note_nameless_branch(&mut self, queue: ScopeId) {
        let assigned = self.assignments.entry(queue).or_default();
        assigned.has_nameless_branch = true;
    }

    /// The work queue's workers, ready for a new task.
    pub fn start_task(&mut self, queue: ScopeId) -> &mut AssignedWorkers {
        let assigned = self.assignments.entry(queue).or_default();
        if assigned.cancel.is_cancelled() {
            assigned.cancel = CancellationToken::new();
        }
        self.tasks += 1;
        (assigned.task, assigned.busy_since) = (self.tasks, Some(Instant::now()));
        assigned
    }

    pub fn finish_task(&mut self, queue: ScopeId) {
        if let Some(assigned) = self.assignments.get_mut(&queue) {
            (assigned.busy_since, assigned.idle_since) = (None, Some(Instant::now()));
            assigned.statements.clear();
        }
    }

    pub fn assigned(&self, queue: ScopeId) -> Option<&AssignedWorkers> {
        self.assignments.get(&queue)
    }

    pub fn assignments(&self) -> impl Iterator<Item = (ScopeId, &AssignedWorkers)> {
        self.assignments
            .iter()
            .map(|(queue, assigned)| (*queue, assigned))
    }

    /// Every live worker, with the work queue that holds it.
    pub fn all(&self) -> impl Iterator<Item = (SourceId, &Worker, Option<ScopeId>)> {
        let held = self.assignments().flat_map(|(queue, assigned)| {
            let workers = assigned.workers.iter();
            workers.map(move |(source, worker)| (*source, worker, Some(queue)))
        });
        let idle = self.idle.iter().enumerate().flat_map(|(source, idle)| {
            idle.iter()
                .map(move |worker| (SourceId(source), worker, None))
        });
        held.chain(idle)
            .filter(|(_, worker, _)| worker.loss().is_none())
    }

    pub fn cancel(&self, queue: ScopeId) {
        if let Some(assigned) = self.assignments.get(&queue) {
            assigned.cancel.cancel();
        }
    }

    pub fn holder_of_stopped(&self, id: WorkerId) -> Option<(ScopeId, Loss)> {
        self.assignments.iter().find_map(|(queue, assigned)| {
            let worker = assigned.members().find(|worker| worker.id() == id)?;
            Some((*queue, worker.loss()?))
        })
    }
}
