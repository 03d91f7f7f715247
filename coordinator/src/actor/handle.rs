//! The coordinator as the layers above see it: async calls that are safe to drop.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use actix::Addr;
use futures_util::FutureExt;
use opentelemetry::trace::SpanContext;
use tokio::sync::{oneshot, watch};
use txcoord_workers::relay::Client;

use super::{
    Batch, Coordinator, Notice, Results,
    inspect::{Ask, Query},
    messages::{ReplyTo, Submit},
};
use crate::model::{
    CallId, Definition, Ending, Error, Opened, Outcome, Reason, Request, ScopeId, SessionId,
    SourceId, WorkMode,
};

#[derive(Clone)]
pub struct CoordinatorHandle {
    pub(super) address: Arc<Addr<Coordinator>>,
    pub(super) liveness: watch::Receiver<()>,
}

/// Sends its notice when dropped, unless it is disarmed.
pub struct DropNotice {
    address: Arc<Addr<Coordinator>>,
    notice: Option<Notice>,
}

/// A scope that rolls back when dropped, until its guard is disarmed.
pub struct OpenScope {
    pub opened: Opened,
    pub trace_id: String,
    pub guard: DropNotice,
}

impl CoordinatorHandle {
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
        self.call(request, None, caller_span, ReplyTo::Begin)
            .map(Result::flatten)
    }

    pub fn work(
        &self,
        scope: ScopeId,
        batch: Batch,
        mode: WorkMode,
        caller_span: Option<SpanContext>,
    ) -> impl Future<Output = (Results, Option<Error>)> + use<> {
        let source = batch.source;
        let request = Request::Work {
            scope,
            source,
            mode,
        };
        self.call(request, Some(batch), caller_span, ReplyTo::Work)
            .map(|reply| reply.unwrap_or_else(|error| (Results::default(), Some(error))))
    }

    pub fn end(
        &self,
        scope: ScopeId,
        how: Ending,
        caller_span: Option<SpanContext>,
    ) -> impl Future<Output = Result<Outcome, Error>> {
        self.call(Request::End { scope, how }, None, caller_span, ReplyTo::End)
            .map(Result::flatten)
    }

    /// For a request whose reply says only that it is done.
    pub fn request(
        &self,
        request: Request,
        caller_span: Option<SpanContext>,
    ) -> impl Future<Output = Result<(), Error>> {
        self.call(request, None, caller_span, ReplyTo::Other)
            .map(Result::flatten)
    }

    /// For a client of the PostgreSQL port, which can cancel a request and still wants its reply.
    pub async fn cancellable(
        &self,
        request: Request,
        batch: Option<Batch>,
        caller_span: Option<SpanContext>,
        client: &Client,
    ) -> Result<Option<Outcome>, Error> {
        let (sender, mut reply) = oneshot::channel();
        let message = Submit {
            batch,
            caller_span,
            ..Submit::new(request, ReplyTo::Client(sender))
        };
        let mut guard = self.tell_on_drop(Notice::Cancel(message.call));
        self.address.do_send(message);
        let reply = tokio::select! {
            biased;
            reply = &mut reply => {
                guard.disarm();
                reply
            }
            () = client.cancelled() => {
                drop(guard);
                reply.await
            }
        };
        reply.map_err(|_| stopped())?
    }

    pub async fn ask<Q: Query>(&self, query: Q) -> Result<Q::Reply, Error> {
        let (sender, reply) = oneshot::channel();
        self.address.do_send(Ask(query, sender));
        reply.await.map_err(|_| stopped())
    }

    pub fn tell(&self, notice: Notice) {
        self.address.do_send(notice);
    }

    fn tell_on_drop(&self, notice: Notice) -> DropNotice {
        DropNotice::new(&self.address, notice)
    }

    /// Until the result is dropped, the scope's commit and savepoints wait.
    pub fn track_request(&self, scope: ScopeId) -> DropNotice {
        self.tell(Notice::RequestStarted(scope));
        self.tell_on_drop(Notice::RequestEnded(scope))
    }

    /// Until the result is dropped, these idempotency keys count as open.
    pub fn hold_keys(&self, keys: Vec<Arc<str>>) -> DropNotice {
        self.tell(Notice::HoldKeys(keys.clone()));
        self.tell_on_drop(Notice::ReleaseKeys(keys))
    }

    /// Refuses root scopes from now on, and returns once nothing is open.
    pub async fn drain(&self) {
        let (watcher, emptied) = oneshot::channel();
        self.tell(Notice::Drain(watcher));
        let _ = emptied.await;
    }

    /// Rolls back everything, and returns when that is done.
    pub async fn abort_all(&self, error: Error) {
        let (watcher, emptied) = oneshot::channel();
        self.tell(Notice::AbortAll(error, watcher));
        let _ = emptied.await;
    }

    pub async fn stop(&self) {
        self.tell(Notice::Stop);
        self.stopped().await;
    }

    pub async fn stopped(&self) {
        let _ = self.liveness.clone().changed().await;
    }

    /// For background work, which would otherwise warn of a database that stops after the server.
    pub fn spawn_until_stopped(&self, work: impl Future<Output = ()> + 'static) {
        let coordinator = self.clone();
        actix::spawn(async move {
            tokio::select! {
                () = work => {}
                () = coordinator.stopped() => {}
            }
        });
    }

    /// Sends at once, so that the future holds only the wait, and stays small.
    fn call<T>(
        &self,
        request: Request,
        batch: Option<Batch>,
        caller_span: Option<SpanContext>,
        reply_to: fn(oneshot::Sender<T>) -> ReplyTo,
    ) -> impl Future<Output = Result<T, Error>> + use<T> {
        let (sender, reply) = oneshot::channel();
        let message = Submit {
            batch,
            caller_span,
            ..Submit::new(request, reply_to(sender))
        };
        let mut guard = self.tell_on_drop(match message.request {
            // Its statements may wait for a lock, and hold others, long after their caller has gone.
            Request::Work { mode, .. } if mode.commits => Notice::Cancel(message.call),
            _ => Notice::Abandon(message.call),
        });
        self.address.do_send(message);
        reply.map(move |reply| {
            guard.disarm();
            reply.map_err(|_| stopped())
        })
    }
}

impl Submit {
    pub fn new(request: Request, reply_to: ReplyTo) -> Self {
        static CALLS_ISSUED: AtomicU64 = AtomicU64::new(0);
        Self {
            call: CallId(CALLS_ISSUED.fetch_add(1, Ordering::Relaxed)),
            request,
            batch: None,
            caller_span: None,
            reply_to,
        }
    }
}

impl DropNotice {
    pub(super) fn new(address: &Arc<Addr<Coordinator>>, notice: Notice) -> Self {
        Self {
            address: Arc::clone(address),
            notice: Some(notice),
        }
    }

    pub fn disarm(&mut self) {
        self.notice = None;
    }
}

impl Drop for DropNotice {
    fn drop(&mut self) {
        if let Some(notice) = self.notice.take() {
            self.address.do_send(notice);
        }
    }
}

fn stopped() -> Error {
    let message = "the server stopped before it could answer; ask GetOutcome";
    Error::new(Reason::OutcomeUnknown, message)
}
