//! A database of any kind, as the coordinator sees it.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use tokio_util::sync::DropGuard;

use crate::{
    ConnectError, Findings, Health, Isolation, Monitor, Needs, Refusal, ServerState, Sql, Worker,
    WorkerId,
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
    pub connection_lifetime: Duration,
    /// The limit for a rollback to a savepoint, which takes as long as the work that it undoes.
    pub undo_timeout: Duration,
    /// A replica's URL may lead to several servers, and none need be writable.
    pub is_replica: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Postgres,
    /// MariaDB too.
    Mysql,
}

impl Family {
    fn of(url: &Url) -> Result<Self, ConnectError> {
        match url.scheme.as_str() {
            "postgres" | "postgresql" => Ok(Self::Postgres),
            "mysql" | "mariadb" => Ok(Self::Mysql),
            _ => Err(ConnectError::new(
                "the URL must start with postgres://, postgresql://, mysql:// or mariadb://",
            )),
        }
    }
}

/// A connection of one of the drivers under diesel-async.
pub enum Driver {
    /// Dropping the guard cancels whatever the session is running.
    Postgres(tokio_postgres::Client, DropGuard),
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
        let family = Family::of(&url)?;
        let pool: Box<dyn AnyPool> = match family {
            Family::Postgres => Box::new(Pool::new(Postgres::new(url, settings)?, settings)),
            Family::Mysql => Box::new(Pool::new(Mysql::new(url, settings)?, settings)),
        };
        Ok(Self { pool, family })
    }

    /// Connects, so that a wrong address or password shows at once. Returns the default isolation.
    pub async fn check(&self) -> Result<Isolation, ConnectError> {
        let isolation = self.pool.default_isolation().await?;
        // Now, while the database is sure to have a connection to spare. It has just answered, so
        // silence means only a login slower than the monitor's short limit.
        if let Err(error) = self.probe().await
            && !error.is_silence()
        {
            return Err(error);
        }
        Ok(isolation)
    }

    /// Says how the database is, and notices a switchover. Call it often.
    pub async fn probe(&self) -> Result<Health, ConnectError> {
        self.state().probe(&*self.monitor()).await
    }

    pub async fn examine(&self, needs: Needs) -> Result<Findings, ConnectError> {
        self.pool.examine(needs).await
    }

    /// Open connections stay. Nothing changes unless a login with the new URL works.
    pub async fn reload(&self, url: &str) -> Result<(), ConnectError> {
        let url = Url::parse(url)?;
        if Family::of(&url)? != self.family {
            return Err(ConnectError::new(
                "another kind of database takes a restart",
            ));
        }
        self.pool.reload(url).await
    }

    /// Whether a transaction that used only this source must vote before it commits.
    pub fn may_prepare_alone(&self, has_other_sources: bool) -> bool {
        self.pool.may_prepare_alone(has_other_sources)
    }

    pub fn state(&self) -> &ServerState {
        self.pool.state()
    }

    /// How many connections the workers have, in use or not.
    pub fn connections(&self) -> usize {
        self.pool.connections()
    }

    /// Opens one more for them.
    pub async fn add_connection(&self) -> Result<(), ConnectError> {
        self.pool.add_connection().await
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
    async fn examine(&self, needs: Needs) -> Result<Findings, ConnectError>;
    async fn add_connection(&self) -> Result<(), ConnectError>;
    async fn reload(&self, url: Url) -> Result<(), ConnectError>;
    fn may_prepare_alone(&self, has_other_sources: bool) -> bool;
    fn connections(&self) -> usize;
    fn state(&self) -> &ServerState;
    fn site(&self) -> &Site;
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

    async fn examine(&self, needs: Needs) -> Result<Findings, ConnectError> {
        self.database.examine(needs).await
    }

    async fn add_connection(&self) -> Result<(), ConnectError> {
        self.grow().await
    }

    async fn reload(&self, url: Url) -> Result<(), ConnectError> {
        self.database.reload(url).await
    }

    fn may_prepare_alone(&self, has_other_sources: bool) -> bool {
        self.database.may_prepare_alone(has_other_sources)
    }

    fn connections(&self) -> usize {
        self.size()
    }

    fn state(&self) -> &ServerState {
        self.database.state()
    }

    fn site(&self) -> &Site {
        self.database.site()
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
