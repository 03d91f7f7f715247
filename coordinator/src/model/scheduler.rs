//! Who may use a work queue now, and who must wait: the rules for callers in parallel.

use std::time::Instant;

use super::{
    CallId, Error, Kind, Reason, Registry, Retry, ScopeId, SourceId, begin::Opening,
    running_task::RunningTask, timers::Timer,
};

/// A call that may have to wait.
#[derive(Debug)]
pub(super) enum Op {
    Work {
        source: SourceId,
        streams: bool,
    },
    Commit,
    /// Begins a NESTED child of the waiting scope.
    Nest(Opening),
    CreateSavepoint(String),
    ReleaseSavepoint(String),
}

#[derive(Debug)]
pub(super) struct Waiter {
    pub call: CallId,
    pub scope: ScopeId,
    pub op: Op,
    /// When it gives up, while it has a blocker.
    pub busy_deadline: Option<Instant>,
}

/// A scope whose caller, rather than the database, decides how long others wait.
#[derive(Clone, Copy)]
enum Blocker {
    Savepoint(ScopeId),
    Suspension(ScopeId),
    OpenChild(ScopeId),
    Stream(ScopeId),
}

impl Registry {
    pub(super) fn enqueue(&mut self, call: CallId, id: ScopeId, op: Op) {
        // A scope's first Commit is always let in, so that overload leaves none open by surprise.
        let waiters = &self.queues[&self.scopes[&id].queue].waiters;
        let is_commit = |scope: ScopeId, op: &Op| scope == id && matches!(op, Op::Commit);
        let exempt = is_commit(id, &op)
            && !waiters
                .iter()
                .any(|waiter| is_commit(waiter.scope, &waiter.op));
        if !exempt && let Err(error) = self.check_room_to_wait(self.scopes[&id].queue) {
            return self.reply(call, Err(error));
        }
        let scope = self.scope_mut(id);
        scope.unfinished_work += usize::from(matches!(op, Op::Work { .. }));
        let queue = scope.queue;
        self.queue_mut(queue).waiters.push_back(Waiter {
            call,
            scope: id,
            op,
            busy_deadline: None,
        });
        self.wake(queue);
    }

    /// Starts whatever can start in the work queue.
    pub(super) fn advance(&mut self, id: ScopeId) {
        while let Some(queue) = self.queues.get_mut(&id) {
            if queue.running.is_none()
                && let Some(rollback) = queue.backlog.pop_front()
            {
                self.launch(id, rollback);
            } else if let Some(waiter) = self.next_to_start(id) {
                self.start(id, waiter);
            } else {
                return;
            }
        }
    }

    /// Takes the first waiter that can start. With none, it leaves each waiting for the right thing.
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
                Some(source) if queue.has_yet_to_reach(source) => {
                    self.start_reaching(id, source);
                    turn_taken = true;
                    false
                }
                Some(_) if queue.unclaimed => {
                    self.start_claim(id);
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
            Op::Work { source, .. } => Some(queue.routed(source)),
            Op::Commit if queue.unclaimed && will_commit() => Some(SourceId::PRIMARY),
            _ => None,
        }
    }

    /// Counts a request in or out, for as long as it may have statements that are not yet queued.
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
        !matches!(waiter.op, Op::Work { .. }) && self.scopes[&waiter.scope].requests_under_way > 0
    }

    fn acts_as_rollback(&self, waiter: &Waiter) -> bool {
        matches!(waiter.op, Op::Commit) && self.scopes[&waiter.scope].doomed.is_some()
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
        self.blocker(waiter).map(
            |(Blocker::Savepoint(scope)
             | Blocker::Suspension(scope)
             | Blocker::OpenChild(scope)
             | Blocker::Stream(scope))| scope,
        )
    }

    fn blocker(&self, waiter: &Waiter) -> Option<Blocker> {
        if self.acts_as_rollback(waiter) {
            return None;
        }
        let scope = &self.scopes[&waiter.scope];
        let queue = &self.queues[&scope.queue];
        let suspension = || scope.suspended_by.first().copied().map(Blocker::Suspension);
        let open_child = || {
            scope
                .sharing_children
                .first()
                .copied()
                .map(Blocker::OpenChild)
        };
        let savepoint = || {
            let owner = queue.savepoints.entries().last()?.owner;
            (!self.is_within(waiter.scope, owner)).then_some(Blocker::Savepoint(owner))
        };
        let stream = || match queue.running {
            Some(RunningTask::Work {
                scope,
                streams: true,
                interrupted: None,
                ..
            }) if scope == waiter.scope || self.needs_turn(waiter) => Some(Blocker::Stream(scope)),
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
        match (blocked, waiter.busy_deadline) {
            (true, None) => {
                waiter.busy_deadline = Some(deadline);
                self.timers.insert((deadline, timer));
            }
            (false, Some(old)) => {
                waiter.busy_deadline = None;
                self.timers.remove(&(old, timer));
            }
            _ => {}
        }
    }

    fn start(&mut self, queue: ScopeId, waiter: Waiter) {
        let Waiter {
            call, scope, op, ..
        } = waiter;
        let started = match op {
            Op::Work { source, streams } => {
                return self.start_work(queue, call, scope, source, streams);
            }
            Op::Commit => return self.commit(call, scope),
            Op::Nest(opening) => self.nest(call, scope, opening),
            Op::CreateSavepoint(name) => self.create_savepoint(call, scope, name),
            Op::ReleaseSavepoint(name) => self.release_named(call, scope, &name),
        };
        if let Err(error) = started {
            self.reply(call, Err(error));
        }
    }

    /// Takes waiters out of the work queue's queue, for the caller to answer.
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
            if let Some(deadline) = waiter.busy_deadline {
                self.timers.remove(&(deadline, Timer::Busy(waiter.call)));
            }
            self.scope_mut(waiter.scope).unfinished_work -=
                usize::from(matches!(waiter.op, Op::Work { .. }));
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
        let waiter = self.queues[&queue]
            .waiters
            .iter()
            .find(|waiter| waiter.call == call);
        let Some((waiter, blocker)) =
            waiter.and_then(|waiter| Some((waiter, self.blocker(waiter)?)))
        else {
            return;
        };
        let (other, relation) = match blocker {
            Blocker::Savepoint(other) => (other, "has a savepoint open in the same transaction"),
            Blocker::Suspension(other) => (other, "has suspended it"),
            Blocker::OpenChild(other) => (other, "is still open under it in the same transaction"),
            Blocker::Stream(other) => (other, "is streaming a query on the same connection"),
        };
        let (waiting, other) = (&self.scopes[&waiter.scope], &self.scopes[&other].definition);
        let message = format!(
            "{} waited {:?} for {}, which {relation}; nothing was done, so finish that first and call again",
            waiting.definition.title(),
            self.policy.busy_timeout,
            other.title(),
        );
        let retry = if waiting.kind == Kind::None {
            Retry::No
        } else {
            Retry::Yes
        };
        let error = Error::new(Reason::ScopeBusy, message)
            .with("blocked_by", &other.name)
            .retry(retry);
        self.refuse(queue, |waiter| waiter.call == call, &error);
    }
}
