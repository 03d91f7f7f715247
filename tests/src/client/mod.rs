//! The gRPC API in few words, with a deadline on every call.
//!
//! A method that returns a [`Call`] may fail. An `async fn` is for steps that must succeed.

macro_rules! rpc {
    ($client:expr, $method:ident, $message:expr) => {
        $client.call($message, |mut stub, request| async move {
            stub.$method(request).await
        })
    };
}

mod admin;
mod health;
mod scope;

use std::time::Duration;

use tonic::{Request, Response, Status, transport::Channel};
use txcoord_proto::v1::{
    self as pb, Outcome, ResultSet, execute_request::Target, get_outcome_request::Subject,
    transaction_service_client::TransactionServiceClient,
};

pub use self::scope::{RowStream, Scope};
use crate::{
    call::Call,
    requests::{Define, Sql},
    wait::PATIENCE,
};

pub type Stub = TransactionServiceClient<Channel>;

#[derive(Clone, Debug)]
pub struct Client {
    channel: Channel,
    deadline: Duration,
    headers: Vec<(&'static str, String)>,
}

impl Client {
    pub async fn connect(endpoint: &str) -> Self {
        let endpoint = Channel::from_shared(endpoint.to_owned()).expect("a valid endpoint");
        let connected = endpoint.connect_timeout(PATIENCE).connect().await;
        Self::over(connected.expect("connect to txcoord"))
    }

    pub fn over(channel: Channel) -> Self {
        Self {
            channel,
            deadline: PATIENCE,
            headers: Vec::new(),
        }
    }

    pub fn channel(&self) -> Channel {
        self.channel.clone()
    }

    pub fn with_deadline(&self, deadline: Duration) -> Self {
        let mut client = self.clone();
        client.deadline = deadline;
        client
    }

    pub fn with_header(&self, name: &'static str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.push((name, value.to_owned()));
        client
    }

    pub fn with_token(&self, token: &str) -> Self {
        self.with_header("authorization", &format!("Bearer {token}"))
    }

    /// Any RPC: `client.call(message, |mut stub, request| async move { stub.run(request).await })`.
    pub fn call<M, T, F>(&self, message: M, rpc: impl FnOnce(Stub, Request<M>) -> F) -> Call<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<Response<T>, Status>> + Send + 'static,
    {
        let stub = Stub::new(self.channel()).max_decoding_message_size(usize::MAX);
        let answer = rpc(stub, self.request(message));
        Call::send(async { Ok(answer.await?.into_inner()) })
    }

    /// A message with this client's deadline and headers.
    pub fn request<M>(&self, message: M) -> Request<M> {
        let mut request = Request::new(message);
        request.set_timeout(self.deadline);
        for (name, value) in &self.headers {
            let value = value.parse().expect("a valid header");
            request.metadata_mut().insert(*name, value);
        }
        request
    }

    pub fn send_begin(&self, request: pb::BeginRequest) -> Call<Scope> {
        let client = self.clone();
        rpc!(self, begin, request).map(move |reply| client.adopt(reply.scope.expect("a scope")))
    }

    pub fn send_execute(&self, request: pb::ExecuteRequest) -> Call<pb::ExecuteResponse> {
        rpc!(self, execute, request)
    }

    pub fn send_run(&self, request: pb::RunRequest) -> Call<pb::RunResponse> {
        rpc!(self, run, request)
    }

    pub fn try_begin(&self, definition: impl Define) -> Call<Scope> {
        self.send_begin(definition.under(""))
    }

    pub async fn begin(&self, definition: impl Define) -> Scope {
        self.try_begin(definition).await.expect("begin a scope")
    }

    pub fn run_early(&self, program: pb::Program) -> Call<pb::RunResponse> {
        self.send_run(pb::RunRequest {
            program: Some(program),
            commit_early: true,
            ..Default::default()
        })
    }

    pub fn run(&self, program: pb::Program) -> Call<pb::RunResponse> {
        self.send_run(pb::RunRequest {
            program: Some(program),
            ..Default::default()
        })
    }

    /// Begin, one statement and commit, in one Execute.
    pub fn once(&self, definition: impl Define, statement: impl Sql) -> Call<ResultSet> {
        let request = pb::ExecuteRequest {
            sequence: 0,
            target: Some(Target::Begin(definition.under(""))),
            statements: vec![statement.statement()],
            commit: true,
            keep_scope: false,
        };
        self.send_execute(request).map(only_result)
    }

    pub fn get_outcome(&self, transaction_id: &str) -> Call<pb::GetOutcomeResponse> {
        let subject = Some(Subject::TransactionId(transaction_id.to_owned()));
        rpc!(self, get_outcome, pb::GetOutcomeRequest { subject })
    }

    pub fn outcome_of_scope(&self, scope_id: &str) -> Call<Outcome> {
        let subject = Some(Subject::ScopeId(scope_id.into()));
        rpc!(self, get_outcome, pb::GetOutcomeRequest { subject }).map(|reply| reply.outcome())
    }

    pub fn outcome_of_key(&self, key: &str) -> Call<Outcome> {
        let subject = Some(Subject::IdempotencyKey(key.to_owned()));
        rpc!(self, get_outcome, pb::GetOutcomeRequest { subject }).map(|reply| reply.outcome())
    }

    pub fn adopt(&self, info: pb::Scope) -> Scope {
        let client = self.clone();
        Scope { client, info }
    }

    /// A scope of which only a handle is known, or claimed.
    pub fn with_handle(&self, handle: &str) -> Scope {
        self.adopt(pb::Scope {
            handle: handle.to_owned(),
            ..Default::default()
        })
    }
}

fn only_result(mut reply: pb::ExecuteResponse) -> ResultSet {
    assert_eq!(reply.results.len(), 1, "one result for one statement");
    reply.results.remove(0)
}
