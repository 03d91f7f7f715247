//! The worker actors: those that are idle, and those that each work queue holds.

use std::{
    collections::hash_map::Entry,
    sync::Arc,
    time::{Duration, Instant},
};

use actix::Addr;
use rustc_hash::FxHashMap;
use tokio_util::sync::CancellationToken;
use txcoord_workers::{Loss, Sql, Worker, WorkerId, relay::Client};

use super::{Coordinator, messages::Progress};
use crate::{
    model::{ClientId, ScopeId, SourceId},
    sources::Sources,
};

pub(super) struct WorkerPool {
    sources: Arc<Sources>,
    /// For each source. The last one back goes out first, since its caches are warmest.
    idle: Vec<Vec<IdleWorker>>,
    pinned: FxHashMap<ClientId, PinnedWorker>,
    assignments: FxHashMap<ScopeId, AssignedWorkers>,
    started: u64,
    tasks: u64,
}

struct IdleWorker {
    worker: Worker,
    /// The client whose session it still is.
    resident: Option<ClientId>,
}

struct PinnedWorker {
    source: SourceId,
    worker: Worker,
    client: Arc<Client>,
}

#[derive(Default)]
pub(super) struct AssignedWorkers {
    /// The client that has used one of them as its own session.
    pub client: Option<Arc<Client>>,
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

    /// The source whose worker holds state that the client needs.
    pub fn pinned_source(&self) -> Option<SourceId> {
        let (pinned, _) = self.client.as_ref()?.pin()?;
        let found = self
            .workers
            .iter()
            .find(|(_, worker)| worker.id() == pinned);
        found.map(|(source, _)| *source)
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
            pinned: FxHashMap::default(),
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
        client: Option<ClientId>,
        may_grow_to: usize,
        coordinator: &Addr<Coordinator>,
    ) -> WorkerId {
        let is_here = |client: &ClientId| {
            self.pinned
                .get(client)
                .is_some_and(|pinned| pinned.source == source)
        };
        let pinned = client
            .filter(is_here)
            .and_then(|client| self.pinned.remove(&client));
        let worker = match pinned {
            Some(PinnedWorker { worker, client, .. }) => {
                self.assignments.entry(queue).or_default().client = Some(client);
                Some(worker)
            }
            None => self.take_idle(source, client, may_grow_to),
        };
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

    /// Prefers the client's own session, then one that is nobody's, then a new one, since taking
    /// another client's costs both a reset.
    fn take_idle(
        &mut self,
        source: SourceId,
        client: Option<ClientId>,
        may_grow_to: usize,
    ) -> Option<Worker> {
        self.idle[source.0].retain(|idle| idle.worker.loss().is_none());
        let idle = &self.idle[source.0];
        // The database may refuse a new connection.
        let last_of = |resident| {
            let suits =
                |idle: &IdleWorker| idle.resident == resident && idle.worker.backend().is_some();
            idle.iter().rposition(suits)
        };
        let index = match last_of(client).or_else(|| last_of(None)) {
            Some(index) => index,
            None => {
                let unconnected = idle
                    .iter()
                    .rposition(|idle| idle.worker.backend().is_none());
                let longest_idle = idle.iter().position(|idle| idle.worker.backend().is_some());
                let workers = self.all().filter(|(of, ..)| *of == source).count();
                match workers - usize::from(unconnected.is_some()) < may_grow_to {
                    true => unconnected?,
                    false => longest_idle.or(unconnected)?,
                }
            }
        };
        Some(self.idle[source.0].remove(index).worker)
    }

    pub fn release(&mut self, queue: ScopeId, source: SourceId, pinned_to: Option<ClientId>) {
        let Entry::Occupied(mut entry) = self.assignments.entry(queue) else {
            return;
        };
        let assigned = entry.get_mut();
        let needs_pin = assigned.pinned_source() == Some(source);
        let released = assigned
            .workers
            .extract_if(.., |(held, _)| *held == source)
            .next();
        let client = assigned.client.clone();
        if assigned.workers.is_empty() {
            entry.remove();
        }
        let Some((_, worker)) = released else { return };
        match (pinned_to, client) {
            (Some(id), Some(client)) => {
                _ = self.pinned.insert(
                    id,
                    PinnedWorker {
                        source,
                        worker,
                        client,
                    },
                )
            }
            (_, client) => {
                if let Some(client) = client.as_ref().filter(|_| needs_pin) {
                    client.close("its session needs a pinned connection, and only the pool's headroom is left; raise --pool-size");
                }
                self.put_back(source, worker, client.as_deref());
            }
        }
    }

    fn put_back(&mut self, source: SourceId, worker: Worker, client: Option<&Client>) {
        let is_gone = client.is_some_and(Client::is_gone);
        if is_gone {
            // Resets the session now, so that its locks are released.
            drop(worker.rollback());
        }
        let resident = client
            .filter(|_| !is_gone)
            .map(|client| ClientId(client.id));
        self.idle[source.0].push(IdleWorker { worker, resident });
    }

    pub fn forget_client(&mut self, id: ClientId) {
        if let Some(PinnedWorker {
            source,
            worker,
            client,
        }) = self.pinned.remove(&id)
        {
            self.put_back(source, worker, Some(&client));
        }
        let own = |idle: &&mut IdleWorker| idle.resident == Some(id);
        for idle in self.idle.iter_mut().flatten().filter(own) {
            idle.resident = None;
            drop(idle.worker.rollback());
        }
    }

    /// The clients that have a pin, in use or not.
    pub fn pinned_clients(&self) -> impl Iterator<Item = &Arc<Client>> {
        let working = self
            .assignments
            .values()
            .filter(|assigned| assigned.pinned_source().is_some());
        let idle = self.pinned.values().map(|pinned| &pinned.client);
        idle.chain(working.filter_map(|assigned| assigned.client.as_ref()))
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
                .map(move |idle| (SourceId(source), &idle.worker, None))
        });
        let pinned = self.pinned.values();
        held.chain(idle)
            .chain(pinned.map(|pinned| (pinned.source, &pinned.worker, None)))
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
