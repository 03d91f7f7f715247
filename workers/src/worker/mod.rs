//! The worker actor and the handle through which the coordinator gives it jobs.
//!
//! A worker never carries a transaction over to another connection. If it loses its connection
//! in a transaction, it stops; so every kind of death looks the same from outside.

mod session;

use std::{
    fmt,
    panic::AssertUnwindSafe,
    sync::{Arc, Mutex},
};

use actix::{
    Actor, ActorContext, ActorFutureExt, Addr, AsyncContext, Context, Handler, Message, WrapFuture,
};
use futures_util::FutureExt;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use self::session::Session;
use crate::{
    Backend, Fault, Loss, Report, Vote, Work,
    connection::{Database, DoubtCell},
    lock,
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

type Reply<T = ()> = oneshot::Sender<Result<T, Fault>>;

enum Job {
    Run(Box<Work>, CancellationToken, oneshot::Sender<Report>),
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

/// How a worker is killed, in a chaos test.
#[derive(Clone, Copy, Debug)]
pub enum Death {
    Stop,
    Panic,
}

impl Message for Death {
    type Result = ();
}

/// What must be readable after the worker is gone.
#[derive(Default)]
struct Status {
    doubt: DoubtCell,
    stopped_because: Mutex<Option<String>>,
    backend: Mutex<Option<Arc<Backend>>>,
}

impl Status {
    fn record_stop(&self, why: &str) {
        lock(&self.stopped_because).get_or_insert_with(|| why.to_owned());
    }

    fn has_stopped(&self) -> bool {
        lock(&self.stopped_because).is_some()
    }

    fn loss(&self) -> Loss {
        Loss {
            why: lock(&self.stopped_because)
                .clone()
                .unwrap_or_else(|| "it was stopped".into()),
            doubt: self.doubt.get(),
            announced: false,
        }
    }
}

/// Each method queues its job at once, and jobs run in that order. Dropping the future that a
/// method returns does not affect the job.
#[derive(Clone)]
pub struct Worker {
    id: WorkerId,
    address: Addr<WorkerActor>,
    status: Arc<Status>,
}

impl Worker {
    pub(crate) fn start<D: Database>(
        id: WorkerId,
        pool: Pool<D>,
        on_stop: Box<dyn FnOnce()>,
    ) -> Self {
        let status = Arc::new(Status::default());
        let (jobs, queue) = mpsc::unbounded_channel();
        let serving = Session::new(id, pool, Arc::clone(&status)).serve(queue);
        let (panic_order, ordered) = oneshot::channel();
        let serving = async {
            tokio::select! {
                () = serving => {}
                Ok(()) = ordered => panic!("KillWorker ordered this panic"),
            }
        };
        let actor = WorkerActor {
            jobs,
            panic_order: Some(panic_order),
            status: Arc::clone(&status),
            on_stop: Some(on_stop),
        };
        let address = WorkerActor::create(|context| {
            // actix does not catch a panic, and would poll the broken future again.
            let serving = AssertUnwindSafe(serving).catch_unwind().into_actor(&actor);
            context.spawn(serving.map(|ended, actor, context| {
                if ended.is_err() {
                    actor.status.record_stop("it panicked");
                }
                context.stop();
            }));
            actor
        });
        Self {
            id,
            address,
            status,
        }
    }

    pub fn id(&self) -> WorkerId {
        self.id
    }

    /// Its session on the database, once it has one.
    pub fn backend(&self) -> Option<Arc<Backend>> {
        lock(&self.status.backend).clone()
    }

    /// Takes effect at once, even in the middle of a job.
    pub fn kill(&self, death: Death) {
        self.address.do_send(death);
    }

    /// Why the worker has stopped, if it has.
    pub fn loss(&self) -> Option<Loss> {
        self.status.has_stopped().then(|| self.status.loss())
    }

    pub fn run(
        &self,
        work: Work,
        cancel: CancellationToken,
    ) -> impl Future<Output = Report> + use<> {
        self.submit(|reply| Job::Run(Box::new(work), cancel, reply))
            .map(|report| {
                report.unwrap_or_else(|fault| Report {
                    fault: Some(fault),
                    ..Report::default()
                })
            })
    }

    pub fn rollback_to(&self, savepoint: u64) -> impl Future<Output = Result<(), Fault>> + use<> {
        self.submit(|reply| Job::RollbackTo(savepoint, reply))
            .map(Result::flatten)
    }

    /// Any fault means that the transaction is rolled back, except a loss that is in doubt.
    pub fn commit(
        &self,
        cancel: CancellationToken,
    ) -> impl Future<Output = Result<(), Fault>> + use<> {
        self.submit(|reply| Job::Commit(cancel, reply))
            .map(Result::flatten)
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
            .map(Result::flatten)
    }

    /// Says whether the transaction has written. After a fault it can only be rolled back.
    pub fn vote(
        &self,
        cancel: CancellationToken,
    ) -> impl Future<Output = Result<Vote, Fault>> + use<> {
        self.submit(|reply| Job::Vote(cancel, reply))
            .map(Result::flatten)
    }

    /// A fault ends the transaction, but after a loss it may be prepared all the same.
    pub fn prepare(
        &self,
        branch: Arc<str>,
        cancel: CancellationToken,
    ) -> impl Future<Output = Result<(), Fault>> + use<> {
        self.submit(|reply| Job::Prepare(branch, cancel, reply))
            .map(Result::flatten)
    }

    /// With no decision, or on a fault, the prepared transaction is left to recovery.
    pub fn finish_prepared(
        &self,
        branch: Arc<str>,
        commit: Option<bool>,
    ) -> impl Future<Output = Result<(), Fault>> + use<> {
        self.submit(|reply| Job::FinishPrepared(branch, commit, reply))
            .map(Result::flatten)
    }

    fn submit<T, F>(&self, job: F) -> Answer<T>
    where
        F: FnOnce(oneshot::Sender<T>) -> Job,
    {
        let (reply, receiver) = oneshot::channel();
        // The mailbox needs no bound: the coordinator sends one statement job at a time.
        self.address.do_send(job(reply));
        Answer {
            receiver,
            status: Arc::clone(&self.status),
        }
    }
}

/// A job's reply, or the loss of the worker that dropped the job.
struct Answer<T> {
    receiver: oneshot::Receiver<T>,
    status: Arc<Status>,
}

impl<T> Future for Answer<T> {
    type Output = Result<T, Fault>;

    fn poll(
        mut self: std::pin::Pin<&mut Self>,
        context: &mut std::task::Context<'_>,
    ) -> std::task::Poll<Self::Output> {
        self.receiver
            .poll_unpin(context)
            .map_err(|_| Fault::Lost(self.status.loss()))
    }
}

struct WorkerActor {
    panic_order: Option<oneshot::Sender<()>>,
    jobs: mpsc::UnboundedSender<Job>,
    status: Arc<Status>,
    on_stop: Option<Box<dyn FnOnce()>>,
}

impl Actor for WorkerActor {
    type Context = Context<Self>;
}

impl Handler<Job> for WorkerActor {
    type Result = ();

    fn handle(&mut self, job: Job, _: &mut Context<Self>) {
        // If the session has ended, dropping the job tells its sender.
        let _ = self.jobs.send(job);
    }
}

impl Handler<Death> for WorkerActor {
    type Result = ();

    fn handle(&mut self, death: Death, context: &mut Context<Self>) {
        match death {
            Death::Stop => {
                self.status.record_stop("it was killed");
                context.terminate();
            }
            Death::Panic => _ = self.panic_order.take().map(|order| order.send(())),
        }
    }
}

impl Drop for WorkerActor {
    fn drop(&mut self) {
        self.status.record_stop("it was stopped");
        if let Some(on_stop) = self.on_stop.take() {
            on_stop();
        }
    }
}
