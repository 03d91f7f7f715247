//! The calls that take a scope's handle or context.

use tokio::time::timeout;
use tonic::Streaming;
use txcoord_proto::v1::{self as pb, Outcome, ResultSet, Value, execute_request::Target};

use super::{Client, only_result};
use crate::{
    call::{Call, CallError},
    requests::{Define, Sql, insert},
    values::{Cells, int_of},
    wait::PATIENCE,
};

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
            ..Default::default()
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
            keep_scope: false,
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
            text_results: statement.text_results,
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

    /// Hangs up on a call that shares this scope's connection. Nothing shows when the server has
    /// seen that, so this waits for round trips behind it, which slow down as the server does.
    pub async fn hang_up<T>(&self, call: Call<T>) {
        drop(call);
        for _ in 0..20 {
            self.keep_alive().await.expect("an open scope");
        }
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
