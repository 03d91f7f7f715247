//! Serves a scope for a client of another node.

use std::{pin::pin, sync::Arc};

use bytes::{Buf, BytesMut};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};
use txcoord_workers::relay::{Client, Settings};

use super::{
    PeerApi, convert,
    wire::{self, order::Kind as Order, relay_service_server::RelayService, savepoint::Action},
};
use crate::{
    frontend::{grpc::parse_traceparent, postgres::scope::ScopeInfo},
    model::{Ending, Error, Isolation, Outcome, SavepointAction},
    service::{Caller, relay::RelayScope},
};

type Answers = mpsc::Sender<Result<wire::Answer, Status>>;

struct Host {
    client: Arc<Client>,
    orders: Streaming<wire::Order>,
    answers: Answers,
}

#[tonic::async_trait]
impl RelayService for PeerApi {
    type ScopeStream = ReceiverStream<Result<wire::Answer, Status>>;

    async fn scope(
        &self,
        request: Request<Streaming<wire::Order>>,
    ) -> Result<Response<Self::ScopeStream>, Status> {
        let (call, orders) = self.0.grpc.accept(request)?;
        let (permit, caller) = (self.0.grpc.session_permit()?, call.into_caller());
        let (answers, receiver) = mpsc::channel(1);
        let client = self
            .0
            .clients
            .create(&caller.principal.name, caller.address);
        let mut host = Host {
            client,
            orders,
            answers,
        };
        tokio::spawn(async move {
            host.serve(caller).await;
            host.client.leave();
            drop(permit);
        });
        Ok(Response::new(ReceiverStream::new(receiver)))
    }
}

impl Host {
    /// Returns when the stream ends, which drops the scope and so rolls it back.
    async fn serve(&mut self, caller: Caller) -> Option<()> {
        let Order::Open(open) = self.orders.message().await.ok()??.kind? else {
            return None;
        };
        let node = caller.service.shared.node;
        let client = Arc::clone(&self.client);
        let opening = async {
            // A root belongs on its client's own node.
            let context = Some(open.context.clone()).filter(|context| !context.is_empty());
            let context = context.ok_or_else(convert::malformed)?;
            RelayScope::open(caller, &client, &context, convert::scope_request(open)?).await
        };
        let mut scope = match self.attend(opening).await? {
            Ok(scope) => scope,
            Err(error) => return self.answer(Err(error)).await,
        };
        self.answer(Ok(opened(&scope, ScopeInfo::of(&scope, node))))
            .await?;
        loop {
            let nothing = |()| wire::Done::default();
            let ended = |outcome: Outcome| wire::Done {
                outcome: outcome.name().into(),
                ..wire::Done::default()
            };
            let done = match self.orders.message().await.ok()??.kind? {
                Order::Run(run) => self.run(&scope, run).await?,
                Order::Savepoint(savepoint) => {
                    let action = match savepoint.action() {
                        Action::Create => SavepointAction::Create,
                        Action::RollbackTo => SavepointAction::RollbackTo,
                        Action::Release => SavepointAction::Release,
                        Action::Unspecified => return None,
                    };
                    self.attend(scope.savepoint(action, savepoint.name))
                        .await?
                        .map(nothing)
                }
                Order::Commit(_) => self.attend(scope.end(Ending::Commit)).await?.map(ended),
                Order::Rollback(cause) => {
                    let how = Ending::Rollback(convert::error_from(cause).cause().clone());
                    self.attend(scope.end(how)).await?.map(ended)
                }
                Order::KeepAlive(_) => {
                    scope.keep_alive();
                    continue;
                }
                // Late ones, for a job that has ended.
                Order::Copy(_) | Order::Cancel(_) => continue,
                Order::Open(_) => return None,
            };
            self.answer(done).await?;
        }
    }

    async fn run(
        &mut self,
        scope: &RelayScope,
        run: wire::Run,
    ) -> Option<Result<wire::Done, Error>> {
        let span = parse_traceparent(&run.traceparent, None);
        let Some((relay, statements)) = convert::relay(run, &self.client) else {
            return Some(Err(convert::malformed()));
        };
        let ran = self.attend(scope.run(relay, false, span)).await?;
        Some(Ok(wire::Done {
            error: ran.err().as_ref().map(convert::error),
            descriptions: statements
                .iter()
                .map(|statement| convert::description(statement))
                .collect(),
            ..wire::Done::default()
        }))
    }

    /// Passes on output, `COPY` data and cancels until the request is answered.
    async fn attend<T>(&mut self, request: impl Future<Output = T>) -> Option<T> {
        let (client, mut request, mut has_mail) = (&*self.client, pin!(request), false);
        let mut has_copy = false;
        client.forget_cancel();
        loop {
            tokio::select! {
                biased;
                result = &mut request => return Some(result),
                () = client.has_mail() => has_mail = true,
                permit = self.answers.reserve(), if has_mail || (has_copy && client.has_room_for_copy()) => {
                    let wants_copy = has_copy && client.has_room_for_copy();
                    (has_mail, has_copy) = (false, has_copy && !wants_copy);
                    permit.ok()?.send(Ok(wire::Answer { wants_copy, ..output(client) }));
                }
                order = self.orders.message() => match order.ok()??.kind? {
                    Order::Cancel(_) => client.cancel(),
                    Order::Copy(copy) if !has_copy => {
                        has_copy = true;
                        feed_copy(client, &copy.messages)?;
                    }
                    Order::KeepAlive(_) => {}
                    _ => return None,
                },
            }
        }
    }

    async fn answer(&self, done: Result<wire::Done, Error>) -> Option<()> {
        let failed = |error: Error| wire::Done {
            error: Some(convert::error(&error)),
            ..wire::Done::default()
        };
        let (answer, progress) = (output(&self.client), self.client.take_progress());
        let values = |settings: Settings| wire::Settings {
            values: Arc::unwrap_or_clone(settings),
        };
        let done = wire::Done {
            database_error: progress.error.unwrap_or_default(),
            settings: progress.settings.map(values),
            reported: progress.reported.map(values),
            suspended: progress.is_suspended,
            closed_because: self.client.closed_because().cloned().unwrap_or_default(),
            ..done.unwrap_or_else(failed)
        };
        let answer = wire::Answer {
            done: Some(done),
            copying: false,
            ..answer
        };
        self.answers.send(Ok(answer)).await.ok()
    }
}

fn output(client: &Client) -> wire::Answer {
    let (mut output, mut answer) = (BytesMut::new(), wire::Answer::default());
    client.take_output(&mut output);
    client.deliver(&[], |progress| {
        (answer.steps_done, answer.cut) = (progress.steps_done as u32, progress.is_cut)
    });
    wire::Answer {
        output: output.freeze(),
        copying: client.is_copying(),
        ..answer
    }
}

/// `None` unless they are whole messages of a `COPY`.
fn feed_copy(client: &Client, mut messages: &[u8]) -> Option<()> {
    while let Ok(tag) = messages.try_get_u8() {
        let length = (messages.try_get_u32().ok()? as usize).checked_sub(4)?;
        let body = messages
            .split_off(..length)
            .filter(|_| b"dcf".contains(&tag))?;
        client.copy(tag, body);
    }
    Some(())
}

fn opened(scope: &RelayScope, info: ScopeInfo) -> wire::Done {
    let found = scope.opened();
    let opened = wire::Opened {
        context: info.context,
        scope_id: info.scope_id,
        transaction_id: info.transaction_id.unwrap_or_default(),
        kind: found.kind.name().into(),
        isolation: found.isolation.map_or("", Isolation::name).into(),
        read_only: found.read_only,
        warnings: found.warnings.clone(),
    };
    wire::Done {
        opened: Some(opened),
        ..wire::Done::default()
    }
}
