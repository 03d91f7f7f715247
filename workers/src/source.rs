//! A database of any kind, as the coordinator sees it.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;

use crate::{
    ConnectError, Isolation, Monitor, Refusal, Sql, Worker, WorkerId,
    connection::{Connection, Database},
    mysql::Mysql,
    pool::{Pool, within_timeout},
    postgres::{self, Postgres},
    trace::Site,
    url::Url,
};

#[derive(Clone, Copy, Debug)]
pub struct SourceSettings {
    pub pool_size: usize,
    pub statement_cache_size: usize,
    pub stall_timeout: Duration,
    /// A replica has no reason to prefer the writable one among its URL's hosts.
    pub is_replica: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Postgres,
    /// MariaDB too.
    Mysql,
}

/// A connection of one of the drivers under diesel-async.
pub enum Driver {
    Postgres(tokio_postgres::Client),
    Mysql(mysql_async::Conn),
}

pub struct DataSource {
    pool: Box<dyn AnyPool>,
    family: Family,
}

impl DataSource {
    /// Only reads the URL.
    pub fn new(url: &str, settings: SourceSettings) -> Result<Self, ConnectError> {
        let url = Url::parse(url)?;
        let (family, pool): (_, Box<dyn AnyPool>) = match url.scheme.as_str() {
            "postgres" | "postgresql" => (
                Family::Postgres,
                Box::new(Pool::new(Postgres::new(url, settings)?, settings)),
            ),
            "mysql" | "mariadb" => (
                Family::Mysql,
                Box::new(Pool::new(Mysql::new(url, settings)?, settings)),
            ),
            _ => {
                return Err(ConnectError::new(
                    "the URL must start with postgres://, postgresql://, mysql:// or mariadb://",
                ));
            }
        };
        Ok(Self { pool, family })
    }

    /// Connects, so that a wrong address or password shows at once. Returns the default isolation.
    pub async fn check(&self) -> Result<Isolation, ConnectError> {
        let isolation = self.pool.default_isolation().await?;
        // Now, while the database is sure to have a connection to spare. It has just answered, so
        // silence means only a login slower than the monitor's short limit.
        if let Err(error) = self.monitor().ping().await
            && !error.is_silence()
        {
            return Err(error);
        }
        Ok(isolation)
    }

    pub fn family(&self) -> Family {
        self.family
    }

    /// The ledger's schema, quoted. In MySQL a schema is a database, and so has its owner's name.
    pub fn ledger_schema(&self) -> String {
        match self.family {
            Family::Postgres => postgres::LEDGER_SCHEMA.into(),
            Family::Mysql => mysql_ledger_schema(self.pool.site()),
        }
    }

    pub fn address(&self) -> (&str, u16) {
        (&self.pool.site().address, self.pool.site().port)
    }

    /// Whether the latest connection went through a pooler in session mode.
    pub fn is_behind_pooler(&self) -> bool {
        self.pool.is_behind_pooler()
    }

    pub fn monitor(&self) -> Arc<dyn Monitor> {
        self.pool.shared_monitor()
    }

    pub async fn connect_driver(&self) -> Result<Driver, ConnectError> {
        self.pool.connect_driver().await
    }

    /// Checks that `text` is one statement, and one that leaves the transaction to the coordinator.
    pub fn inspect(&self, text: String) -> Result<Sql, Refusal> {
        self.pool.inspect(text)
    }

    /// Starts a worker, which connects when it first has work. `on_stop` runs however it ends.
    pub fn start_worker(&self, id: WorkerId, on_stop: impl FnOnce() + 'static) -> Worker {
        self.pool.start_worker(id, Box::new(on_stop))
    }
}

pub(crate) fn mysql_ledger_schema(site: &Site) -> String {
    format!("`{}_txcoord`", site.namespace.replace('`', "``"))
}

/// Hides which database a pool is of.
#[async_trait]
trait AnyPool: Send + Sync {
    async fn default_isolation(&self) -> Result<Isolation, ConnectError>;
    async fn connect_driver(&self) -> Result<Driver, ConnectError>;
    fn site(&self) -> &Site;
    fn is_behind_pooler(&self) -> bool;
    fn shared_monitor(&self) -> Arc<dyn Monitor>;
    fn inspect(&self, text: String) -> Result<Sql, Refusal>;
    fn start_worker(&self, id: WorkerId, on_stop: Box<dyn FnOnce()>) -> Worker;
}

#[async_trait]
impl<D: Database> AnyPool for Pool<D> {
    async fn default_isolation(&self) -> Result<Isolation, ConnectError> {
        // It is then closed. It has looked for the ledger before that may exist, and only a worker
        // would notice if it died while idle.
        Ok(self.check_out().await?.connection.default_isolation())
    }

    async fn connect_driver(&self) -> Result<Driver, ConnectError> {
        within_timeout(&*self.database, self.database.connect_driver()).await
    }

    fn site(&self) -> &Site {
        self.database.site()
    }

    fn is_behind_pooler(&self) -> bool {
        self.database.is_behind_pooler()
    }

    fn shared_monitor(&self) -> Arc<dyn Monitor> {
        self.database.clone()
    }

    fn inspect(&self, text: String) -> Result<Sql, Refusal> {
        D::inspect(text)
    }

    fn start_worker(&self, id: WorkerId, on_stop: Box<dyn FnOnce()>) -> Worker {
        Worker::start(id, self.clone(), on_stop)
    }
}
