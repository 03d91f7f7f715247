//! Execute and ExecuteBatch.

use std::sync::Arc;

use txcoord_proto::packed::{self, execute_request::Target};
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
    actor::{Batch, Results},
    model::{Definition, Ending, Error, Kind, Request, ScopeId, SourceId},
};

impl Call {
    pub(super) async fn execute(
        &self,
        request: packed::ExecuteRequest,
    ) -> Result<packed::ExecuteResponse, Error> {
        let ticket = Ticket::new(request.sequence, &request);
        match request.target {
            Some(Target::Handle(handle)) => {
                let scope = self.scope_of(&handle)?;
                if !request.statements.is_empty() {
                    self.check_may_work_in(scope)?;
                }
                let statements = self.check_all(request.statements, scope.source)?;
                if statements.is_empty() && !request.commit {
                    self.ask(Request::KeepAlive { scope: scope.id }).await?;
                }
                // Commit is safe to repeat as it is, and must not happen for a caller who has left.
                let run = move |call: Self| async move { call.run_all(scope, statements).await };
                let results = self.at_most_once(scope.id, ticket, run).await?.sets;
                let mut response = packed::ExecuteResponse {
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
        begin: packed::BeginRequest,
        statements: Vec<packed::Statement>,
        commit: bool,
    ) -> Result<packed::ExecuteResponse, Error> {
        let (parent, plan) = self.plan_begin(begin)?;
        let statements = self.check_all(statements, plan.source)?;
        let mut owned = self.open(parent, plan).await?;
        let ran = self.run_all(owned.scope, statements).await;
        let results = self.roll_back_on_failure(&mut owned, ran).await?.sets;
        let mut response = packed::ExecuteResponse {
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
        request: packed::ExecuteBatchRequest,
    ) -> Result<packed::ExecuteBatchResponse, Error> {
        let ticket = Ticket::new(request.sequence, &request);
        let scope = self.scope_of(&request.handle)?;
        self.check_may_work_in(scope)?;
        let source = self.source(&request.data_source, scope.source)?;
        let rows = request.param_rows.count();
        limits::PARAM_ROWS.check(rows)?;
        let checker = Checker::new(self);
        checker.check_native_results(source, request.native_results)?;
        let sql = checker.inspect(source, request.sql)?;
        let mut width = None;
        let mut statements = Vec::with_capacity(rows);
        for (index, params) in request.param_rows.iter().enumerate() {
            let length = params.count();
            let checked = match *width.get_or_insert(length) {
                width if width == length => checker.check_params(&sql, &params),
                width => Err(Error::invalid(
                    "param_rows",
                    format_args!("row {index} has {length} values, and the first has {width}"),
                )),
            };
            checked.map_err(|error| error.with("statement_index", index))?;
            statements.push(Statement {
                sql: Arc::clone(&sql),
                params,
                expect_rows: request.expect_rows,
                native_results: request.native_results,
            });
        }
        drop(request.param_rows);

        let run =
            move |call: Self| async move { call.run_atomically(scope, source, statements).await };
        let mut results = self.at_most_once(scope.id, ticket, run).await?;
        Ok(packed::ExecuteBatchResponse {
            rows_affected: results.rows_affected,
            result: Some(results.sets.pop().unwrap_or_default()),
        })
    }

    async fn run_all(&self, scope: ScopeRef, statements: Vec<Checked>) -> Result<Results, Error> {
        let mut transcript = Transcript::default();
        self.run_statements(scope, statements, false, &mut transcript)
            .await?;
        Ok(Results {
            sets: transcript.into_result_sets(),
            ..Results::default()
        })
    }

    async fn run_atomically(
        &self,
        scope: ScopeRef,
        source: SourceId,
        statements: Vec<Statement>,
    ) -> Result<Results, Error> {
        if statements.is_empty() {
            return self
                .ask(Request::KeepAlive { scope: scope.id })
                .await
                .map(|()| Results::default());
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
        let results = self.roll_back_on_failure(&mut owned, ran).await?;
        self.end_owned(&mut owned, Ending::Commit).await?;
        Ok(results)
    }

    async fn run_batch(
        &self,
        scope: ScopeId,
        source: SourceId,
        statements: Vec<Statement>,
    ) -> Result<Results, Error> {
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
            (results, None) => Ok(results),
            (results, Some(error)) => {
                Err(error.with("statement_index", results.rows_affected.len().min(last)))
            }
        }
    }

    fn check_all(
        &self,
        statements: Vec<packed::Statement>,
        source: SourceId,
    ) -> Result<Vec<Checked>, Error> {
        let mut checker = Checker::new(self);
        checker.count_steps(statements.len())?;
        let mut checked = Vec::with_capacity(statements.len());
        for (index, statement) in statements.into_iter().enumerate() {
            checked.push(checker.check(index, statement, source)?);
        }
        Ok(checked)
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
