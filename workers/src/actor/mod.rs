//! The worker actor, which owns one connection and serves one transaction at a time.
//!
//! A worker never carries a transaction over to another connection. If it loses its connection
//! in a transaction, it stops; so every kind of death looks the same from outside.
//!
//! - `handle`: how the coordinator sends it jobs. `jobs`: what each job does.
//! - `held`: taking a connection from the pool, and giving it up.
//! - `supervisor`, `interrupt`, `stall`: time limits, cancels and dead links.

mod handle;
mod held;
mod interrupt;
mod jobs;
mod stall;
mod supervisor;

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    pin::Pin,
    sync::{Arc, OnceLock},
    task::{Context as Task, Poll, ready},
};

use actix::{Actor, ActorContext, ActorFuture, AsyncContext, Context, Handler};
use tokio::sync::mpsc;

pub use self::handle::{Death, Worker, WorkerId};
use self::jobs::{Job, WorkerState};
use crate::connection::Database;

struct WorkerActor<D: Database> {
    /// Lent to the running job, because an actix future cannot borrow from its actor.
    state: Option<Box<WorkerState<D>>>,
    /// Kills bypass the mailbox, which is not read during a job.
    kills: mpsc::UnboundedReceiver<Death>,
    stopped_because: Arc<OnceLock<String>>,
    on_stop: Option<Box<dyn FnOnce()>>,
}

impl<D: Database> Actor for WorkerActor<D> {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.spawn(Killable(|actor: &mut Self, task: &mut Task<'_>| {
            if let Some(state) = &mut actor.state {
                state.watch_idle(task);
            }
            Poll::Pending
        }));
    }
}

impl<D: Database> Handler<Job> for WorkerActor<D> {
    type Result = ();

    fn handle(&mut self, job: Job, context: &mut Context<Self>) {
        let Some(mut state) = self.state.take() else {
            return;
        };
        let mut running = Box::pin(async move {
            state.perform(job).await;
            state
        });
        // `wait` holds back the mailbox, so jobs run one at a time and in order.
        context.wait(Killable(move |actor: &mut Self, task: &mut Task<'_>| {
            actor.state = Some(ready!(running.as_mut().poll(task)));
            Poll::Ready(())
        }));
    }
}

impl<D: Database> Drop for WorkerActor<D> {
    fn drop(&mut self) {
        let _ = self.stopped_because.set("it was stopped".into());
        if let Some(on_stop) = self.on_stop.take() {
            on_stop();
        }
    }
}

/// Polls a function, and stops the actor on a kill, a panic or the loss of its transaction.
struct Killable<F>(F);

impl<D: Database, F> ActorFuture<WorkerActor<D>> for Killable<F>
where
    F: FnMut(&mut WorkerActor<D>, &mut Task<'_>) -> Poll<()> + Unpin,
{
    type Output = ();

    fn poll(
        mut self: Pin<&mut Self>,
        actor: &mut WorkerActor<D>,
        context: &mut Context<WorkerActor<D>>,
        task: &mut Task<'_>,
    ) -> Poll<()> {
        // actix does not catch a panic, and would poll the broken future again.
        let polled = catch_unwind(AssertUnwindSafe(|| match actor.kills.poll_recv(task) {
            Poll::Ready(Some(Death::Stop)) => Err("it was killed"),
            Poll::Ready(Some(Death::Panic)) => panic!("KillWorker ordered this panic"),
            _ => Ok((self.0)(actor, task)),
        }));
        match polled.unwrap_or(Err("it panicked")) {
            Ok(poll) if actor.stopped_because.get().is_none() => return poll,
            Ok(_) => {}
            Err(why) => _ = actor.stopped_because.set(why.into()),
        }
        context.stop();
        Poll::Ready(())
    }
}
