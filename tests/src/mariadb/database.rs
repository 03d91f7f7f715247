//! A database of a test's own, and direct connections that see what really happened in it.

use std::{
    net::SocketAddr,
    process::Output,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
};

use mysql_async::{Conn, Error, Opts, OptsBuilder, prelude::Queryable};
use tokio::time::timeout;

use super::MariaDb;
use crate::{
    server::finish,
    wait::{PATIENCE, eventually},
};

/// Starts with one empty table, `item (k int primary key)`.
pub struct MariaDatabase {
    server: Arc<MariaDb>,
    name: String,
    audit: MariaDirect,
}

impl MariaDatabase {
    pub async fn fresh() -> Self {
        Self::fresh_in(MariaDb::shared()).await
    }

    pub async fn fresh_in(server: Arc<MariaDb>) -> Self {
        static CREATED: AtomicU32 = AtomicU32::new(0);
        let name = format!("test_{}", CREATED.fetch_add(1, Ordering::Relaxed));
        let audit = MariaDirect::connect(&server.url(server.addr(), "")).await;
        let sql =
            format!("create database {name}; use {name}; create table item (k int primary key)");
        audit.run(&sql).await;
        Self {
            server,
            name,
            audit,
        }
    }

    pub fn server(&self) -> &MariaDb {
        &self.server
    }

    /// Chooses between two ways to say the same.
    pub fn either<T>(&self, on_mariadb: T, on_mysql: T) -> T {
        if self.server.is_mysql() {
            on_mysql
        } else {
            on_mariadb
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn url(&self) -> String {
        self.url_through(self.server.addr())
    }

    pub fn url_through(&self, proxy: SocketAddr) -> String {
        self.server.url(proxy, &self.name)
    }

    /// Makes a user who may not set `xa_detach_on_prepare`, and returns that user's URL.
    pub async fn ordinary_url_through(&self, proxy: SocketAddr) -> String {
        let name = &self.name;
        let user = format!("{name}@'127.0.0.1'");
        self.run(&format!(
            "create user {user} identified by 'pw';
             grant all on {name}.* to {user};
             grant all on {name}_txcoord.* to {user};
             grant select on performance_schema.* to {user};
             grant process /*!80000 , xa_recover_admin */ on *.* to {user}"
        ))
        .await;
        format!("mysql://{name}:pw@{proxy}/{name}")
    }

    /// Runs `txcoord migrate --grant-to`.
    pub async fn migrate_for(&self, user: &str) -> Output {
        finish(
            &["migrate", "--database-url", &self.url(), "--grant-to", user],
            &[],
        )
        .await
    }

    /// One more direct connection.
    pub async fn connect(&self) -> MariaDirect {
        MariaDirect::connect(&self.url()).await
    }

    /// Replaces the audit connection, which a restart of the server ends.
    pub async fn reconnect(&mut self) {
        self.audit = self.connect().await;
    }

    /// See [`MariaDirect::run`].
    pub async fn run(&self, sql: &str) -> Vec<String> {
        self.audit.run(sql).await
    }

    /// The names of the prepared transactions in the whole server.
    pub async fn prepared(&self) -> Vec<String> {
        let names = self.audit.column("xa recover", 3).await;
        names.expect("list prepared transactions")
    }

    /// Waits until exactly `count` statements whose text starts with `start` run in this database.
    pub async fn until_running(&self, count: i64, start: &str) {
        let sql = format!(
            "select count(*) from information_schema.processlist
             where db = database() and id <> connection_id() and info like '{start}%'"
        );
        let what = format!("{count} sessions run {start}");
        eventually(&what, async || self.number(&sql).await == count).await;
    }

    /// Waits until no transaction has used `item`, and so none of its rows is locked.
    pub async fn until_no_transaction(&self) {
        let lock = "lock table item write nowait; unlock tables";
        // MySQL has no NOWAIT for a table.
        let holders = "select 1 from performance_schema.metadata_locks
                       where object_schema = database() and object_name = 'item'";
        let sql = if self.server.is_mysql() {
            holders
        } else {
            lock
        };
        let is_free = async || {
            self.audit
                .try_run(sql)
                .await
                .is_ok_and(|rows| rows.is_empty())
        };
        eventually("no transaction holds item", is_free).await;
    }
}

/// A connection that does not go through txcoord.
pub struct MariaDirect(tokio::sync::Mutex<Conn>);

impl MariaDirect {
    async fn connect(url: &str) -> Self {
        let options = OptsBuilder::from_opts(Opts::from_url(url).expect("a valid URL"));
        let connected = timeout(PATIENCE, Conn::new(options.prefer_socket(false))).await;
        Self(connected.expect("connect in time").expect("connect").into())
    }

    /// Runs statements that must succeed. Returns the first cell of every row, as text.
    pub async fn run(&self, sql: &str) -> Vec<String> {
        let result = self.try_run(sql).await;
        result.unwrap_or_else(|error| panic!("{sql}: {error:?}"))
    }

    pub async fn try_run(&self, sql: &str) -> Result<Vec<String>, Error> {
        self.column(sql, 0).await
    }

    async fn column(&self, sql: &str, index: usize) -> Result<Vec<String>, Error> {
        let reading = async {
            let mut connection = self.0.lock().await;
            let mut result = connection.query_iter(sql).await?;
            let mut cells = Vec::new();
            loop {
                let is_last = result.columns().is_none();
                match result.next().await? {
                    Some(row) => {
                        let cell: Option<String> = row.get(index).expect("such a column");
                        cells.push(cell.unwrap_or_else(|| "NULL".into()));
                    }
                    None if is_last => return Ok(cells),
                    None => {}
                }
            }
        };
        let reply = timeout(PATIENCE, reading).await;
        reply.unwrap_or_else(|_| panic!("{sql}: no answer"))
    }
}
