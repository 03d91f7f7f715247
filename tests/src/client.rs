//! The gRPC API in few words, with a deadline on every call.
//!
//! A method that returns a [`Call`] may fail. An `async fn` is for steps that must succeed.

use std::time::Duration;

use tokio::time::timeout;
use tonic::{Request, Response, Status, Streaming, transport::Channel};
use txcoord_proto::v1::{
    self as pb, Outcome, ResultSet, Value, execute_request::Target, get_outcome_request::Subject,
    transaction_service_client::TransactionServiceClient,
};

use crate::{
    call::{Call, CallError},
    requests::{Define, Sql, insert},
    values::{Cells, int_of},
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
}

macro_rules! rpc {
    ($client:expr, $method:ident, $message:expr) => {
        $client.call($message, |mut stub, request| async move {
            stub.$method(request).await
        })
    };
}

impl Client {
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
        };
        self.send_execute(request).map(only_result)
    }

    pub fn get_outcome(&self, transaction_id: &str) -> Call<pb::GetOutcomeResponse> {
        let subject = Some(Subject::TransactionId(transaction_id.to_owned()));
        rpc!(self, get_outcome, pb::GetOutcomeRequest { subject })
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

#[derive(Clone)]
pub struct Scope {
    pub client: Client,
    pub info: pb::Scope,
}

impl std::fmt::Debug for Scope {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.info.fmt(formatter)
    }
}

impl Scope {
    /// The same scope, called through another client.
    pub fn via(&self, client: &Client) -> Self {
        client.adopt(self.info.clone())
    }

    pub fn try_child(&self, definition: impl Define) -> Call<Self> {
        self.client.send_begin(definition.under(&self.info.context))
    }

    pub async fn child(&self, definition: impl Define) -> Self {
        self.try_child(definition).await.expect("begin a child")
    }

    pub fn run(&self, program: pb::Program) -> Call<pb::RunResponse> {
        self.client.send_run(pb::RunRequest {
            program: Some(program),
            parent_context: self.info.context.clone(),
            retry: None,
        })
    }

    pub fn execute_all(
        &self,
        statements: impl IntoIterator<Item = impl Sql>,
        commit: bool,
    ) -> Call<pb::ExecuteResponse> {
        self.execute_numbered(0, statements, commit)
    }

    pub fn execute_numbered(
        &self,
        sequence: u64,
        statements: impl IntoIterator<Item = impl Sql>,
        commit: bool,
    ) -> Call<pb::ExecuteResponse> {
        self.client.send_execute(pb::ExecuteRequest {
            sequence,
            target: Some(Target::Handle(self.handle())),
            statements: statements.into_iter().map(Sql::statement).collect(),
            commit,
        })
    }

    pub fn execute(&self, statement: impl Sql) -> Call<ResultSet> {
        self.execute_all([statement], false).map(only_result)
    }

    pub async fn must(&self, statement: impl Sql) -> ResultSet {
        let statement = statement.statement();
        let sql = statement.sql.clone();
        let result = self.execute(statement).await;
        result.unwrap_or_else(|error| panic!("{sql}: {error:?}"))
    }

    /// The only cell of a query.
    pub async fn value(&self, statement: impl Sql) -> Value {
        self.must(statement).await.cell()
    }

    pub async fn insert(&self, key: i64) {
        assert_eq!(self.must(insert(key)).await.rows_affected, 1);
    }

    /// The keys of `item` that this scope sees, in order.
    pub async fn items(&self) -> Vec<i64> {
        let result = self.must("select k from item order by k").await;
        result.first_column().iter().map(int_of).collect()
    }

    pub fn batch(
        &self,
        statement: impl Sql,
        rows: impl IntoIterator<Item = Vec<Value>>,
    ) -> Call<pb::ExecuteBatchResponse> {
        self.batch_numbered(0, statement, rows)
    }

    pub fn batch_numbered(
        &self,
        sequence: u64,
        statement: impl Sql,
        rows: impl IntoIterator<Item = Vec<Value>>,
    ) -> Call<pb::ExecuteBatchResponse> {
        let statement = statement.statement();
        let request = pb::ExecuteBatchRequest {
            sequence,
            handle: self.handle(),
            sql: statement.sql,
            param_rows: rows.into_iter().map(|values| pb::Row { values }).collect(),
            expect_rows: statement.expect_rows,
            data_source: statement.data_source,
            native_results: statement.native_results,
        };
        rpc!(self.client, execute_batch, request)
    }

    pub fn query(&self, statement: impl Sql) -> Call<RowStream> {
        let (handle, statement) = (self.handle(), Some(statement.statement()));
        rpc!(self.client, query, pb::QueryRequest { handle, statement }).map(RowStream)
    }

    /// Every message of a Query, or its error, whether that comes first or in the stream.
    pub async fn query_all(
        &self,
        statement: impl Sql,
    ) -> Result<Vec<pb::QueryResponse>, CallError> {
        self.query(statement).await?.rest().await
    }

    pub fn commit(&self) -> Call<Outcome> {
        let handle = self.handle();
        rpc!(self.client, commit, pb::CommitRequest { handle }).map(|reply| reply.outcome())
    }

    pub fn rollback(&self) -> Call<Outcome> {
        self.rollback_because("")
    }

    pub fn rollback_because(&self, reason: &str) -> Call<Outcome> {
        let (handle, reason) = (self.handle(), reason.to_owned());
        let request = pb::RollbackRequest { handle, reason };
        rpc!(self.client, rollback, request).map(|reply| reply.outcome())
    }

    pub fn fail(&self, failure: pb::Failure) -> Call<Outcome> {
        let (handle, failure) = (self.handle(), Some(failure));
        rpc!(self.client, fail, pb::FailRequest { handle, failure }).map(|reply| reply.outcome())
    }

    pub fn set_rollback_only(&self, reason: &str) -> Call<()> {
        let (handle, reason) = (self.handle(), reason.to_owned());
        let request = pb::SetRollbackOnlyRequest { handle, reason };
        rpc!(self.client, set_rollback_only, request).map(drop)
    }

    pub fn savepoint(&self, name: &str) -> Call<()> {
        let (handle, name) = (self.handle(), name.to_owned());
        let request = pb::CreateSavepointRequest { handle, name };
        rpc!(self.client, create_savepoint, request).map(drop)
    }

    pub fn rollback_to(&self, name: &str) -> Call<()> {
        let (handle, name) = (self.handle(), name.to_owned());
        let request = pb::RollbackToSavepointRequest { handle, name };
        rpc!(self.client, rollback_to_savepoint, request).map(drop)
    }

    pub fn release(&self, name: &str) -> Call<()> {
        let (handle, name) = (self.handle(), name.to_owned());
        let request = pb::ReleaseSavepointRequest { handle, name };
        rpc!(self.client, release_savepoint, request).map(drop)
    }

    /// Gives the idle timeout in milliseconds.
    pub fn keep_alive(&self) -> Call<u64> {
        let handle = self.handle();
        let request = pb::KeepAliveRequest { handle };
        rpc!(self.client, keep_alive, request).map(|reply| reply.idle_timeout_ms)
    }

    /// What GetOutcome says of this scope's transaction.
    pub fn outcome(&self) -> Call<Outcome> {
        let reply = self.client.get_outcome(&self.info.transaction_id);
        reply.map(|reply| reply.outcome())
    }

    fn handle(&self) -> String {
        self.info.handle.clone()
    }
}

#[derive(Debug)]
pub struct RowStream(Streaming<pb::QueryResponse>);

impl RowStream {
    pub async fn message(&mut self) -> Result<Option<pb::QueryResponse>, CallError> {
        let message = timeout(PATIENCE, self.0.message()).await;
        Ok(message.expect("the stream went silent")?)
    }

    pub async fn rest(&mut self) -> Result<Vec<pb::QueryResponse>, CallError> {
        let mut messages = Vec::new();
        while let Some(message) = self.message().await? {
            messages.push(message);
        }
        Ok(messages)
    }
}

fn only_result(mut reply: pb::ExecuteResponse) -> ResultSet {
    assert_eq!(reply.results.len(), 1, "one result for one statement");
    reply.results.remove(0)
}
