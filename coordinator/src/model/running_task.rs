//! The one task that a work queue has with its workers: starting it, stopping it, taking its result.

use std::sync::Arc;

use super::{
    CallId, Cause, Effect, Error, Outcome, Reason, Registry, Reply, Retry, ScopeId, SourceId, Task,
    TaskFailure, TransactionImpact, history::Verdict, savepoints::Mark,
};

#[derive(Debug)]
pub(super) enum RunningTask {
    Work {
        call: CallId,
        scope: ScopeId,
        streams: bool,
        /// The call's answer, once it has been told to stop.
        interrupted: Option<Error>,
    },
    Claim {
        interrupted: Option<Error>,
    },
    Connect {
        replica: SourceId,
        interrupted: Option<Error>,
    },
    RollbackTo {
        savepoint: u64,
        then: AfterRollback,
    },
    Commit {
        interrupted: Option<Error>,
    },
    Rollback,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum AfterRollback {
    Close(ScopeId),
    Reply(CallId),
}

impl RunningTask {
    pub fn can_be_interrupted(&self) -> bool {
        matches!(
            self,
            Self::Work {
                interrupted: None,
                ..
            } | Self::Claim { interrupted: None }
                | Self::Commit { interrupted: None }
        )
    }
}

impl Registry {
    /// Takes the result of the work queue's task. A failed commit has rolled back, unless its reason is
    /// `OutcomeUnknown`.
    pub fn finish(&mut self, queue: ScopeId, result: Result<(), TaskFailure>) {
        if let Some(running) = self
            .queues
            .get_mut(&queue)
            .and_then(|queue| queue.running.take())
        {
            self.complete_task(queue, running, result);
        }
        self.settle();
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
        match self.queues[&queue].running {
            Some(RunningTask::Work {
                call: running,
                scope,
                interrupted: None,
                ..
            }) if running == call => {
                let mut cause = Cause::new(format!("a statement was cancelled: {why}"));
                cause.retry = Retry::Yes;
                self.mark_if_transaction(scope, cause);
                self.interrupt(queue, error);
            }
            _ => self.refuse(queue, |waiter| waiter.call == call, &error),
        }
        self.settle();
    }

    /// One of the work queue's workers has died. A task in flight finds that out for itself.
    pub fn lose_worker(&mut self, id: ScopeId, error: Error) {
        if self
            .queues
            .get(&id)
            .is_some_and(|queue| queue.is_transaction())
        {
            self.abort(id, error);
            self.settle();
        }
    }

    pub(super) fn start_work(
        &mut self,
        id: ScopeId,
        call: CallId,
        scope: ScopeId,
        source: SourceId,
        streams: bool,
    ) {
        let queue = self.queue_mut(id);
        queue.running = Some(RunningTask::Work {
            call,
            scope,
            streams,
            interrupted: None,
        });
        let (definition, isolation) = (Arc::clone(&queue.definition), queue.isolation);
        let source = queue.routed(source);
        let savepoints = queue
            .savepoints
            .entries()
            .iter()
            .map(|savepoint| savepoint.id)
            .collect();
        if isolation.is_none() {
            self.start_clock(id, None);
        }
        self.effects.push_back(Effect::Dispatch {
            queue: id,
            task: Task::Work {
                call,
                source,
                definition,
                isolation,
                savepoints,
            },
        });
    }

    pub(super) fn start_claim(&mut self, id: ScopeId) {
        let queue = self.queue_mut(id);
        queue.running = Some(RunningTask::Claim { interrupted: None });
        let task = Task::Claim {
            definition: Arc::clone(&queue.definition),
            isolation: queue.isolation,
        };
        self.effects.push_back(Effect::Dispatch { queue: id, task });
    }

    /// Stops the work queue's task as if it had failed with `error`.
    pub(super) fn fail_task(&mut self, queue: ScopeId, error: Error) {
        if let Some(RunningTask::Work { scope, .. }) = self.queues[&queue].running {
            self.mark_if_transaction(scope, error.to_cause());
        }
        self.interrupt(queue, error);
    }

    /// The database has at last said how a commit with an unknown outcome ended.
    pub fn learn_outcome(&mut self, transaction: ScopeId, result: Result<(), Error>) {
        self.history.correct(
            transaction,
            result.map_or_else(Verdict::Failed, |()| Verdict::Ended(Outcome::Committed)),
        );
    }

    /// Starts a commit or a rollback. With no worker, nothing has run and there is nothing to do.
    pub(super) fn launch(&mut self, id: ScopeId, running: RunningTask) {
        let queue = self.queue_mut(id);
        if queue.branches.is_empty() {
            return self.complete_task(id, running, Ok(()));
        }
        let task = match running {
            RunningTask::RollbackTo { savepoint, .. } => Task::RollbackTo(savepoint),
            RunningTask::Commit { .. } => Task::Commit {
                isolation: queue.isolation,
            },
            RunningTask::Rollback
            | RunningTask::Work { .. }
            | RunningTask::Claim { .. }
            | RunningTask::Connect { .. } => Task::Rollback,
        };
        queue.running = Some(running);
        self.effects.push_back(Effect::Dispatch { queue: id, task });
    }

    /// Cancels a running statement or commit, whose caller gets `error` if it fails.
    pub(super) fn interrupt(&mut self, id: ScopeId, error: Error) {
        if let Some(
            RunningTask::Work {
                interrupted: slot @ None,
                ..
            }
            | RunningTask::Claim {
                interrupted: slot @ None,
            }
            | RunningTask::Connect {
                interrupted: slot @ None,
                ..
            }
            | RunningTask::Commit {
                interrupted: slot @ None,
            },
        ) = &mut self.queue_mut(id).running
        {
            *slot = Some(error);
            self.effects.push_back(Effect::Cancel { queue: id });
            self.wake(id);
        }
    }

    fn complete_task(
        &mut self,
        queue: ScopeId,
        running: RunningTask,
        result: Result<(), TaskFailure>,
    ) {
        self.wake(queue);
        match running {
            RunningTask::Work {
                call,
                scope,
                interrupted,
                ..
            } => self.complete_work(queue, call, scope, interrupted, result),
            RunningTask::Claim { interrupted } => {
                match interrupted.or(result.err().map(|failure| failure.error)) {
                    Some(error) => self.abort(queue, error),
                    None => self.queue_mut(queue).unclaimed = false,
                }
            }
            RunningTask::Connect {
                interrupted: Some(_),
                ..
            } => {}
            RunningTask::Connect { replica, .. } => {
                self.settle_route(queue, replica, result.is_ok())
            }
            RunningTask::RollbackTo { then, .. } => {
                let failure = result.err().map(|failure| failure.error);
                match then {
                    AfterRollback::Close(scope) if self.scopes.contains_key(&scope) => {
                        self.close(scope)
                    }
                    AfterRollback::Close(_) => {}
                    AfterRollback::Reply(call) => {
                        self.reply(call, failure.clone().map_or(Ok(Reply::Done), Err))
                    }
                }
                // The work may still be there, so none of the transaction may commit.
                if let Some(error) = failure {
                    self.abort(queue, error);
                }
            }
            RunningTask::Commit { interrupted } => {
                let verdict = match result {
                    Ok(()) => Verdict::Ended(Outcome::Committed),
                    Err(failure) => Verdict::Failed(most_telling(failure.error, interrupted)),
                };
                if let Some(closing) = &mut self.scope_mut(queue).closing {
                    closing.cause = verdict.error().map(Error::to_cause);
                    closing.verdict = verdict;
                }
                self.close(queue);
            }
            RunningTask::Rollback => self.close(queue),
        }
    }

    fn complete_work(
        &mut self,
        queue: ScopeId,
        call: CallId,
        scope: ScopeId,
        interrupted: Option<Error>,
        result: Result<(), TaskFailure>,
    ) {
        if let Some(scope) = self.scopes.get_mut(&scope) {
            scope.unfinished_work -= 1;
        }
        if !self.queues[&queue].is_transaction() {
            // Statements that got through have committed, whatever was asked meanwhile.
            let reply =
                result.map_err(|failure| most_telling(failure.error, interrupted).retry(Retry::No));
            self.stop_clock(queue);
            self.release_workers(queue);
            return self.reply(call, reply.map(|()| Reply::Done));
        }
        if let Err(TaskFailure { error, impact }) = &result {
            match impact {
                TransactionImpact::Fatal if error.reason() == Reason::OutcomeUnknown => {
                    // A statement has ended the transaction, so a rollback that is under way comes too late.
                    if let Some(closing) = &mut self.scope_mut(queue).closing {
                        (closing.verdict, closing.cause) =
                            (Verdict::Forced(error.clone()), Some(error.to_cause()));
                    }
                    self.abort(queue, error.clone());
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
        let failure = match result {
            Ok(()) => interrupted,
            Err(failure) => Some(most_telling(failure.error, interrupted)),
        };
        self.reply(call, failure.map_or(Ok(Reply::Done), Err));
    }

    pub(super) fn mark_if_transaction(&mut self, scope: ScopeId, cause: Cause) {
        if self.queues[&self.scopes[&scope].queue].is_transaction() {
            self.mark(scope, cause);
        }
    }
}

/// Why a task was stopped says more than its cancel error does, but never hides a doubt.
fn most_telling(error: Error, interrupted: Option<Error>) -> Error {
    interrupted
        .filter(|_| error.reason() != Reason::OutcomeUnknown)
        .unwrap_or(error)
}
