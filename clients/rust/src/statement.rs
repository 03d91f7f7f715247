//! Statements, and the scope that they run in.

use std::{fmt, sync::Arc};

use txcoord_proto::v1::{self as pb, execute_request::Target};

use crate::{
    client::Client,
    error::{Error, Reason, Result},
    lock::lock,
    rows::{BatchResult, ResultSet, Row, RowStream, warn_of},
    scope::{OpenScope, Parent, Place, Scope},
    transport::{Answer, Chunks, Operation},
    values::Value,
};

/// One statement on the current client, with the database's own placeholders.
pub fn sql(text: impl Into<String>) -> Statement {
    Statement::new(None, text.into())
}

impl Client {
    /// Like [`sql`], on this client.
    pub fn sql(&self, text: impl Into<String>) -> Statement {
        Statement::new(Some(self.clone()), text.into())
    }
}

/// A statement that runs in the current scope, or in a `Required` scope of its own if there is none.
#[derive(Clone)]
#[must_use = "nothing happens until it is run and awaited"]
pub struct Statement {
    client: Option<Client>,
    pub(crate) wire: pb::Statement,
}

impl Statement {
    fn new(client: Option<Client>, sql: String) -> Self {
        Self {
            client,
            wire: pb::Statement {
                sql,
                ..Default::default()
            },
        }
    }

    /// Gives the next parameter.
    pub fn bind(mut self, value: impl Into<Value>) -> Self {
        self.wire.params.push(value.into().into_wire());
        self
    }

    /// Any other count fails with [`Reason::RowCountMismatch`], and dooms the transaction.
    pub fn expect_rows(mut self, count: u64) -> Self {
        self.wire.expect_rows = Some(count);
        self
    }

    /// Runs it on this data source in place of the scope's.
    pub fn data_source(mut self, name: impl Into<String>) -> Self {
        self.wire.data_source = name.into();
        self
    }

    /// What a [`Report`](crate::Report) and [`Value::result_of`] call it in a program.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.wire.name = name.into();
        self
    }

    /// Returns how many rows it affected.
    pub async fn execute(self) -> Result<u64> {
        Ok(self.send().await?.rows_affected)
    }

    /// Returns its rows, columns and counts.
    pub async fn fetch_all(self) -> Result<ResultSet> {
        self.send().await.map(ResultSet::from_wire)
    }

    /// Returns its first row, if any.
    pub async fn fetch_optional(self) -> Result<Option<Row>> {
        Ok(self.fetch_all().await?.into_iter().next())
    }

    /// Returns its first row. Having none is [`Reason::UnexpectedResult`].
    pub async fn fetch_one(self) -> Result<Row> {
        let row = self.fetch_optional().await?;
        row.ok_or_else(|| Error::new(Reason::UnexpectedResult, "the statement returned no row"))
    }

    /// Streams its rows, no faster than they are read.
    ///
    /// If the scope does anything else meanwhile, the rest of the rows first go to a temporary
    /// file. Dropping the stream before its end cancels
    /// the statement if that is still running, which dooms the transaction.
    pub async fn stream(self) -> Result<RowStream> {
        let (scope, own) = self.scope().await?;
        let request = pb::QueryRequest {
            handle: scope.handle(),
            statement: Some(self.wire),
        };
        let chunks = scope
            .opened()
            .session
            .query(request, scope.outside.traceparent())
            .await;
        let chunks = Arc::new(Chunks::new(chunks.map_err(|error| scope.of_work(error))?));
        let mut streams = lock(&scope.streams);
        streams.retain(|earlier| earlier.strong_count() > 0);
        streams.push(Arc::downgrade(&chunks));
        drop(streams);
        Ok(RowStream::new(chunks, scope, own))
    }

    /// Runs it once for each row of parameters, all or none. Values given to
    /// [`bind`](Self::bind) come first in every row, and `expect_rows` applies to each run.
    pub async fn execute_batch<R>(self, rows: impl IntoIterator<Item = R>) -> Result<BatchResult>
    where
        R: IntoIterator<Item: Into<Value>>,
    {
        let mut param_rows = Vec::new();
        for row in rows {
            let mut values = self.wire.params.clone();
            values.extend(row.into_iter().map(|value| value.into().into_wire()));
            param_rows.push(pb::Row { values });
        }
        let (scope, own) = self.scope().await?;
        let request = pb::ExecuteBatchRequest {
            handle: scope.handle(),
            sql: self.wire.sql,
            param_rows,
            expect_rows: self.wire.expect_rows,
            data_source: self.wire.data_source,
            ..Default::default()
        };
        let Answer::ExecuteBatch(reply) = scope.work(Operation::ExecuteBatch(request)).await?
        else {
            return Err(Error::unexpected_answer());
        };
        reply
            .result
            .iter()
            .for_each(|result| warn_of(&result.warnings));
        if let Some(own) = own {
            own.commit().await?;
        }
        Ok(BatchResult {
            rows_affected: reply.rows_affected,
            returned: ResultSet::from_wire(reply.result.unwrap_or_default()),
        })
    }

    async fn send(self) -> Result<pb::ResultSet> {
        let place = Place::of(self.client.as_ref())?;
        let mut results = execute(place, vec![self.wire]).await?;
        results.pop().ok_or_else(Error::unexpected_answer)
    }

    /// The current scope, or one opened for this statement.
    async fn scope(&self) -> Result<(Arc<Scope>, Option<OpenScope>)> {
        let place = Place::of(self.client.as_ref())?;
        if let Parent::Own(scope) = place.parent {
            scope.get_ready().await?;
            return Ok((scope, None));
        }
        let own = OpenScope::begin(place, pb::Definition::default()).await?;
        Ok((Arc::clone(&own.scope), Some(own)))
    }
}

pub(crate) async fn execute(
    place: Place,
    statements: Vec<pb::Statement>,
) -> Result<Vec<pb::ResultSet>> {
    let results = match &place.parent {
        Parent::Own(scope) => execute_in(scope, statements).await?,
        // Boxed to keep the future of a statement in a scope small.
        _ => Box::pin(OpenScope::run_alone(place, statements)).await?,
    };
    results.iter().for_each(|result| warn_of(&result.warnings));
    Ok(results)
}

async fn execute_in(
    scope: &Scope,
    mut statements: Vec<pb::Statement>,
) -> Result<Vec<pb::ResultSet>> {
    if scope.is_deferred() {
        match Box::pin(scope.begin_with(statements)).await? {
            Ok(results) => return Ok(results),
            Err(unrun) => statements = unrun,
        }
    }
    scope.get_ready().await?;
    let request = pb::ExecuteRequest {
        target: Some(Target::Handle(scope.handle())),
        statements,
        ..Default::default()
    };
    match scope.work(Operation::Execute(request)).await? {
        Answer::Execute(reply) => Ok(reply.results),
        _ => Err(Error::unexpected_answer()),
    }
}

/// Leaves out the parameters, which may be secret.
impl fmt::Debug for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Statement")
            .field("sql", &self.wire.sql)
            .finish_non_exhaustive()
    }
}
