//! Turns the registry's tasks into worker jobs, and their results back.

use actix::{ActorFutureExt, AsyncContext, Context, WrapFuture};
use futures_util::future::{join_all, try_join_all};
use txcoord_workers as workers;

use super::{Coordinator, Results, faults};
use crate::model::{CallId, Definition, Isolation, ScopeId, Setback, SourceId, Task};

impl Coordinator {
    pub(super) fn dispatch(&mut self, lane: ScopeId, task: Task, context: &mut Context<Self>) {
        let team = self.crew.brief(lane);
        let workers = team.workers.iter().map(|(_, worker)| worker);
        match task {
            Task::Work {
                call,
                source,
                transaction,
                savepoints,
            } => {
                self.dispatch_work(
                    lane,
                    call,
                    source,
                    transaction.as_deref(),
                    savepoints,
                    context,
                );
            }
            Task::RollbackTo(savepoint) => {
                let undoing = join_all(workers.map(|worker| worker.rollback_to(savepoint)));
                Self::finish_with(lane, context, async {
                    let failure = undoing.await.into_iter().find_map(Result::err);
                    failure.map_or(Ok(()), |fault| Err(faults::of_statement(fault, true)))
                });
            }
            Task::Commit => {
                let committing =
                    try_join_all(workers.map(|worker| worker.commit(team.cancel.clone())));
                let transaction_id = self.tracer.node.transaction_id(lane);
                Self::finish_with(lane, context, async move {
                    committing
                        .await
                        .map(drop)
                        .map_err(|fault| faults::of_commit(fault, &transaction_id))
                });
            }
            Task::Rollback => {
                let undoing = join_all(workers.map(workers::Worker::rollback));
                Self::finish_with(lane, context, async {
                    undoing.await;
                    Ok(())
                });
            }
        }
    }

    fn finish_with(
        lane: ScopeId,
        context: &mut Context<Self>,
        task: impl Future<Output = Result<(), Setback>> + 'static,
    ) {
        context.spawn(actix::fut::wrap_future(task).map(
            move |result, actor: &mut Self, context| {
                actor.update(context, |actor| actor.registry.finish(lane, result));
            },
        ));
    }

    fn dispatch_work(
        &mut self,
        lane: ScopeId,
        id: CallId,
        source: SourceId,
        transaction: Option<&Definition>,
        savepoints: Vec<u64>,
        context: &mut Context<Self>,
    ) {
        let call = self
            .calls
            .get_mut(&id)
            .expect("a call is not answered while its work runs");
        let batch = call.batch.take().expect("work comes with a batch");
        let is_batch = matches!(batch.delivery, workers::Delivery::Batch);
        let work = workers::Work {
            statements: batch.statements,
            delivery: batch.delivery,
            transaction: transaction.map(mode_of),
            savepoints,
            undone_on_failure: batch.undone_on_failure,
            max_result_bytes: batch.max_result_bytes,
            trace: call
                .scope
                .and_then(|scope| self.tracer.place(scope, call.caller_span.as_ref())),
        };
        let in_transaction = transaction.is_some();
        let team = self.crew.brief(lane);
        let (_, worker) = team
            .workers
            .iter()
            .find(|(held, _)| *held == source)
            .expect("work waits for its worker");
        let running = worker.run(work, team.cancel.clone()).into_actor(self);
        context.spawn(running.map(move |report, actor, context| {
            let result = report.fault.map_or(Ok(()), |fault| {
                let setback = faults::of_statement(fault, in_transaction);
                Err(if is_batch && !report.results.is_empty() {
                    faults::spoiling(setback)
                } else {
                    setback
                })
            });
            if let Some(call) = actor.calls.get_mut(&id) {
                call.results = Results {
                    sets: report.results,
                    bytes: report.result_bytes,
                };
            }
            actor.update(context, |actor| actor.registry.finish(lane, result));
        }));
    }
}

fn mode_of(definition: &Definition) -> workers::TransactionMode {
    let isolation = definition.isolation.map(|level| match level {
        Isolation::ReadUncommitted => workers::Isolation::ReadUncommitted,
        Isolation::ReadCommitted => workers::Isolation::ReadCommitted,
        Isolation::RepeatableRead => workers::Isolation::RepeatableRead,
        Isolation::Serializable => workers::Isolation::Serializable,
    });
    workers::TransactionMode {
        isolation,
        read_only: definition.read_only,
    }
}
