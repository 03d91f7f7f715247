//! The messages that the coordinator takes. `inspect` has the queries.

use std::{sync::Arc, time::Instant};

use actix::{ActorContext, Context, Handler, Message};
use opentelemetry::trace::SpanContext;
use tokio::sync::oneshot;
use txcoord_workers::{ConnectError, Delivery, Isolation, ResultSet, Statement, WorkerId};

use super::{Coordinator, OpenScope, deadlock_detector::Round, tasks::WorkDone};
use crate::model::{
    CallId, ClientId, Error, Outcome, Request, ScopeId, SessionId, SourceId, TaskFailure,
};

/// A request on a scope. The reply comes when the registry has one, which may be much later.
pub(super) struct Submit {
    pub call: CallId,
    pub request: Request,
    pub batch: Option<Batch>,
    pub caller_span: Option<SpanContext>,
    pub reply_to: ReplyTo,
}

pub(super) enum ReplyTo {
    Begin(oneshot::Sender<Result<OpenScope, Error>>),
    Work(oneshot::Sender<(Results, Option<Error>)>),
    End(oneshot::Sender<Result<Outcome, Error>>),
    /// The outcome, if the request has ended its scope.
    Client(oneshot::Sender<Result<Option<Outcome>, Error>>),
    Other(oneshot::Sender<Result<(), Error>>),
    Nobody,
}

/// Statements for one data source, which keep their turn until all have run.
pub struct Batch {
    pub source: SourceId,
    pub statements: Vec<Statement>,
    pub delivery: Delivery,
    pub undone_on_failure: bool,
    pub max_result_bytes: usize,
}

/// The results of a batch's statements, up to one that failed.
#[derive(Clone, Default)]
pub struct Results {
    pub sets: Vec<ResultSet>,
    /// For `Delivery::Batch`, which has one set for all: each statement's count.
    pub rows_affected: Vec<u64>,
    pub bytes: usize,
    /// The commit travelled with the batch, so the scope has ended, whatever the reply.
    pub has_ended_scope: bool,
}

/// A message that has no reply.
pub enum Notice {
    /// A request whose reply nobody waits for.
    Request(Box<Request>),
    /// The caller of this request has left.
    Abandon(CallId),
    /// Its caller wants it stopped, even if it is a commit.
    Cancel(CallId),
    ClientLeft(ClientId),
    RequestStarted(ScopeId),
    RequestEnded(ScopeId),
    HoldKeys(Vec<Arc<str>>),
    ReleaseKeys(Vec<Arc<str>>),
    EndSession(SessionId),
    /// The replica may be read until then.
    VouchForReplica(SourceId, Option<Instant>),
    SetDefaultIsolation(SourceId, Isolation),
    LimitPool(SourceId, usize),
    ExtendLease(Instant),
    /// For `Drain` and `AbortAll`, the sender is dropped once nothing is open.
    Drain(oneshot::Sender<()>),
    AbortAll(Error, oneshot::Sender<()>),
    Stop,
}

/// What the workers and the coordinator's background tasks report.
pub(super) enum Progress {
    TaskDone(ScopeId, Result<(), TaskFailure>),
    WorkDone(Box<WorkDone>),
    /// How a commit ended, with the results of any work that travelled with it.
    CommitDone(ScopeId, Option<(CallId, Results)>, Result<(), Error>),
    /// The task did not start, because the database refused its worker a connection.
    DatabaseFull(ScopeId, SourceId),
    /// The final answer to a commit that was in doubt.
    OutcomeLearned(ScopeId, Result<(), Error>),
    WorkerStopped(SourceId, WorkerId),
    ConnectionTried(SourceId, Result<(), ConnectError>),
    MayGrowAgain(SourceId),
    LockWaitsRead(Round),
}

impl Message for Submit {
    type Result = ();
}

impl Handler<Submit> for Coordinator {
    type Result = ();

    fn handle(&mut self, message: Submit, context: &mut Context<Self>) {
        self.update(context, |actor, _| actor.submit(message));
    }
}

impl Message for Notice {
    type Result = ();
}

impl Handler<Notice> for Coordinator {
    type Result = ();

    fn handle(&mut self, notice: Notice, context: &mut Context<Self>) {
        self.update(context, |actor, context| {
            let registry = &mut actor.registry;
            match notice {
                Notice::Request(request) => actor.submit(Submit::new(*request, ReplyTo::Nobody)),
                Notice::Abandon(call) => registry.abandon(call),
                Notice::Cancel(call) => registry.cancel(call),
                Notice::ClientLeft(client) => {
                    actor.worker_pool.forget_client(client);
                    registry.unpin(client);
                }
                Notice::RequestStarted(scope) => registry.track_request(scope, true),
                Notice::RequestEnded(scope) => registry.track_request(scope, false),
                Notice::HoldKeys(keys) => registry.hold_keys(&keys),
                Notice::ReleaseKeys(keys) => registry.release_keys(&keys),
                Notice::EndSession(session) => registry.end_session(session),
                Notice::VouchForReplica(replica, end) => registry.vouch_for_replica(replica, end),
                Notice::SetDefaultIsolation(source, level) => {
                    registry.set_default_isolation(source, level)
                }
                Notice::LimitPool(source, connections) => registry.limit_pool(source, connections),
                Notice::ExtendLease(end) => registry.extend_lease(end),
                Notice::Drain(watcher) => {
                    actor.drain_watchers.push(watcher);
                    registry.drain();
                }
                Notice::AbortAll(error, watcher) => {
                    actor.drain_watchers.push(watcher);
                    registry.abort_all(&error);
                }
                Notice::Stop => context.terminate(),
            }
        });
    }
}

impl Message for Progress {
    type Result = ();
}

impl Handler<Progress> for Coordinator {
    type Result = ();

    fn handle(&mut self, progress: Progress, context: &mut Context<Self>) {
        self.update(context, |actor, context| match progress {
            Progress::TaskDone(queue, result) => actor.finish(queue, result),
            Progress::WorkDone(done) => actor.finish_work(*done),
            Progress::CommitDone(queue, results, result) => {
                actor.finish_commit(queue, results, result)
            }
            Progress::DatabaseFull(queue, source) => actor.requeue(queue, source),
            Progress::OutcomeLearned(queue, result) => actor.learn_outcome(queue, result),
            Progress::WorkerStopped(source, worker) => actor.worker_stopped(source, worker),
            Progress::ConnectionTried(source, result) => actor.resize(source, result, context),
            Progress::MayGrowAgain(source) => actor.growing.retain(|other| *other != source),
            Progress::LockWaitsRead(round) => actor.break_deadlocks(round),
        });
    }
}
