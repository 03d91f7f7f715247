//! A scope on another node, as the client's own node sees it.

use std::sync::Arc;

use opentelemetry::trace::SpanContext;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::task::task_tracker::TaskTrackerToken;
use tonic::Streaming;
use txcoord_workers::relay::{Client, Relay};

use super::{
    convert,
    wire::{
        self, order::Kind as Order, relay_service_client::RelayServiceClient, savepoint::Action,
    },
};
use crate::{
    cluster::Peer,
    frontend::{
        grpc::{Act, Call, ForwardError, Silence, Stake, traceparent, while_live},
        postgres::scope::{ScopeInfo, Shape},
    },
    model::{Ending, Error, Kind, NodeId, Outcome, SavepointAction},
    service::ScopeRequest,
};

/// One for `COPY` data, and room for a cancel beside it.
const ORDERS_IN_FLIGHT: usize = 2;

pub(in crate::frontend::postgres) struct RemoteScope {
    pub shape: Shape,
    pub info: ScopeInfo,
    pub warnings: Vec<String>,
    stream: Stream,
}

struct Stream {
    client: Arc<Client>,
    peer: Peer,
    orders: mpsc::Sender<wire::Order>,
    answers: Streaming<wire::Answer>,
    /// Why nothing more can be sent, once it has failed.
    silence: Option<String>,
    /// Keeps this node's drain waiting.
    _busy: TaskTrackerToken,
}

fn order(kind: Order) -> wire::Order {
    wire::Order { kind: Some(kind) }
}

impl RemoteScope {
    pub async fn open(
        call: Call,
        node: NodeId,
        client: &Arc<Client>,
        context: &str,
        request: ScopeRequest,
    ) -> Result<Self, Error> {
        let stake = Stake::of_child(node);
        let (orders, receiver) = mpsc::channel(ORDERS_IN_FLIGHT);
        let opening = call.open_on(
            node,
            ReceiverStream::new(receiver),
            |channel, request| async {
                let mut service =
                    RelayServiceClient::new(channel).max_decoding_message_size(usize::MAX);
                service.scope(request).await
            },
        );
        let _ = orders.try_send(order(Order::Open(convert::open(context, request))));
        let (peer, answers) = opening.await.map_err(|failure| failure.into_error(stake))?;
        let mut stream = Stream {
            client: Arc::clone(client),
            peer,
            orders,
            answers,
            silence: None,
            _busy: call.busy_token(),
        };
        let done = stream
            .wait()
            .await
            .map_err(|failure| failure.into_error(stake))?;
        let opened = checked(done)?.opened.ok_or_else(convert::malformed)?;
        let kind = Kind::ALL
            .into_iter()
            .find(|kind| kind.name() == opened.kind);
        Ok(Self {
            shape: Shape {
                kind: kind.ok_or_else(convert::malformed)?,
                isolation: convert::isolation(&opened.isolation),
                read_only: opened.read_only,
            },
            info: ScopeInfo {
                context: opened.context,
                scope_id: opened.scope_id,
                transaction_id: Some(opened.transaction_id).filter(|id| !id.is_empty()),
            },
            warnings: opened.warnings,
            stream,
        })
    }

    pub async fn run(&mut self, relay: Relay, span: Option<SpanContext>) -> Result<(), Error> {
        let (run, statements) =
            convert::run(relay, span.as_ref().map(traceparent).unwrap_or_default());
        let mut done = self.ask(Order::Run(run), Act::Work).await?;
        let descriptions = std::mem::take(&mut done.descriptions);
        (statements.iter().zip(descriptions))
            .for_each(|(statement, found)| convert::learn(statement, found));
        checked(done).map(drop)
    }

    pub async fn savepoint(&mut self, action: SavepointAction, name: String) -> Result<(), Error> {
        let action = match action {
            SavepointAction::Create => Action::Create,
            SavepointAction::RollbackTo => Action::RollbackTo,
            SavepointAction::Release => Action::Release,
        };
        let savepoint = wire::Savepoint {
            action: action.into(),
            name,
        };
        checked(self.ask(Order::Savepoint(savepoint), Act::Manage).await?).map(drop)
    }

    pub async fn end(&mut self, how: Ending) -> Result<Outcome, Error> {
        let done = match how {
            // With the stream gone, the scope has rolled back and no commit can be sent.
            Ending::Commit if self.stream.silence.is_some() => {
                self.ask(Order::Commit(true), Act::Manage).await
            }
            Ending::Commit => self.ask(Order::Commit(true), Act::Commit).await,
            Ending::Rollback(cause) | Ending::Fail(_, cause) => {
                self.ask(Order::Rollback(convert::cause(&cause)), Act::RollBack)
                    .await
            }
        };
        let name = checked(done?)?.outcome;
        let known = [
            Outcome::Committed,
            Outcome::RolledBack,
            Outcome::Pending,
            Outcome::NoTransaction,
        ];
        Ok(known
            .into_iter()
            .find(|outcome| outcome.name() == name)
            .unwrap_or(Outcome::Unknown))
    }

    pub fn keep_alive(&self) {
        // A full queue already holds something that restarts the timer.
        let _ = self.stream.orders.try_send(order(Order::KeepAlive(true)));
    }

    async fn ask(&mut self, kind: Order, act: Act) -> Result<wire::Done, Error> {
        let stream = &mut self.stream;
        let stake =
            Stake::of_scope(&self.info.context, act).unwrap_or(Stake::of_child(stream.peer.node));
        if let Some(why) = &stream.silence {
            return Err(stake.error(&Silence::NotSent(why.clone())));
        }
        // If this fails, the answers say why.
        let sending = stream.orders.send(order(kind));
        stream.peer.gone.run_until_cancelled(sending).await;
        stream.wait().await.map_err(|failure| {
            stream.silence = Some("the link to it has failed".into());
            stream.orders = mpsc::channel(1).0;
            failure.into_error(stake)
        })
    }
}

fn checked(mut done: wire::Done) -> Result<wire::Done, Error> {
    done.error
        .take()
        .map_or(Ok(done), |error| Err(convert::error_from(error)))
}

impl Stream {
    /// Passes on output, `COPY` data and cancels until the order is done.
    async fn wait(&mut self) -> Result<wire::Done, ForwardError> {
        let client = &*self.client;
        let (mut is_copying, mut was_copying, mut unsent) = (false, false, None);
        let (mut is_cancelled, mut may_copy) = (false, true);
        loop {
            if is_copying && may_copy {
                let (messages, is_last) = client.take_copy_input();
                is_copying = !is_last;
                let messages = messages.freeze();
                unsent = (!messages.is_empty()).then_some(Order::Copy(wire::Copy { messages }));
                may_copy = unsent.is_none();
            }
            let answer = tokio::select! {
                answer = while_live(&self.peer, self.answers.message()), if !client.is_full() => answer?,
                Ok(permit) = self.orders.reserve(), if unsent.is_some() || is_cancelled => {
                    let is_cancel = std::mem::take(&mut is_cancelled);
                    let next = if is_cancel { Some(Order::Cancel(true)) } else { unsent.take() };
                    next.into_iter().zip([permit]).for_each(|(kind, permit)| permit.send(order(kind)));
                    continue;
                }
                () = client.cancelled() => {
                    is_cancelled = true;
                    continue;
                }
                () = client.has_moved() => continue,
            };
            let ended = || ForwardError::Silent(Silence::MaybeSent("it closed the stream".into()));
            let answer = answer.ok_or_else(ended)?;
            client.deliver(&answer.output, |progress| {
                (progress.steps_done, progress.is_cut) = (answer.steps_done as usize, answer.cut);
            });
            may_copy |= answer.wants_copy;
            if answer.copying && !std::mem::replace(&mut was_copying, true) {
                is_copying = true;
                client.set_copying(true);
            }
            let Some(mut done) = answer.done else {
                client.flush();
                continue;
            };
            if !done.closed_because.is_empty() {
                client.close(&done.closed_because);
            }
            client.deliver(&[], |progress| {
                progress.error = Some(std::mem::take(&mut done.database_error))
                    .filter(|fields| !fields.is_empty());
                progress.settings = done
                    .settings
                    .take()
                    .map(|settings| Arc::new(settings.values));
                progress.reported = done
                    .reported
                    .take()
                    .map(|settings| Arc::new(settings.values));
                progress.is_suspended = done.suspended;
            });
            return Ok(done);
        }
    }
}
