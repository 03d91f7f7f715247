//! All open scopes, and what each event does to them. Only this module combines the parts.
//!
//! A public method changes the state, wakes the work queues that it affects, and calls `settle`.

mod admission;
mod begin;
mod deadlock;
mod ending;
mod named_savepoints;
mod scheduler;
mod snapshot;
mod tasks;
mod timeouts;
mod workers;

use std::{
    collections::{BTreeSet, VecDeque},
    iter,
    sync::Arc,
    time::Instant,
};

use rustc_hash::FxHashMap;

use crate::model::{
    definition::{Isolation, Kind},
    error::{Cause, Error},
    history::History,
    ids::{CallId, ScopeId, SessionId, SourceId},
    messages::{Effect, Event, Measure, Outcome, Reply, Request, Transition},
    policy::Policy,
    pools::Pools,
    savepoints::Mark,
    scope::{Opening, Scope, Tree},
    timers::Timers,
    work_queue::{Op, WorkQueue},
};

/// Where an unanswered call belongs.
struct CallPlace {
    tree: ScopeId,
    queue: ScopeId,
}

pub struct Registry {
    policy: Policy,
    now: Instant,
    /// Boxed, like the queues, since a map that grows holds its old and its new slots at once.
    scopes: FxHashMap<ScopeId, Box<Scope>>,
    queues: FxHashMap<ScopeId, Box<WorkQueue>>,
    trees: FxHashMap<ScopeId, Tree>,
    calls: FxHashMap<CallId, CallPlace>,
    pools: Pools,
    timers: Timers,
    history: History,
    effects: VecDeque<Effect>,
    scopes_issued: u64,
    sessions: FxHashMap<SessionId, BTreeSet<ScopeId>>,
    /// How many open transactions and Runs hold each idempotency key.
    open_keys: FxHashMap<Arc<str>, usize>,
    draining: bool,
    has_lost_lease: bool,
    /// Work queues in which something may now be able to start.
    awake: VecDeque<ScopeId>,
}

impl Registry {
    pub fn new(policy: Policy, now: Instant) -> Self {
        Self {
            now,
            scopes: FxHashMap::default(),
            queues: FxHashMap::default(),
            trees: FxHashMap::default(),
            calls: FxHashMap::default(),
            pools: Pools::new(&policy.sources),
            timers: Timers::default(),
            history: History::new(policy.remembered_outcomes),
            effects: VecDeque::new(),
            scopes_issued: 0,
            sessions: FxHashMap::default(),
            open_keys: FxHashMap::default(),
            draining: false,
            has_lost_lease: false,
            awake: VecDeque::new(),
            policy,
        }
    }

    /// Sets the time for all that follows, and fires the timers that are due. So a late timer
    /// cannot let an expired transaction commit.
    pub fn advance_to(&mut self, now: Instant) {
        self.now = now;
        self.fire_timers();
    }

    pub fn submit(&mut self, call: CallId, request: Request) {
        if let Err(error) = self.accept(call, request) {
            self.reply(call, Err(error));
        }
        self.settle();
    }

    /// For transactions that begin from now on.
    pub fn set_default_isolation(&mut self, source: SourceId, level: Isolation) {
        self.policy.sources[source.0].default_isolation = level;
    }

    pub fn next_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    /// A transaction's outcome and its cause, or `None` if the history no longer has it.
    pub fn outcome_of(&self, transaction: ScopeId) -> Option<(Outcome, Option<&Cause>)> {
        if let Some(scope) = self.scopes.get(&transaction) {
            return (scope.kind == Kind::New).then_some((Outcome::Pending, None));
        }
        let record = self.history.get(transaction);
        let record = record.filter(|record| record.kind == Kind::New)?;
        Some((record.verdict.outcome(record.kind), record.cause.as_deref()))
    }

    /// How a scope's own work ended, and the scope's transaction. `Unknown` leaves it to that.
    pub fn outcome_of_scope(&self, id: ScopeId) -> Option<(Outcome, Option<&Cause>, ScopeId)> {
        if let Some(scope) = self.scopes.get(&id) {
            return Some((Outcome::Pending.for_kind(scope.kind), None, scope.queue));
        }
        let record = self.history.get(id)?;
        let (outcome, cause) = match record.verdict.outcome(record.kind) {
            _ if record.is_undone => (Outcome::RolledBack, record.cause.as_deref()),
            Outcome::Pending => self
                .outcome_of(record.queue)
                .unwrap_or((Outcome::Unknown, None)),
            outcome => (outcome, record.cause.as_deref()),
        };
        Some((outcome, cause, record.queue))
    }

    pub fn has_open_attempt(&self, idempotency_key: &str) -> bool {
        self.open_keys.contains_key(idempotency_key)
    }

    /// Counts the keys as open until `release_keys`. A Run holds its keys between its attempts.
    pub fn hold_keys(&mut self, keys: &[Arc<str>]) {
        for key in keys {
            *self.open_keys.entry(Arc::clone(key)).or_default() += 1;
        }
    }

    pub fn release_keys(&mut self, keys: &[Arc<str>]) {
        for key in keys {
            match self.open_keys.get_mut(key) {
                Some(holders) if *holders > 1 => *holders -= 1,
                _ => _ = self.open_keys.remove(key),
            }
        }
    }

    pub fn is_transaction(&self, queue: ScopeId) -> bool {
        self.queues
            .get(&queue)
            .is_some_and(|queue| queue.is_transaction())
    }

    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    #[cfg(test)]
    pub(super) fn assert_nothing_is_left(&self) {
        assert!(self.is_empty() && self.scopes.is_empty() && self.trees.is_empty());
        assert!(self.open_keys.is_empty() && self.calls.is_empty());
    }

    fn accept(&mut self, call: CallId, request: Request) -> Result<(), Error> {
        match request.scope() {
            // A repeated End gets the first one's answer, so its scope need not be open.
            _ if matches!(request, Request::End { .. }) => {}
            Some(scope) => self.admit(call, scope)?,
            None => self.check_takes_roots()?,
        }
        match request {
            Request::Begin {
                parent,
                definition,
                source,
                session,
            } => {
                let opening = Opening {
                    parent,
                    definition,
                    session,
                };
                return self.begin(call, opening, source);
            }
            Request::End { scope, how } => return self.end(call, scope, how),
            Request::Work {
                scope,
                source,
                mode,
            } => {
                self.choose_route(self.scopes[&scope].queue, source);
                return self.enqueue(call, scope, Op::Work { source, mode });
            }
            Request::Savepoint {
                scope,
                action,
                name,
            } => return self.accept_savepoint(call, scope, action, name),
            Request::SetRollbackOnly { scope, mut reason } => {
                if reason.is_empty() {
                    reason = "SetRollbackOnly was called".into();
                }
                let scope = self.scope_mut(scope);
                scope.doomed.get_or_insert(Cause::new(reason));
                let queue = scope.queue;
                self.wake(queue);
            }
            Request::Mark { scope, cause } => self.mark(scope, cause),
            Request::Sequence { scope, number } => self.scope_mut(scope).use_sequence(number)?,
            Request::KeepAlive { .. } => {}
        }
        self.reply(call, Ok(Reply::Done));
        Ok(())
    }

    /// Lets a call use a scope that is open. Its tree is not idle until the call is answered.
    fn admit(&mut self, call: CallId, id: ScopeId) -> Result<(), Error> {
        let scope = self
            .scopes
            .get(&id)
            .ok_or_else(|| self.history.refusal(id))?;
        if let Some(closing) = &scope.closing {
            return Err(closing.verdict.refusal(scope.kind, closing.cause.as_ref()));
        }
        let (tree, queue) = (scope.tree, scope.queue);
        self.calls.insert(call, CallPlace { tree, queue });
        if let Some(tree) = self.trees.get_mut(&tree) {
            tree.unanswered_calls += 1;
        }
        Ok(())
    }

    fn reply(&mut self, call: CallId, reply: Result<Reply, Error>) {
        if let Some(place) = self.calls.remove(&call)
            && let Some(tree) = self.trees.get_mut(&place.tree)
        {
            tree.unanswered_calls -= 1;
            tree.last_active = self.now;
        }
        self.effects.push_back(Effect::Reply(call, reply));
    }

    fn emit(&mut self, event: impl FnOnce() -> Event) {
        if self.policy.emits_events {
            self.effects.push_back(Effect::Event(event()));
        }
    }

    fn emit_transition(
        &mut self,
        scope: ScopeId,
        call: Option<CallId>,
        step: Transition,
        cause: Option<Cause>,
    ) {
        self.emit(|| Event::Transition {
            scope,
            call,
            step,
            cause,
        });
    }

    fn measure(&mut self, measure: Measure) {
        self.effects.push_back(Effect::Measure(measure));
    }

    fn wake(&mut self, queue: ScopeId) {
        if self.awake.back() != Some(&queue) {
            self.awake.push_back(queue);
        }
    }

    /// Starts everything that can start.
    fn settle(&mut self) {
        loop {
            while let Some(queue) = self.awake.pop_front() {
                self.advance(queue);
            }
            if !self.grant_worker() && !self.break_pool_deadlock(&[]) {
                return;
            }
        }
    }

    /// The scope, then its ancestors for as long as they are open.
    fn lineage(&self, id: ScopeId) -> impl Iterator<Item = (ScopeId, &Scope)> {
        let find = |id: ScopeId| Some((id, &**self.scopes.get(&id)?));
        iter::successors(find(id), move |(_, scope)| find(scope.parent?))
    }

    fn is_within(&self, scope: ScopeId, ancestor: ScopeId) -> bool {
        self.lineage(scope).any(|(id, _)| id == ancestor)
    }

    /// Makes the scope's transaction rollback-only, if it has one.
    fn mark(&mut self, id: ScopeId, cause: Cause) {
        let scope = &self.scopes[&id];
        if scope.kind != Kind::None {
            let level = self.savepoints_around(id);
            let by = Arc::clone(&scope.definition);
            let savepoints = &mut self.queue_mut(scope.queue).savepoints;
            savepoints.add_mark(Mark { by, cause, level });
        }
    }

    /// How many savepoints are the scope's own or its ancestors'.
    fn savepoints_around(&self, id: ScopeId) -> usize {
        let savepoints = self.queue_of(id).savepoints.entries();
        savepoints.partition_point(|savepoint| self.is_within(id, savepoint.owner))
    }

    fn queue_of(&self, scope: ScopeId) -> &WorkQueue {
        &self.queues[&self.scopes[&scope].queue]
    }

    fn scope_mut(&mut self, id: ScopeId) -> &mut Scope {
        self.scopes
            .get_mut(&id)
            .expect("the scope was checked to be open")
    }

    fn queue_mut(&mut self, id: ScopeId) -> &mut WorkQueue {
        self.queues
            .get_mut(&id)
            .expect("a work queue outlives its scopes, calls and tasks")
    }
}
