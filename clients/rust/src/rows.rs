//! Results: whole, or as a stream.

use std::{
    any::type_name,
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    vec,
};

use futures_util::{
    Stream, StreamExt,
    stream::{self, BoxStream},
};
use txcoord_proto::v1 as pb;

use crate::{
    error::{Error, Reason, Result},
    scope::{OpenScope, Scope},
    transport::Chunks,
    values::{FromValue, Value},
};

/// A column of a result.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Column {
    /// Its name or alias.
    pub name: String,
    /// The database's name for its type, such as `int4`.
    pub type_name: String,
    /// The database's id for its type: on PostgreSQL, the OID.
    pub type_id: u32,
}

fn columns(wire: Vec<pb::Column>) -> Arc<[Column]> {
    let column = |column: pb::Column| Column {
        name: column.name,
        type_name: column.type_name,
        type_id: column.type_id,
    };
    wire.into_iter().map(column).collect()
}

/// A column's position from 0, or its name.
pub trait ColumnIndex: fmt::Debug + sealed::Find {}

impl ColumnIndex for usize {}
impl ColumnIndex for &str {}

mod sealed {
    use super::Column;

    pub trait Find {
        fn find(&self, columns: &[Column]) -> Option<usize>;
    }

    impl Find for usize {
        fn find(&self, _: &[Column]) -> Option<usize> {
            Some(*self)
        }
    }

    impl Find for &str {
        fn find(&self, columns: &[Column]) -> Option<usize> {
            columns.iter().position(|column| column.name == *self)
        }
    }
}

/// A row of a result.
#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    columns: Arc<[Column]>,
    values: Vec<Value>,
}

impl Row {
    fn new(columns: &Arc<[Column]>, wire: pb::Row) -> Self {
        Self {
            columns: Arc::clone(columns),
            values: wire.values.into_iter().map(Value::from_wire).collect(),
        }
    }

    /// Reads one cell. A missing column or a value that does not fit `T` is
    /// [`Reason::UnexpectedResult`].
    pub fn get<T: FromValue>(&self, column: impl ColumnIndex) -> Result<T> {
        let cell = |index| Some((self.values.get(index)?, self.columns.get(index)?));
        let message = match column.find(&self.columns).and_then(cell) {
            Some((
                value,
                Column {
                    type_name: held, ..
                },
            )) => match T::from_value(value) {
                Some(value) => return Ok(value),
                None => {
                    let held = if *value == Value::Null { "NULL" } else { held };
                    format!(
                        "column {column:?} holds {held}, which does not fit {}",
                        type_name::<T>()
                    )
                }
            },
            None => {
                let names: Vec<_> = self.columns.iter().map(|column| &column.name).collect();
                format!("there is no column {column:?} among {names:?}")
            }
        };
        Err(Error::new(Reason::UnexpectedResult, message))
    }

    /// Its columns, in order.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// Its cells, in order.
    pub fn values(&self) -> &[Value] {
        &self.values
    }
}

/// All that a statement returned. Iterating gives its rows.
#[derive(Clone, Debug, PartialEq)]
pub struct ResultSet {
    columns: Arc<[Column]>,
    rows: Vec<Row>,
    rows_affected: u64,
    last_insert_id: Option<u64>,
    warnings: Vec<String>,
}

pub(crate) fn warn_of(warnings: &[String]) {
    for warning in warnings {
        tracing::warn!("{warning}");
    }
}

impl ResultSet {
    pub(crate) fn from_wire(wire: pb::ResultSet) -> Self {
        let columns = columns(wire.columns);
        Self {
            rows: wire
                .rows
                .into_iter()
                .map(|row| Row::new(&columns, row))
                .collect(),
            columns,
            rows_affected: wire.rows_affected,
            last_insert_id: wire.last_insert_id,
            warnings: wire.warnings,
        }
    }

    /// Present even when there are no rows.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// Its rows, in order.
    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    /// How many rows the statement returned or changed.
    pub fn rows_affected(&self) -> u64 {
        self.rows_affected
    }

    /// The `AUTO_INCREMENT` value that MariaDB or MySQL generated.
    pub fn last_insert_id(&self) -> Option<u64> {
        self.last_insert_id
    }

    /// Says so if the statement made session state, which does not last. Each is also logged.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}

impl IntoIterator for ResultSet {
    type Item = Row;
    type IntoIter = vec::IntoIter<Row>;

    fn into_iter(self) -> Self::IntoIter {
        self.rows.into_iter()
    }
}

/// What a batch did.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct BatchResult {
    /// One count for each row of parameters.
    pub rows_affected: Vec<u64>,
    /// The rows that all the runs returned, in order.
    pub returned: ResultSet,
}

/// A statement's rows as they arrive. The statement has succeeded only once the stream has ended.
#[must_use = "dropping it cancels the statement"]
pub struct RowStream(BoxStream<'static, Result<Row>>);

struct Reading {
    chunks: Arc<Chunks>,
    columns: Arc<[Column]>,
    rows: vec::IntoIter<pb::Row>,
    is_complete: bool,
    scope: Arc<Scope>,
    /// The scope, if it was opened for this statement.
    own: Option<OpenScope>,
}

impl Reading {
    async fn next(mut self: Box<Self>) -> Result<Option<(Row, Box<Self>)>> {
        loop {
            if let Some(row) = self.rows.next() {
                return Ok(Some((Row::new(&self.columns, row), self)));
            }
            let chunk = match self.chunks.next().await {
                Ok(Some(chunk)) => chunk,
                Ok(None) if self.is_complete => break,
                Ok(None) => {
                    let error = Error::link_broke("the rows were cut short").unanswered();
                    return Err(self.scope.of_work(error));
                }
                Err(error) => return Err(self.scope.of_work(error)),
            };
            if !chunk.columns.is_empty() {
                self.columns = columns(chunk.columns);
            }
            warn_of(&chunk.warnings);
            self.is_complete = chunk.rows_affected.is_some();
            self.rows = chunk.rows.into_iter();
        }
        if let Some(own) = self.own.take() {
            Box::pin(own.commit()).await?;
        }
        Ok(None)
    }
}

impl RowStream {
    pub(crate) fn new(chunks: Arc<Chunks>, scope: Arc<Scope>, own: Option<OpenScope>) -> Self {
        let reading = Box::new(Reading {
            chunks,
            columns: Arc::default(),
            rows: vec::IntoIter::default(),
            is_complete: false,
            scope,
            own,
        });
        Self(stream::try_unfold(reading, Reading::next).fuse().boxed())
    }

    /// The next row, or `None` after the last.
    pub async fn next_row(&mut self) -> Result<Option<Row>> {
        self.0.next().await.transpose()
    }
}

impl Stream for RowStream {
    type Item = Result<Row>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl fmt::Debug for RowStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RowStream").finish_non_exhaustive()
    }
}
