//! PostgreSQL.
//!
//! tokio-postgres logs in. Statements then go over its codec,
//! postgres-protocol, because the driver's own query path ends every statement with a Sync (so
//! one behind a failed `BEGIN` would commit by itself), hides the transaction status and command
//! tags, and cannot read a type that has no binary form.
//!
//! - `connect`: logging in. `wire`: exchanging messages. `claim`: staying safe behind a pooler.
//! - `monitor`: locks and sessions. `fate`, `id_mark`: lost commits. `examine`: `txcoord check`.
//! - `lexer`, `inspect`: what a caller's SQL is, and whether it may run.
//! - `connection`: one connection, made of a `session`, a `transaction`, a `cache` and a `reset`.
//! - `pipeline`, `replies`, `prepare`, `schema_check`, `internal_statements`: running statements in few round trips.
//! - `parameters`, `numbers`: the type that each parameter gets.
//! - `relay`: running the messages of a PostgreSQL client.
//! - `catalog`, `values`: types and their conversions.

mod cache;
mod catalog;
mod claim;
mod connect;
mod connection;
mod examine;
mod fate;
mod id_mark;
mod inspect;
mod internal_statements;
mod lexer;
mod monitor;
mod numbers;
mod parameters;
mod pipeline;
mod prepare;
pub mod relay;
mod replies;
mod reset;
mod schema_check;
mod session;
mod transaction;
mod values;
mod wire;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64},
    },
    time::Duration,
};

use async_trait::async_trait;
use tokio::sync::Mutex;

pub(crate) use self::claim::Claim;
pub use self::fate::REPLICATION_BARRIER;
use self::{connect::Endpoint, connection::PgConnection, id_mark::SeenMarks, monitor::Side};
use crate::{
    ConnectError, Driver, Findings, Needs, Refusal, ServerState, SourceSettings, Sql,
    connect::url::Url, connection::Database, lock, monitor::SideConnection, pool::within_timeout,
    trace::Site,
};

/// Not "txcoord": it would come first in the search path of a user by that name.
pub(crate) const LEDGER_SCHEMA: &str = "txcoord_ledger";

pub(crate) struct Postgres {
    /// A reload replaces it.
    endpoint: std::sync::Mutex<Arc<Endpoint>>,
    /// One for each of the URL's hosts.
    sites: Vec<Site>,
    statement_cache_size: usize,
    /// Counts the schema changes made through any of this pool's connections.
    schema_version: Arc<AtomicU64>,
    seen_marks: SeenMarks,
    routines: relay::Routines,
    side_connection: SideConnection<Side>,
    state: ServerState,
    /// As of the latest probe, commits wait for a synchronous standby.
    has_standby: AtomicBool,
    /// Held while a lost commit waits for that standby, on a connection of its own.
    confirming: Mutex<()>,
}

impl Postgres {
    pub fn new(url: Url, settings: SourceSettings) -> Result<Self, ConnectError> {
        let endpoint = Endpoint::new(url, settings.is_replica)?;
        Ok(Self {
            sites: endpoint.sites(),
            state: ServerState::new(settings, endpoint.sites().len()),
            endpoint: Arc::new(endpoint).into(),
            statement_cache_size: settings.statement_cache_size,
            schema_version: Arc::default(),
            seen_marks: SeenMarks::default(),
            routines: relay::Routines::default(),
            side_connection: SideConnection(Mutex::new(None)),
            has_standby: AtomicBool::new(false),
            confirming: Mutex::new(()),
        })
    }

    fn endpoint(&self) -> Arc<Endpoint> {
        Arc::clone(&lock(&self.endpoint))
    }
}

#[async_trait]
impl Database for Postgres {
    type Connection = PgConnection;

    fn site(&self) -> &Site {
        &self.sites[self.endpoint().host_in_use()]
    }

    fn state(&self) -> &ServerState {
        &self.state
    }

    async fn examine(&self, needs: Needs) -> Result<Findings, ConnectError> {
        examine::examine(self, needs).await
    }

    async fn reload(&self, url: Url) -> Result<(), ConnectError> {
        let endpoint = self.endpoint().successor(url)?;
        within_timeout(self, endpoint.log_in("-monitor")).await?;
        *lock(&self.endpoint) = Arc::new(endpoint);
        Ok(())
    }

    fn inspect(&self, text: String) -> Result<Sql, Refusal> {
        inspect::inspect(text)
    }

    fn statement_ends(&self, text: &str) -> Vec<usize> {
        inspect::statement_ends(text)
    }

    fn connect(self: Arc<Self>) -> impl Future<Output = Result<PgConnection, ConnectError>> + Send {
        PgConnection::open(self)
    }

    fn connect_timeout(&self) -> Option<Duration> {
        Some(self.endpoint().total_timeout())
    }

    async fn connect_driver(&self) -> Result<Driver, ConnectError> {
        let (client, guard) = self.endpoint().client("-ledger").await?;
        Ok(Driver::Postgres(client, guard))
    }
}
