//! A worker's life with its connection: taking one, doing jobs on it, and giving it up.

use std::{
    future,
    pin::{Pin, pin},
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use tokio::{
    sync::mpsc::UnboundedReceiver,
    time::{MissedTickBehavior, interval, sleep},
};
use tokio_util::sync::CancellationToken;

use super::{Job, Status, WorkerId};
use crate::{
    Delivery, Fault, Loss, Report, Vote, Work,
    connection::{Connection, Database, Remote},
    interrupt::interruptible,
    lock,
    output::Output,
    pool::{Lease, Pool},
    stall,
};

/// A firewall or a failover can end an idle connection without a word, so one this old is pinged.
const PING_AFTER: Duration = Duration::from_secs(10);

/// How often an idle worker looks whether it should close its connection.
const REVIEW_EVERY: Duration = Duration::from_millis(250);

/// The limit for steps that wait for no lock, and that closing the connection can stand in for.
const HOUSEKEEPING_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Session<D: Database> {
    id: WorkerId,
    pool: Pool<D>,
    status: Arc<Status>,
    lease: Option<Lease<D>>,
    in_transaction: bool,
    idle_since: Instant,
}

impl<D: Database> Session<D> {
    pub fn new(id: WorkerId, pool: Pool<D>, status: Arc<Status>) -> Self {
        Self {
            id,
            pool,
            status,
            lease: None,
            in_transaction: false,
            idle_since: Instant::now(),
        }
    }

    /// Does jobs until the connection is lost in a transaction.
    pub async fn serve(mut self, mut jobs: UnboundedReceiver<Job>) {
        let mut reviews = interval(REVIEW_EVERY);
        reviews.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let state = self.pool.database.state();
            let idle_expiry = self
                .lease
                .as_ref()
                .filter(|_| !self.in_transaction)
                .map(|lease| lease.expiry);
            // It ends only when it is due, since each turn of this loop restarts the watch for failure.
            let retirement = async {
                let Some(expiry) = idle_expiry else {
                    return future::pending().await;
                };
                while !state.must_close(expiry) {
                    reviews.tick().await;
                }
            };
            let step = tokio::select! {
                biased;
                fault = connection_failure(&mut self.lease) => self.discard_connection(fault),
                job = jobs.recv() => match job {
                    Some(job) => self.perform(job).await,
                    None => return,
                },
                () = retirement => {
                    self.retire();
                    Ok(())
                }
            };
            if step.is_err() {
                return;
            }
        }
    }

    fn close(&mut self) {
        self.lease = None;
        *lock(&self.status.backend) = None;
    }

    fn retire(&mut self) {
        if let Some(lease) = &mut self.lease {
            lease.is_retired = true;
        }
        self.close();
    }

    /// A write that a former primary refuses can succeed on the new one, so it counts as a loss.
    async fn blame_switchover(&self, fault: Fault) -> Fault {
        let (Fault::Sql(error), Some(lease)) = (&fault, &self.lease) else {
            return fault;
        };
        if !error.is_read_only() {
            return fault;
        }
        let state = self.pool.database.state();
        let health = Box::pin(state.probe(self.pool.monitor())).await;
        let is_former_primary = health.is_ok_and(|health| health.is_demoted)
            || state.has_moved_since(lease.expiry)
            || (lease.connection.began_read_only() && state.was_ever_writable());
        if is_former_primary && self.in_transaction {
            return Fault::lost("its database has become read-only, as in a switchover");
        }
        fault
    }

    /// Between transactions this harms nobody, and the worker goes on.
    fn discard_connection(&mut self, fault: Fault) -> Result<(), Loss> {
        self.close();
        if self.in_transaction {
            Err(self.stop(&fault))
        } else {
            Ok(())
        }
    }

    fn stop(&mut self, fault: &Fault) -> Loss {
        self.lease = None;
        self.status.record_stop(match fault {
            Fault::Lost(loss) => &loss.why,
            _ => "its connection was left in a doubtful state",
        });
        self.status.loss()
    }

    /// A job that fails with the worker is dropped unanswered, which its sender reads as a loss.
    async fn perform(&mut self, job: Job) -> Result<(), Loss> {
        match job {
            Job::Run(work, cancel, reply) => {
                let report = match self.connect(&cancel).await {
                    Err(Fault::DatabaseFull) => Report {
                        fault: Some(Fault::DatabaseFull),
                        unstarted: Some(work),
                        ..Report::default()
                    },
                    connected => self.run(connected, &work, &cancel).await,
                };
                let _ = reply.send(report);
            }
            Job::RollbackTo(savepoint, reply) => {
                if let Some(lease) = self.lease.as_mut().filter(|_| self.in_transaction) {
                    let remote = lease.connection.remote();
                    let undone = within(
                        self.pool.settings.undo_timeout,
                        pin!(lease.connection.rollback_to(savepoint)),
                        &*remote,
                        &self.pool,
                    )
                    .await;
                    undone.map_err(|fault| self.stop(&fault))?;
                }
                let _ = reply.send(Ok(()));
            }
            Job::Commit(cancel, reply) => {
                let result = self.commit(&cancel).await?;
                let _ = reply.send(result);
            }
            Job::Connect(cancel, reply) => {
                let _ = reply.send(self.connect(&cancel).await);
            }
            Job::Vote(cancel, reply) => {
                let mut cast = Vote::OnlyRead;
                let voting = async |connection: &mut D::Connection| {
                    connection.vote().await.map(|vote| cast = vote)
                };
                let result = self.step(&cancel, voting).await?;
                let _ = reply.send(result.map(|()| cast));
            }
            Job::Prepare(branch, cancel, reply) => {
                let result = self
                    .step(&cancel, async |connection| {
                        connection.prepare_commit(&branch).await
                    })
                    .await?;
                if result.is_err() {
                    self.reset().await;
                }
                let _ = reply.send(result);
            }
            Job::FinishPrepared(branch, commit, reply) => {
                let _ = reply.send(self.finish_prepared(&branch, commit).await);
            }
            Job::Rollback(reply) => {
                self.reset().await;
                let _ = reply.send(Ok(()));
            }
        }
        if self.status.has_stopped() {
            return Err(self.status.loss());
        }
        // Not before the reply: a worker that is killed sooner takes what it knew with it.
        self.status.doubt.set(None);
        self.idle_since = Instant::now();
        Ok(())
    }

    async fn run(
        &mut self,
        connected: Result<(), Fault>,
        work: &Work,
        cancel: &CancellationToken,
    ) -> Report {
        let mut output = Output::new(work, self.pool.site(), self.id, cancel);
        let (result, fit) = match (connected, &mut self.lease) {
            (Ok(()), Some(lease)) => {
                self.in_transaction = work.transaction.is_some();
                let remote = lease.connection.remote();
                let running = pin!(lease.connection.run(work, &mut output, &self.status.doubt));
                if matches!(work.delivery, Delivery::Stream(_)) {
                    // A slow reader stops the traffic too.
                    interruptible(running, cancel, &*remote).await
                } else {
                    supervise(running, cancel, &*remote, &self.pool).await
                }
            }
            (Err(Fault::Cancelled), _) | (Ok(()), None) => (Err(Fault::Cancelled), true),
            (Err(fault), _) => (Err(fault), false),
        };
        let mut report = output.into_report(result.err());
        let is_read_only = work.transaction.as_ref().is_some_and(|mode| mode.read_only);
        if let Some(fault) = report.fault.take_if(|_| !is_read_only) {
            report.fault = Some(self.blame_switchover(fault).await);
        }
        match &report.fault {
            Some(fault @ Fault::Lost(_)) => report.fault = Some(Fault::Lost(self.stop(fault))),
            _ if !fit && self.in_transaction => {
                let late = Fault::lost("a cancel went unconfirmed, so the connection was closed");
                report.fault = Some(Fault::Lost(self.stop(&late)));
            }
            _ if !fit => self.close(),
            _ if !self.in_transaction => self.reset().await,
            _ => {}
        }
        report
    }

    /// Makes sure of a live connection before a transaction's first statement.
    async fn connect(&mut self, cancel: &CancellationToken) -> Result<(), Fault> {
        if cancel.is_cancelled() {
            return Err(Fault::Cancelled);
        }
        let must_close = |lease: &Lease<D>| self.pool.database.state().must_close(lease.expiry);
        if !self.in_transaction && self.lease.as_ref().is_some_and(must_close) {
            self.retire();
        }
        if self.in_transaction || (self.lease.is_some() && self.idle_since.elapsed() < PING_AFTER) {
            return Ok(());
        }
        let renewed = cancel
            .run_until_cancelled(Box::pin(self.renew_lease()))
            .await;
        renewed.unwrap_or(Err(Fault::Cancelled))
    }

    async fn renew_lease(&mut self) -> Result<(), Fault> {
        // Taken out, so that a ping cut short by a cancel closes the connection.
        if let Some(mut lease) = self.lease.take() {
            let remote = lease.connection.remote();
            let pinged = housekeeping(pin!(lease.connection.ping()), &*remote, &self.pool).await;
            if pinged.is_ok() {
                self.lease = Some(lease);
                return Ok(());
            }
        }
        *lock(&self.status.backend) = None;
        let asked = tokio::time::Instant::now();
        let lease = loop {
            let mut lease = self.check_out().await?;
            // The pool may hold some that no worker has watched since they were opened.
            let is_stale = lease.opened_at < asked
                && (lease.opened_at.elapsed() > PING_AFTER
                    || self.pool.database.state().has_expired(lease.expiry)
                    || lease.connection.failure().now_or_never().is_some());
            if !is_stale {
                break lease;
            }
        };
        *lock(&self.status.backend) = Some(Arc::clone(lease.connection.remote().backend()));
        self.lease = Some(lease);
        Ok(())
    }

    async fn check_out(&self) -> Result<Lease<D>, Fault> {
        let lease = self.pool.check_out().await;
        lease.map_err(|error| match error.is_full() {
            true => Fault::DatabaseFull,
            false => Fault::lost(format_args!("it could not connect: {error}")),
        })
    }

    async fn commit(&mut self, cancel: &CancellationToken) -> Result<Result<(), Fault>, Loss> {
        let Some(lease) = self.lease.as_mut().filter(|_| self.in_transaction) else {
            return Ok(Ok(()));
        };
        let remote = lease.connection.remote();
        let (result, fit) = supervise(
            pin!(lease.connection.commit(&self.status.doubt)),
            cancel,
            &*remote,
            &self.pool,
        )
        .await;
        let result = match result {
            Err(fault) => Err(self.blame_switchover(fault).await),
            committed => committed,
        };
        if let Err(fault @ Fault::Lost(_)) = &result {
            return Err(self.stop(fault));
        }
        if !fit {
            self.close();
        }
        self.reset().await;
        Ok(result)
    }

    /// One step toward a commit across databases, after which the connection is still needed.
    async fn step(
        &mut self,
        cancel: &CancellationToken,
        step: impl AsyncFnOnce(&mut D::Connection) -> Result<(), Fault>,
    ) -> Result<Result<(), Fault>, Loss> {
        let Some(lease) = self.lease.as_mut().filter(|_| self.in_transaction) else {
            return Ok(Ok(()));
        };
        let remote = lease.connection.remote();
        let ended = supervise(
            pin!(step(&mut lease.connection)),
            cancel,
            &*remote,
            &self.pool,
        )
        .await;
        let ended = match ended {
            (Err(fault), fit) => (Err(self.blame_switchover(fault).await), fit),
            succeeded => succeeded,
        };
        match ended {
            (Err(fault @ Fault::Lost(_)), _) => Err(self.stop(&fault)),
            (_, false) => Err(self.stop(&Fault::Cancelled)),
            (result, true) => Ok(result),
        }
    }

    async fn finish_prepared(&mut self, branch: &str, commit: Option<bool>) -> Result<(), Fault> {
        let result = match (&mut self.lease, commit) {
            (Some(lease), Some(commit)) => {
                let remote = lease.connection.remote();
                housekeeping(
                    pin!(lease.connection.finish_prepared(branch, commit)),
                    &*remote,
                    &self.pool,
                )
                .await
            }
            _ => Err(Fault::Cancelled),
        };
        // MySQL lets no other session finish a branch while this one lives.
        if result.is_err() {
            self.close();
        }
        self.reset().await;
        result
    }

    async fn reset(&mut self) {
        self.in_transaction = false;
        let Some(lease) = &mut self.lease else { return };
        let remote = lease.connection.remote();
        let reset = housekeeping(pin!(lease.connection.reset()), &*remote, &self.pool).await;
        if reset.is_err() {
            self.close();
        }
    }
}

async fn connection_failure<D: Database>(lease: &mut Option<Lease<D>>) -> Fault {
    match lease {
        Some(lease) => lease.connection.failure().await,
        None => future::pending().await,
    }
}

/// Runs database work until it ends, is cancelled, or turns out to be behind a dead link.
///
/// The work comes pinned, since its future is large and each move would copy it.
async fn supervise<D: Database>(
    work: Pin<&mut impl Future<Output = Result<(), Fault>>>,
    cancel: &CancellationToken,
    remote: &impl Remote,
    pool: &Pool<D>,
) -> (Result<(), Fault>, bool) {
    tokio::select! {
        biased;
        ended = interruptible(work, cancel, remote) => ended,
        fault = stall::detect(remote, pool.monitor(), pool.settings.stall_timeout) => (Err(fault), false),
    }
}

fn housekeeping<D: Database>(
    task: Pin<&mut impl Future<Output = Result<(), Fault>>>,
    remote: &impl Remote,
    pool: &Pool<D>,
) -> impl Future<Output = Result<(), Fault>> {
    within(HOUSEKEEPING_TIMEOUT, task, remote, pool)
}

async fn within<D: Database>(
    limit: Duration,
    task: Pin<&mut impl Future<Output = Result<(), Fault>>>,
    remote: &impl Remote,
    pool: &Pool<D>,
) -> Result<(), Fault> {
    tokio::select! {
        biased;
        result = task => result,
        fault = stall::detect(remote, pool.monitor(), pool.settings.stall_timeout) => Err(fault),
        // In a block, so that work which is done at once makes no timer.
        () = async { sleep(limit).await } => Err(Fault::lost(format_args!("the database did not answer in {limit:?}"))),
    }
}
