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
//! - `monitor`, `id_mark`: locks, sessions and the fate of commits.
//! - `lexer`, `inspect`: what a caller's SQL is, and whether it may run.
//! - `connection`, `reset`: transaction control, and the reset between transactions.
//! - `pipeline`, `replies`, `prepare`, `cache`, `witness`, `own`: running statements in few round trips.
//! - `catalog`, `values`: types and their conversions.

mod cache;
mod catalog;
mod claim;
mod connection;
mod endpoint;
mod hosts;
mod id_mark;
mod inspect;
mod lexer;
mod login;
mod monitor;
mod own;
mod parameters;
mod password_file;
mod pipeline;
mod pooler;
mod prepare;
mod ranking;
mod replies;
mod require_auth;
mod reset;
mod search;
mod service_file;
mod socket;
mod target;
mod tcp;
mod tls;
mod values;
mod wire;
mod witness;

use std::{
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use tokio::sync::Mutex;

pub(crate) use self::claim::Claim;
use self::{connection::PgConnection, endpoint::Endpoint, id_mark::SeenMarks, wire::Wire};
use crate::{
    ConnectError, Driver, Refusal, SourceSettings, Sql, connection::Database, trace::Site, url::Url,
};

/// Not "txcoord": it would come first in the search path of a user by that name.
pub(crate) const LEDGER_SCHEMA: &str = "txcoord_ledger";

pub(crate) struct Postgres {
    endpoint: Endpoint,
    /// One for each of the URL's hosts.
    sites: Vec<Site>,
    statement_cache_size: usize,
    /// Counts the schema changes made through any of this pool's connections.
    schema_version: AtomicU64,
    seen_marks: SeenMarks,
    /// The monitor's.
    side_connection: Mutex<Option<Wire>>,
}

impl Postgres {
    pub fn new(url: Url, settings: SourceSettings) -> Result<Self, ConnectError> {
        let endpoint = Endpoint::new(url, settings.is_replica)?;
        Ok(Self {
            sites: endpoint.sites(),
            endpoint,
            statement_cache_size: settings.statement_cache_size,
            schema_version: AtomicU64::new(0),
            seen_marks: SeenMarks::default(),
            side_connection: Mutex::new(None),
        })
    }
}

impl Database for Postgres {
    type Connection = PgConnection;

    fn site(&self) -> &Site {
        &self.sites[self.endpoint.host_in_use()]
    }

    fn inspect(text: String) -> Result<Sql, Refusal> {
        inspect::inspect(text)
    }

    async fn connect(self: Arc<Self>) -> Result<PgConnection, ConnectError> {
        PgConnection::open(self).await
    }

    fn connect_timeout(&self) -> Option<Duration> {
        Some(self.endpoint.total_timeout())
    }

    fn is_behind_pooler(&self) -> bool {
        self.endpoint.is_behind_pooler()
    }

    async fn connect_driver(&self) -> Result<Driver, ConnectError> {
        self.endpoint.client("-ledger").await.map(Driver::Postgres)
    }
}
