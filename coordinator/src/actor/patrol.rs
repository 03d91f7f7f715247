//! Asks the databases who waits for whose locks, while a task is slow and could be deadlocked.

use std::time::Duration;

use actix::{ActorFutureExt, AsyncContext, Context, fut::wrap_future};
use futures_util::future::join_all;
use rustc_hash::FxHashMap;
use txcoord_workers::{self as workers, WorkerId};

use super::Coordinator;
use crate::model::{LockWait, Party, ScopeId, SourceId};

const INTERVAL: Duration = Duration::from_millis(100);

/// Who had a database session when the question was put.
struct Tenant {
    lane: ScopeId,
    source: SourceId,
    worker: WorkerId,
    task: u64,
}

/// By database server and session number.
type Tenants = FxHashMap<(SourceId, u64), Tenant>;

impl Coordinator {
    /// Keeps one round scheduled for as long as any lane holds a worker.
    pub(super) fn keep_patrolling(&mut self, context: &mut Context<Self>) {
        if !self.patrolling && self.crew.teams().next().is_some() {
            self.patrolling = true;
            context.run_later(INTERVAL, Self::patrol);
        }
    }

    fn patrol(&mut self, context: &mut Context<Self>) {
        let slow: Vec<_> = self
            .crew
            .teams()
            .filter(|(_, team)| team.busy_for() >= INTERVAL)
            .collect();
        if !slow
            .iter()
            .any(|(lane, _)| self.registry.may_deadlock(*lane))
        {
            self.patrolling = false;
            return self.keep_patrolling(context);
        }
        let mut sources: Vec<SourceId> = slow
            .iter()
            .flat_map(|(_, team)| &team.workers)
            .map(|(source, _)| *source)
            .collect();
        sources.sort_unstable();
        sources.dedup();
        let tenants = self.tenants();
        let asking = join_all(sources.into_iter().map(|source| {
            let monitor = self.services.sources.get(source).monitor();
            async move { (source, monitor.lock_waits().await.unwrap_or_default()) }
        }));
        context.spawn(
            wrap_future(asking).map(move |answers, actor: &mut Self, context| {
                actor.patrolling = false;
                actor.update(context, |actor| {
                    let waits = answers
                        .iter()
                        .flat_map(|(source, waits)| waits.iter().map(move |wait| (*source, *wait)));
                    let waits: Vec<LockWait> = waits
                        .filter_map(|(source, wait)| actor.identify(source, wait, &tenants))
                        .collect();
                    actor.registry.break_deadlocks(&waits);
                });
            }),
        );
    }

    fn tenants(&self) -> Tenants {
        let mut tenants = Tenants::default();
        for (lane, team) in self.crew.teams() {
            for (source, worker) in &team.workers {
                if let Some(backend) = worker.backend() {
                    tenants.insert(
                        (self.services.sources.server_of(*source), backend.id),
                        Tenant {
                            lane,
                            source: *source,
                            worker: worker.id(),
                            task: team.task,
                        },
                    );
                }
            }
        }
        tenants
    }

    /// Drops a wait whose parties have moved on since the question was put.
    fn identify(
        &self,
        source: SourceId,
        wait: workers::LockWait,
        tenants: &Tenants,
    ) -> Option<LockWait> {
        let server = self.services.sources.server_of(source);
        let party = |session: u64, is_waiter: bool| {
            let Some(tenant) = tenants.get(&(server, session)) else {
                return Some((Party::Stranger(server, session), server));
            };
            let team = self.crew.team(tenant.lane)?;
            let unchanged = team
                .workers
                .iter()
                .any(|(_, worker)| worker.id() == tenant.worker)
                && (!is_waiter || team.task == tenant.task);
            unchanged.then_some((Party::Lane(tenant.lane), tenant.source))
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
