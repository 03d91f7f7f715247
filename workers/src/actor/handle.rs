//! The handle through which the coordinator gives a worker jobs.

use std::{
    fmt,
    sync::{Arc, OnceLock},
};

use actix::{Actor, Recipient};
use futures_util::FutureExt;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::{
    WorkerActor,
    held::HeldConnection,
    jobs::{Job, Reply, WorkerState},
};
use crate::{
    Backend, Doubt, Fault, Loss, Report, Vote, Work,
    connection::{Database, DoubtCell},
    pool::Pool,
};

/// Never reused within a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct WorkerId(pub u64);

impl fmt::Display for WorkerId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "worker-{}", self.0)
    }
}

/// How a worker is killed, in a chaos test.
#[derive(Clone, Copy, Debug)]
pub enum Death {
    Stop,
    Panic,
}

/// Each method queues its job at once, and jobs run in that order. Dropping the future that a
/// method returns does not affect the job.
#[derive(Clone)]
pub struct Worker(Arc<Channels>);

/// What the actor publishes here stays readable after it is gone.
struct Channels {
    id: WorkerId,
    jobs: Recipient<Job>,
    kills: mpsc::UnboundedSender<Death>,
    backend: watch::Receiver<Option<Arc<Backend>>>,
    doubt: watch::Receiver<Option<Doubt>>,
    stopped_because: Arc<OnceLock<String>>,
}

impl Worker {
    pub(crate) fn start<D: Database>(
        id: WorkerId,
        pool: Arc<Pool<D>>,
        on_stop: Box<dyn FnOnce()>,
    ) -> Self {
        let (kills, kill_receiver) = mpsc::unbounded_channel();
        let (backend_sender, backend) = watch::channel(None);
        let (doubt_sender, doubt) = watch::channel(None);
        let stopped_because = Arc::default();
        let state = WorkerState {
            id,
            held: HeldConnection::new(Arc::clone(&pool), backend_sender),
            pool,
            in_transaction: false,
            doubt: DoubtCell(doubt_sender),
            stopped_because: Arc::clone(&stopped_because),
        };
        let actor = WorkerActor {
            state: Some(Box::new(state)),
            kills: kill_receiver,
            stopped_because: Arc::clone(&stopped_because),
            on_stop: Some(on_stop),
        };
        let jobs = actor.start().recipient();
        Self(Arc::new(Channels {
            id,
            jobs,
            kills,
            backend,
            doubt,
            stopped_because,
        }))
    }

    pub fn id(&self) -> WorkerId {
        self.0.id
    }

    /// Its session on the database, once it has one.
    pub fn backend(&self) -> Option<Arc<Backend>> {
        self.0.backend.borrow().clone()
    }

    /// Takes effect at once, even in the middle of a job.
    pub fn kill(&self, death: Death) {
        let _ = self.0.kills.send(death);
    }

    /// Why the worker has stopped, if it has.
    pub fn loss(&self) -> Option<Loss> {
        self.0.stopped_because.get().map(|why| self.lost(why))
    }

    fn lost(&self, why: &str) -> Loss {
        Loss::new(why, self.0.doubt.borrow().clone())
    }

    pub fn run(
        &self,
        work: Work,
        cancel: CancellationToken,
    ) -> impl Future<Output = Report> + use<> {
        let (sender, receiver) = oneshot::channel();
        self.run_then(work, cancel, |report| drop(sender.send(report)));
        receiver.map(|report| report.expect("a reporter reports even when it is dropped"))
    }

    /// Calls `then` exactly once, also if the worker stops. That saves its caller a task.
    pub fn run_then(
        &self,
        work: Work,
        cancel: CancellationToken,
        then: impl FnOnce(Report) + Send + 'static,
    ) {
        let reporter = Reporter {
            worker: self.clone(),
            then: Some(Box::new(then)),
        };
        (self.0.jobs).do_send(Job::Run(Box::new(work), cancel, reporter));
    }

    pub fn rollback_to(&self, savepoint: u64) -> impl Future<Output = Result<(), Fault>> + use<> {
        self.submit(move |reply| Job::RollbackTo(savepoint, reply))
    }

    /// Any fault means that the transaction is rolled back, except a loss that is in doubt.
    pub fn commit(
        &self,
        cancel: CancellationToken,
    ) -> impl Future<Output = Result<(), Fault>> + use<> {
        self.submit(|reply| Job::Commit(cancel, reply))
    }

    /// Cannot fail: a connection that will not roll back is closed, which rolls back.
    pub fn rollback(&self) -> impl Future<Output = ()> + use<> {
        self.submit(Job::Rollback).map(drop)
    }

    /// Makes sure of a connection. Unlike other jobs, it fails without stopping the worker.
    pub fn connect(
        &self,
        cancel: CancellationToken,
    ) -> impl Future<Output = Result<(), Fault>> + use<> {
        self.submit(|reply| Job::Connect(cancel, reply))
    }

    /// Says whether the transaction has written. After a fault it can only be rolled back.
    pub fn vote(
        &self,
        cancel: CancellationToken,
    ) -> impl Future<Output = Result<Vote, Fault>> + use<> {
        self.submit(|reply| Job::Vote(cancel, reply))
    }

    /// A fault ends the transaction, but after a loss it may be prepared all the same.
    pub fn prepare(
        &self,
        branch: Arc<str>,
        cancel: CancellationToken,
    ) -> impl Future<Output = Result<(), Fault>> + use<> {
        self.submit(|reply| Job::Prepare(branch, cancel, reply))
    }

    /// With no decision, or on a fault, the prepared transaction is left to recovery.
    pub fn finish_prepared(
        &self,
        branch: Arc<str>,
        commit: Option<bool>,
    ) -> impl Future<Output = Result<(), Fault>> + use<> {
        self.submit(move |reply| Job::FinishPrepared(branch, commit, reply))
    }

    /// Gives the job's reply, or the loss of the worker that dropped the job.
    fn submit<T, F>(&self, job: F) -> impl Future<Output = Result<T, Fault>> + use<T, F>
    where
        F: FnOnce(Reply<T>) -> Job,
    {
        let (reply, receiver) = oneshot::channel();
        // The mailbox needs no bound: the coordinator sends one statement job at a time.
        self.0.jobs.do_send(job(reply));
        let worker = self.clone();
        receiver.map(move |reply| reply.unwrap_or_else(|_| Err(worker.dropped_job())))
    }

    fn dropped_job(&self) -> Fault {
        Fault::Lost(self.loss().unwrap_or_else(|| self.lost("it was stopped")))
    }
}

/// Passes on a work's report or, if it is dropped first, the loss of the worker.
pub(super) struct Reporter {
    worker: Worker,
    then: Option<Box<dyn FnOnce(Report) + Send>>,
}

impl Reporter {
    pub fn deliver(mut self, report: Report) {
        if let Some(then) = self.then.take() {
            then(report);
        }
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        if let Some(then) = self.then.take() {
            then(Report {
                fault: Some(self.worker.dropped_job()),
                ..Report::default()
            });
        }
    }
}
