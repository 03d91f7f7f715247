//! A worker's jobs, and what each does to its connection and its transaction.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{Arc, OnceLock},
    task::{Context, Poll},
};

use actix::Message;
use tokio::{sync::oneshot, time::Instant};
use tokio_util::sync::CancellationToken;

use super::{WorkerId, handle::Reporter, held::HeldConnection, interrupt::interruptible};
use crate::{
    Delivery, Fault, Loss, Report, Vote, Work,
    connection::{Connection, Database, DoubtCell},
    output::Output,
    pool::Pool,
};

pub(super) type Reply<T = ()> = oneshot::Sender<Result<T, Fault>>;

/// Each carries its own reply channel: actix's `send` skips a message whose sender has stopped waiting.
pub(super) enum Job {
    Run(Box<Work>, CancellationToken, Reporter),
    RollbackTo(u64, Reply),
    Commit(CancellationToken, Reply),
    Rollback(Reply),
    Connect(CancellationToken, Reply),
    Vote(CancellationToken, Reply<Vote>),
    Prepare(Arc<str>, CancellationToken, Reply),
    FinishPrepared(Arc<str>, Option<bool>, Reply),
}

impl Message for Job {
    type Result = ();
}

pub(super) struct WorkerState<D: Database> {
    pub id: WorkerId,
    pub pool: Arc<Pool<D>>,
    pub held: HeldConnection<D>,
    pub in_transaction: bool,
    pub doubt: DoubtCell,
    /// Setting it stops the actor.
    pub stopped_because: Arc<OnceLock<String>>,
}

impl<D: Database> WorkerState<D> {
    /// Between jobs, notices a connection that has failed or expired.
    pub fn watch_idle(&mut self, task: &mut Context<'_>) {
        self.check_connection(task);
        if !self.in_transaction {
            self.held.review(task);
        }
    }

    /// A failed connection stops the worker only in a transaction. Otherwise no work is lost.
    fn check_connection(&mut self, task: &mut Context<'_>) {
        if let Poll::Ready(fault) = self.held.poll_failure(task) {
            self.held.close();
            if self.in_transaction {
                self.stop(&fault);
            }
        }
    }

    /// Returns the loss to report.
    fn stop(&mut self, fault: &Fault) -> Fault {
        self.held.abandon();
        let why = self.stopped_because.get_or_init(|| match fault {
            Fault::Lost(loss) => loss.why.clone(),
            _ => "its connection was left in a doubtful state".into(),
        });
        Fault::Lost(Loss::new(why, self.doubt.get()))
    }

    fn has_stopped(&self) -> bool {
        self.stopped_because.get().is_some()
    }

    /// A job that is dropped unanswered reads as a loss to its sender.
    pub async fn perform(&mut self, job: Job) {
        // A commit sent on a connection that has already failed would be in doubt for no reason.
        poll_fn(|task| {
            self.check_connection(task);
            Poll::Ready(())
        })
        .await;
        match job {
            _ if self.has_stopped() => {}
            Job::Run(work, cancel, reply) => reply.deliver(self.run(work, &cancel).await),
            Job::Commit(cancel, reply) => Box::pin(self.commit(&cancel, reply)).await,
            Job::RollbackTo(savepoint, reply) => {
                _ = reply.send(Box::pin(self.rollback_to(savepoint)).await)
            }
            Job::Rollback(reply) => {
                self.reset().await;
                let _ = reply.send(Ok(()));
            }
            Job::Connect(cancel, reply) => _ = reply.send(self.connect(&cancel).await),
            Job::Vote(cancel, reply) => {
                let mut cast = Vote::OnlyRead;
                let voting = async |connection: &mut D::Connection| {
                    connection.vote().await.map(|vote| cast = vote)
                };
                let result = Box::pin(self.first_phase(&cancel, voting)).await;
                let _ = reply.send(result.map(|()| cast));
            }
            Job::Prepare(branch, cancel, reply) => {
                let preparing =
                    async |connection: &mut D::Connection| connection.prepare_commit(&branch).await;
                let result = Box::pin(self.first_phase(&cancel, preparing)).await;
                if result.is_err() {
                    self.reset().await;
                }
                let _ = reply.send(result);
            }
            Job::FinishPrepared(branch, commit, reply) => {
                let _ = reply.send(Box::pin(self.finish_prepared(&branch, commit)).await);
            }
        }
        if !self.has_stopped() {
            // Only after the reply: a worker killed before it must still report the doubt.
            self.doubt.set(None);
            self.held.idle_since = Instant::now();
        }
    }

    async fn connect(&mut self, cancel: &CancellationToken) -> Result<(), Fault> {
        if cancel.is_cancelled() {
            Err(Fault::Cancelled)
        } else if self.in_transaction {
            Ok(())
        } else {
            self.held.ensure(cancel).await
        }
    }

    async fn run(&mut self, work: Box<Work>, cancel: &CancellationToken) -> Report {
        let connected = self.connect(cancel).await;
        if let Err(Fault::DatabaseFull) = connected {
            return Report {
                fault: connected.err(),
                unstarted: Some(work),
                ..Report::default()
            };
        }
        let mut output = Output::new(&work, self.pool.database.site(), self.id, cancel);
        let (result, fit) = match (connected, self.held.get()) {
            (Ok(()), Some((connection, supervisor))) => {
                self.in_transaction = work.transaction.is_some();
                let running = pin!(connection.run(&work, &mut output, &self.doubt));
                if matches!(work.delivery, Delivery::Stream(_)) {
                    // A slow reader stops the traffic too, and would look like a dead link.
                    interruptible(running, cancel, &*supervisor.remote).await
                } else {
                    supervisor.cancellable(running, cancel).await
                }
            }
            (Err(Fault::Cancelled), _) | (Ok(()), None) => (Err(Fault::Cancelled), true),
            (Err(fault), _) => (Err(fault), false),
        };
        let mut report = output.into_report(result.err());
        let is_read_only = work.transaction.as_ref().is_some_and(|mode| mode.read_only);
        if let Some(fault) = report.fault.as_mut().filter(|_| !is_read_only) {
            self.blame_switchover(fault).await;
        }
        self.in_transaction &= !work.commits;
        match &report.fault {
            Some(fault @ Fault::Lost(_)) => report.fault = Some(self.stop(fault)),
            _ if !fit && self.in_transaction => {
                let late = Fault::lost("a cancel went unconfirmed, so the connection was closed");
                report.fault = Some(self.stop(&late));
            }
            _ if !fit => self.held.close(),
            _ if !self.in_transaction => self.reset().await,
            _ => {}
        }
        report
    }

    /// A write that a former primary refuses can succeed on the new one, so it counts as a loss.
    async fn blame_switchover(&self, fault: &mut Fault) {
        if matches!(fault, Fault::Sql(error) if error.is_read_only())
            && Box::pin(self.held.is_to_former_primary()).await
            && self.in_transaction
        {
            *fault = Fault::lost("its database has become read-only, as in a switchover");
        }
    }

    async fn rollback_to(&mut self, savepoint: u64) -> Result<(), Fault> {
        let Some((connection, supervisor)) = self.held.get().filter(|_| self.in_transaction) else {
            return Ok(());
        };
        let limit = self.pool.settings.undo_timeout;
        let undone = supervisor
            .within(limit, pin!(connection.rollback_to(savepoint)))
            .await;
        undone.map_err(|fault| self.stop(&fault))
    }

    async fn commit(&mut self, cancel: &CancellationToken, reply: Reply) {
        let committing = async |connection: &mut D::Connection, doubt: &DoubtCell| {
            connection.commit(doubt).await
        };
        let (result, fit) = match self.commit_step(cancel, committing).await {
            Ok(ended) => ended,
            Err(loss) => return drop(reply.send(Err(loss))),
        };
        if !fit {
            self.held.close();
        }
        if self
            .held
            .get()
            .is_some_and(|(connection, _)| connection.can_reset_later())
        {
            let _ = reply.send(result);
            // The next transaction may be given this worker now, and must not inherit the doubt.
            self.doubt.set(None);
            self.reset().await;
        } else {
            self.reset().await;
            let _ = reply.send(result);
        }
    }

    /// Votes or prepares. The second phase still needs the connection, so an unfit one is a loss.
    async fn first_phase(
        &mut self,
        cancel: &CancellationToken,
        action: impl AsyncFnOnce(&mut D::Connection) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let step = async |connection: &mut D::Connection, _: &DoubtCell| action(connection).await;
        match self.commit_step(cancel, step).await? {
            (result, true) => result,
            (_, false) => Err(self.stop(&Fault::Cancelled)),
        }
    }

    /// Gives the step's result and whether the connection is fit for more, or else the worker's loss.
    async fn commit_step(
        &mut self,
        cancel: &CancellationToken,
        step: impl AsyncFnOnce(&mut D::Connection, &DoubtCell) -> Result<(), Fault>,
    ) -> Result<(Result<(), Fault>, bool), Fault> {
        let Some((connection, supervisor)) = self.held.get().filter(|_| self.in_transaction) else {
            return Ok((Ok(()), true));
        };
        let (mut result, fit) = supervisor
            .cancellable(pin!(step(connection, &self.doubt)), cancel)
            .await;
        if let Err(fault) = &mut result {
            self.blame_switchover(fault).await;
        }
        match &result {
            Err(fault @ Fault::Lost(_)) => Err(self.stop(fault)),
            _ => Ok((result, fit)),
        }
    }

    async fn finish_prepared(&mut self, branch: &str, commit: Option<bool>) -> Result<(), Fault> {
        let result = match self.held.get().zip(commit) {
            Some(((connection, supervisor), commit)) => {
                let finishing = pin!(connection.finish_prepared(branch, commit));
                supervisor.housekeeping(finishing).await
            }
            None => Err(Fault::Cancelled),
        };
        // MySQL lets no other session finish a branch while this one lives.
        if result.is_err() {
            self.held.close();
        }
        self.reset().await;
        result
    }

    async fn reset(&mut self) {
        self.in_transaction = false;
        let Some((connection, supervisor)) = self.held.get() else {
            return;
        };
        let reset = supervisor.housekeeping(pin!(connection.reset())).await;
        if reset.is_err() {
            self.held.close();
        }
    }
}
