//! PostgreSQL.
//!
//! tokio-postgres logs in. Statements then go over its codec,
//! postgres-protocol, because the driver's own query path ends every statement with a Sync (so
//! one behind a failed `BEGIN` would commit by itself), hides the transaction status and command
//! tags, and cannot read a type that has no binary form.
//!
//! - `parameters`, `service_file`, `password_file`: what libpq's URLs can say.
//! - `hosts`, `ranking`, `search`, `target`: which of a URL's servers to use.
//! - `endpoint`, `login`, `require_auth`, `socket`, `tcp`, `tls`, `wire`: reaching it and exchanging messages.
//! - `pooler`, `claim`: staying safe behind a pooler.
//! - `monitor`: locks and sessions. `fate`, `id_mark`: lost commits. `examine`: `txcoord check`.
//! - `driver`: the ledger's connections.
//! - `lexer`, `inspect`: what a caller's SQL is, and whether it may run.
//! - `connection`, `reset`: transaction control, and the reset between transactions.
//! - `pipeline`, `replies`, `prepare`, `cache`, `schema_check`, `internal_statements`: running statements in few round trips.
//! - `catalog`, `values`: types and their conversions.

mod cache;
mod catalog;
mod claim;
mod connection;
mod driver;
mod endpoint;
mod examine;
mod fate;
mod hosts;
mod id_mark;
mod inspect;
mod internal_statements;
mod lexer;
mod login;
mod monitor;
mod parameters;
mod password_file;
mod pipeline;
mod pooler;
mod prepare;
mod ranking;
mod replies;
mod require_auth;
mod reset;
mod schema_check;
mod search;
mod service_file;
mod socket;
mod target;
mod tcp;
mod tls;
mod values;
mod wire;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64},
    },
    time::Duration,
};

use tokio::sync::Mutex;

pub(crate) use self::claim::Claim;
pub use self::fate::REPLICATION_BARRIER;
use self::{connection::PgConnection, endpoint::Endpoint, id_mark::SeenMarks, monitor::Side};
use crate::{
    ConnectError, Driver, Findings, Needs, Refusal, ServerState, SourceSettings, Sql,
    connection::Database, lock, pool::within_timeout, trace::Site, url::Url,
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
    schema_version: AtomicU64,
    seen_marks: SeenMarks,
    /// The monitor's.
    side_connection: Mutex<Option<Side>>,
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
            schema_version: AtomicU64::new(0),
            seen_marks: SeenMarks::default(),
            side_connection: Mutex::new(None),
            has_standby: AtomicBool::new(false),
            confirming: Mutex::new(()),
        })
    }

    fn endpoint(&self) -> Arc<Endpoint> {
        Arc::clone(&lock(&self.endpoint))
    }
}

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

    fn inspect(text: String) -> Result<Sql, Refusal> {
        inspect::inspect(text)
    }

    async fn connect(self: Arc<Self>) -> Result<PgConnection, ConnectError> {
        PgConnection::open(self).await
    }

    fn connect_timeout(&self) -> Option<Duration> {
        Some(self.endpoint().total_timeout())
    }

    async fn connect_driver(&self) -> Result<Driver, ConnectError> {
        let (client, guard) = self.endpoint().client("-ledger").await?;
        Ok(Driver::Postgres(client, guard))
    }
}
