//! What the registry shows of itself to operators.

use std::sync::Arc;

use super::Registry;
use crate::model::{
    definition::Kind,
    ids::ScopeId,
    messages::Outcome,
    scope::Scope,
    views::{Activity, Census, ScopeView},
};

impl Registry {
    /// The scopes of the oldest trees, each followed by its descendants, and how many there are in all.
    pub fn snapshot(&self, limit: usize) -> (Vec<ScopeView>, usize) {
        let scopes = self.scopes.iter();
        let mut ids: Vec<_> = scopes.map(|(id, scope)| (scope.tree, *id)).collect();
        if ids.len() > limit {
            ids.select_nth_unstable(limit);
            ids.truncate(limit);
        }
        ids.sort_by_cached_key(|(tree, id)| {
            let mut path: Vec<ScopeId> = self.lineage(*id).map(|(id, _)| id).collect();
            path.reverse();
            (*tree, path)
        });
        let views = ids.into_iter().map(|(_, id)| self.view(id));
        (views.collect(), self.scopes.len())
    }

    pub fn census(&self) -> Census {
        let transactions = || self.queues.values().filter(|queue| queue.is_transaction());
        Census {
            scopes: self.scopes.len(),
            transactions: transactions().count(),
            suspended_transactions: transactions().filter(|queue| queue.suspensions > 0).count(),
            pools: self.pools.census(self.now),
        }
    }

    pub fn is_in_transaction(&self, scope: ScopeId) -> bool {
        let scope = self.scopes.get(&scope);
        scope.is_some_and(|scope| scope.kind != Kind::None)
    }

    fn view(&self, id: ScopeId) -> ScopeView {
        let scope = &self.scopes[&id];
        ScopeView {
            id,
            parent: scope.parent,
            queue: scope.queue,
            kind: scope.kind,
            definition: Arc::clone(&scope.definition),
            age: self.now - scope.opened_at,
            activity: self.activity(id, scope),
            is_rollback_only: scope.doomed.is_some()
                || self.queues[&scope.queue].savepoints.first_mark().is_some(),
        }
    }

    fn activity(&self, id: ScopeId, scope: &Scope) -> Activity {
        let queue = &self.queues[&scope.queue];
        if let Some(closing) = &scope.closing {
            let commits = closing.verdict.outcome(scope.kind) == Outcome::Pending;
            return if commits {
                Activity::Committing
            } else {
                Activity::RollingBack
            };
        }
        let has_the_turn = queue.working_scope().or(queue.running.map(|_| scope.queue));
        if has_the_turn == Some(id) {
            return Activity::Running;
        }
        match queue.waiters.iter().find(|waiter| waiter.scope == id) {
            Some(waiter) => self
                .blocking_scope(waiter)
                .or(has_the_turn)
                .map_or(Activity::WaitingForWorker, Activity::WaitingFor),
            None if !scope.suspended_by.is_empty() => Activity::Suspended,
            None if !scope.sharing_children.is_empty() => Activity::Calling,
            None => Activity::Idle,
        }
    }
}
