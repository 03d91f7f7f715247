//! The `Session` stream, one operation at a time or many.

use std::collections::VecDeque;

use tokio::{
    sync::mpsc::{UnboundedSender, unbounded_channel},
    time::timeout,
};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Streaming;
use txcoord_proto::v1::{self as pb, Outcome, execute_request::Target};
pub use txcoord_proto::v1::{session_request::Operation, session_response::Result as Reply};

use crate::{
    call::CallError,
    client::{Client, Scope},
    requests::{Define, Sql},
    wait::PATIENCE,
};

/// Dropping it ends the stream in both directions.
#[derive(Debug)]
pub struct Session {
    client: Client,
    responses: Streaming<pb::SessionResponse>,
    requests: Option<UnboundedSender<pb::SessionRequest>>,
    /// Responses read while looking for another operation's.
    set_aside: VecDeque<pb::SessionResponse>,
    last_id: u64,
}

impl Client {
    pub async fn try_session(&self) -> Result<Session, CallError> {
        let (requests, queue) = unbounded_channel();
        let opening = self.call(
            UnboundedReceiverStream::new(queue),
            |mut stub, mut request| async move {
                // A deadline would cover the stream's whole life.
                request.metadata_mut().remove("grpc-timeout");
                stub.session(request).await
            },
        );
        let responses = timeout(PATIENCE, opening).await;
        Ok(Session {
            client: self.clone(),
            responses: responses.expect("the session opens in time")?,
            requests: Some(requests),
            set_aside: VecDeque::new(),
            last_id: 0,
        })
    }

    pub async fn session(&self) -> Session {
        self.try_session().await.expect("open a session")
    }
}

impl Session {
    /// Starts an operation under a new id, which it returns.
    pub fn send(&mut self, operation: Operation) -> u64 {
        self.last_id += 1;
        self.send_as(self.last_id, Some(operation));
        self.last_id
    }

    /// A send on a broken stream shows in the next read.
    pub fn send_as(&self, id: u64, operation: Option<Operation>) {
        let requests = self.requests.as_ref().expect("not half-closed");
        let _ = requests.send(pb::SessionRequest {
            id,
            traceparent: String::new(),
            operation,
        });
    }

    pub fn cancel(&self, id: u64) {
        self.send_as(id, Some(Operation::Cancel(pb::Cancel {})));
    }

    pub fn half_close(&mut self) {
        self.requests = None;
    }

    /// The next response of any operation, or `None` once the stream has ended with `OK`.
    pub async fn message(&mut self) -> Result<Option<pb::SessionResponse>, CallError> {
        match self.set_aside.pop_front() {
            Some(response) => Ok(Some(response)),
            None => self.read().await,
        }
    }

    /// The next response under `id`.
    pub async fn reply(&mut self, id: u64) -> Result<Reply, CallError> {
        let place = self.set_aside.iter().position(|response| response.id == id);
        let mut found = place.and_then(|place| self.set_aside.remove(place));
        while found.is_none() {
            match self.read().await? {
                Some(response) if response.id == id => found = Some(response),
                Some(response) => self.set_aside.push_back(response),
                None => return Err(tonic::Status::unknown("the session ended").into()),
            }
        }
        match found.and_then(|response| response.result) {
            Some(Reply::Error(error)) => Err(error.into()),
            result => Ok(result.expect("a result")),
        }
    }

    pub async fn ask(&mut self, operation: Operation) -> Result<Reply, CallError> {
        let id = self.send(operation);
        self.reply(id).await
    }

    /// The scope's own methods make ordinary calls, beside the stream.
    pub async fn begin_under(
        &mut self,
        parent_context: &str,
        definition: impl Define,
    ) -> Result<Scope, CallError> {
        let operation = Operation::Begin(definition.under(parent_context));
        match self.ask(operation).await? {
            Reply::Begin(reply) => Ok(self.client.adopt(reply.scope.expect("a scope"))),
            other => panic!("Begin got {other:?}"),
        }
    }

    pub async fn begin(&mut self, definition: impl Define) -> Scope {
        let begun = self.begin_under("", definition).await;
        begun.expect("begin a scope on a session")
    }

    pub fn start(&mut self, scope: &Scope, statement: impl Sql) -> u64 {
        self.send(Operation::Execute(pb::ExecuteRequest {
            target: Some(Target::Handle(scope.info.handle.clone())),
            statements: vec![statement.statement()],
            ..Default::default()
        }))
    }

    pub async fn execute(
        &mut self,
        scope: &Scope,
        statement: impl Sql,
    ) -> Result<pb::ResultSet, CallError> {
        let id = self.start(scope, statement);
        match self.reply(id).await? {
            Reply::Execute(mut reply) => Ok(reply.results.remove(0)),
            other => panic!("Execute got {other:?}"),
        }
    }

    pub async fn commit(&mut self, scope: &Scope) -> Result<Outcome, CallError> {
        let handle = scope.info.handle.clone();
        let operation = Operation::Commit(pb::CommitRequest { handle });
        match self.ask(operation).await? {
            Reply::Commit(reply) => Ok(reply.outcome()),
            other => panic!("Commit got {other:?}"),
        }
    }

    async fn read(&mut self) -> Result<Option<pb::SessionResponse>, CallError> {
        let message = timeout(PATIENCE, self.responses.message()).await;
        Ok(message.expect("the session went silent")?)
    }
}
