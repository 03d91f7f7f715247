//! Keeps this node's lease, and ends the database sessions of a node that has lost its own.
//!
//! This node counts its lease from before it asked for it, so it stops by its own clock no later
//! than the others, by the ledger's, give it up.

use std::{
    cell::{Cell, RefCell},
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use opentelemetry::trace::Status;
use tokio::time::sleep;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::{
    actor::{CoordinatorHandle, Notice, inspect::GetReport},
    cluster::{Cluster, Member, Report},
    durability::ledger::LedgerError,
    sources::Sources,
};

const LONGEST_TICK: Duration = Duration::from_millis(250);
const RENEWALS_PER_LEASE: u32 = 4;

/// After a pause, the requests that piled up meanwhile must be refused: their callers may have
/// been told by now that nothing committed.
const QUARANTINE: Duration = Duration::from_secs(1);

/// How long to keep trying to end a lost node's sessions on a database that is down.
const CLEAR_UP_FOR: Duration = Duration::from_secs(60 * 60);

pub struct Lease {
    cluster: Arc<Cluster>,
    sources: Arc<Sources>,
    coordinator: CoordinatorHandle,
    /// The start and the end of its present unbroken term.
    term: Cell<Option<(Instant, Instant)>>,
    published: RefCell<Report>,
}

impl Lease {
    pub async fn take(
        cluster: Arc<Cluster>,
        sources: Arc<Sources>,
        coordinator: CoordinatorHandle,
    ) -> Result<Self, LedgerError> {
        cluster.ledger.ensure_ready().await?;
        let lease = Self {
            cluster,
            sources,
            coordinator,
            term: Cell::default(),
            published: RefCell::default(),
        };
        lease.renew_if_due().await?;
        Ok(lease)
    }

    /// Runs until it is dropped.
    pub async fn keep(&self) {
        tokio::join!(self.keep_renewing(), self.keep_clearing_up());
    }

    pub async fn give_up(self) {
        let node = self.cluster.node.to_string();
        if let Err(error) = self.cluster.ledger.leave(&node).await {
            tracing::warn!("cannot leave the cluster, so the lease will run out instead: {error}");
        }
    }

    async fn keep_renewing(&self) {
        loop {
            sleep((self.cluster.settings.lease / 8).min(LONGEST_TICK)).await;
            if self.has_lapsed() {
                let span = tracing::info_span!(
                    "cluster.lease_lost",
                    cluster.node = %self.cluster.node,
                    otel.status_code = "error"
                );
                tracing::warn!(
                    parent: &span,
                    "this node's lease ran out, so it has rolled back what was open; it will join again"
                );
                self.term.set(None);
                self.cluster.lapses.fetch_add(1, Ordering::Relaxed);
                sleep(QUARANTINE).await;
            }
            if let Err(error) = self.renew_if_due().await {
                tracing::debug!("cannot renew the lease: {error}");
            }
        }
    }

    async fn keep_clearing_up(&self) {
        let cluster = &*self.cluster;
        let lease = cluster.settings.lease;
        // After a ledger outage every lease has expired, so judge others only after a full term.
        let may_judge = |(start, end)| (start + lease..end).contains(&Instant::now());
        loop {
            sleep((lease / RENEWALS_PER_LEASE).min(Duration::from_secs(1))).await;
            if cluster.refresh().await.is_ok() && self.term.get().is_some_and(may_judge) {
                let members = cluster.members().into_iter();
                let lost = members.filter(|member| !member.is_live && member.node != cluster.node);
                join_all(lost.map(|member| clear_up_after(member, cluster, &self.sources))).await;
            }
        }
    }

    fn has_lapsed(&self) -> bool {
        self.term
            .get()
            .is_some_and(|(_, end)| end <= Instant::now())
    }

    async fn renew_if_due(&self) -> Result<(), LedgerError> {
        let cluster = &*self.cluster;
        let (node, ledger, settings) = (cluster.node, &cluster.ledger, &cluster.settings);
        let report = Report {
            version: env!("CARGO_PKG_VERSION").into(),
            draining: cluster.is_draining.load(Ordering::Relaxed),
            ..self.coordinator.ask(GetReport).await.unwrap_or_default()
        };
        let asked = Instant::now();
        let is_due = |(_, end)| asked + settings.lease >= end + settings.lease / RENEWALS_PER_LEASE;
        if report == *self.published.borrow() && !self.term.get().is_none_or(is_due) {
            return Ok(());
        }
        let text = serde_json::to_string(&report).unwrap_or_default();
        ledger
            .renew_lease(&node.to_string(), &settings.address, settings.lease, &text)
            .await?;
        if !self.has_lapsed() {
            let end = asked + settings.lease;
            let start = self.term.get().map_or(asked, |(start, _)| start);
            self.term.set(Some((start, end)));
            self.published.replace(report);
            self.coordinator.tell(Notice::ExtendLease(end));
        }
        Ok(())
    }
}

/// A node that is paused, or whose machine is gone, would keep its locks.
async fn clear_up_after(lost: Member, cluster: &Cluster, sources: &Sources) {
    let span = tracing::info_span!("cluster.clear_up", cluster.node = %lost.node);
    let sessions = &lost.report.sessions;
    // Each source by itself, so that one that is down keeps no lock on another.
    let ending = sources.named().map(async |(source, _)| {
        let monitor = sources.get(source).monitor();
        for (name, backend) in sessions {
            if name == sources.name(source) && monitor.terminate(backend).await.is_err() {
                return false;
            }
        }
        true
    });
    let all_ended = !join_all(ending).await.contains(&false);
    let age = if all_ended {
        Duration::ZERO
    } else {
        span.set_status(Status::error("a database did not end the node's sessions"));
        CLEAR_UP_FOR
    };
    let node = lost.node.to_string();
    if cluster.ledger.forget_node(&node, age).await.is_ok() && all_ended {
        tracing::warn!(
            parent: &span,
            "node {node} has lost its lease, so its open transactions were rolled back"
        );
    }
}
