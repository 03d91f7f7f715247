//! Session: the same operations on one stream, whose end rolls back the scopes that it opened.

use std::{
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_util::{
    FutureExt, StreamExt,
    future::{AbortHandle, Abortable, BoxFuture},
    stream::{self, BoxStream, FuturesUnordered},
};
use prost::Message;
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;
use tonic::{Status, Streaming};
use txcoord_proto::packed::{
    Encoded, SessionRequest, SessionResponse, session_request::Operation,
    session_response::Result as Answer,
};

use super::{
    Call, decode,
    forward::{Destination, Relay},
    headers::parse_traceparent,
    outbox::{Outbox, Responses},
    rpc,
};
use crate::{
    frontend::budget::Reservation,
    model::{Error, NodeId, Reason},
    service::limits,
};

pub(super) struct Session {
    /// `None` once the caller has sent its last.
    requests: Option<Streaming<Encoded>>,
    outbox: Outbox,
    answers: FuturesUnordered<Abortable<NextAnswer>>,
    running: FxHashMap<u64, (AbortHandle, Option<Reservation>)>,
    relays: FxHashMap<NodeId, Relay>,
    call: Call,
}

/// What is decoded of a request that has too many elements.
#[derive(Message)]
struct RequestId {
    #[prost(uint64, tag = "1")]
    id: u64,
}

/// An operation's answers. Nearly all have just one, which is cheaper as a future.
enum Answers {
    One(BoxFuture<'static, Result<Answer, Error>>),
    Many(BoxStream<'static, Result<Answer, Error>>),
}

/// Waits for the next answer of an operation, and gives back what remains of it.
struct NextAnswer {
    id: u64,
    /// Ready once the caller has taken the operation's previous answer, so that it sets the pace.
    previous_taken: Option<oneshot::Receiver<()>>,
    answers: Option<Answers>,
}

impl Future for NextAnswer {
    type Output = (u64, Option<Result<Answer, Error>>, Option<Answers>);

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        if let Some(taken) = &mut self.previous_taken {
            let _ = ready!(taken.poll_unpin(context));
            self.previous_taken = None;
        }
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
    pub fn open(mut call: Call, requests: Streaming<Encoded>) -> Result<Responses, Error> {
        // Another node may open one for a Session that is older than the token's removal.
        if !call.is_forwarded {
            call.caller.principal.check_not_revoked()?;
        }
        let permit = call.grpc.session_permit()?;
        call.caller.session = Some(call.caller.service.open_session());
        let max_message_bytes = call.grpc.service.max_message_bytes;
        Ok(Outbox::spawn(max_message_bytes, permit, |outbox| {
            let session = Self {
                requests: Some(requests),
                outbox,
                answers: FuturesUnordered::new(),
                running: FxHashMap::default(),
                relays: FxHashMap::default(),
                call,
            };
            session.serve()
        }))
    }

    async fn serve(mut self) {
        if let Err(status) = poll_fn(|context| self.poll_serve(context)).await {
            self.outbox.end(status);
        }
    }

    /// Ready when the session is over.
    fn poll_serve(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Status>> {
        loop {
            let answered = self.poll_answers(context)?;
            let Some(requests) = &mut self.requests else {
                return answered.map(Ok);
            };
            ready!(self.outbox.poll_room(context));
            match ready!(requests.poll_next_unpin(context)) {
                Some(request) => self.receive(request?)?,
                None => self.requests = None,
            }
        }
    }

    /// An error ends the session.
    fn receive(&mut self, encoded: Encoded) -> Result<(), Error> {
        let bytes = encoded.0.len();
        let (id, request) = match decode::count_elements("SessionRequest", &encoded) {
            Ok(()) => {
                let request: SessionRequest = decode::parse(&encoded)?;
                (request.id, Ok(request))
            }
            Err(refusal) => (decode::parse::<RequestId>(&encoded)?.id, Err(refusal)),
        };
        drop(encoded);
        let is_cancel = request
            .as_ref()
            .is_ok_and(|request| matches!(request.operation, Some(Operation::Cancel(_))));
        // An answer under that id would be taken for the running operation's.
        if self.running.contains_key(&id) && !is_cancel {
            let problem = format!("operation {id} is still running");
            return Err(Error::invalid("id", problem));
        }
        match request.and_then(|request| self.start(request, bytes)) {
            Ok(()) => Ok(()),
            Err(error) => self.outbox.push(respond(id, Err(error)), None),
        }
    }

    /// An error is the operation's answer.
    fn start(&mut self, request: SessionRequest, bytes: usize) -> Result<(), Error> {
        let (id, traceparent) = (request.id, request.traceparent);
        let operation = match request.operation {
            Some(Operation::Cancel(_)) => return self.cancel(id),
            Some(operation) => operation,
            None => return Err(Error::invalid("operation", "it is missing")),
        };
        limits::SESSION_OPERATIONS.check(self.running.len() + 1)?;
        let mut reservation = self.call.grpc.budget.reserve(bytes)?;
        let principal = &mut self.call.caller.principal;
        self.call.grpc.callers.refresh(principal);
        principal.check_transacts()?;
        let mut call = self.call.clone();
        if !traceparent.is_empty() {
            call.caller.span = parse_traceparent(&traceparent, None);
        }

        let answers = match call.destination_of(&operation) {
            Destination::Owner(stake) => {
                self.relays.retain(|_, relay| !relay.is_broken());
                let relay = self
                    .relays
                    .entry(stake.node)
                    .or_insert_with(|| Relay::open(self.call.clone(), stake.node));
                Answers::Many(relay.perform(&call, stake, operation, reservation.take())?)
            }
            // A Session cannot outlive its node, so its caller is told to go elsewhere.
            Destination::Anywhere => return Err(call.grpc.counted(Error::shutting_down())),
            Destination::Here => perform(call, operation),
        };
        self.await_answer(id, answers, None, reservation);
        Ok(())
    }

    fn await_answer(
        &mut self,
        id: u64,
        answers: Answers,
        previous_taken: Option<oneshot::Receiver<()>>,
        reservation: Option<Reservation>,
    ) {
        let (abort, registration) = AbortHandle::new_pair();
        let next = NextAnswer {
            id,
            previous_taken,
            answers: Some(answers),
        };
        self.answers.push(Abortable::new(next, registration));
        self.running.insert(id, (abort, reservation));
    }

    /// Queues the answers that have come. Ready whenever no operation is running.
    fn poll_answers(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Error>> {
        while let Some(next) = ready!(self.answers.poll_next_unpin(context)) {
            // One that was cancelled has had its answer.
            let Ok((id, answer, rest)) = next else {
                continue;
            };
            let reservation = self.running.remove(&id).and_then(|(_, held)| held);
            let taken = rest.map(|rest| {
                let (taken, previous_taken) = oneshot::channel();
                self.await_answer(id, rest, Some(previous_taken), reservation);
                taken
            });
            if let Some(answer) = answer {
                let answer = answer.map_err(|error| self.call.grpc.counted(error));
                self.outbox.push(respond(id, answer), taken)?;
            }
        }
        Poll::Ready(Ok(()))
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
}

impl Drop for Session {
    fn drop(&mut self) {
        // First, so that no waiting Commit goes ahead as the scopes under it end.
        self.answers.clear();
        if let Some(session) = self.call.caller.session {
            self.call.caller.service.end_session(session);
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
                $(Operation::$variant(request) => Answers::One(Box::pin(async move { rpc::$method(&call, request).await.map(Answer::$variant) })),)*
                Operation::Query(request) => Answers::Many(match rpc::query(&call, request) {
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
