//! The ledger's own few connections, so that it works with the workers' pool exhausted.

use std::{fmt, sync::Arc, time::Duration};

use diesel::{ConnectionResult, QueryResult};
use diesel_async::{AsyncMysqlConnection, AsyncPgConnection, SimpleAsyncConnection};
use tokio::{
    sync::{Mutex, Semaphore},
    time::{sleep, timeout},
};
use tokio_util::sync::DropGuard;
use txcoord_workers::{DataSource, Driver, Expiry};

use super::dialect::Dialect;

pub(super) const QUERY_TIMEOUT: Duration = Duration::from_secs(5);

/// Between attempts to connect to a database that is full.
const FULL_PAUSE: Duration = Duration::from_millis(50);

#[expect(clippy::large_enum_variant, reason = "a server has only a few")]
pub(super) enum Link {
    /// Dropping the guard cancels a query that was given up.
    Postgres(AsyncPgConnection, DropGuard),
    Mysql(AsyncMysqlConnection),
}

#[derive(Clone, Debug)]
pub struct LedgerError {
    message: String,
    /// The database answered, and said no.
    pub refused: bool,
    is_full: bool,
}

impl LedgerError {
    pub(super) fn refused(message: impl fmt::Display) -> Self {
        Self {
            message: message.to_string().replace('\n', " "),
            refused: true,
            is_full: false,
        }
    }

    pub(super) fn unreachable(message: impl fmt::Display) -> Self {
        Self {
            refused: false,
            ..Self::refused(message)
        }
    }
}

impl fmt::Display for LedgerError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for LedgerError {}

pub(super) struct Links {
    pub database: Arc<DataSource>,
    idle: Mutex<Vec<(Link, Expiry)>>,
    /// Each link in use has a clone.
    in_use: Arc<()>,
    permits: Semaphore,
}

impl Links {
    pub fn new(database: Arc<DataSource>, most: usize) -> Self {
        Self {
            database,
            idle: Mutex::default(),
            in_use: Arc::default(),
            permits: Semaphore::new(most),
        }
    }

    pub fn dialect(&self) -> Dialect {
        Dialect(self.database.family())
    }

    /// Quoted.
    pub fn schema(&self) -> String {
        self.database.ledger_schema()
    }

    /// A link whose default schema is the ledger's.
    async fn connect_to_schema(&self) -> Result<Link, LedgerError> {
        let mut link = self.connect().await?;
        if let Link::Mysql(connection) = &mut link
            && let Err(error) = connection
                .batch_execute(&format!("USE {}", self.schema()))
                .await
        {
            let is_alive = connection.batch_execute("SELECT 1").await.is_ok();
            return Err(LedgerError {
                refused: is_alive,
                ..LedgerError::refused(error)
            });
        }
        Ok(link)
    }

    pub async fn connect(&self) -> Result<Link, LedgerError> {
        let driver = self.database.connect_driver().await.map_err(|error| {
            if Arc::strong_count(&self.in_use) == 1 {
                self.database.state().note_refusal(&error);
            }
            LedgerError {
                is_full: error.is_full(),
                ..LedgerError::unreachable(error)
            }
        })?;
        let setup = &self.dialect().session_setup(&self.schema());
        Ok(match driver {
            Driver::Postgres(client, guard) => Link::Postgres(
                set_up(AsyncPgConnection::try_from(client).await, setup).await?,
                guard,
            ),
            Driver::Mysql(driver) => {
                Link::Mysql(set_up(AsyncMysqlConnection::try_from(driver).await, setup).await?)
            }
        })
    }

    /// An idle link, else a new one. If the database is full, whichever can be had first.
    async fn take(&self, mut may_reuse: bool) -> Result<(Link, Expiry, bool), LedgerError> {
        let state = self.database.state();
        loop {
            let mut idle = self.idle.lock().await;
            idle.retain(|(_, expiry)| !state.has_expired(*expiry));
            if let Some((link, expiry)) = idle.pop_if(|_| may_reuse) {
                return Ok((link, expiry, true));
            }
            drop(idle);
            let expiry = state.expiry();
            match self.connect_to_schema().await {
                Err(error) if error.is_full => sleep(FULL_PAUSE).await,
                link => return Ok((link?, expiry, false)),
            }
            may_reuse = true;
        }
    }

    /// Runs `query`, which must be safe to repeat: it is tried again if an idle link was stale.
    /// A link on which anything failed is closed.
    pub async fn run<T, F>(&self, query: impl Fn(Link) -> F) -> Result<T, LedgerError>
    where
        F: Future<Output = (Link, QueryResult<T>)>,
    {
        let running = async {
            let _permit = self.permits.acquire().await;
            let mut may_reuse = true;
            loop {
                let (link, expiry, reused) = self.take(may_reuse).await?;
                let _in_use = Arc::clone(&self.in_use);
                may_reuse = false;
                match query(link).await {
                    (link, Ok(value)) => {
                        self.idle.lock().await.push((link, expiry));
                        return Ok(value);
                    }
                    (_, Err(_)) if reused => {}
                    (_, Err(error)) => return Err(LedgerError::unreachable(error)),
                }
            }
        };
        let result = timeout(QUERY_TIMEOUT, running).await;
        result.unwrap_or_else(|_| {
            Err(LedgerError::unreachable(format_args!(
                "no answer in {QUERY_TIMEOUT:?}"
            )))
        })
    }
}

async fn set_up<C: SimpleAsyncConnection>(
    connection: ConnectionResult<C>,
    sql: &str,
) -> Result<C, LedgerError> {
    let mut connection = connection.map_err(LedgerError::unreachable)?;
    connection
        .batch_execute(sql)
        .await
        .map_err(LedgerError::unreachable)?;
    Ok(connection)
}

/// Runs one piece of Diesel code on whichever database holds the ledger.
macro_rules! on_link {
    ($links:expr, |$connection:ident| $body:expr) => {
        $links.run(|mut link| async move {
            let result: diesel::QueryResult<_> = match &mut link {
                $crate::durability::ledger::link::Link::Postgres($connection, _) => {
                    async { $body }.await
                }
                $crate::durability::ledger::link::Link::Mysql($connection) => async { $body }.await,
            };
            (link, result)
        })
    };
}

/// Like `on_link`, for a query of one row that may be missing. No crash or failover can take back what it finds.
macro_rules! find_durably {
    ($links:expr, |$connection:ident| $query:expr) => {
        async {
            let barrier = &$links.dialect().durability_barrier();
            $crate::durability::ledger::link::on_link!($links, |$connection| {
                let found = $query.await.optional()?;
                if found.is_some() {
                    diesel_async::SimpleAsyncConnection::batch_execute($connection, barrier)
                        .await?;
                }
                Ok(found)
            })
            .await
        }
    };
}

pub(super) use {find_durably, on_link};
