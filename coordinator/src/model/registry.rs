//! All live scopes, and the entry points through which they change.

use std::{
    collections::{BTreeSet, VecDeque},
    iter,
    sync::Arc,
    time::{Duration, Instant},
};

use rustc_hash::FxHashMap;

use super::{
    CallId, Cause, Effect, Error, Event, Isolation, Kind, Measure, Outcome, Reply, Request,
    SavepointAction, ScopeId, SessionId, SourceId,
    admission::Lease,
    begin::Opening,
    history::History,
    pool::Pool,
    savepoints::Mark,
    scheduler::Op,
    scope::{Scope, Tree, WorkQueue},
    timers::Timer,
};

#[derive(Clone, Debug)]
pub struct Policy {
    pub busy_timeout: Duration,
    pub idle_timeout: Duration,
    pub pool_timeout: Duration,
    pub default_timeout: Duration,
    pub remembered_outcomes: usize,
    pub max_open_scopes: usize,
    pub max_waiting_calls: usize,
    pub sources: Vec<SourcePolicy>,
    pub emits_events: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct SourcePolicy {
    pub pool_size: usize,
    /// Workers kept for inner transactions.
    pub headroom: usize,
    pub default_isolation: Isolation,
    pub replica_of: Option<SourceId>,
}

/// Where an unanswered call is.
#[derive(Clone, Copy)]
pub(super) struct Call {
    pub tree: ScopeId,
    pub queue: ScopeId,
}

pub struct Registry {
    pub(super) policy: Policy,
    pub(super) now: Instant,
    pub(super) scopes: FxHashMap<ScopeId, Scope>,
    pub(super) queues: FxHashMap<ScopeId, WorkQueue>,
    pub(super) trees: FxHashMap<ScopeId, Tree>,
    pub(super) calls: FxHashMap<CallId, Call>,
    pub(super) pools: Vec<Pool>,
    pub(super) timers: BTreeSet<(Instant, Timer)>,
    pub(super) history: History,
    pub(super) effects: VecDeque<Effect>,
    pub(super) scopes_issued: u64,
    pub(super) sessions: FxHashMap<SessionId, BTreeSet<ScopeId>>,
    /// The number of open transactions under each idempotency key.
    pub(super) open_keys: FxHashMap<Arc<str>, usize>,
    pub(super) draining: bool,
    pub(super) lease: Lease,
    /// Work queues in which something may now be able to go ahead.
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
            pools: policy.sources.iter().map(Pool::new).collect(),
            timers: BTreeSet::new(),
            history: History::new(policy.remembered_outcomes),
            effects: VecDeque::new(),
            scopes_issued: 0,
            sessions: FxHashMap::default(),
            open_keys: FxHashMap::default(),
            draining: false,
            lease: Lease::default(),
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

    /// How a transaction stands, and why, unless it is forgotten.
    pub fn outcome_of(&self, transaction: ScopeId) -> Option<(Outcome, Option<&Cause>)> {
        if let Some(scope) = self.scopes.get(&transaction) {
            return (scope.kind == Kind::New).then_some((Outcome::Pending, None));
        }
        let record = self
            .history
            .get(transaction)
            .filter(|record| record.kind == Kind::New)?;
        Some((record.verdict.outcome(record.kind), record.cause.as_deref()))
    }

    pub fn has_open_attempt(&self, idempotency_key: &str) -> bool {
        self.open_keys.contains_key(idempotency_key)
    }

    pub fn is_transaction(&self, queue: ScopeId) -> bool {
        self.queues
            .get(&queue)
            .is_some_and(WorkQueue::is_transaction)
    }

    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    fn accept(&mut self, call: CallId, request: Request) -> Result<(), Error> {
        match request {
            Request::Begin {
                parent,
                definition,
                source,
                session,
            } => self.begin(
                call,
                Opening {
                    parent,
                    definition,
                    session,
                },
                source,
            )?,
            Request::End { scope, how } => self.end(call, scope, how),
            Request::Work {
                scope,
                source,
                streams,
            } => {
                self.admit(call, scope)?;
                self.choose_route(self.scopes[&scope].queue, source);
                self.enqueue(call, scope, Op::Work { source, streams });
            }
            Request::SetRollbackOnly { scope, reason } => {
                self.admit(call, scope)?;
                let reason = if reason.is_empty() {
                    "SetRollbackOnly was called".into()
                } else {
                    reason
                };
                self.scope_mut(scope)
                    .doomed
                    .get_or_insert(Cause::new(reason));
                self.wake(self.scopes[&scope].queue);
                self.reply(call, Ok(Reply::Done));
            }
            Request::Mark { scope, cause } => {
                self.admit(call, scope)?;
                self.mark_if_transaction(scope, cause);
                self.reply(call, Ok(Reply::Done));
            }
            Request::Savepoint {
                scope,
                action,
                name,
            } => {
                self.admit(call, scope)?;
                self.check_has_transaction(scope)?;
                match action {
                    SavepointAction::Create => self.enqueue(call, scope, Op::CreateSavepoint(name)),
                    SavepointAction::Release => {
                        self.enqueue(call, scope, Op::ReleaseSavepoint(name))
                    }
                    SavepointAction::RollbackTo => self.roll_back_to_named(call, scope, &name)?,
                }
            }
            Request::Sequence { scope, number } => {
                self.admit(call, scope)?;
                let last = self.scopes[&scope].last_sequence;
                if number <= last {
                    return Err(stale_sequence(number, last));
                }
                self.scope_mut(scope).last_sequence = number;
                self.reply(call, Ok(Reply::Done));
            }
            Request::KeepAlive { scope } => {
                self.admit(call, scope)?;
                self.reply(call, Ok(Reply::Done));
            }
        }
        Ok(())
    }

    /// Lets a call use a scope that is open. Its tree is not idle until the call is answered.
    pub(super) fn admit(&mut self, call: CallId, id: ScopeId) -> Result<(), Error> {
        let scope = self
            .scopes
            .get(&id)
            .ok_or_else(|| self.history.refusal(id))?;
        if let Some(closing) = &scope.closing {
            return Err(closing.verdict.refusal(scope.kind, closing.cause.as_ref()));
        }
        let (tree, queue) = (scope.tree, scope.queue);
        self.calls.insert(call, Call { tree, queue });
        if let Some(tree) = self.trees.get_mut(&tree) {
            tree.unanswered_calls += 1;
        }
        Ok(())
    }

    pub(super) fn reply(&mut self, call: CallId, reply: Result<Reply, Error>) {
        if let Some(tree) = self
            .calls
            .remove(&call)
            .and_then(|call| self.trees.get_mut(&call.tree))
        {
            tree.unanswered_calls -= 1;
            tree.last_active = self.now;
        }
        self.effects.push_back(Effect::Reply(call, reply));
    }

    pub(super) fn emit(&mut self, event: impl FnOnce() -> Event) {
        if self.policy.emits_events {
            self.effects.push_back(Effect::Event(event()));
        }
    }

    pub(super) fn measure(&mut self, measure: Measure) {
        self.effects.push_back(Effect::Measure(measure));
    }

    pub(super) fn wake(&mut self, queue: ScopeId) {
        if self.awake.back() != Some(&queue) {
            self.awake.push_back(queue);
        }
    }

    /// Lets everything go ahead that can.
    pub(super) fn settle(&mut self) {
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
    pub(super) fn lineage(&self, id: ScopeId) -> impl Iterator<Item = (ScopeId, &Scope)> {
        let find = |id: ScopeId| Some((id, self.scopes.get(&id)?));
        iter::successors(find(id), move |(_, scope)| find(scope.parent?))
    }

    pub(super) fn is_within(&self, scope: ScopeId, ancestor: ScopeId) -> bool {
        self.lineage(scope).any(|(id, _)| id == ancestor)
    }

    /// Makes the scope's transaction rollback-only.
    pub(super) fn mark(&mut self, id: ScopeId, cause: Cause) {
        let scope = &self.scopes[&id];
        let savepoints = self.queues[&scope.queue].savepoints.entries();
        let level = savepoints.partition_point(|savepoint| self.is_within(id, savepoint.owner));
        let mark = Mark {
            by: scope.definition.clone(),
            cause,
            level,
        };
        self.queue_mut(scope.queue).savepoints.add_mark(mark);
    }

    pub(super) fn scope_mut(&mut self, id: ScopeId) -> &mut Scope {
        self.scopes
            .get_mut(&id)
            .expect("the scope was checked to be open")
    }

    pub(super) fn queue_mut(&mut self, id: ScopeId) -> &mut WorkQueue {
        self.queues
            .get_mut(&id)
            .expect("a lane outlives its scopes, calls and tasks")
    }
}

fn stale_sequence(number: u64, last: u64) -> Error {
    if number < last {
        return Error::invalid(
            "sequence",
            format_args!("{number} is below the scope's latest, {last}, so nothing was run"),
        );
    }
    Error::limit(
        "remembered_replies",
        "that request has run, and was not run again, but its reply is no longer kept",
    )
}
