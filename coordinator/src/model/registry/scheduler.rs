//! Who may use a work queue now, and who must wait: the rules for callers in parallel.

use std::mem;

use super::Registry;
use crate::model::{
    definition::Kind,
    error::{Error, Reason, Retry},
    ids::{CallId, ScopeId, SourceId},
    timers::Timer,
    work_queue::{Op, RunningTask, Waiter, Work},
};

/// How one scope makes another wait. Its caller, not the database, decides for how long.
#[derive(Clone, Copy)]
enum Blocker {
    Savepoint,
    Suspension,
    OpenChild,
    Stream,
}

impl Registry {
    pub(super) fn enqueue(&mut self, call: CallId, id: ScopeId, op: Op) -> Result<(), Error> {
        let (queue, waiter) = (self.scopes[&id].queue, Waiter::new(call, id, op));
        // A scope's first Commit is always accepted, so that overload leaves no scope open.
        let commits = |waiter: &Waiter| waiter.scope == id && waiter.is_commit();
        if !commits(&waiter) || self.queues[&queue].waiters.iter().any(commits) {
            self.check_room_to_wait(queue)?;
        }
        self.scope_mut(id).unfinished_work += usize::from(waiter.is_work());
        self.queue_mut(queue).waiters.push_back(waiter);
        self.wake(queue);
        Ok(())
    }

    /// Starts whatever can start in the work queue.
    pub(super) fn advance(&mut self, id: ScopeId) {
        while let Some(queue) = self.queues.get_mut(&id) {
            if queue.running.is_none()
                && let Some(rollback) = queue.rollbacks.pop_front()
            {
                self.launch(id, rollback);
            } else if let Some(waiter) = self.next_to_start(id) {
                self.start(id, waiter);
            } else {
                return;
            }
        }
    }

    /// Takes the first waiter that can start. If none can, requests the worker that is needed.
    fn next_to_start(&mut self, id: ScopeId) -> Option<Waiter> {
        let mut turn_taken = self.queues[&id].running.is_some();
        let mut wanted = None;
        for index in 0..self.queues[&id].waiters.len() {
            let queue = &self.queues[&id];
            let waiter = &queue.waiters[index];
            let blocked = self.blocker(waiter).is_some();
            let needs = self.source_needed(waiter).filter(|_| !turn_taken);
            let ready = match needs {
                _ if blocked => false,
                Some(source) if !queue.branches.contains(&source) => {
                    wanted = Some((source, waiter.call));
                    turn_taken = true;
                    false
                }
                Some(source) if queue.routes.has_yet_to_reach(source) => {
                    self.launch(id, RunningTask::Connect(source));
                    turn_taken = true;
                    false
                }
                Some(_) if queue.unclaimed && !queue.lets_claim(waiter) => {
                    self.launch(id, RunningTask::Claim);
                    turn_taken = true;
                    false
                }
                _ if self.acts_as_rollback(waiter) => true,
                _ if self.would_split_a_request(waiter) => false,
                _ if self.needs_turn(waiter) => !turn_taken,
                _ => self.scopes[&waiter.scope].unfinished_work == 0,
            };
            self.set_blocked(id, index, blocked);
            if ready {
                return self.queue_mut(id).waiters.remove(index);
            }
        }
        self.request_worker(id, wanted);
        None
    }

    /// The source whose worker must be at hand before the waiter can start.
    pub(super) fn source_needed(&self, waiter: &Waiter) -> Option<SourceId> {
        let scope = &self.scopes[&waiter.scope];
        let queue = &self.queues[&scope.queue];
        let will_commit = || {
            scope.kind == Kind::New
                && scope.doomed.is_none()
                && queue.savepoints.first_mark().is_none()
        };
        match waiter.op {
            Op::Work { .. } if queue.unclaimed => Some(SourceId::PRIMARY),
            Op::Work { source, .. } => Some(queue.routes.resolve(source)),
            Op::Commit if queue.unclaimed && will_commit() => Some(SourceId::PRIMARY),
            _ => None,
        }
    }

    /// Notes the start or end of a request that may queue more statements. A commit waits for it.
    pub fn track_request(&mut self, id: ScopeId, is_under_way: bool) {
        if let Some(scope) = self.scopes.get_mut(&id) {
            scope.requests_under_way = scope
                .requests_under_way
                .saturating_add_signed(if is_under_way { 1 } else { -1 });
            let queue = scope.queue;
            self.wake(queue);
            self.settle();
        }
    }

    fn would_split_a_request(&self, waiter: &Waiter) -> bool {
        !waiter.is_work() && self.scopes[&waiter.scope].requests_under_way > 0
    }

    fn acts_as_rollback(&self, waiter: &Waiter) -> bool {
        waiter.is_commit() && self.scopes[&waiter.scope].doomed.is_some()
    }

    /// Whether it must have the work queue to itself. The others wait only for their own scope's work.
    fn needs_turn(&self, waiter: &Waiter) -> bool {
        match waiter.op {
            Op::Work { .. } | Op::Nest(_) | Op::CreateSavepoint(_) => true,
            Op::Commit => !self.scopes[&waiter.scope].kind.shares_transaction(),
            Op::ReleaseSavepoint(_) => false,
        }
    }

    pub(super) fn blocking_scope(&self, waiter: &Waiter) -> Option<ScopeId> {
        self.blocker(waiter).map(|(_, scope)| scope)
    }

    fn blocker(&self, waiter: &Waiter) -> Option<(Blocker, ScopeId)> {
        if self.acts_as_rollback(waiter) {
            return None;
        }
        let scope = &self.scopes[&waiter.scope];
        let queue = &self.queues[&scope.queue];
        let suspension = || Some((Blocker::Suspension, *scope.suspended_by.first()?));
        let open_child = || Some((Blocker::OpenChild, *scope.sharing_children.first()?));
        let savepoint = || {
            let owner = queue.savepoints.entries().last()?.owner;
            (!self.is_within(waiter.scope, owner)).then_some((Blocker::Savepoint, owner))
        };
        let stream = || match queue.uninterrupted_task()? {
            RunningTask::Work(work) if work.mode.streams => (work.scope == waiter.scope
                || self.needs_turn(waiter))
            .then_some((Blocker::Stream, work.scope)),
            _ => None,
        };
        match waiter.op {
            Op::Work { .. } => suspension().or_else(savepoint),
            Op::Nest(_) => savepoint(),
            Op::Commit | Op::ReleaseSavepoint(_) => open_child().or_else(suspension),
            // A child that was already open would have only part of its work after the savepoint.
            Op::CreateSavepoint(_) => open_child().or_else(suspension).or_else(savepoint),
        }
        .or_else(stream)
    }

    fn set_blocked(&mut self, queue: ScopeId, index: usize, blocked: bool) {
        let deadline = self.now + self.policy.busy_timeout;
        let waiter = &mut self.queue_mut(queue).waiters[index];
        let timer = Timer::Busy(waiter.call);
        match (mem::replace(&mut waiter.is_blocked, blocked), blocked) {
            (false, true) => self.timers.set(timer, deadline),
            (true, false) => self.timers.cancel(timer),
            _ => {}
        }
    }

    fn start(&mut self, queue: ScopeId, waiter: Waiter) {
        let (call, scope) = (waiter.call, waiter.scope);
        let started = match waiter.op {
            Op::Work { source, mode } if mode.commits && self.can_commit_with_work(scope) => {
                return self.commit_with_work(source, Work { call, scope, mode });
            }
            Op::Work { source, mode } => {
                return self.start_work(queue, source, Work { call, scope, mode });
            }
            Op::Commit => return self.commit(call, scope),
            Op::Nest(opening) => self.check_can_set_savepoint(scope).map(|()| {
                let isolation = self.queues[&queue].isolation;
                self.open(call, opening, Kind::Savepoint, isolation)
            }),
            Op::CreateSavepoint(name) => self.create_savepoint(call, scope, name),
            Op::ReleaseSavepoint(name) => self.release_named(call, scope, &name),
        };
        if let Err(error) = started {
            self.reply(call, Err(error));
        }
    }

    /// Takes waiters out of the queue. The caller must answer them.
    pub(super) fn withdraw(
        &mut self,
        id: ScopeId,
        wanted: impl Fn(&Waiter) -> bool,
    ) -> Vec<Waiter> {
        let queue = self.queue_mut(id);
        if !queue.waiters.iter().any(&wanted) {
            return Vec::new();
        }
        let (taken, kept): (Vec<_>, Vec<_>) = queue.waiters.drain(..).partition(wanted);
        queue.waiters = kept.into();
        for waiter in &taken {
            self.timers.cancel(Timer::Busy(waiter.call));
            self.scope_mut(waiter.scope).unfinished_work -= usize::from(waiter.is_work());
        }
        self.wake(id);
        taken
    }

    pub(super) fn refuse(
        &mut self,
        queue: ScopeId,
        wanted: impl Fn(&Waiter) -> bool,
        error: &Error,
    ) {
        for waiter in self.withdraw(queue, wanted) {
            self.reply(waiter.call, Err(error.clone()));
        }
    }

    pub(super) fn give_up_busy(&mut self, call: CallId) {
        let queue = self.calls[&call].queue;
        let mut waiters = self.queues[&queue].waiters.iter();
        let Some(waiter) = waiters.find(|waiter| waiter.call == call) else {
            return;
        };
        let Some((blocker, other)) = self.blocker(waiter) else {
            return;
        };
        let relation = match blocker {
            Blocker::Savepoint => "has a savepoint open in the same transaction",
            Blocker::Suspension => "has suspended it",
            Blocker::OpenChild => "is still open under it in the same transaction",
            Blocker::Stream => "is streaming a query on the same connection",
        };
        let (waiting, other) = (&self.scopes[&waiter.scope], &self.scopes[&other].definition);
        let message = format!(
            "{} waited {:?} for {}, which {relation} and must end first; the call did nothing",
            waiting.definition.title(),
            self.policy.busy_timeout,
            other.title(),
        );
        let error = Error::new(Reason::ScopeBusy, message)
            .with("blocked_by", &other.name)
            .retry(Retry::when(waiting.kind != Kind::None));
        self.refuse(queue, |waiter| waiter.call == call, &error);
    }
}
