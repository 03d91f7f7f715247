//! The coordinator actor: it owns the registry, and carries out the registry's effects.
//!
//! It never waits for a database. Each task is a future of its own, so a blocked statement delays
//! no other transaction.
//!
//! - `handle`, `guards`: how the edge talks to the actor.
//! - `worker_pool`: which workers are idle, and which each work queue holds. `growth`: pools on a full database.
//! - `tasks`: the registry's tasks as worker jobs. `faults`: their failures as errors.
//! - `commit`, `two_phase`: commits on one source and on several. `deadlock_detector`: looking for deadlocks.
//! - `tracer`, `trace_hints`: the registry's events as spans. `measures`: as metrics and logs.
//! - `inspect`: listings.

mod commit;
mod deadlock_detector;
mod faults;
mod growth;
mod guards;
mod handle;
mod inspect;
mod measures;
mod tasks;
mod trace_hints;
mod tracer;
mod two_phase;
mod worker_pool;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use actix::{Actor, ActorContext, AsyncContext, Context, Handler, SpawnHandle};
use opentelemetry::trace::SpanContext;
use rustc_hash::FxHashMap;
use tokio::sync::{oneshot, watch};
use txcoord_workers::{StatementTracer, WorkerId};

pub use self::{
    guards::OpenScope,
    handle::{Batch, CoordinatorHandle, Results},
    inspect::{ScopeInfo, WorkerInfo},
};
use self::{
    handle::{Answer, Command, Submission},
    tracer::Tracer,
    worker_pool::WorkerPool,
};
use crate::{
    cluster::Cluster,
    durability::ledger::Ledger,
    durability::recovery::Recovery,
    model::NodeId,
    model::{CallId, Effect, Error, Policy, Registry, Reply, ScopeId, SourceId},
    observability::metrics::Metrics,
    sources::Sources,
};

/// What the actor's futures share with it.
pub struct Services {
    pub node: NodeId,
    pub sources: Arc<Sources>,
    pub ledger: Arc<Ledger>,
    pub recovery: Arc<Recovery>,
    pub cluster: Option<Arc<Cluster>>,
    pub metrics: Metrics,
    pub outcome_timeout: Duration,
}

pub struct Coordinator {
    services: Arc<Services>,
    is_detecting: bool,
    /// The sources that are being asked for another connection.
    growing: Vec<SourceId>,
    registry: Registry,
    worker_pool: WorkerPool,
    tracer: Tracer,
    calls: FxHashMap<CallId, PendingCall>,
    alarm: Option<(Instant, SpawnHandle)>,
    /// Those who wait for the last work queue to end.
    drain_watchers: Vec<oneshot::Sender<()>>,
    /// Dropped with the actor, which is how the server learns that it has died.
    _alive: watch::Sender<()>,
}

struct PendingCall {
    scope: Option<ScopeId>,
    caller_span: Option<SpanContext>,
    batch: Option<Batch>,
    results: Results,
    answer: oneshot::Sender<Answer>,
}

impl Coordinator {
    pub fn launch(
        policy: Policy,
        services: Arc<Services>,
        tracer: Option<StatementTracer>,
    ) -> CoordinatorHandle {
        let (alive, liveness) = watch::channel(());
        let coordinator = Self {
            registry: Registry::new(policy, Instant::now()),
            worker_pool: WorkerPool::new(Arc::clone(&services.sources)),
            tracer: Tracer::new(services.node, tracer),
            services,
            is_detecting: false,
            growing: Vec::new(),
            calls: FxHashMap::default(),
            alarm: None,
            drain_watchers: Vec::new(),
            _alive: alive,
        };
        CoordinatorHandle::new(coordinator.start(), liveness)
    }

    /// Every change to the registry goes through here.
    fn update(&mut self, context: &mut Context<Self>, change: impl FnOnce(&mut Self)) {
        self.registry.advance_to(Instant::now());
        change(self);
        while let Some(effect) = self.registry.next_effect() {
            self.carry_out(effect, context);
        }
        self.set_alarm(context);
        self.keep_detecting(context);
        self.keep_growing(context);
        if self.registry.is_empty() {
            self.drain_watchers.clear();
        }
    }

    fn carry_out(&mut self, effect: Effect, context: &mut Context<Self>) {
        match effect {
            Effect::Reply(call, reply) => self.answer(call, reply, context),
            Effect::Grant { queue, source } => {
                let worker = self
                    .worker_pool
                    .assign(queue, source, context.address().downgrade());
                self.tracer.granted(
                    queue,
                    worker,
                    self.services.sources.describe(source).replica_of.is_some(),
                );
            }
            Effect::Release { queue, source } => self.worker_pool.release(queue, source),
            Effect::Dispatch { queue, task } => self.dispatch(queue, task, context),
            Effect::Cancel { queue } => self.worker_pool.cancel(queue),
            Effect::Measure(measure) => self.record(measure),
            Effect::Event(event) => {
                let calls = &self.calls;
                self.tracer.record(event, |call| {
                    calls
                        .get(&call)
                        .map(|call| (call.scope, call.caller_span.as_ref()))
                });
            }
        }
    }

    fn answer(&mut self, id: CallId, reply: Result<Reply, Error>, context: &mut Context<Self>) {
        let Some(call) = self.calls.remove(&id) else {
            return;
        };
        self.tracer.answered(id, call.scope, reply.as_ref().err());
        let answer = match reply {
            Ok(Reply::Opened(opened)) => {
                let trace_id = self.tracer.trace_id(opened.scope);
                Answer::Opened(OpenScope::new(opened, trace_id, context.address()))
            }
            Ok(Reply::Ended(outcome)) => Answer::Ended(outcome),
            Ok(Reply::Done) => Answer::Done(call.results),
            Err(error) => Answer::Failed(error, call.results),
        };
        // A scope that nobody receives rolls back as it is dropped.
        let _ = call.answer.send(answer);
    }

    /// An alarm that is too early does no harm, so it moves only to become earlier.
    fn set_alarm(&mut self, context: &mut Context<Self>) {
        let Some(deadline) = self.registry.next_deadline() else {
            return;
        };
        if let Some((set_for, handle)) = self.alarm {
            if set_for <= deadline {
                return;
            }
            context.cancel_future(handle);
        }
        let delay = deadline.saturating_duration_since(Instant::now());
        let handle = context.run_later(delay, |actor, context| {
            actor.update(context, |actor| actor.alarm = None)
        });
        self.alarm = Some((deadline, handle));
    }

    fn submit(&mut self, submission: Submission) {
        let Submission {
            call,
            request,
            batch,
            caller_span,
            answer,
        } = submission;
        let scope = request.scope();
        self.calls.insert(
            call,
            PendingCall {
                scope,
                caller_span,
                batch,
                results: Results::default(),
                answer,
            },
        );
        self.registry.submit(call, request);
    }

    fn worker_stopped(&mut self, source: SourceId, worker: WorkerId) {
        self.services.metrics.of(source).worker_restarts.inc();
        if let Some((queue, loss)) = self.worker_pool.holder_of_stopped(worker) {
            tracing::warn!(
                parent: self.tracer.span(queue),
                transaction_id = self.services.node.transaction_id(queue),
                trace_id = self.tracer.trace_id(queue),
                "{worker} was lost: {}",
                loss.why
            );

            // With a doubt, its task is still to report, and may not be called a rollback.
            if loss.doubt.is_none() {
                self.registry.lose_worker(queue, faults::worker_lost(&loss));
            }
        }
    }
}

impl Actor for Coordinator {
    type Context = Context<Self>;
}

impl Handler<Command> for Coordinator {
    type Result = ();

    fn handle(&mut self, command: Command, context: &mut Context<Self>) {
        if matches!(command, Command::Stop) {
            return context.terminate();
        }
        self.update(context, |actor| match command {
            Command::Submit(submission) => actor.submit(*submission),
            Command::Abandon(call) => actor.registry.abandon(call),
            Command::WorkerStopped(source, worker) => actor.worker_stopped(source, worker),
            Command::Visit(visit) => visit(actor),
            Command::Stop => {}
        });
    }
}
