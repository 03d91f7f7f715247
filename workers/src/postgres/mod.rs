//! PostgreSQL.
//!
//! tokio-postgres reads the URL and logs in. Statements then go over its codec,
//! postgres-protocol, because the driver's own query path ends every statement with a Sync (so
//! one behind a failed `BEGIN` would commit by itself), hides the transaction status and command
//! tags, and cannot read a type that has no binary form.
//!
//! - `endpoint`, `socket`, `tls`, `wire`: reaching the server and exchanging messages.
//! - `monitor`: locks and sessions. `fate`, `id_mark`: lost commits. `examine`: `txcoord check`.
//! - `lexer`, `inspect`: what a caller's SQL is, and whether it may run.
//! - `connection`, `reset`: transaction control, and the reset between transactions.
//! - `pipeline`, `replies`, `prepare`, `cache`, `witness`, `own`: running statements in few round trips.
//! - `catalog`, `values`: types and their conversions.

mod cache;
mod catalog;
mod connection;
mod driver;
mod endpoint;
mod examine;
mod fate;
mod id_mark;
mod inspect;
mod lexer;
mod monitor;
mod own;
mod pipeline;
mod prepare;
mod replies;
mod reset;
mod socket;
mod tls;
mod values;
mod wire;
mod witness;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64},
    },
    time::Duration,
};

use tokio::sync::Mutex;

pub use self::fate::REPLICATION_BARRIER;
use self::{connection::PgConnection, endpoint::Endpoint, id_mark::SeenMarks, monitor::Side};
use crate::{
    ConnectError, Driver, Findings, Needs, Refusal, ServerState, SourceSettings, Sql,
    connection::Database, trace::Site, url::Url,
};

/// Not "txcoord": it would come first in the search path of a user by that name.
pub(crate) const LEDGER_SCHEMA: &str = "txcoord_ledger";

pub(crate) struct Postgres {
    endpoint: Endpoint,
    site: Site,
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
        let endpoint = Endpoint::new(url)?;
        Ok(Self {
            site: endpoint.site(),
            endpoint,
            statement_cache_size: settings.statement_cache_size,
            schema_version: AtomicU64::new(0),
            seen_marks: SeenMarks::default(),
            side_connection: Mutex::new(None),
            state: ServerState::new(settings),
            has_standby: AtomicBool::new(false),
            confirming: Mutex::new(()),
        })
    }
}

impl Database for Postgres {
    type Connection = PgConnection;

    fn site(&self) -> &Site {
        &self.site
    }

    fn state(&self) -> &ServerState {
        &self.state
    }

    async fn examine(&self, needs: Needs) -> Result<Findings, ConnectError> {
        examine::examine(self, needs).await
    }

    fn inspect(text: String) -> Result<Sql, Refusal> {
        inspect::inspect(text)
    }

    async fn connect(self: Arc<Self>) -> Result<PgConnection, ConnectError> {
        PgConnection::open(self).await
    }

    fn connect_timeout(&self) -> Option<Duration> {
        self.endpoint.connect_timeout()
    }

    async fn connect_driver(&self) -> Result<Driver, ConnectError> {
        let (client, guard) = self.endpoint.client("-ledger").await?;
        Ok(Driver::Postgres(client, guard))
    }
}
