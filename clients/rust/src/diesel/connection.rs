//! The connection, and how it runs queries.

use std::{
    fmt, iter,
    sync::{Arc, Mutex},
};

use diesel::{
    QueryResult,
    connection::{
        Instrumentation, InstrumentationEvent, StrQueryHelper, TransactionManagerStatus,
        get_default_instrumentation,
    },
    pg::Pg,
    query_builder::{AsQuery, QueryFragment, QueryId},
};
use diesel_async::{AsyncConnectionCore, SimpleAsyncConnection};
use futures_util::{
    FutureExt, StreamExt, TryFutureExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};
use txcoord_proto::v1 as pb;

use super::{binds::Query, row::PgRow, script};
use crate::{
    client::Client,
    error::{Error, Result},
    lock::lock,
    scope::{OpenScope, Place},
    statement,
};

/// Runs Diesel's queries in the current scope. It holds no database connection, so make one
/// wherever it is needed.
pub struct Connection {
    client: Option<Client>,
    /// Opened by `begin_transaction`, which has no closure whose scope they could be.
    pub(super) begun: Vec<OpenScope>,
    pub(super) status: TransactionManagerStatus,
    pub(super) observer: Observer,
}

impl Connection {
    /// On whichever client is current when a query runs.
    pub fn new() -> Self {
        Self {
            client: None,
            begun: Vec::new(),
            status: TransactionManagerStatus::default(),
            observer: Observer(Mutex::new(get_default_instrumentation())),
        }
    }

    /// On this client.
    pub fn with_client(client: &Client) -> Self {
        Self {
            client: Some(client.clone()),
            ..Self::new()
        }
    }

    /// The current scope, unless that lies outside what `begin_transaction` has opened.
    pub(super) fn place(&self) -> Result<Place> {
        let Some(OpenScope { scope: begun, .. }) = self.begun.last() else {
            return Place::of(self.client.as_ref());
        };
        let place = Place::of_client(&begun.outside.client);
        let is_inside = iter::successors(place.parent.in_process(), |scope| {
            scope.outside.parent.in_process()
        })
        .any(|scope| Arc::ptr_eq(scope, begun));
        Ok(if is_inside { place } else { begun.inside() })
    }

    /// Serializes at once, because Diesel's queries need not be `Send`.
    fn run(&self, source: &dyn QueryFragment<Pg>) -> BoxFuture<'_, QueryResult<pb::ResultSet>> {
        self.observer
            .tell(InstrumentationEvent::start_query(&diesel::debug_query::<
                Pg,
                _,
            >(&source)));
        let query = Query::new(source);
        Box::pin(async move {
            let sql = query
                .as_ref()
                .ok()
                .filter(|_| self.observer.is_set())
                .map(|query| query.sql.clone());
            let result = async {
                let place = self.place()?;
                let statement = query?.into_statement(&place).await?;
                let mut results = statement::execute(place, vec![statement]).await?;
                Ok(results.pop().ok_or_else(Error::unexpected_answer)?)
            };
            self.observer.finish(&sql.unwrap_or_default(), result.await)
        })
    }

    fn rows(&self, source: &dyn QueryFragment<Pg>) -> BoxFuture<'_, QueryResult<Rows>> {
        let rows = |result| stream::iter(PgRow::all(result).map(Ok)).boxed();
        self.run(source).map_ok(rows).boxed()
    }

    fn count(&self, source: &dyn QueryFragment<Pg>) -> BoxFuture<'_, QueryResult<usize>> {
        let count = |result: pb::ResultSet| result.rows_affected.try_into().unwrap_or(usize::MAX);
        self.run(source).map_ok(count).boxed()
    }

    async fn run_script(&self, script: &str) -> QueryResult<()> {
        self.observer
            .tell(InstrumentationEvent::start_query(&StrQueryHelper::new(
                script,
            )));
        let mut statements = Vec::new();
        for sql in script::split(script) {
            statements.push(pb::Statement {
                sql: sql.into(),
                ..Default::default()
            });
        }
        let result = async { statement::execute(self.place()?, statements).await };
        self.observer
            .finish(script, result.await.map(drop).map_err(Into::into))
    }
}

type Rows = BoxStream<'static, QueryResult<PgRow>>;

/// A shared reference is a connection too, which is how Diesel pipelines queries.
macro_rules! run_queries {
    ($connection:ty, $life:lifetime $(, $outer:lifetime)?) => {
        impl<$($outer)?> SimpleAsyncConnection for $connection {
            async fn batch_execute(&mut self, script: &str) -> QueryResult<()> {
                self.run_script(script).await
            }
        }

        impl<$($outer)?> AsyncConnectionCore for $connection {
            type ExecuteFuture<'conn, 'query> = BoxFuture<$life, QueryResult<usize>>;
            type LoadFuture<'conn, 'query> = BoxFuture<$life, QueryResult<Rows>>;
            type Stream<'conn, 'query> = Rows;
            type Row<'conn, 'query> = PgRow;
            type Backend = Pg;

            fn load<'conn, 'query, T>(&'conn mut self, source: T) -> Self::LoadFuture<'conn, 'query>
            where
                T: AsQuery + 'query,
                T::Query: QueryFragment<Pg> + QueryId + 'query,
            {
                Connection::rows(self, &source.as_query())
            }

            fn execute_returning_count<'conn, 'query, T>(
                &'conn mut self,
                source: T,
            ) -> Self::ExecuteFuture<'conn, 'query>
            where
                T: QueryFragment<Pg> + QueryId + 'query,
            {
                Connection::count(self, &source)
            }
        }
    };
}

run_queries!(Connection, 'conn);
run_queries!(&'shared Connection, 'shared, 'shared);

impl Default for Connection {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection")
            .field("client", &self.client)
            .finish_non_exhaustive()
    }
}

pub(super) struct Observer(pub Mutex<Option<Box<dyn Instrumentation>>>);

impl Observer {
    fn is_set(&self) -> bool {
        lock(&self.0).is_some()
    }

    pub(super) fn tell(&self, event: InstrumentationEvent<'_>) {
        lock(&self.0).on_connection_event(event);
    }

    fn finish<T>(&self, sql: &str, result: QueryResult<T>) -> QueryResult<T> {
        self.tell(InstrumentationEvent::finish_query(
            &StrQueryHelper::new(sql),
            result.as_ref().err(),
        ));
        result
    }
}

impl Instrumentation for Observer {
    fn on_connection_event(&mut self, event: InstrumentationEvent<'_>) {
        self.tell(event);
    }
}
