//! Commits a transaction, and finds out what happened when the answer is lost.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{FutureExt, future::LocalBoxFuture};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use txcoord_workers::{Doubt, Fate, Fault, Loss, Work, Worker};

use super::{Coordinator, Services, faults, messages::Progress};
use crate::{
    durability::recovery::KEEP_DECISIONS_FOR,
    model::{Error, Isolation, Outcome, Reason, ScopeId, SourceId, TaskFailure, TransactionImpact},
};

/// How long to keep asking the database after the caller has been told that the outcome is unknown.
const KEEP_ASKING_FOR: Duration = Duration::from_secs(24 * 60 * 60);
const _: () = assert!(KEEP_ASKING_FOR.as_secs() < KEEP_DECISIONS_FOR.as_secs());

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

pub(super) enum Conclusion {
    /// An error means that it rolled back, unless its reason is `OutcomeUnknown`.
    Reached(Result<(), Error>),
    /// The error to report now, and a future that gives the final result.
    Open(Error, LocalBoxFuture<'static, Result<(), Error>>),
}

/// What every step of one commit needs.
#[derive(Clone)]
pub(super) struct Commit {
    pub services: Arc<Services>,
    pub queue: ScopeId,
    pub cancel: CancellationToken,
}

impl Coordinator {
    pub(super) fn commit(&mut self, queue: ScopeId, isolation: Option<Isolation>) {
        let assigned = &*self.worker_pool.start_task(queue);
        let commit = Commit {
            services: Arc::clone(&self.services),
            queue,
            cancel: assigned.cancel.clone(),
        };
        let sources = &self.services.sources;
        let may_need_two_phases =
            |source| sources.get(source).may_prepare_alone(sources.are_several());
        let committing = match assigned.workers.as_slice() {
            [(source, worker)] if !may_need_two_phases(*source) => {
                commit.on_one_source(*source, worker).boxed_local()
            }
            _ => commit
                .across_sources(assigned, isolation, self.tracer.place_in_ending(queue))
                .boxed_local(),
        };
        self.conclude(queue, committing);
    }

    /// For a task that has started, and whose work ends with the commit.
    pub(super) fn commit_with(&mut self, queue: ScopeId, source: SourceId, work: Work) {
        let Some(assigned) = self.worker_pool.assigned(queue) else {
            return;
        };
        let commit = Commit {
            services: Arc::clone(&self.services),
            queue,
            cancel: assigned.cancel.clone(),
        };
        let running = assigned.member(source).run(work, commit.cancel.clone());
        let committing = async move {
            match running.await.fault {
                None => Conclusion::Reached(Ok(())),
                Some(fault @ Fault::Lost(_)) => Box::pin(commit.inquire(source, fault)).await,
                Some(fault) => {
                    commit.services.metrics.count_if_deadlock(&fault);
                    Conclusion::Reached(Err(faults::of_statement(fault, true).error))
                }
            }
        };
        self.conclude(queue, committing);
    }

    fn conclude(&self, queue: ScopeId, committing: impl Future<Output = Conclusion> + 'static) {
        let started = Instant::now();
        let (services, address) = (Arc::clone(&self.services), Arc::clone(&self.address));
        let done = move |result: Result<(), Error>| {
            let impact = TransactionImpact::Fatal;
            Progress::TaskDone(queue, result.map_err(|error| TaskFailure { error, impact }))
        };
        self.spawn(async move {
            let conclusion = committing.await;
            let seconds = started.elapsed().as_secs_f64();
            services.metrics.commit_durations.observe(seconds);
            match conclusion {
                Conclusion::Reached(result) => done(result),
                Conclusion::Open(unknown, later) => {
                    let id = services.node.transaction_id(queue);
                    services.recovery.note_unanswered(id);
                    address.do_send(done(Err(unknown.clone())));
                    let result = timeout(KEEP_ASKING_FOR, later).await.unwrap_or_else(|_| {
                        Err(unknown.noting("the database did not say within 24 hours"))
                    });
                    Progress::OutcomeLearned(queue, result)
                }
            }
        });
    }

    pub(super) fn learn_outcome(&mut self, queue: ScopeId, result: Result<(), Error>) {
        let id = self.services.node.transaction_id(queue);
        self.services.recovery.note_answered(&id);
        let outcome = match &result {
            Ok(()) => Outcome::Committed,
            Err(error) if error.reason() == Reason::OutcomeUnknown => Outcome::Unknown,
            Err(_) => Outcome::RolledBack,
        };
        tracing::warn!(
            transaction_id = id,
            outcome = outcome.name(),
            cause = result.as_ref().err().map(|error| error.cause().public()),
            "a commit in doubt has its final answer"
        );
        self.registry.learn_outcome(queue, result);
    }
}

impl Commit {
    pub fn transaction_id(&self) -> String {
        self.services.node.transaction_id(self.queue)
    }

    /// The worker gets its job at once.
    pub fn on_one_source(
        self,
        source: SourceId,
        worker: &Worker,
    ) -> impl Future<Output = Conclusion> + use<> {
        let committing = worker.commit(self.cancel.clone());
        async move {
            match committing.await {
                Ok(()) => Conclusion::Reached(Ok(())),
                Err(fault) => Box::pin(self.inquire(source, fault)).await,
            }
        }
    }

    async fn inquire(self, source: SourceId, fault: Fault) -> Conclusion {
        let error = faults::of_commit(fault.clone(), &self.transaction_id());
        let Fault::Lost(
            ref loss @ Loss {
                doubt: Some(Doubt::Traceable(ref receipt)),
                ..
            },
        ) = fault
        else {
            return Conclusion::Reached(Err(error));
        };
        let (monitor, receipt) = (self.services.sources.get(source).monitor(), receipt.clone());
        let (rolled_back, unknown) = (faults::worker_lost(loss), error.clone());
        let mut asking = keep_asking(async move || match monitor.fate(&receipt).await {
            Ok(Fate::Committed) => Some(Ok(())),
            Ok(Fate::RolledBack) => Some(Err(rolled_back.clone())),
            Ok(Fate::Unknowable(why)) => Some(Err(unknown.clone().noting(why))),
            Ok(Fate::Undecided) | Err(_) => None,
        })
        .boxed_local();
        match timeout(self.services.outcome_timeout, &mut asking).await {
            Ok(result) => Conclusion::Reached(result),
            Err(_) => Conclusion::Open(error, asking),
        }
    }
}

pub(super) async fn keep_asking<T>(ask: impl AsyncFn() -> Option<T>) -> T {
    let mut pause = FIRST_PAUSE;
    loop {
        if let Some(answer) = ask().await {
            return answer;
        }
        sleep(pause).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}
