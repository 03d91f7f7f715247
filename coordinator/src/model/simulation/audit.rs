//! What the callers were told, and the writes that they may therefore count on.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{
    CallId, Error, Kind, Outcome, Reason, Reply, Request, SavepointAction, ScopeId,
};

#[derive(Default)]
pub struct Audit {
    /// Orders what the callers saw.
    clock: u64,
    pending: BTreeMap<CallId, (Asked, u64)>,
    scopes: BTreeMap<ScopeId, SeenScope>,
    writes: Vec<Write>,
    savepoints: BTreeMap<(ScopeId, String), u64>,
    /// Between these times, a scope undid its own and its descendants' writes on purpose.
    undone: Vec<(ScopeId, u64, u64)>,
}

enum Asked {
    Begin(Option<ScopeId>),
    Write(ScopeId),
    End(ScopeId),
    Savepoint(ScopeId, SavepointAction, String),
    Other,
}

struct SeenScope {
    parent: Option<ScopeId>,
    kind: Kind,
    /// Whether its end was reported as a success, once it has been reported at all.
    kept: Option<bool>,
}

struct Write {
    call: CallId,
    scope: ScopeId,
    acknowledged_at: Option<u64>,
}

pub struct Tally {
    pub kept: usize,
    pub undone: usize,
}

impl Audit {
    pub fn open_scopes(&self) -> impl Iterator<Item = ScopeId> {
        self.scopes
            .iter()
            .filter(|(_, scope)| scope.kept.is_none())
            .map(|(id, _)| *id)
    }

    pub fn savepoints(&self) -> impl Iterator<Item = (ScopeId, String)> {
        self.savepoints
            .keys()
            .filter(|(scope, _)| self.scopes[scope].kept.is_none())
            .cloned()
    }

    pub fn unanswered(&self) -> impl Iterator<Item = CallId> {
        self.pending.keys().copied()
    }

    pub fn asked(&mut self, call: CallId, request: &Request) {
        self.clock += 1;
        let asked = match request {
            Request::Begin { parent, .. } => Asked::Begin(*parent),
            Request::Work { scope, .. } => Asked::Write(*scope),
            Request::End { scope, .. } => Asked::End(*scope),
            Request::Savepoint {
                scope,
                action,
                name,
            } => Asked::Savepoint(*scope, *action, name.clone()),
            _ => Asked::Other,
        };
        self.pending.insert(call, (asked, self.clock));
    }

    pub fn answered(&mut self, call: CallId, reply: Result<Reply, Error>) {
        self.clock += 1;
        let (asked, asked_at) = self
            .pending
            .remove(&call)
            .expect("a call was answered twice");
        match (asked, reply) {
            (Asked::Begin(parent), Ok(Reply::Opened(opened))) => {
                self.scopes.insert(
                    opened.scope,
                    SeenScope {
                        parent,
                        kind: opened.kind,
                        kept: None,
                    },
                );
            }
            (Asked::Write(scope), reply) => {
                if let Ok(Reply::Ended(_)) = reply {
                    self.ended(scope, true);
                }
                self.writes.push(Write {
                    call,
                    scope,
                    acknowledged_at: reply.is_ok().then_some(self.clock),
                });
            }
            (Asked::End(scope), Ok(Reply::Ended(outcome))) => {
                self.ended(scope, outcome != Outcome::RolledBack)
            }
            // These leave the scope open.
            (Asked::End(_), Err(error))
                if matches!(error.reason(), Reason::ScopeBusy | Reason::Cancelled) => {}
            (Asked::End(scope), Err(_)) if self.scopes[&scope].kind != Kind::None => {
                self.ended(scope, false)
            }
            (Asked::Savepoint(scope, SavepointAction::Create, name), Ok(_)) => {
                self.savepoints.insert((scope, name), self.clock);
            }
            (Asked::Savepoint(scope, SavepointAction::RollbackTo, name), Ok(_)) => {
                self.undone
                    .push((scope, self.savepoints[&(scope, name)], asked_at));
            }
            _ => {}
        }
    }

    fn ended(&mut self, scope: ScopeId, kept: bool) {
        let earlier = self.scopes.get_mut(&scope).unwrap().kept.replace(kept);
        assert!(
            earlier.is_none_or(|earlier| earlier == kept),
            "{scope:?} got two different answers"
        );
    }

    /// A write must be there exactly when it, its scope and every scope up to the one that began
    /// the transaction were reported as successes.
    pub fn check(&self, committed: &BTreeSet<CallId>) -> Tally {
        let mut tally = Tally { kept: 0, undone: 0 };
        for write in &self.writes {
            let promised = write
                .acknowledged_at
                .is_some_and(|at| self.is_promised(write.scope, at));
            assert_eq!(
                committed.contains(&write.call),
                promised,
                "{:?} in {:?}",
                write.call,
                write.scope
            );
            if write.acknowledged_at.is_some() && self.scopes[&write.scope].kind != Kind::None {
                *(if promised {
                    &mut tally.kept
                } else {
                    &mut tally.undone
                }) += 1;
            }
        }
        tally
    }

    fn is_promised(&self, id: ScopeId, written_at: u64) -> bool {
        let scope = &self.scopes[&id];
        let undone = self
            .undone
            .iter()
            .any(|(by, from, to)| *by == id && (*from..*to).contains(&written_at));
        let kept = scope.kept == Some(true) && !undone;
        match scope.kind {
            Kind::None => true,
            Kind::New => kept,
            Kind::Joined | Kind::Savepoint => {
                kept && self.is_promised(scope.parent.unwrap(), written_at)
            }
        }
    }
}
