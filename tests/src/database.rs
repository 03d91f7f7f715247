//! A database of a test's own, and direct connections that see what really happened in it.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    thread,
};

use tokio::{task::spawn_blocking, time::timeout};
use tokio_postgres::{Client, Error, NoTls, SimpleQueryMessage};

use crate::{
    cluster::Cluster,
    wait::{PATIENCE, eventually},
};

/// A statement that blocks from [`Database::close_gate`] until [`Database::open_gate`].
pub const WAIT_AT_GATE: &str = "select 1 from pg_advisory_xact_lock_shared(4242)";

/// Starts with one empty table, `item (k int primary key)`.
pub struct Database {
    cluster: Arc<Cluster>,
    name: String,
    audit: Direct,
    /// Replicas share it, so it goes only with its cluster.
    is_kept: bool,
}

impl Database {
    pub async fn fresh() -> Self {
        Self::fresh_in(Cluster::shared()).await
    }

    pub async fn fresh_in(cluster: Arc<Cluster>) -> Self {
        static CREATED: AtomicU32 = AtomicU32::new(0);
        let name = format!("test_{}", CREATED.fetch_add(1, Ordering::Relaxed));
        let admin = Direct::connect(&url(&cluster, cluster.addr(), "postgres")).await;
        admin.run(&format!("create database {name}")).await;
        let audit = Direct::connect(&url(&cluster, cluster.addr(), &name)).await;
        audit.run("create table item (k int primary key)").await;
        Self {
            cluster,
            name,
            audit,
            is_kept: false,
        }
    }

    /// The same database on a replica of its cluster.
    pub async fn on(&self, replica: &Arc<Cluster>) -> Self {
        Self {
            audit: Direct::connect(&url(replica, replica.addr(), &self.name)).await,
            cluster: Arc::clone(replica),
            name: self.name.clone(),
            is_kept: true,
        }
    }

    /// Starts a replica, and makes commits wait for it.
    pub async fn synchronous_standby(&mut self) -> Arc<Cluster> {
        self.is_kept = true;
        let primary = Arc::clone(&self.cluster);
        let standby = spawn_blocking(move || primary.replica())
            .await
            .expect("a replica");
        self.set("synchronous_standby_names", "*").await;
        let is_there = "select count(*) from pg_stat_replication where sync_state = 'sync' and state = 'streaming'";
        eventually("the standby follows", async || {
            self.number(is_there).await == 1
        })
        .await;
        standby
    }

    /// Changes a setting of the whole cluster, and waits until sessions have it.
    pub async fn set(&self, name: &str, value: &str) {
        self.run(&format!("alter system set {name} = '{value}'"))
            .await;
        self.run("select pg_reload_conf()").await;
        eventually("the setting applies", async || {
            self.text(&format!("show {name}")).await == value
        })
        .await;
    }

    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// SQL that shows this database's `item` as the foreign table `far`, wherever it is run.
    pub fn as_foreign_table(&self) -> String {
        let (addr, password) = (self.cluster().addr(), self.cluster().password());
        format!(
            "create extension postgres_fdw;
             create server far foreign data wrapper postgres_fdw options (host '{}', port '{}', dbname '{}');
             create user mapping for postgres server far options (user 'postgres', password '{password}');
             create foreign table far (k int) server far options (table_name 'item')",
            addr.ip(),
            addr.port(),
            self.name()
        )
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn url(&self) -> String {
        self.url_through(self.cluster.addr())
    }

    pub fn url_through(&self, proxy: SocketAddr) -> String {
        url(&self.cluster, proxy, &self.name)
    }

    /// One more direct connection.
    pub async fn connect(&self) -> Direct {
        self.connect_through(self.cluster.addr()).await
    }

    pub async fn connect_through(&self, addr: SocketAddr) -> Direct {
        Direct::connect(&self.url_through(addr)).await
    }

    /// Replaces the audit connection, which a restart of the cluster ends.
    pub async fn reconnect(&mut self) {
        self.audit = self.connect().await;
    }

    /// See [`Direct::run`].
    pub async fn run(&self, sql: &str) -> Vec<String> {
        self.audit.run(sql).await
    }

    pub async fn major_version(&self) -> i64 {
        self.number("show server_version_num").await / 10_000
    }

    pub async fn close_gate(&self) {
        self.run("select pg_advisory_lock(4242)").await;
    }

    pub async fn open_gate(&self) {
        self.run("select pg_advisory_unlock(4242)").await;
    }

    /// How many other sessions of this database meet a condition on `pg_stat_activity`.
    pub async fn sessions(&self, condition: &str) -> i64 {
        self.number(&format!(
            "select count(*) from pg_stat_activity where datname = current_database()
             and backend_type = 'client backend' and pid <> pg_backend_pid() and ({condition})"
        ))
        .await
    }

    pub async fn until_sessions(&self, count: i64, condition: &str) {
        let what = format!("{count} sessions have {condition}");
        eventually(&what, async || self.sessions(condition).await == count).await;
    }

    /// Waits until exactly `count` statements wait for a lock or at the gate.
    pub async fn until_blocked(&self, count: i64) {
        self.until_sessions(count, "wait_event_type = 'Lock'").await;
    }

    /// Waits until no transaction is open, and so no row is locked.
    pub async fn until_no_transaction(&self) {
        self.until_sessions(0, "state <> 'idle'").await;
    }
}

impl Drop for Database {
    /// Best effort, to keep the disk small: the cluster's own removal takes what is left.
    fn drop(&mut self) {
        if self.is_kept || Arc::strong_count(&self.cluster) == 1 {
            return;
        }
        let admin_url = url(&self.cluster, self.cluster.addr(), "postgres");
        let sql = format!("drop database {} with (force)", self.name);
        thread::spawn(move || {
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            runtime.enable_all().build().ok()?.block_on(async {
                let admin = Direct::try_connect(&admin_url).await.ok()?;
                admin.0.batch_execute(&sql).await.ok()
            })
        });
    }
}

fn url(cluster: &Cluster, addr: SocketAddr, database: &str) -> String {
    let password = cluster.password();
    format!("postgres://postgres:{password}@{addr}/{database}")
}

/// A connection that does not go through txcoord.
pub struct Direct(Client);

impl Direct {
    pub(crate) async fn connect(url: &str) -> Self {
        let connected = timeout(PATIENCE, Self::try_connect(url)).await;
        connected.expect("connect in time").expect("connect")
    }

    async fn try_connect(url: &str) -> Result<Self, Error> {
        let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
        tokio::spawn(connection);
        Ok(Self(client))
    }

    /// Runs statements that must succeed. Returns the first cell of every row, as text.
    pub async fn run(&self, sql: &str) -> Vec<String> {
        let result = self.try_run(sql).await;
        result.unwrap_or_else(|error| panic!("{sql}: {error:?}"))
    }

    pub async fn try_run(&self, sql: &str) -> Result<Vec<String>, Error> {
        let reply = timeout(PATIENCE, self.0.simple_query(sql)).await;
        let messages = reply.unwrap_or_else(|_| panic!("{sql}: no answer"))?;
        let cells = messages.iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(row.get(0).unwrap_or("NULL").to_owned()),
            _ => None,
        });
        Ok(cells.collect())
    }
}
