//! The connection that a worker holds: taking one from the pool, and giving it up.

use std::{
    future::poll_fn,
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::FutureExt;
use tokio::{
    sync::watch,
    time::{Instant, Interval, MissedTickBehavior, interval},
};
use tokio_util::sync::CancellationToken;

use super::supervisor::Supervisor;
use crate::{
    Backend, Fault,
    connection::{Connection, Database},
    pool::{CheckedOut, Pool},
};

/// A firewall or a failover can end an idle connection silently, so one idle this long is pinged.
const PING_AFTER: Duration = Duration::from_secs(10);

/// How often an idle worker checks whether it should close its connection.
const REVIEW_EVERY: Duration = Duration::from_millis(250);

pub(super) struct HeldConnection<D: Database> {
    pool: Arc<Pool<D>>,
    slot: Option<CheckedOut<D>>,
    backend: watch::Sender<Option<Arc<Backend>>>,
    reviews: Interval,
    pub idle_since: Instant,
}

impl<D: Database> HeldConnection<D> {
    pub fn new(pool: Arc<Pool<D>>, backend: watch::Sender<Option<Arc<Backend>>>) -> Self {
        let mut reviews = interval(REVIEW_EVERY);
        reviews.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self {
            pool,
            slot: None,
            backend,
            reviews,
            idle_since: Instant::now(),
        }
    }

    pub fn get(&mut self) -> Option<(&mut D::Connection, Supervisor<'_, D>)> {
        let connection = &mut self.slot.as_mut()?.connection;
        let supervisor = Supervisor::new(connection, &self.pool);
        Some((connection, supervisor))
    }

    pub fn close(&mut self) {
        self.slot = None;
        self.backend.send_replace(None);
    }

    /// Closes it but leaves its backend published, so that a lost worker's session can be named.
    pub fn abandon(&mut self) {
        self.slot = None;
    }

    pub fn poll_failure(&mut self, task: &mut Context<'_>) -> Poll<Fault> {
        let slot = self.slot.as_mut();
        slot.map_or(Poll::Pending, |slot| slot.connection.poll_failure(task))
    }

    /// Between transactions only. Also has the task woken for the next review.
    pub fn review(&mut self, task: &mut Context<'_>) {
        self.retire_if_due();
        while self.slot.is_some() && self.reviews.poll_tick(task).is_ready() {}
    }

    fn retire_if_due(&mut self) {
        let state = self.pool.database.state();
        if let Some(slot) = &mut self.slot
            && match slot.connection.is_pinned() {
                true => state.has_moved_since(slot.expiry),
                false => state.must_close(slot.expiry),
            }
        {
            slot.retire();
            self.close();
        }
    }

    /// Makes sure of a live connection before a transaction's first statement.
    pub async fn ensure(&mut self, cancel: &CancellationToken) -> Result<(), Fault> {
        self.retire_if_due();
        if self.slot.is_some() && self.idle_since.elapsed() < PING_AFTER {
            return Ok(());
        }
        let renewed = cancel.run_until_cancelled(Box::pin(self.renew())).await;
        renewed.unwrap_or(Err(Fault::Cancelled))
    }

    async fn renew(&mut self) -> Result<(), Fault> {
        // Taken out, so that a ping cut short by a cancel closes the connection.
        if let Some(mut slot) = self.slot.take() {
            let supervisor = Supervisor::new(&slot.connection, &self.pool);
            let pinged = supervisor.housekeeping(pin!(slot.connection.ping())).await;
            if pinged.is_ok() {
                self.slot = Some(slot);
                return Ok(());
            }
        }
        self.close();
        let asked = Instant::now();
        let slot = loop {
            let checked_out = self.pool.check_out().await;
            let mut slot = checked_out.map_err(|error| match error.is_full() {
                true => Fault::DatabaseFull,
                false => Fault::lost(format_args!("it could not connect: {error}")),
            })?;
            // The pool may hold connections that no worker has watched since they were opened.
            let is_stale = slot.opened_at < asked
                && (slot.opened_at.elapsed() > PING_AFTER
                    || self.pool.database.state().has_expired(slot.expiry)
                    || poll_fn(|task| slot.connection.poll_failure(task))
                        .now_or_never()
                        .is_some());
            if !is_stale {
                break slot;
            }
        };
        let backend = Arc::clone(&slot.connection.remote().backend);
        self.backend.send_replace(Some(backend));
        self.slot = Some(slot);
        Ok(())
    }

    /// Whether the connection leads to a server that was the primary, and no longer is.
    pub async fn is_to_former_primary(&self) -> bool {
        let Some(slot) = &self.slot else { return false };
        let state = self.pool.database.state();
        let health = state.probe(&*self.pool.database).await;
        health.is_ok_and(|health| health.is_demoted)
            || state.has_moved_since(slot.expiry)
            || (slot.connection.remote().began_read_only && state.was_ever_writable())
    }
}
