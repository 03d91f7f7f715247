//! The calls that wait for the same workers, and the one task that runs on them.

use std::{collections::VecDeque, sync::Arc};

use super::{
    definition::{Definition, Isolation},
    error::Error,
    ids::{CallId, ScopeId, SourceId},
    messages::WorkMode,
    pools::PoolRequest,
    routes::Routes,
    savepoints::SavepointStack,
    scope::Opening,
};

/// The work of one transaction, or of one scope that has none.
#[derive(Default)]
pub(super) struct WorkQueue {
    /// The definition of the scope that began it.
    pub definition: Arc<Definition>,
    /// `None` when there is no transaction.
    pub isolation: Option<Isolation>,
    pub savepoints: SavepointStack,

    /// Its idempotency key is still to be recorded.
    pub unclaimed: bool,
    /// How many open children have suspended one of its scopes.
    pub suspensions: usize,
    /// The sources of which it holds a worker.
    pub branches: Vec<SourceId>,
    /// The one whose worker holds state that its client needs.
    pub pinned: Option<SourceId>,
    pub routes: Routes,
    /// Its latest granted request, which goes back in line if the worker gets no connection.
    pub granted: Option<PoolRequest>,
    pub running: Option<RunningTask>,
    /// Why the running task was told to stop.
    pub interrupted: Option<Error>,
    /// Rollbacks that run before any waiter.
    pub rollbacks: VecDeque<RunningTask>,
    pub waiters: VecDeque<Waiter>,
}

impl WorkQueue {
    pub fn new(definition: Arc<Definition>, isolation: Option<Isolation>) -> Self {
        Self {
            unclaimed: definition.idempotency_key.is_some(),
            definition,
            isolation,
            ..Self::default()
        }
    }

    pub fn is_transaction(&self) -> bool {
        self.isolation.is_some()
    }

    /// A replica cannot give a serializable view.
    pub fn may_use_replica(&self) -> bool {
        let allows_it = |level| level < Isolation::Serializable;
        self.definition.read_only
            && !self.definition.require_primary
            && self.isolation.is_some_and(allows_it)
    }

    /// Drops what was done since the savepoint at `index`, and queues the database's rollback.
    /// Returns the ended scopes whose work that undoes.
    pub fn roll_back_to(&mut self, index: usize, then: AfterRollback) -> Vec<ScopeId> {
        let undone = self.savepoints.take_ended(index);
        let task = RunningTask::RollbackTo(self.savepoints.roll_back_to(index), then);
        self.rollbacks.push_back(task);
        undone
    }

    /// Whether the waiter's work can record the key, in place of a task for that. Under a savepoint it
    /// cannot, since cancelling that work must not end the transaction.
    pub fn lets_claim(&self, waiter: &Waiter) -> bool {
        matches!(waiter.op, Op::Work { source: SourceId::PRIMARY, mode } if mode.may_claim)
            && self.savepoints.entries().is_empty()
    }

    pub fn uninterrupted_task(&self) -> Option<RunningTask> {
        self.running.filter(|_| self.interrupted.is_none())
    }

    /// The scope whose statements are running.
    pub fn working_scope(&self) -> Option<ScopeId> {
        match self.running? {
            RunningTask::Work(work) => Some(work.scope),
            _ => None,
        }
    }

    pub fn may_wait_for_lock(&self) -> bool {
        matches!(
            self.uninterrupted_task(),
            Some(RunningTask::Work(_) | RunningTask::Claim | RunningTask::Commit(_))
        )
    }
}

/// What a waiting call will do.
pub(super) enum Op {
    Work {
        source: SourceId,
        mode: WorkMode,
    },
    Commit,
    /// Begins a NESTED child of the waiting scope.
    Nest(Opening),
    CreateSavepoint(String),
    ReleaseSavepoint(String),
}

pub(super) struct Waiter {
    pub call: CallId,
    pub scope: ScopeId,
    pub op: Op,
    /// It waits for another scope, so its busy timeout is running.
    pub is_blocked: bool,
}

impl Waiter {
    pub fn new(call: CallId, scope: ScopeId, op: Op) -> Self {
        Self {
            call,
            scope,
            op,
            is_blocked: false,
        }
    }

    pub fn is_work(&self) -> bool {
        matches!(self.op, Op::Work { .. })
    }

    pub fn is_commit(&self) -> bool {
        matches!(self.op, Op::Commit)
    }
}

#[derive(Clone, Copy)]
pub(super) enum RunningTask {
    Work(Work),
    Claim,
    Connect(SourceId),
    RollbackTo(u64, AfterRollback),
    /// With the work that travels with it, if any.
    Commit(Option<Work>),
    Rollback,
}

#[derive(Clone, Copy)]
pub(super) struct Work {
    pub call: CallId,
    pub scope: ScopeId,
    pub mode: WorkMode,
}

#[derive(Clone, Copy)]
pub(super) enum AfterRollback {
    Close(ScopeId),
    Reply(CallId),
}
