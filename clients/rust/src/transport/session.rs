//! One connection and its `Session` stream, shared by any number of scopes.

use std::{
    pin::Pin,
    sync::{Arc, Mutex, OnceLock},
    task::{Context, Poll, ready},
};

use rustc_hash::FxHashMap;
use tokio::sync::{mpsc, oneshot};
use tonic::Streaming;
use txcoord_proto::v1 as pb;
pub(crate) use txcoord_proto::v1::{
    session_request::Operation, session_response::Result as Answer,
};

use super::{link::Link, roster::Roster};
use crate::{
    error::{Error, Result},
    lock::lock,
};

/// The server runs at most 1,000 operations on a stream, and would refuse even the commits that
/// the others wait for. So further root scopes go to a new stream well before that.
const MAX_USERS: usize = 800;

/// Closes when the last scope and call let go of it.
pub(crate) struct Session {
    state: Mutex<State>,
    pub(super) link: OnceLock<Link>,
    pub roster: Arc<Roster>,
}

struct State {
    /// Once the stream has ended, why.
    requests: Result<mpsc::UnboundedSender<pb::SessionRequest>, pb::Error>,
    last_id: u64,
    waiting: FxHashMap<u64, oneshot::Sender<Answer>>,
}

impl Session {
    pub(super) fn new(requests: mpsc::UnboundedSender<pb::SessionRequest>) -> Self {
        Self {
            state: Mutex::new(State {
                requests: Ok(requests),
                last_id: 0,
                waiting: FxHashMap::default(),
            }),
            link: OnceLock::new(),
            roster: Arc::default(),
        }
    }

    pub fn takes_new_roots(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) < MAX_USERS && lock(&self.state).requests.is_ok()
    }

    /// Sends before it returns, so operations start in the order of these calls.
    pub fn call(self: &Arc<Self>, operation: Operation, traceparent: String) -> Call {
        // A Begin is left to finish and then undone, so that its parent always sees a rollback.
        let cancel_on_drop = !matches!(operation, Operation::Begin(_) | Operation::Rollback(_));
        let (sender, answer) = oneshot::channel();
        let mut state = lock(&self.state);
        let id = state.send(None, operation, traceparent);
        if let Some(id) = id {
            state.waiting.insert(id, sender);
        }
        Call {
            session: Arc::clone(self),
            id,
            answer,
            cancel_on_drop,
        }
    }

    /// Uses an RPC of its own, so that a slow reader holds up nobody else.
    pub async fn query(
        &self,
        request: pb::QueryRequest,
        traceparent: String,
    ) -> Result<Streaming<pb::QueryResponse>> {
        let is_open = lock(&self.state).requests.is_ok();
        match self.link.get() {
            Some(link) if is_open => link.query(request, traceparent).await,
            _ => Err(self.why_closed()),
        }
    }

    pub(super) fn deliver(&self, response: pb::SessionResponse) {
        let waiter = lock(&self.state).waiting.remove(&response.id);
        // An answer of a kind newer than this crate fits no request, and is reported as such.
        let answer = response
            .result
            .unwrap_or(Answer::Query(pb::QueryResponse::default()));
        if let Some(waiter) = waiter
            && let Err(unwanted) = waiter.send(answer)
        {
            self.discard(unwanted);
        }
    }

    /// Rolls back a scope that was opened for a caller who has gone.
    fn discard(&self, answer: Answer) {
        if let Answer::Begin(pb::BeginResponse { scope: Some(scope) })
        | Answer::Execute(pb::ExecuteResponse {
            scope: Some(scope), ..
        }) = answer
        {
            let rollback = Operation::Rollback(pb::RollbackRequest {
                handle: scope.handle,
                reason: "its future was dropped as it began".into(),
            });
            lock(&self.state).send(None, rollback, String::new());
        }
    }

    pub(super) fn close(&self, why: pb::Error) {
        let mut state = lock(&self.state);
        state.requests = Err(why);
        state.waiting.clear();
    }

    fn why_closed(&self) -> Error {
        let why = lock(&self.state).requests.as_ref().err().cloned();
        why.map_or_else(|| Error::link_broke("it is closing"), Error::from_wire)
    }
}

impl State {
    /// Gives the operation's id, unless the stream has ended.
    fn send(&mut self, id: Option<u64>, operation: Operation, traceparent: String) -> Option<u64> {
        self.last_id += 1;
        let id = id.unwrap_or(self.last_id);
        // If the queue is gone, `close` is about to fail this call with all the others.
        let _ = self.requests.as_ref().ok()?.send(pb::SessionRequest {
            id,
            traceparent,
            operation: Some(operation),
        });
        Some(id)
    }
}

/// An operation's answer. Dropping it hangs up on the operation.
pub(crate) struct Call {
    session: Arc<Session>,
    /// `None` if it was never sent, or is over.
    id: Option<u64>,
    answer: oneshot::Receiver<Answer>,
    cancel_on_drop: bool,
}

impl Future for Call {
    type Output = Result<Answer>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let answer = ready!(Pin::new(&mut self.answer).poll(context));
        let was_sent = self.id.take().is_some() && self.session.link.get().is_some();
        Poll::Ready(match answer {
            Ok(Answer::Error(error)) => Err(Error::from_wire(error)),
            Ok(answer) => Ok(answer),
            Err(_) if was_sent => Err(self.session.why_closed().unanswered()),
            Err(_) => Err(self.session.why_closed()),
        })
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let Some(id) = self.id else { return };
        self.answer.close();
        if let Ok(answer) = self.answer.try_recv() {
            self.session.discard(answer);
        } else if self.cancel_on_drop {
            let cancel = Operation::Cancel(pb::Cancel {});
            lock(&self.session.state).send(Some(id), cancel, String::new());
        }
    }
}
