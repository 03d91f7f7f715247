//! The ledger's own few connections, so that it works with the workers' pool exhausted.

use std::{convert::Infallible, fmt, sync::Arc, time::Duration};

use bb8::{ManageConnection, Pool, QueueStrategy};
use diesel::{ConnectionResult, QueryResult};
use diesel_async::{AsyncMysqlConnection, AsyncPgConnection, SimpleAsyncConnection};
use tokio::{
    sync::Semaphore,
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
    /// The database was reached, and refused the request.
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

/// A link that the pool keeps. It is outside its slot while a query runs, and goes back only if
/// that succeeds. So a failure, a timeout or a dropped query closes it.
struct PooledLink {
    link: Link,
    expiry: Expiry,
    _counted: Arc<()>,
}

/// Makes empty slots, which `Links::run` fills. bb8 connects in a background task, whose error
/// would not reach the caller.
struct Slots;

impl ManageConnection for Slots {
    type Connection = Option<PooledLink>;
    type Error = Infallible;

    async fn connect(&self) -> Result<Self::Connection, Infallible> {
        Ok(None)
    }

    async fn is_valid(&self, _: &mut Self::Connection) -> Result<(), Infallible> {
        Ok(())
    }

    fn has_broken(&self, slot: &mut Self::Connection) -> bool {
        slot.is_none()
    }
}

pub(super) struct Links {
    pub database: Arc<DataSource>,
    pool: Pool<Slots>,
    /// bb8 lets a newcomer pass those who wait, which could starve a decision.
    turns: Semaphore,
    /// Each pooled link has a clone. bb8's own count includes empty slots.
    open: Arc<()>,
}

impl Links {
    pub fn new(database: Arc<DataSource>, most: usize) -> Self {
        let builder = Pool::builder().max_size(most as u32);
        let builder = builder.idle_timeout(None).max_lifetime(None);
        Self {
            database,
            pool: builder
                .queue_strategy(QueueStrategy::Lifo)
                .build_unchecked(Slots),
            turns: Semaphore::new(most),
            open: Arc::default(),
        }
    }

    pub fn dialect(&self) -> Dialect {
        Dialect(self.database.family())
    }

    /// The name of the ledger's schema, quoted.
    pub fn schema(&self) -> String {
        self.database.ledger_schema()
    }

    /// A link whose default schema is the ledger's.
    async fn connect_to_schema(&self) -> Result<PooledLink, LedgerError> {
        let expiry = self.database.state().expiry();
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
        Ok(PooledLink {
            link,
            expiry,
            _counted: Arc::clone(&self.open),
        })
    }

    pub async fn connect(&self) -> Result<Link, LedgerError> {
        let driver = self.database.connect_driver().await.map_err(|error| {
            // A worker is asked to make room only if there is no link to wait for.
            if Arc::strong_count(&self.open) == 1 {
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

    /// Runs `query`, which must be safe to repeat: it is tried again if an idle link was stale.
    /// If the database is full, it takes whichever comes first of an idle link and a new one.
    pub async fn run<T, F>(&self, query: impl Fn(Link) -> F) -> Result<T, LedgerError>
    where
        F: Future<Output = (Link, QueryResult<T>)>,
    {
        let state = self.database.state();
        let running = async {
            let _turn = self.turns.acquire().await;
            let mut emptied = None;
            loop {
                let mut slot = match emptied.take() {
                    Some(slot) => slot,
                    None => self.pool.get().await.map_err(LedgerError::unreachable)?,
                };
                let is_reused = slot.is_some();
                let pooled = match slot.take() {
                    Some(idle) if state.has_expired(idle.expiry) => continue,
                    Some(idle) => idle,
                    None => match self.connect_to_schema().await {
                        Err(error) if error.is_full => {
                            sleep(FULL_PAUSE).await;
                            continue;
                        }
                        connected => connected?,
                    },
                };
                match query(pooled.link).await {
                    (link, Ok(value)) => {
                        *slot = Some(PooledLink { link, ..pooled });
                        return Ok(value);
                    }
                    // Keep the slot, so that the next try opens a new link.
                    (_, Err(_)) if is_reused => emptied = Some(slot),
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

/// Like `on_link`, for one row that may be missing. A row that it finds survives any crash or failover.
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
