//! Carries a Session's operations to one other node, on a Session of its own. So the scopes that
//! they open there roll back when the caller's stream ends, or when this node dies.

use std::sync::{Arc, Mutex};

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use rustc_hash::FxHashMap;
use tokio::sync::mpsc::{self, OwnedPermit, error::TrySendError};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::task::{AbortOnDropHandle, task_tracker::TaskTrackerToken};
use txcoord_proto::packed::{
    self, Encoded, SessionRequest, execute_request::Target, session_request::Operation,
    session_response::Result as Answer,
};

use super::{ForwardError, Silence, Stake, forwarder, while_live};
use crate::{
    frontend::{
        budget::Reservation,
        grpc::{Call, headers, session::is_last},
    },
    lock,
    model::{Error, NodeId, Retry},
};

/// Bounds `Shared::opened`, which keeps any scope that ends without a request through this relay.
const MAX_TRACKED_SCOPES: usize = 10_000;

/// Room for a Session's running operations and their cancels, twice over. It fills only while the
/// other node reads nothing, and the caller goes on starting and cancelling operations.
const MAX_UNSENT: usize = 4_096;

/// A large request keeps its share of the budget until it is sent, even if it is cancelled.
type Unsent = (Encoded, Option<Reservation>);

pub(in crate::frontend::grpc) struct Relay {
    requests: mpsc::Sender<Unsent>,
    shared: Arc<Mutex<Shared>>,
    operations: u64,
    _reader: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Shared {
    waiting: FxHashMap<u64, mpsc::Sender<Answer>>,
    /// By handle. A drain waits for these scopes, since they cannot outlive the relay.
    opened: FxHashMap<String, TaskTrackerToken>,
    broken: Option<Silence>,
}

/// Dropping it before its last answer hangs up.
struct Relayed {
    id: u64,
    answers: mpsc::Receiver<Answer>,
    /// A place in the queue for its cancel. `None` if the relay has broken.
    cancel: Option<OwnedPermit<Unsent>>,
    shared: Arc<Mutex<Shared>>,
    _busy: TaskTrackerToken,
}

impl Relay {
    pub fn open(call: Call, node: NodeId) -> Self {
        let (requests, queue) = mpsc::channel(MAX_UNSENT);
        let shared = Arc::new(Mutex::new(Shared::default()));
        let of_reader = Arc::clone(&shared);
        let reader = tokio::spawn(async move {
            let silence = match deliver_answers(&call, node, queue, &of_reader).await {
                Ok(()) => Silence::MaybeSent("it closed the stream".into()),
                Err(ForwardError::Refused(status)) => Silence::MaybeSent(status.message().into()),
                Err(ForwardError::Silent(silence)) => silence,
            };
            *lock(&of_reader) = Shared {
                broken: Some(silence),
                ..Shared::default()
            };
        });
        Self {
            requests,
            shared,
            operations: 0,
            _reader: AbortOnDropHandle::new(reader),
        }
    }

    pub fn is_broken(&self) -> bool {
        lock(&self.shared).broken.is_some()
    }

    /// Queues the operation at once, so that operations keep their order.
    pub fn perform(
        &mut self,
        call: &Call,
        stake: Stake,
        operation: Operation,
        reservation: Option<Reservation>,
    ) -> Result<BoxStream<'static, Result<Answer, Error>>, Error> {
        let (place, cancel) = (self.reserve()?, self.reserve()?);
        self.operations += 1;
        let (sender, answers) = mpsc::channel(1);
        let relayed = Relayed {
            id: self.operations,
            answers,
            cancel,
            shared: Arc::clone(&self.shared),
            _busy: call.caller.service.busy.token(),
        };
        let mut shared = lock(&self.shared);
        if shared.broken.is_none() {
            shared.waiting.insert(relayed.id, sender);
        }
        if let Some(handle) = scope_ended_by(&operation) {
            shared.opened.remove(handle);
        }
        drop(shared);
        call.shared().metrics.forwarded_calls.inc();
        let traceparent = call.caller.span.as_ref().map(headers::traceparent);
        let request = SessionRequest {
            id: relayed.id,
            traceparent: traceparent.unwrap_or_default(),
            operation: Some(operation),
        };
        if let Some(place) = place {
            place.send((Encoded::of(&request), reservation));
        }
        let next = move |relayed: Option<Relayed>| async move {
            let mut relayed = relayed?;
            Some(match relayed.answers.recv().await {
                Some(answer) if is_last(&answer) => (Ok(answer), None),
                Some(answer) => (Ok(answer), Some(relayed)),
                None => (
                    Err(stake.error(lock(&relayed.shared).broken.as_ref()?)),
                    None,
                ),
            })
        };
        Ok(stream::unfold(Some(relayed), next).boxed())
    }

    /// `None` if the relay has broken, which the operation's answer then says.
    fn reserve(&self) -> Result<Option<OwnedPermit<Unsent>>, Error> {
        match self.requests.clone().try_reserve_owned() {
            Err(TrySendError::Full(_)) => {
                let message = "too many of this Session's operations are waiting to be sent to another node, and this one was not run; try again later";
                Err(Error::limit("waiters", message).retry(Retry::Yes))
            }
            place => Ok(place.ok()),
        }
    }
}

impl Drop for Relayed {
    fn drop(&mut self) {
        if lock(&self.shared).waiting.remove(&self.id).is_some()
            && let Some(place) = self.cancel.take()
        {
            let cancel = SessionRequest {
                id: self.id,
                operation: Some(Operation::Cancel(packed::Cancel {})),
                ..SessionRequest::default()
            };
            place.send((Encoded::of(&cancel), None));
        }
    }
}

async fn deliver_answers(
    call: &Call,
    node: NodeId,
    queue: mpsc::Receiver<Unsent>,
    shared: &Mutex<Shared>,
) -> Result<(), ForwardError> {
    let requests = ReceiverStream::new(queue).map(|(request, _)| request);
    let opening = call.open_on(node, requests, |channel, request| async {
        forwarder(channel).session(request).await
    });
    let (peer, mut responses) = opening.await.map_err(|failure| match failure {
        // A node reads nothing from a Session that it refuses.
        ForwardError::Refused(status) => {
            ForwardError::Silent(Silence::NotSent(status.message().into()))
        }
        silent => silent,
    })?;
    while let Some(response) = while_live(&peer, responses.message()).await? {
        let Some(answer) = response.result else {
            continue;
        };
        let waiter = {
            let mut shared = lock(shared);
            if let Some(scope) = scope_opened_by(&answer)
                && shared.opened.len() < MAX_TRACKED_SCOPES
            {
                let busy = call.caller.service.busy.token();
                shared.opened.insert(scope.handle.clone(), busy);
            }
            match is_last(&answer) {
                true => shared.waiting.remove(&response.id),
                false => shared.waiting.get(&response.id).cloned(),
            }
        };
        if let Some(waiter) = waiter {
            let _ = waiter.send(answer).await;
        }
    }
    Ok(())
}

fn scope_opened_by(answer: &Answer) -> Option<&packed::Scope> {
    match answer {
        Answer::Begin(response) => response.scope.as_ref(),
        Answer::Execute(response) if response.outcome() == packed::Outcome::Unspecified => {
            response.scope.as_ref()
        }
        _ => None,
    }
}

fn scope_ended_by(operation: &Operation) -> Option<&String> {
    match operation {
        Operation::Commit(packed::CommitRequest { handle })
        | Operation::Rollback(packed::RollbackRequest { handle, .. })
        | Operation::Fail(packed::FailRequest { handle, .. })
        | Operation::Execute(packed::ExecuteRequest {
            target: Some(Target::Handle(handle)),
            commit: true,
            ..
        }) => Some(handle),
        _ => None,
    }
}
