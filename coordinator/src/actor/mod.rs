//! The coordinator actor: it owns the registry, and carries out the registry's effects.
//!
//! It never waits for a database. Each task runs by itself and reports back by a message, so a
//! blocked statement delays no other transaction.
//!
//! - `messages`: what it takes. `inspect`: its queries. `handle`: how other layers send them.
//! - `worker_pool`: which workers are idle, and which each work queue holds. `growth`: pools on a full database.
//! - `tasks`: the registry's tasks as worker jobs. `faults`: their failures as errors. `keys`: idempotency keys.
//! - `commit`, `two_phase`: commits on one source and on several. `deadlock_detector`: looking for deadlocks.
//! - `tracer`, `trace_hints`: the registry's events as spans. `measures`: as metrics and logs.

mod commit;
mod deadlock_detector;
mod faults;
mod growth;
mod handle;
pub mod inspect;
mod keys;
mod measures;
mod messages;
mod tasks;
mod trace_hints;
mod tracer;
mod two_phase;
mod worker_pool;

use std::{
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, Instant},
};

use actix::{Actor, Addr, AsyncContext, Context, SpawnHandle};
use futures_util::FutureExt;
use opentelemetry::trace::SpanContext;
use rustc_hash::FxHashMap;
use tokio::sync::{oneshot, watch};
use txcoord_workers::{StatementTracer, WorkerId};

pub use self::{
    handle::{CoordinatorHandle, DropNotice, OpenScope},
    messages::{Batch, Notice, Results},
};
use self::{
    messages::{Progress, ReplyTo, Submit},
    tracer::Tracer,
    worker_pool::WorkerPool,
};
use crate::{
    cluster::Cluster,
    durability::{ledger::Ledger, recovery::Recovery},
    model::{
        CallId, Cause, Effect, Ending, Error, NodeId, Opened, Policy, Reason, Registry, Reply,
        Request, ScopeId, SourceId,
    },
    observability::metrics::Metrics,
    sources::Sources,
};

/// What the actor's background tasks share with it.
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
    address: Arc<Addr<Self>>,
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
    /// Dropped with the actor, which ends its tasks and tells the server that it has died.
    alive: watch::Sender<()>,
}

struct PendingCall {
    scope: Option<ScopeId>,
    caller_span: Option<SpanContext>,
    batch: Option<Batch>,
    results: Results,
    reply_to: ReplyTo,
}

impl Coordinator {
    pub fn launch(
        policy: Policy,
        services: Arc<Services>,
        tracer: Option<StatementTracer>,
    ) -> CoordinatorHandle {
        let (alive, liveness) = watch::channel(());
        let context = Context::new();
        let address = Arc::new(context.address());
        let coordinator = Self {
            address: Arc::clone(&address),
            registry: Registry::new(policy, Instant::now()),
            worker_pool: WorkerPool::new(Arc::clone(&services.sources)),
            tracer: Tracer::new(services.node, tracer),
            services,
            is_detecting: false,
            growing: Vec::new(),
            calls: FxHashMap::default(),
            alarm: None,
            drain_watchers: Vec::new(),
            alive,
        };
        context.run(coordinator);
        CoordinatorHandle { address, liveness }
    }

    /// Every change to the registry goes through here.
    fn update(
        &mut self,
        context: &mut Context<Self>,
        change: impl FnOnce(&mut Self, &mut Context<Self>),
    ) {
        self.registry.advance_to(Instant::now());
        change(self, context);
        while let Some(effect) = self.registry.next_effect() {
            self.carry_out(effect);
        }
        self.set_alarm(context);
        self.keep_detecting(context);
        self.keep_growing();
        if self.registry.is_empty() {
            self.drain_watchers.clear();
        }
    }

    /// Runs `task` beside the actor, since actix polls all of an actor's own futures at each wake.
    fn spawn(&self, task: impl Future<Output = Progress> + 'static) {
        let (address, mut liveness) = (Arc::clone(&self.address), self.alive.subscribe());
        actix::spawn(async move {
            tokio::select! {
                biased;
                _ = liveness.changed() => {}
                ended = AssertUnwindSafe(task).catch_unwind() => match ended {
                    Ok(progress) => address.do_send(progress),
                    // After a panic its transaction would hang. Recovery settles it after a restart.
                    Err(_) => address.do_send(Notice::Stop),
                }
            }
        });
    }

    fn carry_out(&mut self, effect: Effect) {
        match effect {
            Effect::Reply(call, reply) => self.answer(call, reply),
            Effect::Grant {
                queue,
                source,
                client,
            } => {
                let may_grow_to = self.registry.pool_limit(source);
                let worker =
                    (self.worker_pool).assign(queue, source, client, may_grow_to, &self.address);
                let is_replica = self.services.sources.describe(source).replica_of.is_some();
                self.tracer.granted(queue, worker, is_replica);
            }
            Effect::Release {
                queue,
                source,
                pinned_to,
            } => self.worker_pool.release(queue, source, pinned_to),
            Effect::Dispatch { queue, task } => self.dispatch(queue, task),
            Effect::Cancel { queue } => self.worker_pool.cancel(queue),
            Effect::Measure(measure) => self.record(measure),
            Effect::Event(event) => {
                self.tracer.record(event, |call| {
                    let call = self.calls.get(&call)?;
                    Some((call.scope, call.caller_span.as_ref()))
                });
            }
        }
    }

    fn answer(&mut self, id: CallId, reply: Result<Reply, Error>) {
        let Some(call) = self.calls.remove(&id) else {
            return;
        };
        self.tracer.answered(id, call.scope, reply.as_ref().err());
        match call.reply_to {
            // A scope that nobody receives rolls back as it is dropped.
            ReplyTo::Begin(sender) => {
                _ = sender.send(reply.and_then(|reply| match reply {
                    Reply::Opened(opened) => Ok(self.guarded(opened)),
                    other => Err(unfitting(&other)),
                }))
            }
            ReplyTo::End(sender) => {
                _ = sender.send(reply.and_then(|reply| match reply {
                    Reply::Ended(outcome) => Ok(outcome),
                    other => Err(unfitting(&other)),
                }))
            }
            ReplyTo::Work(sender) => _ = sender.send((call.results, reply.err())),
            ReplyTo::Client(sender) => {
                _ = sender.send(reply.map(|reply| match reply {
                    Reply::Ended(outcome) => Some(outcome),
                    _ => None,
                }))
            }
            ReplyTo::Other(sender) => _ = sender.send(reply.map(drop)),
            ReplyTo::Nobody => {}
        }
    }

    fn guarded(&self, opened: Opened) -> OpenScope {
        let rollback = Request::End {
            scope: opened.scope,
            how: Ending::Rollback(Cause::new("its caller hung up or its deadline passed")),
        };
        OpenScope {
            trace_id: self.tracer.trace_id(opened.scope),
            guard: DropNotice::new(&self.address, Notice::Request(Box::new(rollback))),
            opened,
        }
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
            actor.update(context, |actor, _| actor.alarm = None)
        });
        self.alarm = Some((deadline, handle));
    }

    fn submit(&mut self, message: Submit) {
        let pending = PendingCall {
            scope: message.request.scope(),
            caller_span: message.caller_span,
            batch: message.batch,
            results: Results::default(),
            reply_to: message.reply_to,
        };
        self.calls.insert(message.call, pending);
        self.registry.submit(message.call, message.request);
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

            // A commit in doubt may have succeeded, so its own task reports the outcome.
            if loss.doubt.is_none() {
                self.registry.lose_worker(queue, faults::worker_lost(&loss));
            }
        }
    }
}

impl Actor for Coordinator {
    type Context = Context<Self>;
}

fn unfitting(reply: &Reply) -> Error {
    let message = format!("txcoord has a bug: {reply:?} does not answer this request");
    tracing::error!("{message}");
    Error::new(Reason::OutcomeUnknown, message)
}
