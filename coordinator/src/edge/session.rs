//! Session: the same operations on one stream, whose end rolls back the scopes that it opened.

use std::{
    pin::Pin,
    sync::atomic::{AtomicU64, Ordering},
    task::{Context, Poll, ready},
};

use futures_util::{
    FutureExt, Stream, StreamExt,
    future::{AbortHandle, Abortable, BoxFuture},
    stream::{self, BoxStream, FuturesUnordered},
};
use prost::Message;
use rustc_hash::FxHashMap;
use tonic::{Status, Streaming};
use txcoord_proto::v1::{
    SessionRequest, SessionResponse, session_request::Operation, session_response::Result as Answer,
};

use super::{
    Call,
    budget::Reservation,
    forward::{Destination, Relay},
    gate::undecodable,
    headers::parse_traceparent,
    limits,
};
use crate::{
    model::{Error, Reason, SessionId},
    node::NodeId,
};

pub struct Session {
    /// `None` once the caller has sent its last.
    requests: Option<Streaming<SessionRequest>>,
    answers: FuturesUnordered<Abortable<NextAnswer>>,
    running: FxHashMap<u64, (AbortHandle, Option<Reservation>)>,
    relays: FxHashMap<NodeId, Relay>,
    call: Call,
}

/// An operation's answers. Nearly all have just one, which is cheaper as a future.
enum Answers {
    One(BoxFuture<'static, Result<Answer, Error>>),
    Many(BoxStream<'static, Result<Answer, Error>>),
}

/// Waits for the next answer of an operation, and gives back what remains of it.
struct NextAnswer {
    id: u64,
    answers: Option<Answers>,
}

impl Future for NextAnswer {
    type Output = (u64, Option<Result<Answer, Error>>, Option<Answers>);

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let answer = match &mut self.answers {
            Some(Answers::One(only)) => Some(ready!(only.poll_unpin(context))),
            Some(Answers::Many(stream)) => ready!(stream.poll_next_unpin(context)),
            None => None,
        };
        let has_more = matches!(&answer, Some(Ok(answer)) if !is_last(answer));
        Poll::Ready((self.id, answer, self.answers.take().filter(|_| has_more)))
    }
}

impl Session {
    pub(super) fn new(mut call: Call, requests: Streaming<SessionRequest>) -> Self {
        static SESSIONS_OPENED: AtomicU64 = AtomicU64::new(0);
        call.session = Some(SessionId(SESSIONS_OPENED.fetch_add(1, Ordering::Relaxed)));
        Self {
            requests: Some(requests),
            answers: FuturesUnordered::new(),
            running: FxHashMap::default(),
            relays: FxHashMap::default(),
            call,
        }
    }

    /// An error is the operation's answer.
    fn start(&mut self, request: SessionRequest) -> Result<(), Error> {
        let bytes = request.encoded_len();
        let SessionRequest {
            id,
            traceparent,
            operation,
        } = request;
        let operation = match operation {
            Some(Operation::Cancel(_)) => return self.cancel(id),
            Some(operation) => operation,
            None => return Err(Error::invalid("operation", "it is missing")),
        };
        limits::SESSION_OPERATIONS.check(self.running.len() + 1)?;
        let reservation = self.call.edge.budget.reserve(bytes)?;
        let mut call = self.call.clone();
        if !traceparent.is_empty() {
            call.span = parse_traceparent(&traceparent, None);
        }

        let answers = match call.destination_of(&operation) {
            Destination::Owner(stake) => {
                self.relays.retain(|_, relay| !relay.is_broken());
                let relay = self
                    .relays
                    .entry(stake.node)
                    .or_insert_with(|| Relay::open(self.call.clone(), stake.node));
                Answers::Many(relay.perform(&call, stake, operation))
            }
            // A Session cannot outlive its node, so its caller is told to go elsewhere.
            Destination::Anywhere => return Err(call.edge.counted(Error::shutting_down())),
            Destination::Here => perform(call, operation),
        };
        self.await_answer(id, answers, reservation);
        Ok(())
    }

    fn await_answer(&mut self, id: u64, answers: Answers, reservation: Option<Reservation>) {
        let (abort, registration) = AbortHandle::new_pair();
        let answers = Some(answers);
        self.answers
            .push(Abortable::new(NextAnswer { id, answers }, registration));
        self.running.insert(id, (abort, reservation));
    }

    /// Ends with `None` whenever no operation is running.
    fn poll_answer(&mut self, context: &mut Context<'_>) -> Poll<Option<SessionResponse>> {
        while let Some(next) = ready!(self.answers.poll_next_unpin(context)) {
            // One that was cancelled has had its answer.
            let Ok((id, answer, rest)) = next else {
                continue;
            };
            let reservation = self.running.remove(&id).and_then(|(_, held)| held);
            if let Some(rest) = rest {
                self.await_answer(id, rest, reservation);
            }
            if let Some(answer) = answer {
                let answer = answer.map_err(|error| self.call.edge.counted(error));
                return Poll::Ready(Some(respond(id, answer)));
            }
        }
        Poll::Ready(None)
    }

    fn cancel(&mut self, id: u64) -> Result<(), Error> {
        let Some((abort, _)) = self.running.remove(&id) else {
            return Ok(());
        };
        abort.abort();
        Err(Error::new(
            Reason::Cancelled,
            "the operation was cancelled; a commit that was already sent may still succeed, so ask GetOutcome",
        ))
    }

    /// Ends the session at once.
    fn fail(&mut self, status: Status) -> Poll<Option<Result<SessionResponse, Status>>> {
        self.requests = None;
        self.answers.clear();
        Poll::Ready(Some(Err(status)))
    }
}

impl Stream for Session {
    type Item = Result<SessionResponse, Status>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            let answer = self.poll_answer(context);
            if let Poll::Ready(Some(response)) = answer {
                return Poll::Ready(Some(Ok(response)));
            }
            let Some(requests) = &mut self.requests else {
                return answer.map(|_| None);
            };
            let request = match ready!(requests.poll_next_unpin(context)) {
                Some(Ok(request)) => request,
                Some(Err(status)) => {
                    return self.fail(undecodable(&status).map_or(status, Status::from));
                }
                None => {
                    self.requests = None;
                    continue;
                }
            };
            let id = request.id;
            // An answer under that id would be taken for the running operation's.
            if self.running.contains_key(&id)
                && !matches!(request.operation, Some(Operation::Cancel(_)))
            {
                return self.fail(
                    Error::invalid("id", format_args!("operation {id} is still running")).into(),
                );
            }
            if let Err(error) = self.start(request) {
                return Poll::Ready(Some(Ok(respond(id, Err(error)))));
            }
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // First, so that no waiting Commit goes ahead as the scopes under it end.
        self.answers.clear();
        if let Some(session) = self.call.session {
            self.call.edge.coordinator.end_session(session);
        }
    }
}

pub(super) fn is_last(answer: &Answer) -> bool {
    !matches!(answer, Answer::Query(chunk) if chunk.rows_affected.is_none())
}

fn respond(id: u64, answer: Result<Answer, Error>) -> SessionResponse {
    SessionResponse {
        id,
        result: Some(answer.unwrap_or_else(|error| Answer::Error(error.into()))),
    }
}

fn perform(call: Call, operation: Operation) -> Answers {
    macro_rules! dispatch {
        ($($variant:ident => $method:ident,)*) => {
            match operation {
                $(Operation::$variant(request) => Answers::One(Box::pin(async move { call.$method(request).await.map(Answer::$variant) })),)*
                Operation::Query(request) => Answers::Many(match call.query(request) {
                    Ok(chunks) => chunks.map(|chunk| chunk.map(Answer::Query)).boxed(),
                    Err(error) => stream::iter([Err(error)]).boxed(),
                }),
                Operation::Cancel(_) => Answers::Many(stream::empty().boxed()),
            }
        };
    }
    dispatch! {
        Begin => begin,
        Execute => execute,
        ExecuteBatch => execute_batch,
        Commit => commit,
        Rollback => rollback,
        Fail => fail,
        SetRollbackOnly => set_rollback_only,
        CreateSavepoint => create_savepoint,
        RollbackToSavepoint => rollback_to_savepoint,
        ReleaseSavepoint => release_savepoint,
        KeepAlive => keep_alive,
        Run => run,
        GetOutcome => get_outcome,
    }
}
