//! The coordinator as the edge sees it: async calls that are safe to drop.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Instant,
};

use actix::{Addr, Message};
use futures_util::FutureExt;
use opentelemetry::trace::SpanContext;
use tokio::sync::{oneshot, watch};
use txcoord_proto::packed::ResultSet;
use txcoord_workers::{Delivery, Statement, WorkerId};

use super::{
    Coordinator,
    guards::{AbandonOnDrop, OpenScope, UnderWay},
};
use crate::model::{
    CallId, Cause, Definition, Ending, Error, Isolation, Outcome, Reason, Registry, Request,
    ScopeId, SessionId, SourceId,
};

pub(super) enum Command {
    Submit(Box<Submission>),
    Abandon(CallId),
    WorkerStopped(SourceId, WorkerId),
    /// Anything that is not a call on a scope.
    Visit(Box<dyn FnOnce(&mut Coordinator) + Send>),
    Stop,
}

impl Message for Command {
    type Result = ();
}

pub(super) struct Submission {
    pub call: CallId,
    pub request: Request,
    pub batch: Option<Batch>,
    pub caller_span: Option<SpanContext>,
    pub answer: oneshot::Sender<Answer>,
}

pub(super) enum Answer {
    Opened(OpenScope),
    Ended(Outcome),
    Done(Results),
    Failed(Error, Results),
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
}

#[derive(Clone)]
pub struct CoordinatorHandle {
    address: Addr<Coordinator>,
    liveness: watch::Receiver<()>,
}

impl CoordinatorHandle {
    pub(super) fn new(address: Addr<Coordinator>, liveness: watch::Receiver<()>) -> Self {
        Self { address, liveness }
    }

    pub fn begin(
        &self,
        parent: Option<ScopeId>,
        definition: Arc<Definition>,
        source: SourceId,
        session: Option<SessionId>,
        caller_span: Option<SpanContext>,
    ) -> impl Future<Output = Result<OpenScope, Error>> {
        let request = Request::Begin {
            parent,
            definition,
            source,
            session,
        };
        self.call(request, None, caller_span)
            .map(|answer| match answer {
                Answer::Opened(scope) => Ok(scope),
                other => Err(other.into_error()),
            })
    }

    pub fn work(
        &self,
        scope: ScopeId,
        batch: Batch,
        caller_span: Option<SpanContext>,
    ) -> impl Future<Output = (Results, Option<Error>)> {
        let streams = matches!(batch.delivery, Delivery::Stream(_));
        let request = Request::Work {
            scope,
            source: batch.source,
            streams,
        };
        self.call(request, Some(batch), caller_span)
            .map(|answer| match answer {
                Answer::Done(results) => (results, None),
                Answer::Failed(error, results) => (results, Some(error)),
                other => (Results::default(), Some(other.into_error())),
            })
    }

    pub fn end(
        &self,
        scope: ScopeId,
        how: Ending,
        caller_span: Option<SpanContext>,
    ) -> impl Future<Output = Result<Outcome, Error>> {
        self.call(Request::End { scope, how }, None, caller_span)
            .map(|answer| match answer {
                Answer::Ended(outcome) => Ok(outcome),
                other => Err(other.into_error()),
            })
    }

    /// For a request whose reply says only that it is done.
    pub fn ask(
        &self,
        request: Request,
        caller_span: Option<SpanContext>,
    ) -> impl Future<Output = Result<(), Error>> {
        self.call(request, None, caller_span)
            .map(|answer| match answer {
                Answer::Done(_) => Ok(()),
                other => Err(other.into_error()),
            })
    }

    /// Sends a request and waits for nothing.
    pub fn tell(&self, request: Request) {
        submit(&self.address, request, None, None);
    }

    pub async fn outcome_of(&self, transaction: ScopeId) -> Option<(Outcome, Option<Cause>)> {
        let outcome = move |actor: &mut Coordinator| {
            actor
                .registry
                .outcome_of(transaction)
                .map(|(outcome, cause)| (outcome, cause.cloned()))
        };
        self.visit(outcome).await.ok().flatten()
    }

    pub async fn has_open_attempt(&self, idempotency_key: String) -> Result<bool, Error> {
        self.visit(move |actor| actor.registry.has_open_attempt(&idempotency_key))
            .await
    }

    /// Until the result is dropped, the scope's commit and savepoints wait.
    pub fn track_request(&self, scope: ScopeId) -> UnderWay {
        UnderWay::new(self.address.clone(), scope)
    }

    pub fn vouch_for_replica(&self, replica: SourceId, until: Option<Instant>) {
        notify(&self.address, move |actor| {
            actor.registry.vouch_for_replica(replica, until)
        });
    }

    pub fn set_default_isolation(&self, source: SourceId, level: Isolation) {
        notify(&self.address, move |actor| {
            actor.registry.set_default_isolation(source, level)
        });
    }

    pub fn limit_pool(&self, source: SourceId, connections: usize) {
        notify(&self.address, move |actor| {
            actor.registry.limit_pool(source, connections)
        });
    }

    pub fn extend_lease(&self, end: Instant) {
        notify(&self.address, move |actor| actor.registry.extend_lease(end));
    }

    pub fn end_session(&self, session: SessionId) {
        notify(&self.address, move |actor| {
            actor.registry.end_session(session)
        });
    }

    /// Refuses root scopes from now on, and returns once nothing is open.
    pub async fn drain(&self) {
        self.until_empty(Registry::drain).await;
    }

    /// Rolls back everything, and returns when that is done.
    pub async fn abort_all(&self, error: Error) {
        self.until_empty(move |registry| registry.abort_all(&error))
            .await;
    }

    async fn until_empty(&self, change: impl FnOnce(&mut Registry) + Send + 'static) {
        let (watcher, emptied) = oneshot::channel();
        let _ = self
            .visit(|actor| {
                actor.drain_watchers.push(watcher);
                change(&mut actor.registry);
            })
            .await;
        let _ = emptied.await;
    }

    pub(super) async fn visit<T: Send + 'static>(
        &self,
        look: impl FnOnce(&mut Coordinator) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (answer, receiver) = oneshot::channel();
        notify(&self.address, |actor| _ = answer.send(look(actor)));
        receiver.await.map_err(|_| no_answer())
    }

    pub async fn stop(&self) {
        self.address.do_send(Command::Stop);
        self.stopped().await;
    }

    pub async fn stopped(&self) {
        let _ = self.liveness.clone().changed().await;
    }

    /// Sends at once, so that the future holds only the wait, and stays small.
    fn call(
        &self,
        request: Request,
        batch: Option<Batch>,
        caller_span: Option<SpanContext>,
    ) -> impl Future<Output = Answer> {
        let (call, receiver) = submit(&self.address, request, batch, caller_span);
        let guard = AbandonOnDrop {
            address: &self.address,
            call: Some(call),
        };
        receiver.map(|answer| {
            guard.disarm();
            answer.unwrap_or_else(|_| Answer::Failed(no_answer(), Results::default()))
        })
    }
}

pub(super) fn notify(
    address: &Addr<Coordinator>,
    change: impl FnOnce(&mut Coordinator) + Send + 'static,
) {
    address.do_send(Command::Visit(Box::new(change)));
}

pub(super) fn submit(
    address: &Addr<Coordinator>,
    request: Request,
    batch: Option<Batch>,
    caller_span: Option<SpanContext>,
) -> (CallId, oneshot::Receiver<Answer>) {
    static CALLS_ISSUED: AtomicU64 = AtomicU64::new(0);
    let call = CallId(CALLS_ISSUED.fetch_add(1, Ordering::Relaxed));
    let (answer, receiver) = oneshot::channel();
    address.do_send(Command::Submit(Box::new(Submission {
        call,
        request,
        batch,
        caller_span,
        answer,
    })));
    (call, receiver)
}

impl Answer {
    fn into_error(self) -> Error {
        match self {
            Self::Failed(error, _) => error,
            Self::Opened(_) | Self::Ended(_) | Self::Done(_) => no_answer(),
        }
    }
}

fn no_answer() -> Error {
    Error::new(
        Reason::OutcomeUnknown,
        "the server stopped before it could answer; ask GetOutcome",
    )
}
