//! Commits a transaction, and finds out what happened when the answer is lost.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use actix::Addr;
use futures_util::{FutureExt, future::LocalBoxFuture};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use txcoord_workers::{Delivery, Doubt, Fate, Fault, KeyProgress, Loss, Work, Worker};

use super::{
    Coordinator, DropNotice, Notice, Results, Services, faults, keys, messages::Progress,
    tasks::WorkDone,
};
use crate::{
    durability::recovery::KEEP_DECISIONS_FOR,
    model::{
        CallId, Error, Isolation, Outcome, Reason, ScopeId, SourceId, TaskFailure,
        TransactionImpact,
    },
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

/// Tells the coordinator how a commit ended.
struct Reporter {
    services: Arc<Services>,
    address: Arc<Addr<Coordinator>>,
    queue: ScopeId,
    started: Instant,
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
        let reporter = self.reporter(queue);
        self.spawn(async move { reporter.report(committing.await, None).await });
    }

    /// For a task that has started, and whose work ends with the commit.
    pub(super) fn commit_with(&mut self, work: Work, mut done: WorkDone) {
        let (queue, source) = (done.queue, done.source);
        let Some(assigned) = self.worker_pool.assigned(queue) else {
            return;
        };
        let commit = Commit {
            services: Arc::clone(&self.services),
            queue,
            cancel: assigned.cancel.clone(),
        };
        let (key, count) = (work.key.clone(), work.statements.len());
        let is_relay = matches!(work.delivery, Delivery::Relay(_));
        let running = assigned.member(source).run(work, commit.cancel.clone());
        let reporter = self.reporter(queue);
        self.spawn(async move {
            done.report = running.await;
            if done.report.unstarted.is_some() {
                return Progress::WorkDone(Box::new(done));
            }
            let (report, services) = (done.report, &reporter.services);
            let failed = |error| Conclusion::Reached(Err(error));
            let conclusion = match (report.fault, &key) {
                (None, _) => Conclusion::Reached(Ok(())),
                (Some(fault @ Fault::Lost(_)), _) => Box::pin(commit.inquire(source, fault)).await,
                (Some(fault), Some(record)) if report.key == KeyProgress::Refused => {
                    let refusal = keys::refusal(&services.ledger, &record.key, fault);
                    failed(Box::pin(refusal).await.error)
                }
                (Some(fault), _) => {
                    services.metrics.count_if_deadlock(&fault);
                    failed(match report.results.len() == count && !is_relay {
                        true => faults::of_commit(fault, &commit.transaction_id()),
                        false => faults::of_statement(fault, true).error,
                    })
                }
            };
            // The key's row may still be on its way to the database, where no one can see it.
            let is_open = |_: &_| matches!(conclusion, Conclusion::Open(..));
            let _held = key.filter(is_open).map(|record| {
                let keys = vec![Arc::clone(&record.key)];
                reporter.address.do_send(Notice::HoldKeys(keys.clone()));
                DropNotice::new(&reporter.address, Notice::ReleaseKeys(keys))
            });
            let results = Results {
                sets: report.results,
                bytes: report.result_bytes,
                has_ended_scope: true,
                ..Results::default()
            };
            reporter
                .report(conclusion, Some((done.call, results)))
                .await
        });
    }

    fn reporter(&self, queue: ScopeId) -> Reporter {
        Reporter {
            services: Arc::clone(&self.services),
            address: Arc::clone(&self.address),
            queue,
            started: Instant::now(),
        }
    }

    pub(super) fn finish_commit(
        &mut self,
        queue: ScopeId,
        results: Option<(CallId, Results)>,
        result: Result<(), Error>,
    ) {
        if let Some((call, results)) = results {
            self.calls
                .entry(call)
                .and_modify(|call| call.results = results);
        }
        let impact = TransactionImpact::Fatal;
        self.finish(queue, result.map_err(|error| TaskFailure { error, impact }));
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

impl Reporter {
    /// Returns the last message. A commit in doubt sends one before it.
    async fn report(self, conclusion: Conclusion, results: Option<(CallId, Results)>) -> Progress {
        let (services, queue) = (&self.services, self.queue);
        let seconds = self.started.elapsed().as_secs_f64();
        services.metrics.commit_durations.observe(seconds);
        let (unknown, later) = match conclusion {
            Conclusion::Reached(result) => return Progress::CommitDone(queue, results, result),
            Conclusion::Open(unknown, later) => (unknown, later),
        };
        (services.recovery).note_unanswered(services.node.transaction_id(queue));
        (self.address).do_send(Progress::CommitDone(queue, results, Err(unknown.clone())));
        let result = timeout(KEEP_ASKING_FOR, later)
            .await
            .unwrap_or_else(|_| Err(unknown.noting("the database did not say within 24 hours")));
        Progress::OutcomeLearned(queue, result)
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
