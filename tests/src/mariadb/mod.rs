//! A private MariaDB or MySQL server, a test's own database in it, and txcoord on that.

mod database;
mod server;

use std::{ops::Deref, sync::Arc};

use txcoord_proto::v1::Statement;

pub use self::{
    database::{MariaDatabase, MariaDirect},
    server::MariaDb,
};
use crate::{client::Client, requests::Sql, server::Server, values::int};

/// As a primary is run in production.
pub const WITH_BINLOG: &[&str] = &[
    "log_bin = binlog",
    "sync_binlog = 1",
    "innodb_flush_log_at_trx_commit = 1",
];

pub const INSERT: &str = "insert into item values (?)";

pub fn insert(key: i64) -> Statement {
    INSERT.with([int(key)])
}

/// A txcoord server on a fresh MariaDB database. Dereferences to its client.
pub struct MariaEnv {
    pub client: Client,
    pub server: Server,
    pub db: MariaDatabase,
}

impl MariaEnv {
    pub async fn start() -> Self {
        Self::with(&[]).await
    }

    /// `flags` are added to `txcoord serve`.
    pub async fn with(flags: &[&str]) -> Self {
        let db = MariaDatabase::fresh().await;
        let url = db.url();
        Self::at(db, &url, flags).await
    }

    /// On a MariaDB server of its own, with these `my.cnf` lines.
    pub async fn dedicated(settings: &[&str]) -> Self {
        Self::on(MariaDb::dedicated(settings)).await
    }

    pub async fn on(server: Arc<MariaDb>) -> Self {
        let db = MariaDatabase::fresh_in(server).await;
        let url = db.url();
        Self::at(db, &url, &[]).await
    }

    /// `url` is how txcoord reaches `db`.
    pub async fn at(db: MariaDatabase, url: &str, flags: &[&str]) -> Self {
        let server = Server::start(url, flags, &[]).await;
        let client = server.client().await;
        Self { client, server, db }
    }
}

impl Deref for MariaEnv {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
