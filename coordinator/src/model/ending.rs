//! Ending scopes.

use std::{collections::hash_map::Entry, sync::Arc};

use super::{
    CallId, Cause, Definition, Ending, Error, Event, Kind, Measure, Outcome, Reason, Registry,
    Reply, Retry, ScopeId, SessionId, Transition,
    history::{Record, Verdict},
    running_task::{AfterRollback, RunningTask},
    scheduler::Op,
    scope::Closing,
    timers::Timer,
};

impl Ending {
    /// The cause, if this ending rolls the scope back.
    fn rollback_cause(self, definition: Option<&Definition>) -> Option<Cause> {
        match self {
            Self::Commit => None,
            Self::Rollback(cause) => Some(cause),
            Self::Fail(failure, cause) => definition
                .is_none_or(|rules| rules.rolls_back_on(&failure))
                .then_some(cause),
        }
    }
}

impl Registry {
    /// Rolls back everything that is open.
    pub fn abort_all(&mut self, error: &Error) {
        let mut queues: Vec<ScopeId> = self.queues.keys().copied().collect();
        queues.sort_unstable();
        for queue in queues {
            self.abort(queue, error.clone());
        }
        self.settle();
    }

    /// Rolls back the transaction that the scope is in, and returns its work queue.
    pub fn kill(&mut self, scope: ScopeId) -> Option<ScopeId> {
        let queue = self.scopes.get(&scope)?.queue;
        let outcome = if self.is_transaction(queue) {
            Outcome::RolledBack
        } else {
            Outcome::NoTransaction
        };
        let error = Error::new(
            Reason::ScopeEnded,
            "an administrator killed it, and its uncommitted work is rolled back",
        )
        .with("outcome", outcome.name());
        self.abort(queue, error.clone());
        self.interrupt(queue, error);
        self.settle();
        Some(queue)
    }

    /// Rolls back the scopes that are still open of those that were opened on a session.
    pub fn end_session(&mut self, session: SessionId) {
        let error = Error::new(
            Reason::ScopeEnded,
            "the Session stream that opened the scope ended, so it was rolled back",
        );
        let error = error
            .with("outcome", Outcome::RolledBack.name())
            .retry(Retry::Yes);
        for scope in self.sessions.remove(&session).into_iter().flatten() {
            self.abort(scope, error.clone());
        }
        self.settle();
    }

    pub(super) fn end(&mut self, call: CallId, id: ScopeId, how: Ending) {
        let Some(scope) = self.scopes.get_mut(&id) else {
            let record = self.history.get(id).ok_or_else(Error::unknown_scope);
            let answer = record.and_then(|record| {
                record.verdict.answer(
                    record.kind,
                    how.rollback_cause(record.definition.as_deref()).is_some(),
                )
            });
            return self.reply(call, answer.map(Reply::Ended));
        };
        let cause = how.rollback_cause(Some(&scope.definition));
        if let Some(closing) = &mut scope.closing {
            return closing.callers.push((call, cause.is_some()));
        }
        match (self.admit(call, id), cause) {
            (Err(error), _) => self.reply(call, Err(error)),
            (Ok(()), Some(cause)) => self.roll_back_as_asked(call, id, cause),
            (Ok(()), None) => self.enqueue(call, id, Op::Commit),
        }
    }

    /// Commits a scope that has nothing left to wait for.
    pub(super) fn commit(&mut self, call: CallId, id: ScopeId) {
        let scope = self.scope_mut(id);
        let (kind, queue) = (scope.kind, scope.queue);
        let doomed = scope.doomed.take();
        let repeats = self.withdraw(queue, |waiter| {
            waiter.scope == id && matches!(waiter.op, Op::Commit)
        });
        let mark = self.queues[&queue]
            .savepoints
            .first_mark()
            .filter(|_| kind != Kind::Joined);
        if let Some(cause) = doomed {
            self.roll_back_as_asked(call, id, cause);
        } else if let Some(mark) = mark {
            let consequence = format!(
                "{} was rolled back instead of committed",
                self.scopes[&id].definition.title()
            );
            let error = mark.error(Reason::UnexpectedRollback, &consequence);
            let cause = error.to_cause();
            self.roll_back(Some(call), id, Verdict::Failed(error), cause);
        } else {
            let outcome = if kind == Kind::None {
                Outcome::NoTransaction
            } else {
                Outcome::Pending
            };
            self.seal(Some(call), id, Verdict::Ended(outcome), None);
            match kind {
                Kind::New => {
                    self.emit(|| Event::Transition {
                        scope: id,
                        call: Some(call),
                        step: Transition::Commit,
                        cause: None,
                    });
                    self.launch(queue, RunningTask::Commit { interrupted: None });
                }
                Kind::Savepoint => {
                    self.emit(|| Event::Transition {
                        scope: id,
                        call: Some(call),
                        step: Transition::ReleaseNested,
                        cause: None,
                    });
                    self.close(id);
                }
                Kind::Joined | Kind::None => self.close(id),
            }
        }
        for repeat in repeats {
            self.end(repeat.call, id, Ending::Commit);
        }
    }

    /// Rolls a scope back against its owner's will. One that is already ending is left to do so.
    pub(super) fn abort(&mut self, id: ScopeId, error: Error) {
        if self
            .scopes
            .get(&id)
            .is_some_and(|scope| scope.closing.is_none())
        {
            let cause = error.to_cause();
            self.roll_back(None, id, Verdict::Forced(error), cause);
        }
    }

    fn roll_back_as_asked(&mut self, call: CallId, id: ScopeId, cause: Cause) {
        let outcome = if self.scopes[&id].kind == Kind::None {
            Outcome::NoTransaction
        } else {
            Outcome::RolledBack
        };
        self.roll_back(Some(call), id, Verdict::Ended(outcome), cause);
    }

    fn roll_back(&mut self, call: Option<CallId>, id: ScopeId, verdict: Verdict, cause: Cause) {
        let scope = &self.scopes[&id];
        let (kind, queue) = (scope.kind, scope.queue);
        if !scope.sharing_children.is_empty() {
            let error = match &verdict {
                Verdict::Forced(error) => error.clone(),
                _ => ended_with_ancestor(&scope.definition, &cause),
            };
            self.cut_descendants(id, &error);
        }
        self.seal(call, id, verdict, Some(cause.clone()));
        match kind {
            Kind::New => {
                self.emit(|| Event::Transition {
                    scope: id,
                    call,
                    step: Transition::Rollback,
                    cause: Some(cause),
                });
                self.queue_mut(queue)
                    .backlog
                    .push_back(RunningTask::Rollback);
            }
            Kind::None => self
                .queue_mut(queue)
                .backlog
                .push_back(RunningTask::Rollback),
            Kind::Savepoint => {
                self.emit(|| Event::Transition {
                    scope: id,
                    call,
                    step: Transition::RollBackNested,
                    cause: Some(cause),
                });
                let queue = self.queue_mut(queue);
                let index = queue
                    .savepoints
                    .first_of(id)
                    .expect("an open NESTED scope has a savepoint");
                let savepoint = queue.savepoints.roll_back_to(index);
                queue.savepoints.release(index);
                queue.backlog.push_back(RunningTask::RollbackTo {
                    savepoint,
                    then: AfterRollback::Close(id),
                });
            }
            Kind::Joined => {
                self.mark(id, cause);
                self.close(id);
            }
        }
        self.wake(queue);
    }

    /// Ends the open descendants that share the scope's transaction, deepest first. The caller
    /// must see to it that their work is undone.
    pub(super) fn cut_descendants(&mut self, id: ScopeId, error: &Error) {
        let mut descendants: Vec<ScopeId> =
            self.scopes[&id].sharing_children.iter().copied().collect();
        let mut visited = 0;
        while let Some(next) = descendants.get(visited) {
            descendants.extend(&self.scopes[next].sharing_children);
            visited += 1;
        }
        for descendant in descendants.into_iter().rev() {
            if self.scopes[&descendant].closing.is_none() {
                self.seal(
                    None,
                    descendant,
                    Verdict::Forced(error.clone()),
                    Some(error.to_cause()),
                );
            }
            self.close(descendant);
        }
    }

    /// Decides the scope's end: it takes no more calls, and those that it has are stopped.
    fn seal(&mut self, call: Option<CallId>, id: ScopeId, verdict: Verdict, cause: Option<Cause>) {
        let scope = &self.scopes[&id];
        let queue = &self.queues[&scope.queue];
        let refusal = (queue.running.is_some() || !queue.waiters.is_empty())
            .then(|| verdict.refusal(scope.kind, cause.as_ref()));
        let callers = call.map(|call| (call, false)).into_iter().collect();
        self.scope_mut(id).closing = Some(Closing {
            verdict,
            cause,
            callers,
        });
        if let Some(error) = refusal {
            self.stop_work_of(id, &error, |_| true);
        }
    }

    pub(super) fn stop_work_of(
        &mut self,
        id: ScopeId,
        error: &Error,
        queued: impl Fn(&Op) -> bool,
    ) {
        let queue = self.scopes[&id].queue;
        self.refuse(
            queue,
            |waiter| waiter.scope == id && queued(&waiter.op),
            error,
        );
        let is_its_task = match self.queues[&queue].running {
            Some(RunningTask::Work { scope, .. }) => scope == id,
            Some(RunningTask::Claim { .. } | RunningTask::Connect { .. }) => {
                queue == id && self.scopes[&id].closing.is_some()
            }
            _ => false,
        };
        if is_its_task {
            self.interrupt(queue, error.clone());
        }
    }

    /// Removes a sealed scope, and answers those who ended it.
    pub(super) fn close(&mut self, id: ScopeId) {
        let scope = self.scopes.remove(&id).expect("a scope is closed once");
        let Closing {
            verdict,
            cause,
            callers,
        } = scope
            .closing
            .expect("a scope is sealed before it is closed");
        if let Some(opened_on_it) = scope
            .session
            .and_then(|session| self.sessions.get_mut(&session))
        {
            opened_on_it.remove(&id);
        }
        self.queue_mut(scope.queue).suspensions -= scope.suspended_by.len();
        let savepoints = &mut self.queue_mut(scope.queue).savepoints;
        if let Some(index) = savepoints.first_of(id) {
            savepoints.release(index);
        }
        self.wake(scope.queue);
        if scope.queue == id {
            self.remove_lane(id, scope.tree);
        }
        let kind = scope.kind;
        if kind == Kind::New {
            self.measure(Measure::Ended {
                transaction: id,
                definition: Arc::clone(&scope.definition),
                outcome: verdict.outcome(kind),
                error: verdict.error().cloned(),
                duration: self.now - scope.opened_at,
            });
        }
        self.emit(|| Event::Closed {
            scope: id,
            outcome: verdict.outcome(kind),
            cause: cause.clone(),
            error: verdict.error().cloned(),
        });
        if let Some(parent) = scope.parent {
            self.detach(parent, id);
        }
        for (call, asked_for_rollback) in callers {
            self.reply(
                call,
                verdict.answer(kind, asked_for_rollback).map(Reply::Ended),
            );
        }
        let definition =
            matches!(verdict, Verdict::Forced(_)).then(|| Arc::clone(&scope.definition));
        self.history.remember(
            id,
            Record {
                kind,
                verdict,
                cause: cause.map(Box::new),
                definition,
            },
        );
    }

    fn detach(&mut self, parent_id: ScopeId, child: ScopeId) {
        let Some(parent) = self.scopes.get_mut(&parent_id) else {
            return;
        };
        parent.sharing_children.remove(&child);
        let was_suspended = parent.suspended_by.remove(&child);
        let (resumed, queue) = (
            was_suspended && parent.suspended_by.is_empty(),
            parent.queue,
        );
        self.queue_mut(queue).suspensions -= usize::from(was_suspended);
        if resumed {
            self.emit(|| Event::Resumed { scope: parent_id });
        }
        self.wake(queue);
    }

    fn remove_lane(&mut self, id: ScopeId, root: ScopeId) {
        self.request_worker(id, None);
        self.stop_clock(id);
        self.release_workers(id);
        if let Some(key) = self
            .queues
            .remove(&id)
            .and_then(|queue| queue.definition.idempotency_key.clone())
            && let Entry::Occupied(mut attempts) = self.open_keys.entry(key)
        {
            *attempts.get_mut() -= 1;
            if *attempts.get() == 0 {
                attempts.remove();
            }
        }
        let Some(tree) = self.trees.get_mut(&root) else {
            return;
        };
        tree.queues.remove(&id);
        if tree.queues.is_empty() {
            self.timers.remove(&(tree.idle_check, Timer::Idle(root)));
            self.trees.remove(&root);
        }
    }
}

pub(super) fn ended_with_ancestor(ancestor: &Definition, cause: &Cause) -> Error {
    let title = ancestor.title();
    let cause = cause.phrased(|why| format!("the work was undone when {title} rolled back: {why}"));
    Error::caused(Reason::ScopeEnded, cause).with("outcome", Outcome::RolledBack.name())
}
