//! Turns the registry's tasks into worker jobs, and their results back.

use std::{sync::Arc, time::Instant};

use futures_util::future::join_all;
use txcoord_workers::{
    self as workers, Delivery, Family, KeyProgress, Report, Trace, Work, Worker, relay::Visit,
};

use super::{Batch, Coordinator, Results, faults, keys, messages::Progress};
use crate::{
    durability::recovery::branch_name,
    model::{CallId, Definition, Isolation, ScopeId, SourceId, Task, TaskFailure},
};

const STATEMENTS_SHOWN: usize = 8;

/// A worker's report on a batch of statements.
pub(super) struct WorkDone {
    pub queue: ScopeId,
    pub call: CallId,
    pub source: SourceId,
    is_batch: bool,
    in_transaction: bool,
    started: Instant,
    pub report: Report,
}

impl Coordinator {
    pub(super) fn dispatch(&mut self, queue: ScopeId, task: Task) {
        let gap = || Some(self.worker_pool.assigned(queue)?.idle_for());
        self.tracer.note_gap(queue, gap);
        match task {
            Task::Work {
                call,
                source,
                definition,
                isolation,
                savepoints,
                is_wrapped,
                claims,
                commits,
            } => {
                let mode = (isolation.is_some() || is_wrapped)
                    .then(|| self.mode_of(queue, source, &definition, isolation));
                let mut work = self.work_for(call, source, mode, savepoints);
                self.tracer.hand_over_wait(queue, &mut work);
                work.commits = commits;
                let key = definition.idempotency_key.as_ref();
                work.key = key
                    .filter(|_| claims)
                    .map(|key| self.key_record(queue, key));
                self.run(queue, call, source, work, is_wrapped);
            }
            Task::Claim {
                definition,
                isolation,
            } => self.claim(queue, &definition, isolation),
            Task::Connect(replica) => {
                let assigned = self.worker_pool.start_task(queue);
                let connecting = assigned.member(replica).connect(assigned.cancel.clone());
                self.finish_with(queue, async {
                    connecting
                        .await
                        .map_err(|fault| faults::of_statement(fault, true))
                });
            }
            Task::RollbackTo(savepoint) => {
                let workers = self.worker_pool.start_task(queue).members();
                let undoing = join_all(workers.map(|worker| worker.rollback_to(savepoint)));
                self.finish_with(queue, async {
                    let failure = undoing.await.into_iter().find_map(Result::err);
                    failure.map_or(Ok(()), |fault| Err(faults::of_statement(fault, true)))
                });
            }
            Task::Commit { isolation } => self.commit(queue, isolation),
            Task::Rollback => {
                let workers = self.worker_pool.start_task(queue).members();
                let undoing = join_all(workers.map(Worker::rollback));
                self.finish_with(queue, async {
                    undoing.await;
                    Ok(())
                });
            }
        }
    }

    pub(super) fn finish(&mut self, queue: ScopeId, result: Result<(), TaskFailure>) {
        self.worker_pool.finish_task(queue);
        let assigned = self.worker_pool.assigned(queue);
        if let Some(assigned) = assigned.filter(|assigned| assigned.client.is_some()) {
            self.registry.set_pinned(queue, assigned.pinned_source());
        }
        self.registry.finish(queue, result);
    }

    fn finish_with(
        &self,
        queue: ScopeId,
        task: impl Future<Output = Result<(), TaskFailure>> + 'static,
    ) {
        self.spawn(async move { Progress::TaskDone(queue, task.await) });
    }

    /// Every branch asks for the transaction's isolation, since a database's default can differ or change.
    pub(super) fn mode_of(
        &mut self,
        queue: ScopeId,
        source: SourceId,
        definition: &Definition,
        isolation: Option<Isolation>,
    ) -> workers::TransactionMode {
        let (sources, ledger) = (&self.services.sources, &self.services.ledger);
        let described = sources.describe(source);
        let mut branch = Arc::default();
        if described.database.family() == Family::Mysql {
            if ledger.id().is_none() {
                self.worker_pool.note_nameless_branch(queue);
            }
            let ledger_id = ledger.id().unwrap_or_default();
            let transaction_id = self.services.node.transaction_id(queue);
            branch = branch_name(ledger_id, &transaction_id, source, Family::Mysql).into();
        }
        workers::TransactionMode {
            branch,
            can_prepare: ledger.is_ready(),
            may_span_sources: sources.are_several(),
            isolation,
            read_only: definition.forbids_writes(),
        }
    }

    fn work_for(
        &mut self,
        call: CallId,
        source: SourceId,
        transaction: Option<workers::TransactionMode>,
        savepoints: Vec<u64>,
    ) -> Work {
        let call = self
            .calls
            .get_mut(&call)
            .expect("a call is not answered while its work runs");
        let source = self.services.sources.describe(source);
        let routed = |trace| Trace {
            route: Some((Arc::clone(&source.name), source.replica_of.is_some())),
            ..trace
        };
        let batch = call.batch.take().expect("work comes with a batch");
        if let (Some(scope), false) = (call.scope, matches!(batch.delivery, Delivery::Batch)) {
            self.tracer.note_statements(scope, &batch.statements);
        }
        Work {
            statements: batch.statements,
            delivery: batch.delivery,
            transaction,
            savepoints,
            key: None,
            commits: false,
            undone_on_failure: batch.undone_on_failure,
            max_result_bytes: batch.max_result_bytes,
            trace: call
                .scope
                .and_then(|scope| self.tracer.place(scope, call.caller_span.as_ref()))
                .map(routed),
        }
    }

    fn run(
        &mut self,
        queue: ScopeId,
        call: CallId,
        source: SourceId,
        work: Work,
        is_wrapped: bool,
    ) {
        let is_batch = matches!(work.delivery, Delivery::Batch);
        let in_transaction = work.transaction.is_some();
        let assigned = self.worker_pool.start_task(queue);
        let shown = if is_batch { 1 } else { STATEMENTS_SHOWN };
        for statement in work.statements.iter().take(shown) {
            assigned.statements.push(Arc::clone(&statement.sql));
        }
        if let Delivery::Relay(relay) = &work.delivery
            && relay.visit != Visit::Guest
        {
            assigned
                .client
                .get_or_insert_with(|| Arc::clone(&relay.client));
        }
        let done = WorkDone {
            queue,
            call,
            source,
            is_batch,
            in_transaction,
            started: Instant::now(),
            report: Report::default(),
        };
        if work.commits {
            return self.commit_with(work, done);
        }
        if !is_wrapped && work.key.is_none() {
            let coordinator = Arc::downgrade(&self.address);
            let then = move |report| {
                if let Some(coordinator) = coordinator.upgrade() {
                    coordinator.do_send(Progress::WorkDone(Box::new(WorkDone { report, ..done })));
                }
            };
            return (assigned.member(source)).run_then(work, assigned.cancel.clone(), then);
        }
        let key = work
            .key
            .clone()
            .map(|record| (record, Arc::clone(&self.services)));
        let worker = assigned.member(source);
        let running = worker.run(work, assigned.cancel.clone());
        let wrapper = is_wrapped.then(|| (worker.clone(), assigned.cancel.clone()));
        self.spawn(async move {
            let mut report = running.await;
            match wrapper.filter(|_| report.unstarted.is_none()) {
                Some((worker, cancel)) if report.fault.is_none() => {
                    report.fault = worker.commit(cancel).await.err()
                }
                Some((worker, _)) => worker.rollback().await,
                None => {}
            }
            match (key, report.key, &report.fault) {
                (Some((record, services)), KeyProgress::Refused, Some(fault)) => {
                    let refusal = keys::refusal(&services.ledger, &record.key, fault.clone());
                    Progress::TaskDone(queue, Err(Box::pin(refusal).await))
                }
                _ => Progress::WorkDone(Box::new(WorkDone { report, ..done })),
            }
        });
    }

    pub(super) fn finish_work(&mut self, done: WorkDone) {
        let (report, call) = (done.report, self.calls.get_mut(&done.call));
        if let Some(work) = report.unstarted {
            if let Some(call) = call {
                call.batch = Some(Batch {
                    source: done.source,
                    statements: work.statements,
                    delivery: work.delivery,
                    undone_on_failure: work.undone_on_failure,
                    max_result_bytes: work.max_result_bytes,
                });
            }
            return self.requeue(done.queue, done.source);
        }
        let metrics = &self.services.metrics;
        let seconds = done.started.elapsed().as_secs_f64();
        metrics.of(done.source).statement_durations.observe(seconds);
        let result = report.fault.map_or(Ok(()), |fault| {
            metrics.count_if_deadlock(&fault);
            let failure = faults::of_statement(fault, done.in_transaction);
            Err(if done.is_batch && !report.results.is_empty() {
                faults::spoiling(failure)
            } else {
                failure
            })
        });
        if let Some(call) = call {
            call.results = Results {
                sets: report.results,
                rows_affected: report.rows_affected,
                bytes: report.result_bytes,
                has_ended_scope: false,
            };
        }
        if report.key == KeyProgress::Recorded {
            self.registry.note_claimed(done.queue);
        }
        self.finish(done.queue, result);
    }
}
