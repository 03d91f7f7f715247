//! The ledger's own few connections, so that it works with the workers' pool exhausted.

use std::{fmt, sync::Arc, time::Duration};

use diesel::{ConnectionResult, QueryResult};
use diesel_async::{AsyncMysqlConnection, AsyncPgConnection, SimpleAsyncConnection};
use tokio::{
    sync::{Mutex, Semaphore},
    time::timeout,
};
use txcoord_workers::Driver;

use super::dialect::Dialect;
use crate::{model::SourceId, sources::Sources};

pub(super) const QUERY_TIMEOUT: Duration = Duration::from_secs(5);

#[expect(clippy::large_enum_variant, reason = "a server has only a few")]
pub(super) enum Link {
    Postgres(AsyncPgConnection),
    Mysql(AsyncMysqlConnection),
}

#[derive(Clone, Debug)]
pub struct LedgerError {
    message: String,
    /// The database answered, and said no.
    pub refused: bool,
}

impl LedgerError {
    pub(super) fn refused(message: impl fmt::Display) -> Self {
        Self {
            message: message.to_string().replace('\n', " "),
            refused: true,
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
    pub sources: Arc<Sources>,
    idle: Mutex<Vec<Link>>,
    permits: Semaphore,
}

impl Links {
    pub fn new(sources: Arc<Sources>, most: usize) -> Self {
        Self {
            sources,
            idle: Mutex::default(),
            permits: Semaphore::new(most),
        }
    }

    pub fn dialect(&self) -> Dialect {
        Dialect(self.sources.get(SourceId::PRIMARY).family())
    }

    /// Quoted.
    pub fn schema(&self) -> String {
        self.sources.get(SourceId::PRIMARY).ledger_schema()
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
        let driver = self.sources.get(SourceId::PRIMARY).connect_driver().await;
        let setup = &self.dialect().session_setup(&self.schema());
        Ok(match driver.map_err(LedgerError::unreachable)? {
            Driver::Postgres(client) => {
                Link::Postgres(set_up(AsyncPgConnection::try_from(client).await, setup).await?)
            }
            Driver::Mysql(driver) => {
                Link::Mysql(set_up(AsyncMysqlConnection::try_from(driver).await, setup).await?)
            }
        })
    }

    /// Runs `query`, which must be safe to repeat: it is tried again if an idle link was stale.
    /// A link on which anything failed is closed.
    pub async fn run<T, F>(&self, query: impl Fn(Link) -> F) -> Result<T, LedgerError>
    where
        F: Future<Output = (Link, QueryResult<T>)>,
    {
        let running = async {
            let _permit = self.permits.acquire().await;
            let mut idle = self.idle.lock().await.pop();
            loop {
                let reused = idle.is_some();
                let link = match idle.take() {
                    Some(link) => link,
                    None => self.connect_to_schema().await?,
                };
                match query(link).await {
                    (link, Ok(value)) => {
                        self.idle.lock().await.push(link);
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
                $crate::ledger::link::Link::Postgres($connection) => async { $body }.await,
                $crate::ledger::link::Link::Mysql($connection) => async { $body }.await,
            };
            (link, result)
        })
    };
}

/// Like `on_link`, for a query of one row that may be missing. No crash can take back what it finds.
macro_rules! find_durably {
    ($links:expr, |$connection:ident| $query:expr) => {
        async {
            let log_flush = $links.dialect().log_flush();
            $crate::ledger::link::on_link!($links, |$connection| {
                let found = $query.await.optional()?;
                if let (Some(_), Some(sql)) = (&found, log_flush) {
                    diesel_async::SimpleAsyncConnection::batch_execute($connection, sql).await?;
                }
                Ok(found)
            })
            .await
        }
    };
}

pub(super) use {find_durably, on_link};
