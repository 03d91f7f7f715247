//! What must outlive the server, in a schema of its own in the primary database.
//!
//! - `link`: its connections. `schema`: its tables. `migrate`: creating and upgrading them.
//! - `keys`: idempotency keys. `decisions`: two-phase commits. `nodes`: leases.
//! - `dialect`: what differs between databases. `attempts`: one attempt shared by many callers.

mod attempts;
mod decisions;
mod dialect;
mod keys;
mod link;
mod migrate;
mod nodes;
mod schema;

use std::sync::{Arc, OnceLock};

use diesel::prelude::QueryDsl;
use diesel_async::RunQueryDsl;
use tokio::sync::Semaphore;
use txcoord_workers::DataSource;

pub use self::{attempts::SharedAttempts, keys::KeyState, link::LedgerError};
use self::{
    link::{Links, on_link},
    schema::ledger_identity,
};

pub const MAX_LINKS: usize = 4;
const PRUNE_BATCH: i64 = 5_000;

pub struct Ledger {
    links: Links,
    /// Kept apart, so that other queries cannot delay the renewal of the lease.
    lease_link: Links,
    /// Known once the ledger is ready.
    id: OnceLock<String>,
    preparing: SharedAttempts,
    /// Queries that wait for a key get only some of the links. A prepared transaction may hold
    /// that key, and its recovery needs a link too.
    probes: Semaphore,
}

impl Ledger {
    pub fn new(database: Arc<DataSource>) -> Self {
        Self {
            links: Links::new(Arc::clone(&database), MAX_LINKS),
            lease_link: Links::new(database, 1),
            id: OnceLock::new(),
            preparing: SharedAttempts::default(),
            probes: Semaphore::new(MAX_LINKS / 2),
        }
    }

    /// Creates or upgrades the schema if need be. Until that has worked each call tries again, so
    /// an administrator's `txcoord migrate` takes effect with no restart. Returns the ledger's id.
    pub async fn ensure_ready(&self) -> Result<&str, LedgerError> {
        loop {
            match self.id() {
                Some(id) => return Ok(id),
                None => self.preparing.join(self.prepare()).await?,
            }
        }
    }

    /// Sets the id, if it succeeds.
    async fn prepare(&self) -> Result<(), LedgerError> {
        if self.is_ready() {
            return Ok(());
        }
        if !self.is_current().await? {
            self.migrate().await?;
        }
        let id = on_link!(self.links, |connection| ledger_identity::table
            .select(ledger_identity::id)
            .first(connection)
            .await)
        .await?;
        self.id.get_or_init(|| id);
        Ok(())
    }

    pub fn id(&self) -> Option<&str> {
        self.id.get().map(String::as_str)
    }

    pub fn is_ready(&self) -> bool {
        self.id().is_some()
    }
}
