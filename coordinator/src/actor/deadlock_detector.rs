//! Asks the databases who waits for whose locks, while a task is slow and could be deadlocked.

use std::time::Duration;

use actix::{AsyncContext, Context};
use futures_util::future::join_all;
use rustc_hash::FxHashMap;
use txcoord_workers::{self as workers, WorkerId};

use super::{Coordinator, messages::Progress};
use crate::{
    cluster::RemoteWait,
    model::{LockWait, Party, ScopeId, SourceId},
};

const INTERVAL: Duration = Duration::from_millis(100);

/// By then the other nodes have reported their slow tasks, and withdrawn those that are over.
const ASK_OTHER_NODES_AFTER: Duration = Duration::from_secs(1);

/// The work queue that held a database session when the round began.
struct SessionOwner {
    queue: ScopeId,
    source: SourceId,
    worker: WorkerId,
    task: u64,
}

/// By database server and session number.
type SessionOwners = FxHashMap<(SourceId, u64), SessionOwner>;

/// What the databases and the other nodes said in one round.
pub(super) struct Round {
    owners: SessionOwners,
    waits: Vec<(SourceId, Vec<workers::LockWait>)>,
    remote_waits: Vec<RemoteWait>,
}

impl Coordinator {
    /// Keeps one round scheduled for as long as any work queue holds a worker.
    pub(super) fn keep_detecting(&mut self, context: &mut Context<Self>) {
        if !self.is_detecting && self.worker_pool.assignments().next().is_some() {
            self.is_detecting = true;
            context.run_later(INTERVAL, Self::detect_deadlocks);
        }
    }

    fn detect_deadlocks(&mut self, context: &mut Context<Self>) {
        let assignments = self.worker_pool.assignments();
        let slow: Vec<_> = assignments
            .filter(|(_, assigned)| assigned.busy_for() >= INTERVAL)
            .collect();
        let mut queues = slow.iter().map(|(queue, _)| *queue);
        if !queues.any(|queue| self.registry.may_deadlock(queue)) {
            self.is_detecting = false;
            return self.keep_detecting(context);
        }
        let mut sources: Vec<SourceId> = slow
            .iter()
            .flat_map(|(_, assigned)| &assigned.workers)
            .map(|(source, _)| *source)
            .collect();
        let is_stuck = slow
            .iter()
            .any(|(_, assigned)| assigned.busy_for() >= ASK_OTHER_NODES_AFTER);
        let cluster = self.services.cluster.clone().filter(|_| is_stuck);
        if cluster.is_some() {
            sources.extend(self.services.sources.named().map(|(source, _)| source));
        }
        sources.sort_unstable();
        sources.dedup();
        let owners = self.owners();
        let asking = join_all(sources.into_iter().map(|source| {
            let monitor = self.services.sources.get(source).monitor();
            async move { (source, monitor.lock_waits().await.unwrap_or_default()) }
        }));
        self.spawn(async move {
            let remote_waits = match cluster {
                Some(cluster) => cluster.remote_waits().await,
                None => Vec::new(),
            };
            Progress::LockWaitsRead(Round {
                owners,
                waits: asking.await,
                remote_waits,
            })
        });
    }

    pub(super) fn break_deadlocks(&mut self, round: Round) {
        self.is_detecting = false;
        let local = round.waits.iter().flat_map(|(source, waits)| {
            waits
                .iter()
                .filter_map(|wait| self.identify(*source, *wait, &round.owners))
        });
        let remote = round.remote_waits.iter();
        let waits: Vec<LockWait> = local
            .chain(remote.filter_map(|wait| self.wait_on_another_node(wait)))
            .collect();
        self.registry.break_deadlocks(&waits);
    }

    fn wait_on_another_node(&self, remote_wait: &RemoteWait) -> Option<LockWait> {
        let sources = &self.services.sources;
        let (waits_on, held_on) = (
            sources.server_of(sources.find(&remote_wait.holder.0)?),
            sources.server_of(sources.find(&remote_wait.waits_for.0)?),
        );
        Some(LockWait {
            waiter: Party::ExternalSession(waits_on, remote_wait.holder.1),
            blocker: Party::ExternalSession(held_on, remote_wait.waits_for.1),
            waits_on,
            held_on,
        })
    }

    fn owners(&self) -> SessionOwners {
        let mut owners = SessionOwners::default();
        for (queue, assigned) in self.worker_pool.assignments() {
            for (source, worker) in &assigned.workers {
                if let Some(backend) = worker.backend() {
                    owners.insert(
                        (self.services.sources.server_of(*source), backend.id),
                        SessionOwner {
                            queue,
                            source: *source,
                            worker: worker.id(),
                            task: assigned.task,
                        },
                    );
                }
            }
        }
        owners
    }

    /// Drops a wait whose parties have moved on since the round began.
    fn identify(
        &self,
        source: SourceId,
        wait: workers::LockWait,
        owners: &SessionOwners,
    ) -> Option<LockWait> {
        let server = self.services.sources.server_of(source);
        let party = |session: u64, is_waiter: bool| {
            let Some(owner) = owners.get(&(server, session)) else {
                return Some((Party::ExternalSession(server, session), server));
            };
            let assigned = self.worker_pool.assigned(owner.queue)?;
            let unchanged = assigned.members().any(|worker| worker.id() == owner.worker)
                && (!is_waiter || assigned.task == owner.task);
            unchanged.then_some((Party::WorkQueue(owner.queue), owner.source))
        };
        let ((waiter, waits_on), (blocker, held_on)) =
            (party(wait.waiter, true)?, party(wait.blocker, false)?);
        Some(LockWait {
            waiter,
            blocker,
            waits_on,
            held_on,
        })
    }
}
