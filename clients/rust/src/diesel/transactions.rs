//! Diesel's transactions as `Nested` scopes: a savepoint in any current transaction, else a new one.

use std::{any::type_name, iter, num::NonZeroU32, sync::Mutex};

use diesel::{
    ConnectionError, ConnectionResult, QueryResult,
    connection::{
        CacheSize, Instrumentation, InstrumentationEvent, TransactionDepthChange,
        TransactionManagerStatus,
    },
    result::Error,
};
use diesel_async::{AsyncConnection, TransactionManager};
use txcoord_proto::v1 as pb;

use super::connection::{Connection, Observer};
use crate::{
    client::Client,
    definition::{Definition, Propagation},
    scope::{Ending, OpenScope, Place, Scope, ScopeKind},
};

/// An async closure whose future is `Send`. diesel-async's trait for this is private.
pub trait SendCallback<Argument, Output> {
    fn start(self, argument: Argument) -> impl Future<Output = Output> + Send;
}

impl<F, Argument, Running> SendCallback<Argument, Running::Output> for F
where
    F: FnOnce(Argument) -> Running,
    Running: Future + Send,
{
    fn start(self, argument: Argument) -> impl Future<Output = Running::Output> + Send {
        self(argument)
    }
}

#[derive(Debug)]
pub struct Scopes;

impl TransactionManager<Connection> for Scopes {
    type TransactionStateData = TransactionManagerStatus;

    async fn begin_transaction(connection: &mut Connection) -> QueryResult<()> {
        let open = connection.begin().await?;
        connection.count_depth(TransactionDepthChange::IncreaseDepth)?;
        connection.begun.push(open);
        Ok(())
    }

    async fn rollback_transaction(connection: &mut Connection) -> QueryResult<()> {
        let open = connection.take_begun()?;
        connection
            .end(open, Ending::Rollback("Diesel rolled it back".into()))
            .await
    }

    async fn commit_transaction(connection: &mut Connection) -> QueryResult<()> {
        let open = connection.take_begun()?;
        connection.end(open, Ending::Commit).await
    }

    fn transaction_manager_status_mut(
        connection: &mut Connection,
    ) -> &mut TransactionManagerStatus {
        &mut connection.status
    }

    /// Unlike the default, makes the scope current within the callback, and rolls back if dropped.
    #[allow(
        clippy::manual_async_fn,
        reason = "the trait's signature bounds the future's life"
    )]
    fn transaction<'a, 'conn, F, R, E>(
        connection: &'conn mut Connection,
        callback: F,
    ) -> impl Future<Output = Result<R, E>> + Send + 'conn
    where
        for<'r> F: SendCallback<&'r mut Connection, Result<R, E>> + Send + 'a,
        E: From<Error> + Send,
        R: Send,
        'a: 'conn,
    {
        async move {
            let open = connection.begin().await?;
            let body = Box::pin(async { callback.start(&mut *connection).await });
            let result = open.scope.inside().enter(body).await;
            let ending = match result {
                Ok(_) => Ending::Commit,
                Err(_) => Ending::Fail(pb::Failure {
                    types: vec![type_name::<E>().into()],
                    message: "Diesel's transaction callback failed".into(),
                    checked: false,
                }),
            };
            connection.end(open, ending).await?;
            result
        }
    }
}

impl AsyncConnection for Connection {
    type TransactionManager = Scopes;

    /// Takes txcoord's address, not the database's, and makes a client of its own.
    async fn establish(address: &str) -> ConnectionResult<Self> {
        let client = Client::new(address);
        let client =
            client.map_err(|error| ConnectionError::InvalidConnectionUrl(error.to_string()))?;
        let reached = async {
            OpenScope::begin(Place::of_client(&client), pb::Definition::default())
                .await?
                .commit()
                .await
        };
        reached
            .await
            .map_err(|error| ConnectionError::BadConnection(error.to_string()))?;
        Ok(Self::with_client(&client))
    }

    fn transaction_state(&mut self) -> &mut TransactionManagerStatus {
        &mut self.status
    }

    fn instrumentation(&mut self) -> &mut dyn Instrumentation {
        &mut self.observer
    }

    fn set_instrumentation(&mut self, instrumentation: impl Instrumentation) {
        self.observer = Observer(Mutex::new(Some(Box::new(instrumentation))));
    }

    /// The server's workers prepare and cache the statements.
    fn set_prepared_statement_cache_size(&mut self, _: CacheSize) {}
}

impl Connection {
    async fn begin(&self) -> QueryResult<OpenScope> {
        let definition = Definition::from(Propagation::Nested).name("diesel.transaction");
        let open = OpenScope::begin(self.place()?, definition.0).await?;
        self.observer
            .tell(InstrumentationEvent::begin_transaction(depth(&open.scope)));
        Ok(open)
    }

    async fn end(&self, open: OpenScope, ending: Ending) -> QueryResult<()> {
        self.observer.tell(match ending {
            Ending::Commit => InstrumentationEvent::commit_transaction(depth(&open.scope)),
            _ => InstrumentationEvent::rollback_transaction(depth(&open.scope)),
        });
        open.end(ending)
            .await
            .error
            .map_or(Ok(()), |error| Err(error.into()))
    }

    fn take_begun(&mut self) -> QueryResult<OpenScope> {
        let open = self.begun.pop().ok_or(Error::NotInTransaction)?;
        self.count_depth(TransactionDepthChange::DecreaseDepth)?;
        Ok(open)
    }

    fn count_depth(&mut self, change: TransactionDepthChange) -> QueryResult<()> {
        self.status
            .transaction_state()?
            .change_transaction_depth(change)
    }
}

fn depth(scope: &Scope) -> NonZeroU32 {
    iter::successors(Some(scope), |scope| scope.sharing_parent())
        .filter(|scope| scope.kind == ScopeKind::Savepoint)
        .fold(NonZeroU32::MIN, |depth, _| depth.saturating_add(1))
}
