//! Execute and ExecuteBatch.

use std::sync::Arc;

use txcoord_proto::v1::{self, ResultSet, execute_request::Target};
use txcoord_workers::{Delivery, Statement};

use super::{
    Call,
    convert::{self, ScopePlan},
    limits,
    scopes::Owned,
    sequence::Ticket,
    statements::{Checked, Checker, Transcript},
    tokens::ScopeRef,
};
use crate::{
    actor::Batch,
    model::{Definition, Ending, Error, Kind, Request, ScopeId, SourceId},
};

impl Call {
    pub(super) async fn execute(
        &self,
        request: v1::ExecuteRequest,
    ) -> Result<v1::ExecuteResponse, Error> {
        let ticket = Ticket::new(request.sequence, &request);
        match request.target {
            Some(Target::Handle(handle)) => {
                let scope = self.scope_of(&handle)?;
                let statements = self.check_all(request.statements, scope.source)?;
                if statements.is_empty() && !request.commit {
                    self.ask(Request::KeepAlive { scope: scope.id }).await?;
                }
                // Commit is safe to repeat as it is, and must not happen for a caller who has left.
                let run = move |call: Self| async move { call.run_all(scope, statements).await };
                let results = self.at_most_once(scope.id, ticket, run).await?;
                let mut response = v1::ExecuteResponse {
                    results,
                    ..Default::default()
                };
                if request.commit {
                    response.outcome = convert::outcome(self.end(scope.id, Ending::Commit).await?);
                }
                Ok(response)
            }
            Some(Target::Begin(_)) if ticket.is_some() => Err(Error::invalid(
                "sequence",
                "it needs a handle; to resend a request that begins, give it an idempotency_key",
            )),
            Some(Target::Begin(begin)) => {
                Box::pin(self.begin_and_execute(begin, request.statements, request.commit)).await
            }
            None => Err(Error::invalid(
                "target",
                "give the handle of a scope, or begin one",
            )),
        }
    }

    async fn begin_and_execute(
        &self,
        begin: v1::BeginRequest,
        statements: Vec<v1::Statement>,
        commit: bool,
    ) -> Result<v1::ExecuteResponse, Error> {
        let (parent, plan) = self.plan_begin(begin)?;
        let statements = self.check_all(statements, plan.source)?;
        let mut owned = self.open(parent, plan).await?;
        let ran = self.run_all(owned.scope, statements).await;
        let results = self.roll_back_on_failure(&mut owned, ran).await?;
        let mut response = v1::ExecuteResponse {
            results,
            ..Default::default()
        };
        if commit {
            response.outcome = convert::outcome(self.end_owned(&mut owned, Ending::Commit).await?);
        }
        response.scope = Some(self.hand_over(owned));
        Ok(response)
    }

    pub(super) async fn execute_batch(
        &self,
        request: v1::ExecuteBatchRequest,
    ) -> Result<v1::ExecuteBatchResponse, Error> {
        let ticket = Ticket::new(request.sequence, &request);
        let scope = self.scope_of(&request.handle)?;
        let source = self.source(&request.data_source, scope.source)?;
        limits::PARAM_ROWS.check(request.param_rows.len())?;
        let checker = Checker::new(self);
        checker.check_native_results(source, request.native_results)?;
        let sql = checker.inspect(source, request.sql)?;
        let width = request.param_rows.first().map_or(0, |row| row.values.len());
        let statement = |(index, mut row): (usize, v1::Row)| {
            let checked = match row.values.len() {
                length if length == width => checker.check_params(&sql, &mut row.values),
                length => Err(Error::invalid(
                    "param_rows",
                    format_args!("row {index} has {length} values, and the first has {width}"),
                )),
            };
            checked.map_err(|error| error.with("statement_index", index))?;
            Ok(Statement {
                sql: Arc::clone(&sql),
                params: row.values,
                expect_rows: request.expect_rows,
                native_results: request.native_results,
            })
        };
        let statements = request
            .param_rows
            .into_iter()
            .enumerate()
            .map(statement)
            .collect::<Result<Vec<_>, Error>>()?;

        let run =
            move |call: Self| async move { call.run_atomically(scope, source, statements).await };
        self.at_most_once(scope.id, ticket, run).await.map(merge)
    }

    async fn run_all(
        &self,
        scope: ScopeRef,
        statements: Vec<Checked>,
    ) -> Result<Vec<ResultSet>, Error> {
        let mut transcript = Transcript::default();
        self.run_statements(scope, statements, false, &mut transcript)
            .await?;
        Ok(transcript.into_result_sets())
    }

    async fn run_atomically(
        &self,
        scope: ScopeRef,
        source: SourceId,
        statements: Vec<Statement>,
    ) -> Result<Vec<ResultSet>, Error> {
        if statements.is_empty() {
            return self
                .ask(Request::KeepAlive { scope: scope.id })
                .await
                .map(|()| Vec::new());
        }
        if scope.kind != Kind::None {
            return self.run_batch(scope.id, source, statements).await;
        }
        let definition = Definition {
            name: "ExecuteBatch".into(),
            caller_is_read_only: self.caller.read_only,
            origin: self.origin(),
            ..Definition::default()
        };
        let mut owned = self
            .open(
                Some(scope.id),
                ScopePlan {
                    definition: Arc::new(definition),
                    source,
                },
            )
            .await?;
        let ran = self.run_batch(owned.scope.id, source, statements).await;
        let sets = self.roll_back_on_failure(&mut owned, ran).await?;
        self.end_owned(&mut owned, Ending::Commit).await?;
        Ok(sets)
    }

    async fn run_batch(
        &self,
        scope: ScopeId,
        source: SourceId,
        statements: Vec<Statement>,
    ) -> Result<Vec<ResultSet>, Error> {
        let last = statements.len() - 1;
        let batch = Batch {
            source,
            statements,
            delivery: Delivery::Batch,
            undone_on_failure: true,
            max_result_bytes: self.edge.max_message_bytes,
        };
        match self
            .edge
            .coordinator
            .work(scope, batch, self.span.clone())
            .await
        {
            (results, None) => Ok(results.sets),
            (results, Some(error)) => {
                Err(error.with("statement_index", results.sets.len().min(last)))
            }
        }
    }

    fn check_all(
        &self,
        statements: Vec<v1::Statement>,
        source: SourceId,
    ) -> Result<Vec<Checked>, Error> {
        let mut checker = Checker::new(self);
        checker.count_steps(statements.len())?;
        statements
            .into_iter()
            .enumerate()
            .map(|(index, statement)| checker.check(index, statement, source))
            .collect()
    }

    async fn roll_back_on_failure<T>(
        &self,
        owned: &mut Owned,
        result: Result<T, Error>,
    ) -> Result<T, Error> {
        if let Err(error) = &result {
            // The first error is the one that the caller needs.
            let _ = self
                .end_owned(owned, Ending::Rollback(error.to_cause()))
                .await;
        }
        result
    }
}

fn merge(sets: Vec<ResultSet>) -> v1::ExecuteBatchResponse {
    let rows_affected: Vec<u64> = sets.iter().map(|set| set.rows_affected).collect();
    let mut sets = sets.into_iter();
    let mut merged = sets.next().unwrap_or_default();
    merged.rows.extend(sets.flat_map(|set| set.rows));
    merged.rows_affected = rows_affected.iter().sum();
    v1::ExecuteBatchResponse {
        rows_affected,
        result: Some(merged),
    }
}
