//! Ending scopes.

use std::sync::Arc;

use super::Registry;
use crate::model::{
    definition::{Definition, Kind},
    error::{Cause, Error, Reason, Retry},
    history::{Record, Verdict, ended_with_ancestor},
    ids::{CallId, ScopeId, SessionId, SourceId},
    messages::{Ending, Event, Measure, Outcome, Reply, Transition},
    scope::{Closing, Scope},
    timers::Timer,
    work_queue::{AfterRollback, Op, RunningTask, Waiter, Work},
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
            // Statements that carry their commit may still be waiting for a lock.
            let running = self.queues.get(&queue).and_then(|queue| queue.running);
            if matches!(running, Some(RunningTask::Commit(Some(_)))) {
                self.interrupt(queue, error.clone());
            }
        }
        self.settle();
    }

    /// Rolls back the transaction that the scope is in, and returns its work queue.
    pub fn kill(&mut self, scope: ScopeId) -> Option<ScopeId> {
        let Scope { queue, kind, .. } = **self.scopes.get(&scope)?;
        let message = "an administrator killed it, and its uncommitted work is rolled back";
        let outcome = Outcome::RolledBack.for_kind(kind);
        let error = Error::new(Reason::ScopeEnded, message).with("outcome", outcome.name());
        self.abort(queue, error.clone());
        self.interrupt(queue, error);
        self.settle();
        Some(queue)
    }

    /// Rolls back the session's open scopes.
    pub fn end_session(&mut self, session: SessionId) {
        let message = "the Session stream that opened the scope ended, so it was rolled back";
        let error = Error::new(Reason::ScopeEnded, message)
            .with("outcome", Outcome::RolledBack.name())
            .retry(Retry::Yes);
        for scope in self.sessions.remove(&session).into_iter().flatten() {
            self.abort(scope, error.clone());
        }
        self.settle();
    }

    pub(super) fn end(&mut self, call: CallId, id: ScopeId, how: Ending) -> Result<(), Error> {
        let Some(scope) = self.scopes.get_mut(&id) else {
            let record = self.history.get(id).ok_or_else(Error::unknown_scope)?;
            let rolls_back = how.rollback_cause(record.definition.as_deref()).is_some();
            let outcome = record.verdict.answer(record.kind, rolls_back)?;
            self.reply(call, Ok(Reply::Ended(outcome)));
            return Ok(());
        };
        let cause = how.rollback_cause(Some(&scope.definition));
        if let Some(closing) = &mut scope.closing {
            closing.callers.push((call, cause.is_some()));
            return Ok(());
        }
        self.admit(call, id)?;
        match cause {
            Some(cause) => self.roll_back_as_asked(call, id, cause),
            None => self.enqueue(call, id, Op::Commit)?,
        }
        Ok(())
    }

    /// Commits a scope that has nothing left to wait for.
    pub(super) fn commit(&mut self, call: CallId, id: ScopeId) {
        let scope = self.scope_mut(id);
        let (kind, queue) = (scope.kind, scope.queue);
        let doomed = scope.doomed.take();
        let repeats = self.withdraw(queue, |waiter| waiter.scope == id && waiter.is_commit());
        let savepoints = &self.queues[&queue].savepoints;
        let mark = savepoints.first_mark().filter(|_| kind != Kind::Joined);
        if let Some(cause) = doomed {
            self.roll_back_as_asked(call, id, cause);
        } else if let Some(mark) = mark {
            let title = self.scopes[&id].definition.title();
            let consequence = format!("{title} was rolled back instead of committed");
            let error = mark.error(Reason::UnexpectedRollback, &consequence);
            let cause = error.to_cause();
            self.roll_back(Some(call), id, Verdict::Failed(error), cause);
        } else {
            let outcome = Outcome::Pending.for_kind(kind);
            self.seal(Some(call), id, Verdict::Ended(outcome), None);
            match kind {
                Kind::New => {
                    self.emit_transition(id, Some(call), Transition::Commit, None);
                    self.launch(queue, RunningTask::Commit(None));
                }
                Kind::Savepoint => {
                    self.emit_transition(id, Some(call), Transition::ReleaseNested, None);
                    self.close(id);
                }
                Kind::Joined | Kind::None => self.close(id),
            }
        }
        for repeat in repeats {
            if let Err(error) = self.end(repeat.call, id, Ending::Commit) {
                self.reply(repeat.call, Err(error));
            }
        }
    }

    /// Whether a commit right after the scope's next work would start at once, on that one worker.
    pub(super) fn can_commit_with_work(&self, id: ScopeId) -> bool {
        let (scope, queue) = (&self.scopes[&id], self.queue_of(id));
        let is_alone = scope.sharing_children.is_empty()
            && scope.suspended_by.is_empty()
            && scope.requests_under_way == 0
            && queue.waiters.is_empty();
        let may_commit = scope.doomed.is_none() && queue.savepoints.first_mark().is_none();
        scope.kind == Kind::New && is_alone && may_commit && queue.branches.len() == 1
    }

    pub(super) fn commit_with_work(&mut self, source: SourceId, work: Work) {
        let (call, id) = (work.call, work.scope);
        self.scope_mut(id).unfinished_work -= 1;
        self.seal(Some(call), id, Verdict::Ended(Outcome::Pending), None);
        self.emit_transition(id, Some(call), Transition::Commit, None);
        self.dispatch_work(id, source, call, RunningTask::Commit(Some(work)));
    }

    /// Rolls a scope back although its owner has not asked, unless it is already ending.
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
        let outcome = Outcome::RolledBack.for_kind(self.scopes[&id].kind);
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
            Kind::New | Kind::None => {
                if kind == Kind::New {
                    self.emit_transition(id, call, Transition::Rollback, Some(cause));
                }
                let rollbacks = &mut self.queue_mut(queue).rollbacks;
                rollbacks.push_back(RunningTask::Rollback);
            }
            Kind::Savepoint => {
                self.emit_transition(id, call, Transition::RollBackNested, Some(cause));
                let queue = self.queue_mut(queue);
                let index = queue.savepoints.first_of(id);
                let index = index.expect("an open NESTED scope has a savepoint");
                let undone = queue.roll_back_to(index, AfterRollback::Close(id));
                queue.savepoints.release(index);
                self.history.note_undone(undone);
            }
            Kind::Joined => {
                self.mark(id, cause);
                self.close(id);
            }
        }
        self.wake(queue);
    }

    /// Ends the open descendants that share the scope's transaction, deepest first. The caller
    /// must undo their work.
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
                let verdict = Verdict::Forced(error.clone());
                self.seal(None, descendant, verdict, Some(error.to_cause()));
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

    pub(super) fn stop_work_of(&mut self, id: ScopeId, error: &Error, queued: fn(&Waiter) -> bool) {
        let queue = self.scopes[&id].queue;
        self.refuse(queue, |waiter| waiter.scope == id && queued(waiter), error);
        let is_its_task = match self.queues[&queue].running {
            Some(RunningTask::Work(work)) => work.scope == id,
            Some(RunningTask::Claim | RunningTask::Connect(_)) => {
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
        let closing = scope.closing.expect("a scope is sealed before it closes");
        let (verdict, cause) = (closing.verdict, closing.cause);
        if let Some(session) = scope.session
            && let Some(opened_on_it) = self.sessions.get_mut(&session)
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
            self.remove_queue(id, scope.tree);
        } else if let Some(parent) = scope.parent {
            let level = self.savepoints_around(parent);
            self.queue_mut(scope.queue)
                .savepoints
                .note_ended([id], level);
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
        for (call, asked_for_rollback) in closing.callers {
            let answer = verdict.answer(kind, asked_for_rollback);
            self.reply(call, answer.map(Reply::Ended));
        }
        let record = Record {
            kind,
            queue: scope.queue,
            is_undone: false,
            definition: matches!(verdict, Verdict::Forced(_)).then_some(scope.definition),
            verdict,
            cause: cause.map(Box::new),
        };
        self.history.remember(id, record);
    }

    fn detach(&mut self, parent_id: ScopeId, child: ScopeId) {
        let Some(parent) = self.scopes.get_mut(&parent_id) else {
            return;
        };
        parent.sharing_children.remove(&child);
        let was_suspended = parent.suspended_by.remove(&child);
        let resumed = was_suspended && parent.suspended_by.is_empty();
        let queue = parent.queue;
        self.queue_mut(queue).suspensions -= usize::from(was_suspended);
        if resumed {
            self.emit(|| Event::Resumed { scope: parent_id });
        }
        self.wake(queue);
    }

    fn remove_queue(&mut self, id: ScopeId, root: ScopeId) {
        self.request_worker(id, None);
        self.timers.cancel(Timer::Timeout(id));
        self.release_workers(id);
        if let Some(queue) = self.queues.remove(&id) {
            self.release_keys(queue.definition.idempotency_key.as_slice());
        }
        let Some(tree) = self.trees.get_mut(&root) else {
            return;
        };
        tree.queues.remove(&id);
        if tree.queues.is_empty() {
            self.timers.cancel(Timer::Idle(root));
            self.trees.remove(&root);
        }
    }
}
