//! The state of scopes, of the work queues that they work in, and of the trees that they form.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::Instant,
};

use super::{
    CallId, Cause, Definition, Isolation, Kind, ScopeId, SessionId, SourceId, history::Verdict,
    pool::PoolRequest, routes::Route, running_task::RunningTask, savepoints::SavepointStack,
    scheduler::Waiter,
};

/// One transactional method call.
pub(super) struct Scope {
    pub definition: Arc<Definition>,
    pub kind: Kind,
    /// May have ended, unless this scope shares its transaction.
    pub parent: Option<ScopeId>,
    pub queue: ScopeId,
    pub tree: ScopeId,
    pub opened_at: Instant,
    /// Open children that share this scope's transaction.
    pub sharing_children: BTreeSet<ScopeId>,
    /// Open children for whose sake this scope is suspended.
    pub suspended_by: BTreeSet<ScopeId>,
    /// Calls with statements that are queued or running.
    pub unfinished_work: usize,
    /// Requests that have more statements to bring. Half of one must not commit.
    pub requests_under_way: usize,
    /// Set by SetRollbackOnly.
    pub doomed: Option<Cause>,
    pub last_sequence: u64,
    pub session: Option<SessionId>,
    pub closing: Option<Closing>,
}

/// A scope's end has been decided, and the database has yet to carry it out.
pub(super) struct Closing {
    pub verdict: Verdict,
    pub cause: Option<Cause>,
    /// The calls to answer, and whether each asked for a rollback.
    pub callers: Vec<(CallId, bool)>,
}

/// What takes turns on workers: a transaction, or the statements of one scope that has none.
pub(super) struct WorkQueue {
    /// Of the scope that began it.
    pub definition: Arc<Definition>,
    /// `None` when there is no transaction.
    pub isolation: Option<Isolation>,
    pub savepoints: SavepointStack,
    pub deadline: Option<Instant>,
    /// Its idempotency key is still to be recorded.
    pub unclaimed: bool,
    /// How many open children have suspended one of its scopes.
    pub suspensions: usize,
    /// The sources of which it holds a worker.
    pub branches: Vec<SourceId>,
    pub routes: Vec<Route>,
    pub pool_request: Option<PoolRequest>,
    /// Its latest request that was met, in case that worker gets no connection.
    pub granted: Option<PoolRequest>,
    pub running: Option<RunningTask>,
    /// Rollbacks that go next, ahead of the queue.
    pub backlog: VecDeque<RunningTask>,
    pub waiters: VecDeque<Waiter>,
}

impl WorkQueue {
    pub fn new(definition: Arc<Definition>, isolation: Option<Isolation>) -> Self {
        Self {
            unclaimed: definition.idempotency_key.is_some(),
            suspensions: 0,
            definition,
            isolation,
            savepoints: SavepointStack::default(),
            deadline: None,
            branches: Vec::new(),
            routes: Vec::new(),
            pool_request: None,
            granted: None,
            running: None,
            backlog: VecDeque::new(),
            waiters: VecDeque::new(),
        }
    }

    pub fn is_transaction(&self) -> bool {
        self.isolation.is_some()
    }
}

/// A root scope and all that was opened under it. It lasts as long as any of its work queues.
pub(super) struct Tree {
    pub queues: BTreeSet<ScopeId>,
    pub unanswered_calls: usize,
    pub last_active: Instant,
    pub idle_check: Instant,
}
