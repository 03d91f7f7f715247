//! Opening scopes.

use std::{collections::BTreeSet, sync::Arc};

use super::Registry;
use crate::model::{
    definition::{Definition, Isolation, Kind},
    error::{Error, Reason},
    ids::{CallId, ScopeId, SourceId},
    messages::{Event, Opened, Reply},
    scope::{Opening, Scope, Tree},
    timers::Timer,
    work_queue::{Op, WorkQueue},
};

impl Registry {
    pub(super) fn begin(
        &mut self,
        call: CallId,
        opening: Opening,
        source: SourceId,
    ) -> Result<(), Error> {
        let (parent, definition) = (opening.parent, &opening.definition);
        self.check_room_for_scope(parent)?;
        let parent_queue = parent.map(|parent| self.queue_of(parent));
        let existing = parent_queue.and_then(|queue| queue.isolation);
        let kind = definition.propagation.kind(existing.is_some());
        let kind = kind.map_err(|rule| {
            let message = format!(
                "{} cannot begin: {rule}; change its propagation or its parent",
                definition.title()
            );
            Error::new(Reason::IllegalTransactionState, message)
        })?;
        if let Some(key) = &definition.idempotency_key {
            self.check_key(key, kind, parent)?;
        }
        if definition.caller_is_read_only
            && kind.shares_transaction()
            && parent_queue.is_some_and(|queue| !queue.definition.forbids_writes())
        {
            return Err(Error::new(
                Reason::PermissionDenied,
                "a read-only token cannot join a transaction that can write; use REQUIRES_NEW",
            ));
        }
        let isolation = match kind {
            Kind::New => definition
                .isolation
                .or(Some(self.policy.sources[source.0].default_isolation)),
            Kind::Joined | Kind::Savepoint => check_isolation(definition, existing)?,
            Kind::None => None,
        };
        match parent {
            Some(parent) if kind == Kind::Savepoint => {
                self.enqueue(call, parent, Op::Nest(opening))?
            }
            _ => self.open(call, opening, kind, isolation),
        }
        Ok(())
    }

    fn check_key(&self, key: &str, kind: Kind, parent: Option<ScopeId>) -> Result<(), Error> {
        if kind != Kind::New {
            let problem = format!(
                "only a scope that begins a transaction can have one, and this one is {:?}; use REQUIRES_NEW, or move the key to the outer scope",
                kind.name()
            );
            return Err(Error::invalid("idempotency_key", problem));
        }
        // The child's commit would be mistaken for the ancestor's. If the ancestor has recorded the
        // key already, the child waits for it instead, and that is found as a self-deadlock.
        let is_yet_to_record = |scope: &Scope| {
            scope.definition.idempotency_key.as_deref() == Some(key)
                && self.queues[&scope.queue].unclaimed
        };
        let mut ancestors = parent.into_iter().flat_map(|parent| self.lineage(parent));
        match ancestors.find(|(_, scope)| is_yet_to_record(scope)) {
            Some((_, holder)) => Err(Error::invalid(
                "idempotency_key",
                format_args!(
                    "{} encloses this one and has the same key; give each transaction a key of its own",
                    holder.definition.title()
                ),
            )),
            None => Ok(()),
        }
    }

    pub(super) fn open(
        &mut self,
        call: CallId,
        opening: Opening,
        kind: Kind,
        isolation: Option<Isolation>,
    ) {
        let (parent, definition, session) = (opening.parent, opening.definition, opening.session);
        self.scopes_issued += 1;
        let id = ScopeId(self.scopes_issued);
        let tree = match parent {
            Some(parent) => self.attach(call, parent, id, kind),
            None => self.start_tree(id, &definition),
        };
        let shared_with = parent.filter(|_| kind.shares_transaction());
        let queue = shared_with.map_or(id, |parent| self.scopes[&parent].queue);
        if queue == id {
            self.queues.insert(
                id,
                Box::new(WorkQueue::new(Arc::clone(&definition), isolation)),
            );
            self.trees
                .entry(tree)
                .and_modify(|tree| _ = tree.queues.insert(id));
        }
        self.hold_keys(definition.idempotency_key.as_slice());
        if let Some(session) = session {
            self.sessions.entry(session).or_default().insert(id);
        }
        match kind {
            Kind::New => self.start_clock(id),
            Kind::Savepoint => self.queue_mut(queue).savepoints.push(id, None),
            Kind::Joined | Kind::None => {}
        }
        let opened = Opened {
            scope: id,
            kind,
            transaction: isolation.map(|_| queue),
            isolation,
            read_only: kind != Kind::None && self.queues[&queue].definition.forbids_writes(),
            warnings: warnings(&definition, kind),
        };
        self.emit(|| Event::Opened {
            call,
            opened: opened.clone(),
            parent,
            definition: Arc::clone(&definition),
        });
        let scope = Scope {
            definition,
            kind,
            parent,
            queue,
            tree,
            opened_at: self.now,
            sharing_children: BTreeSet::new(),
            suspended_by: BTreeSet::new(),
            unfinished_work: 0,
            requests_under_way: 0,
            doomed: None,
            last_sequence: 0,
            session,
            closing: None,
        };
        self.scopes.insert(id, Box::new(scope));
        self.reply(call, Ok(Reply::Opened(opened)));
    }

    fn start_tree(&mut self, root: ScopeId, definition: &Definition) -> ScopeId {
        let idle_timeout = definition.idle_timeout.unwrap_or(self.policy.idle_timeout);
        self.timers.set(Timer::Idle(root), self.now + idle_timeout);
        let tree = Tree {
            idle_timeout,
            queues: BTreeSet::new(),
            unanswered_calls: 0,
            last_active: self.now,
        };
        self.trees.insert(root, tree);
        root
    }

    /// Returns the child's tree.
    fn attach(&mut self, call: CallId, parent_id: ScopeId, child: ScopeId, kind: Kind) -> ScopeId {
        let parent = self.scope_mut(parent_id);
        let (tree, parent_queue) = (parent.tree, parent.queue);
        if kind.shares_transaction() {
            parent.sharing_children.insert(child);
        } else if parent.kind != Kind::None {
            parent.suspended_by.insert(child);
            let first = parent.suspended_by.len() == 1;
            self.queue_mut(parent_queue).suspensions += 1;
            if first {
                self.emit(|| Event::Suspended {
                    scope: parent_id,
                    call,
                });
            }
        }
        // The parent's queued calls may have a new reason to wait.
        self.wake(parent_queue);
        tree
    }
}

fn check_isolation(
    definition: &Definition,
    existing: Option<Isolation>,
) -> Result<Option<Isolation>, Error> {
    match definition.isolation.zip(existing) {
        Some((asked, existing)) if asked > existing => {
            let message = format!(
                "{} asks for {}, and the transaction it would join is {}; raise that one's isolation or use REQUIRES_NEW",
                definition.title(),
                asked.name(),
                existing.name(),
            );
            Err(Error::new(Reason::IncompatibleDefinition, message))
        }
        _ => Ok(existing),
    }
}

fn warnings(definition: &Definition, kind: Kind) -> Vec<String> {
    let why = match kind {
        Kind::New => return Vec::new(),
        Kind::Joined | Kind::Savepoint => "this scope uses a transaction that has already begun",
        Kind::None => "this scope has no transaction",
    };
    let given = [
        ("isolation", definition.isolation.is_some()),
        ("read_only", definition.read_only),
        ("timeout_ms", definition.timeout.is_some()),
    ];
    let ignored = given.iter().filter(|(_, given)| *given);
    ignored
        .map(|(field, _)| format!("{field} has no effect: {why}"))
        .collect()
}
