//! A worker's life with its connection: taking one, doing jobs on it, and giving it up.

use std::{
    future,
    pin::{Pin, pin},
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use tokio::{sync::mpsc::UnboundedReceiver, time::sleep};
use tokio_util::sync::CancellationToken;

use super::{Job, Status, WorkerId};
use crate::{
    Delivery, Fault, Loss, Report, Work,
    connection::{Connection, Database, Remote},
    interrupt::interruptible,
    lock,
    output::Output,
    pool::{Lease, Pool},
    stall,
};

/// A firewall or a failover can end an idle connection without a word, so one this old is pinged.
const PING_AFTER: Duration = Duration::from_secs(10);

/// The limit for pings and rollbacks, which wait for no lock.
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
        loop {
            let step = tokio::select! {
                biased;
                fault = self.connection_failure() => self.discard_connection(fault),
                job = jobs.recv() => match job {
                    Some(job) => self.perform(job).await,
                    None => return,
                },
            };
            if step.is_err() {
                return;
            }
        }
    }

    async fn connection_failure(&mut self) -> Fault {
        match &mut self.lease {
            Some(lease) => lease.connection.failure().await,
            None => future::pending().await,
        }
    }

    fn close(&mut self) {
        self.lease = None;
        *lock(&self.status.backend) = None;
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
                let report = self.run(&work, &cancel).await;
                let _ = reply.send(report);
            }
            Job::RollbackTo(savepoint, reply) => {
                if let Some(lease) = self.lease.as_mut().filter(|_| self.in_transaction) {
                    let remote = lease.connection.remote();
                    let undone = housekeeping(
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
                let mut has_written = false;
                let voting = async |connection: &mut D::Connection| {
                    connection.vote().await.map(|vote| has_written = vote)
                };
                let result = self.step(&cancel, voting).await?;
                let _ = reply.send(result.map(|()| has_written));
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

    async fn run(&mut self, work: &Work, cancel: &CancellationToken) -> Report {
        let connected = self.connect(cancel).await;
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
        let mut lease = self.check_out().await?;
        // The pool may keep one that was made for a cancelled job, and that nobody has watched since.
        if lease.connection.failure().now_or_never().is_some() {
            drop(lease);
            lease = self.check_out().await?;
        }
        *lock(&self.status.backend) = Some(Arc::clone(lease.connection.remote().backend()));
        self.lease = Some(lease);
        Ok(())
    }

    async fn check_out(&self) -> Result<Lease<D>, Fault> {
        let lease = self.pool.check_out().await;
        lease.map_err(|error| Fault::lost(format_args!("it could not connect: {error}")))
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
        fault = stall::detect(remote, pool.monitor(), pool.stall_timeout) => (Err(fault), false),
    }
}

async fn housekeeping<D: Database>(
    task: Pin<&mut impl Future<Output = Result<(), Fault>>>,
    remote: &impl Remote,
    pool: &Pool<D>,
) -> Result<(), Fault> {
    tokio::select! {
        biased;
        result = task => result,
        fault = stall::detect(remote, pool.monitor(), pool.stall_timeout) => Err(fault),
        // In a block, so that work which is done at once makes no timer.
        () = async { sleep(HOUSEKEEPING_TIMEOUT).await } => Err(Fault::lost("the database stopped answering")),
    }
}
