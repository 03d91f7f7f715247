//! What must outlive the server, in a schema of its own in the primary database.
//!
//! - `link`: its connections. `schema`: its tables. `migrate`: creating and upgrading them.
//! - `keys`: idempotency keys.

mod keys;
mod link;
mod migrate;
mod schema;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::sync::Mutex;

use self::link::Links;
pub use self::{keys::KeyState, link::LedgerError};
use crate::sources::Sources;

const MAX_PRUNE_INTERVAL: Duration = Duration::from_secs(600);

pub struct Ledger {
    links: Links,
    ready: AtomicBool,
    /// Lets one caller at a time try to make it ready.
    preparing: Mutex<()>,
}

impl Ledger {
    pub fn new(sources: Arc<Sources>) -> Self {
        Self {
            links: Links::new(sources),
            ready: AtomicBool::new(false),
            preparing: Mutex::new(()),
        }
    }

    /// Creates or upgrades the schema if need be. Until that has worked each call tries again, so
    /// an administrator's `txcoord migrate` takes effect with no restart.
    pub async fn ensure_ready(&self) -> Result<(), LedgerError> {
        if self.is_ready() {
            return Ok(());
        }
        let waited = self.preparing.try_lock().is_err();
        let _only_one = self.preparing.lock().await;
        // Whoever came first has just tried to migrate, so a look is enough.
        if !self.is_ready() && !self.is_current().await? {
            if waited {
                return Err(LedgerError::refused("its schema is missing or out of date"));
            }
            self.migrate().await?;
        }
        self.ready.store(true, Ordering::Relaxed);
        Ok(())
    }

    pub fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Relaxed)
    }

    /// Deletes what is older than `retention`, for as long as the server runs.
    pub async fn keep_pruned(self: Arc<Self>, retention: Duration) {
        loop {
            if self.is_ready()
                && let Err(error) = self.prune_keys(retention).await
            {
                tracing::warn!("cannot prune the ledger: {error}");
            }
            tokio::time::sleep((retention / 2).min(MAX_PRUNE_INTERVAL)).await;
        }
    }
}
