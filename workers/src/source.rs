//! A database of any kind, as the coordinator sees it.

use std::{
    num::NonZeroUsize,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio_util::sync::DropGuard;

use lru::LruCache;

use crate::{
    ConnectError, Findings, Health, Isolation, Monitor, Needs, Refusal, ServerState, Sql, Worker,
    WorkerId,
    connect::url::Url,
    connection::Database,
    fault::reject,
    lock,
    mysql::Mysql,
    pool::{AnyPool, Pool, within_timeout},
    postgres::{self, Postgres},
    trace::Site,
};

const REMEMBERED_STATEMENTS: NonZeroUsize = NonZeroUsize::new(512).unwrap();
const MAX_REMEMBERED_BYTES: usize = 2048;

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
            _ => {
                reject("the URL must start with postgres://, postgresql://, mysql:// or mariadb://")
            }
        }
    }
}

/// A connection of one of the drivers under diesel-async.
pub enum Driver {
    /// Dropping the guard cancels whatever the session is running.
    Postgres(tokio_postgres::Client, DropGuard),
    Mysql(mysql_async::Conn),
}

type StartWorker = dyn Fn(WorkerId, Box<dyn FnOnce()>) -> Worker + Send + Sync;

pub struct DataSource {
    database: Arc<dyn Database>,
    pool: Arc<dyn AnyPool>,
    start_worker: Box<StartWorker>,
    family: Family,
    /// Recent statements, by their text. Callers send the same few over and over.
    inspected: Mutex<LruCache<String, Arc<Sql>>>,
}

impl DataSource {
    /// Only reads the URL.
    pub fn new(url: &str, settings: SourceSettings) -> Result<Self, ConnectError> {
        let url = Url::parse(url)?;
        let family = Family::of(&url)?;
        Ok(match family {
            Family::Postgres => Self::of(Postgres::new(url, settings)?, family, settings),
            Family::Mysql => Self::of(Mysql::new(url, settings)?, family, settings),
        })
    }

    fn of(database: impl Database, family: Family, settings: SourceSettings) -> Self {
        let pool = Arc::new(Pool::new(database, settings));
        Self {
            database: pool.database.clone(),
            pool: pool.clone(),
            start_worker: Box::new(move |id, on_stop| Worker::start(id, pool.clone(), on_stop)),
            family,
            inspected: Mutex::new(LruCache::new(REMEMBERED_STATEMENTS)),
        }
    }

    /// Connects, so that a wrong address or password shows at once. Returns the default isolation.
    pub async fn check(&self) -> Result<Isolation, ConnectError> {
        let isolation = self.pool.default_isolation().await?;
        // The monitor connects now, while the database has a connection to spare. The database has
        // just answered, so silence only means a login slower than the monitor's short limit.
        if let Err(error) = self.probe().await
            && !error.is_silence()
        {
            return Err(error);
        }
        Ok(isolation)
    }

    /// Says how the database is, and notices a switchover. Call it often.
    pub async fn probe(&self) -> Result<Health, ConnectError> {
        self.state().probe(&*self.database).await
    }

    pub async fn examine(&self, needs: Needs) -> Result<Findings, ConnectError> {
        self.database.examine(needs).await
    }

    /// Open connections stay. Nothing changes unless a login with the new URL works.
    pub async fn reload(&self, url: &str) -> Result<(), ConnectError> {
        let url = Url::parse(url)?;
        if Family::of(&url)? != self.family {
            return reject("another kind of database takes a restart");
        }
        self.database.reload(url).await
    }

    /// Whether a transaction that used only this source must vote before it commits.
    pub fn may_prepare_alone(&self, has_other_sources: bool) -> bool {
        self.database.may_prepare_alone(has_other_sources)
    }

    pub fn state(&self) -> &ServerState {
        self.database.state()
    }

    /// How many connections the workers have, in use or not.
    pub fn connections(&self) -> usize {
        self.pool.size()
    }

    /// Opens one more connection for the workers.
    pub async fn add_connection(&self) -> Result<(), ConnectError> {
        self.pool.grow().await
    }

    pub fn family(&self) -> Family {
        self.family
    }

    /// The ledger's schema, quoted. In MySQL a schema is a database, and so has its owner's name.
    pub fn ledger_schema(&self) -> String {
        match self.family {
            Family::Postgres => postgres::LEDGER_SCHEMA.into(),
            Family::Mysql => mysql_ledger_schema(self.database.site()),
        }
    }

    pub fn database_name(&self) -> &str {
        &self.database.site().namespace
    }

    pub fn address(&self) -> (&str, u16) {
        (&self.database.site().address, self.database.site().port)
    }

    pub fn monitor(&self) -> Arc<dyn Monitor> {
        self.database.clone()
    }

    pub async fn connect_driver(&self) -> Result<Driver, ConnectError> {
        within_timeout(&*self.database, self.database.connect_driver()).await
    }

    /// Checks that `text` is one statement, and one that leaves the transaction to the coordinator.
    pub fn inspect(&self, text: String) -> Result<Arc<Sql>, Refusal> {
        if let Some(known) = lock(&self.inspected).get(&text) {
            return Ok(Arc::clone(known));
        }
        let sql = Arc::new(self.database.inspect(text)?);
        if sql.text.len() <= MAX_REMEMBERED_BYTES && !sql.sensitive {
            lock(&self.inspected).put(sql.text.clone(), Arc::clone(&sql));
        }
        Ok(sql)
    }

    /// Gives the statements in `text`, for `inspect` to check one by one.
    pub fn split<'a>(&self, text: &'a str) -> Vec<&'a str> {
        let mut start = 0;
        let ends = self.database.statement_ends(text).into_iter();
        ends.map(|end| &text[std::mem::replace(&mut start, end)..end])
            .map(|part| part.trim_start_matches(';'))
            .collect()
    }

    /// Starts a worker, which connects when it first has work. `on_stop` runs however it ends.
    pub fn start_worker(&self, id: WorkerId, on_stop: impl FnOnce() + 'static) -> Worker {
        (self.start_worker)(id, Box::new(on_stop))
    }
}

pub(crate) fn mysql_ledger_schema(site: &Site) -> String {
    format!("`{}_txcoord`", site.namespace.replace('`', "``"))
}
