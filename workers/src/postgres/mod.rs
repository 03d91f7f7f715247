//! PostgreSQL.
//!
//! tokio-postgres reads the URL and logs in. Statements then go over its codec,
//! postgres-protocol, because the driver's own query path ends every statement with a Sync (so
//! one behind a failed `BEGIN` would commit by itself), hides the transaction status and command
//! tags, and cannot read a type that has no binary form.
//!
//! - `endpoint`, `wire`: reaching the server and exchanging messages.
//! - `lexer`, `inspect`: what a caller's SQL is, and whether it may run.
//! - `connection`: transaction control and the reset between transactions.
//! - `pipeline`, `prepare`, `cache`, `witness`: running statements in few round trips.
//! - `catalog`, `values`: types and their conversions.

mod cache;
mod catalog;
mod connection;
mod endpoint;
mod inspect;
mod lexer;
mod pipeline;
mod prepare;
mod values;
mod wire;
mod witness;

use std::sync::{Arc, atomic::AtomicU64};

pub(crate) use self::inspect::inspect;
use self::{connection::PgConnection, endpoint::Endpoint};
use crate::{ConnectError, SourceSettings, connection::Database, trace::Site};

pub(crate) struct Postgres {
    endpoint: Endpoint,
    site: Site,
    statement_cache_size: usize,
    /// Counts the schema changes made through any of this pool's connections.
    schema_version: AtomicU64,
}

impl Postgres {
    pub fn new(url: &str, settings: SourceSettings) -> Result<Self, ConnectError> {
        let endpoint = Endpoint::parse(url)?;
        Ok(Self {
            site: endpoint.site(),
            endpoint,
            statement_cache_size: settings.statement_cache_size,
            schema_version: AtomicU64::new(0),
        })
    }
}

impl Database for Postgres {
    type Connection = PgConnection;

    fn site(&self) -> &Site {
        &self.site
    }

    async fn connect(self: Arc<Self>) -> Result<PgConnection, ConnectError> {
        let endpoint = &self.endpoint;
        endpoint
            .within_timeout(PgConnection::open(Arc::clone(&self)))
            .await
    }
}
