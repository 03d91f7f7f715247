//! The queries that the coordinator answers at once.

use std::{sync::Arc, time::Duration};

use actix::{Context, Handler, Message};
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;
use txcoord_workers::{
    Worker,
    relay::{Client, Pins},
};

use super::{Coordinator, worker_pool::AssignedWorkers};
use crate::{
    cluster::{RemoteWait, Report},
    model::{Activity, Cause, Census, Definition, Outcome, ScopeId, ScopeView, SourceId},
};

const MAX_SQL_CHARS: usize = 500;

/// Most waits end sooner, and are not worth a write to the ledger.
const REPORT_WAITS_AFTER: Duration = Duration::from_millis(500);

/// A worker, and what it is doing.
pub struct WorkerInfo {
    pub worker: Worker,
    pub source: SourceId,
    pub queue: Option<ScopeId>,
    pub transaction: Option<ScopeId>,
    pub pinned_to: Option<(Arc<Client>, Pins)>,
}

pub struct ScopeInfo {
    pub scope: ScopeView,
    pub sql: String,
    pub trace_id: String,
}

/// A question for the coordinator, and the type of its reply.
pub trait Query: Send + 'static {
    type Reply: Send;

    fn answer(self, actor: &mut Coordinator) -> Self::Reply;
}

pub(super) struct Ask<Q: Query>(pub Q, pub oneshot::Sender<Q::Reply>);

impl<Q: Query> Message for Ask<Q> {
    type Result = ();
}

impl<Q: Query> Handler<Ask<Q>> for Coordinator {
    type Result = ();

    fn handle(&mut self, Ask(query, sender): Ask<Q>, context: &mut Context<Self>) {
        self.update(context, |actor, _| _ = sender.send(query.answer(actor)));
    }
}

macro_rules! queries {
    ($($(#[$doc:meta])* $name:ident $(($($field:ident: $type:ty),+))? -> $reply:ty = |$actor:ident| $answer:expr;)*) => {$(
        $(#[$doc])*
        pub struct $name $(($(pub $type),+))?;

        impl Query for $name {
            type Reply = $reply;

            fn answer(self, $actor: &mut Coordinator) -> $reply {
                let Self $(($($field),+))? = self;
                $answer
            }
        }
    )*};
}

queries! {
    OutcomeOf(transaction: ScopeId) -> Option<(Outcome, Option<Cause>)> = |actor| {
        let (outcome, cause) = actor.registry.outcome_of(transaction)?;
        Some((outcome, cause.cloned()))
    };
    /// Also gives the scope's transaction.
    OutcomeOfScope(scope: ScopeId) -> Option<(Outcome, Option<Cause>, ScopeId)> = |actor| {
        let (outcome, cause, transaction) = actor.registry.outcome_of_scope(scope)?;
        Some((outcome, cause.cloned(), transaction))
    };
    HasOpenAttempt(key: String) -> bool = |actor| actor.registry.has_open_attempt(&key);
    HasLease -> bool = |actor| !actor.registry.has_lost_lease();
    GetCensus -> Census = |actor| actor.registry.census();
    GetReport -> Report = |actor| actor.report();
    ListWorkers -> Vec<WorkerInfo> = |actor| actor.worker_infos();
    /// Up to `limit` scopes, how many are open, and the workers, all as of one moment.
    Snapshot(limit: usize) -> (Vec<ScopeInfo>, usize, Vec<WorkerInfo>) = |actor| {
        let (scopes, total) = actor.registry.snapshot(limit);
        let scopes = scopes.into_iter().map(|scope| actor.scope_info(scope));
        (scopes.collect(), total, actor.worker_infos())
    };
    /// Rolls an open scope back. Gives its work queue, and whether that is a transaction.
    Kill(scope: ScopeId, by: Arc<str>) -> Option<(ScopeId, bool)> = |actor| {
        let is_transaction = actor.registry.is_in_transaction(scope);
        let queue = actor.registry.kill(scope)?;
        tracing::info!(
            parent: actor.tracer.span(queue),
            transaction_id = actor.services.node.transaction_id(queue),
            by = &*by,
            "an administrator is rolling a transaction back"
        );
        Some((queue, is_transaction))
    };
}

impl Coordinator {
    /// Of the scope's span, else of its caller's.
    pub(super) fn trace_id_of(&self, scope: ScopeId, definition: &Definition) -> String {
        match (self.tracer.trace_id(scope), definition.origin.trace_id) {
            (own, Some(callers)) if own.is_empty() => hex::encode(callers),
            (own, _) => own,
        }
    }

    fn worker_infos(&self) -> Vec<WorkerInfo> {
        let pin = |client: &Arc<Client>| {
            client
                .pin()
                .map(|(worker, pins)| (worker, (Arc::clone(client), pins)))
        };
        let pins: FxHashMap<_, _> = self.worker_pool.pinned_clients().filter_map(pin).collect();
        let info = |(source, worker, queue): (SourceId, &Worker, Option<ScopeId>)| WorkerInfo {
            worker: worker.clone(),
            pinned_to: pins.get(&worker.id()).cloned(),
            source,
            queue,
            transaction: queue.filter(|queue| self.registry.is_transaction(*queue)),
        };
        self.worker_pool.all().map(info).collect()
    }

    fn scope_info(&self, scope: ScopeView) -> ScopeInfo {
        let assigned = self.worker_pool.assigned(scope.queue);
        let running = assigned.filter(|_| scope.activity == Activity::Running);
        let texts = running.into_iter().flat_map(|running| &running.statements);
        let chars = texts.enumerate().flat_map(|(index, sql)| {
            let separator = if index == 0 { "" } else { "; " };
            separator.chars().chain(sql.public_text().chars())
        });
        ScopeInfo {
            sql: chars.take(MAX_SQL_CHARS).collect(),
            trace_id: self.trace_id_of(scope.id, &scope.definition),
            scope,
        }
    }

    fn report(&self) -> Report {
        let mut report = Report::default();
        for (source, worker, _) in self.worker_pool.all() {
            let source = self.services.sources.describe(source);
            if let (Some(backend), None) = (worker.backend(), source.replica_of) {
                let session = (source.name.to_string(), Arc::unwrap_or_clone(backend));
                report.sessions.push(session);
            }
        }
        let assignments = self.worker_pool.assignments();
        let slow = assignments.filter(|(_, assigned)| assigned.busy_for() >= REPORT_WAITS_AFTER);
        for (queue, assigned) in slow {
            let held_up = self.registry.held_up_by(queue);
            let held_up = held_up.filter_map(|queue| self.worker_pool.assigned(queue));
            for holder in held_up.flat_map(|assigned| self.sessions_of(assigned)) {
                for waits_for in self.sessions_of(assigned).filter(|other| *other != holder) {
                    let holder = holder.clone();
                    report.remote_waits.push(RemoteWait { holder, waits_for });
                }
            }
        }
        // In a fixed order, since a report is sent whenever it differs from the last.
        report
            .sessions
            .sort_by(|a, b| (&a.0, a.1.id).cmp(&(&b.0, b.1.id)));
        report.remote_waits.sort();
        report
    }

    fn sessions_of<'a>(
        &'a self,
        assigned: &'a AssignedWorkers,
    ) -> impl Iterator<Item = (String, u64)> {
        assigned.workers.iter().filter_map(|(source, worker)| {
            let source = self.services.sources.describe(*source);
            let session = (source.name.to_string(), worker.backend()?.id);
            source.replica_of.is_none().then_some(session)
        })
    }
}
