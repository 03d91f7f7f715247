//! The one task that a work queue has with its workers: starting it, stopping it, taking its result.

use std::sync::Arc;

use super::Registry;
use crate::model::{
    error::{Cause, Error, Reason, Retry},
    history::Verdict,
    ids::{CallId, ScopeId, SourceId},
    messages::{Effect, Outcome, Reply, Task, TaskFailure, TransactionImpact},
    savepoints::Mark,
    timers::Timer,
    work_queue::{AfterRollback, RunningTask, Work},
};

impl Registry {
    /// Takes the result of the work queue's task. A failed commit has rolled back, unless its reason is
    /// `OutcomeUnknown`.
    pub fn finish(&mut self, queue: ScopeId, result: Result<(), TaskFailure>) {
        if let Some(state) = self.queues.get_mut(&queue)
            && let Some(task) = state.running.take()
        {
            self.complete_task(queue, task, result);
        }
        self.settle();
    }

    /// The running work has recorded its transaction's key.
    pub fn note_claimed(&mut self, queue: ScopeId) {
        self.queue_mut(queue).unclaimed = false;
    }

    /// The caller has stopped waiting. The call is still answered, and nothing commits for it
    /// unless the commit has already been sent.
    pub fn abandon(&mut self, call: CallId) {
        let Some(queue) = self.calls.get(&call).map(|call| call.queue) else {
            return;
        };
        let why = "the caller hung up or its deadline passed";
        let error = Error::new(Reason::Cancelled, format!("the call was cancelled: {why}"))
            .retry(Retry::Yes);
        match self.queues[&queue].uninterrupted_task() {
            Some(RunningTask::Work(work)) if work.call == call => {
                let mut cause = Cause::new(format!("a statement was cancelled: {why}"));
                cause.retry = Retry::Yes;
                self.mark(work.scope, cause);
                self.interrupt(queue, error);
            }
            _ => self.refuse(queue, |waiter| waiter.call == call, &error),
        }
        self.settle();
    }

    /// As `abandon`, but it also asks the database to stop the call's commit.
    pub fn cancel(&mut self, call: CallId) {
        let queue = self.calls.get(&call).map(|call| call.queue);
        let closing = queue.and_then(|queue| self.scopes.get(&queue)?.closing.as_ref());
        match queue.zip(closing) {
            Some((queue, closing)) if closing.callers.contains(&(call, false)) => {
                self.interrupt(
                    queue,
                    Error::new(Reason::Cancelled, "the commit was cancelled"),
                );
                self.settle();
            }
            _ => self.abandon(call),
        }
    }

    /// One of the work queue's workers has died. A running task reports its own failure.
    pub fn lose_worker(&mut self, id: ScopeId, error: Error) {
        if self.is_transaction(id) {
            self.abort(id, error);
            self.settle();
        }
    }

    pub(super) fn start_work(&mut self, id: ScopeId, source: SourceId, work: Work) {
        if !self.queues[&id].is_transaction() {
            self.start_clock(id);
        }
        self.dispatch_work(id, source, work.call, RunningTask::Work(work));
    }

    pub(super) fn dispatch_work(
        &mut self,
        id: ScopeId,
        source: SourceId,
        call: CallId,
        running: RunningTask,
    ) {
        let queue = &self.queues[&id];
        let savepoints = queue.savepoints.entries().iter();
        let task = Task::Work {
            call,
            source: queue.routes.resolve(source),
            definition: Arc::clone(&queue.definition),
            isolation: queue.isolation,
            savepoints: savepoints.map(|savepoint| savepoint.id).collect(),
            // Only a transaction can be read-only, so a read-only caller's statements need one.
            is_wrapped: !queue.is_transaction() && queue.definition.caller_is_read_only,
            claims: queue.unclaimed,
            commits: matches!(running, RunningTask::Commit(_)),
        };
        self.dispatch(id, running, task);
    }

    /// Records the result of a commit whose outcome was unknown.
    pub fn learn_outcome(&mut self, transaction: ScopeId, result: Result<(), Error>) {
        let verdict = result.map_or_else(Verdict::Failed, |()| Verdict::Ended(Outcome::Committed));
        self.history.correct(transaction, verdict);
    }

    /// Starts any task but work. With no worker nothing has run, so there is nothing to commit or undo.
    pub(super) fn launch(&mut self, id: ScopeId, running: RunningTask) {
        let queue = &self.queues[&id];
        if queue.branches.is_empty() {
            return self.complete_task(id, running, Ok(()));
        }
        let isolation = queue.isolation;
        let task = match running {
            RunningTask::Claim => Task::Claim {
                definition: Arc::clone(&queue.definition),
                isolation,
            },
            RunningTask::Connect(replica) => Task::Connect(replica),
            RunningTask::RollbackTo(savepoint, _) => Task::RollbackTo(savepoint),
            RunningTask::Commit(_) => Task::Commit { isolation },
            RunningTask::Rollback => Task::Rollback,
            RunningTask::Work(_) => unreachable!("start_work starts work"),
        };
        self.dispatch(id, running, task);
    }

    fn dispatch(&mut self, queue: ScopeId, running: RunningTask, task: Task) {
        self.queue_mut(queue).running = Some(running);
        self.effects.push_back(Effect::Dispatch { queue, task });
    }

    /// Cancels the running task, unless it is a rollback. Its caller gets `error` if it fails.
    pub(super) fn interrupt(&mut self, id: ScopeId, error: Error) {
        let queue = self.queue_mut(id);
        if let None | Some(RunningTask::Rollback | RunningTask::RollbackTo(..)) =
            queue.uninterrupted_task()
        {
            return;
        }
        queue.interrupted = Some(error);
        self.effects.push_back(Effect::Cancel { queue: id });
        self.wake(id);
    }

    fn complete_task(
        &mut self,
        queue: ScopeId,
        task: RunningTask,
        result: Result<(), TaskFailure>,
    ) {
        self.wake(queue);
        let interrupted = self.queue_mut(queue).interrupted.take();
        let error_of = |failure: TaskFailure| failure.error;
        match task {
            RunningTask::Work(work) => self.complete_work(queue, work, interrupted, result),
            RunningTask::Claim => match interrupted.or(result.err().map(error_of)) {
                Some(error) => self.abort(queue, error),
                None => self.queue_mut(queue).unclaimed = false,
            },
            RunningTask::Connect(_) if interrupted.is_some() => {}
            RunningTask::Connect(replica) => {
                self.queue_mut(queue).routes.settle(replica, result.is_ok());
                if result.is_err() {
                    self.vouch_for_replica(replica, None);
                    self.release_worker(queue, replica);
                }
            }
            RunningTask::RollbackTo(_, then) => {
                let result = result.map(|()| Reply::Done).map_err(error_of);
                match then {
                    AfterRollback::Close(id) if self.scopes.contains_key(&id) => self.close(id),
                    AfterRollback::Close(_) => {}
                    AfterRollback::Reply(call) => self.reply(call, result.clone()),
                }
                // The work may still be there, so none of the transaction may commit.
                if let Err(error) = result {
                    self.abort(queue, error);
                }
            }
            RunningTask::Commit(_) => {
                self.scope_mut(queue).correct_verdict(match result {
                    Ok(()) => Verdict::Ended(Outcome::Committed),
                    Err(failure) => Verdict::Failed(error_to_report(failure.error, interrupted)),
                });
                self.close(queue);
            }
            RunningTask::Rollback => self.close(queue),
        }
    }

    fn complete_work(
        &mut self,
        queue: ScopeId,
        Work { call, scope, .. }: Work,
        interrupted: Option<Error>,
        result: Result<(), TaskFailure>,
    ) {
        if let Some(scope) = self.scopes.get_mut(&scope) {
            scope.unfinished_work -= 1;
        }
        if !self.queues[&queue].is_transaction() {
            // Statements that succeeded have committed, even if the task was interrupted.
            let reply = result
                .map_err(|failure| error_to_report(failure.error, interrupted).retry(Retry::No));
            self.timers.cancel(Timer::Timeout(queue));
            self.release_workers(queue);
            return self.reply(call, reply.map(|()| Reply::Done));
        }
        if let Err(TaskFailure { error, impact }) = &result {
            match impact {
                TransactionImpact::Fatal if error.reason() == Reason::OutcomeUnknown => {
                    // A statement has ended the transaction, so a rollback that is under way comes too late.
                    let verdict = Verdict::Forced(error.clone());
                    self.scope_mut(queue).correct_verdict(verdict);
                    self.abort(queue, error.clone());
                }
                TransactionImpact::Fatal if self.queues[&queue].unclaimed => {
                    self.abort(queue, error_to_report(error.clone(), interrupted.clone()))
                }
                TransactionImpact::Fatal => self.abort(queue, error.clone()),
                TransactionImpact::Undone => {
                    let by = self
                        .scopes
                        .get(&scope)
                        .map_or(&self.queues[&queue].definition, |scope| &scope.definition);
                    let mark = Mark {
                        by: Arc::clone(by),
                        cause: error.to_cause(),
                        level: 0,
                    };
                    self.queue_mut(queue).savepoints.add_mark(mark);
                }
                // Whoever interrupted it has already marked or undone its work.
                TransactionImpact::Marked if interrupted.is_none() => {
                    self.mark(scope, error.to_cause())
                }
                TransactionImpact::Marked | TransactionImpact::None => {}
            }
        }
        let reply = match result {
            Ok(()) => interrupted.map_or(Ok(Reply::Done), Err),
            Err(failure) => Err(error_to_report(failure.error, interrupted)),
        };
        self.reply(call, reply);
    }
}

/// Prefers the reason for an interruption to the error that it caused, except to `OutcomeUnknown`.
fn error_to_report(error: Error, interrupted: Option<Error>) -> Error {
    interrupted
        .filter(|_| error.reason() != Reason::OutcomeUnknown)
        .unwrap_or(error)
}
