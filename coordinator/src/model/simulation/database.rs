//! Connections with savepoints, in which each call writes one row: its own id.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{
    CallId, Error, Reason, ScopeId, SourceId, Task, TaskFailure, TransactionImpact,
};

#[derive(Default)]
pub struct Database {
    pub committed: BTreeSet<CallId>,
    connections: BTreeMap<ScopeId, BTreeMap<SourceId, Connection>>,
}

#[derive(Default)]
struct Connection {
    writes: Vec<CallId>,
    /// Each savepoint, and the number of writes before it.
    savepoints: Vec<(u64, usize)>,
    dead: bool,
    /// It has run a task, so the database can no longer refuse it.
    is_open: bool,
}

fn failure(reason: Reason, impact: TransactionImpact) -> Result<(), TaskFailure> {
    Err(TaskFailure {
        error: Error::new(reason, "injected"),
        impact,
    })
}

impl Database {
    pub fn queues(&self) -> impl Iterator<Item = ScopeId> {
        self.connections.keys().copied()
    }

    pub fn connections_to(&self, source: SourceId) -> usize {
        self.connections
            .values()
            .filter(|held| held.contains_key(&source))
            .count()
    }

    pub fn connect(&mut self, queue: ScopeId, source: SourceId) {
        let earlier = self
            .connections
            .entry(queue)
            .or_default()
            .insert(source, Connection::default());
        assert!(
            earlier.is_none(),
            "a work queue got two workers of one source"
        );
    }

    pub fn may_refuse(&self, queue: ScopeId, source: SourceId) -> bool {
        !self.connections[&queue][&source].is_open
    }

    pub fn disconnect(&mut self, queue: ScopeId) {
        self.connections
            .get_mut(&queue)
            .unwrap()
            .values_mut()
            .for_each(|connection| connection.dead = true);
    }

    pub fn release(&mut self, queue: ScopeId, source: SourceId) {
        let held = self.connections.get_mut(&queue).unwrap();
        assert!(
            held.remove(&source).unwrap().writes.is_empty(),
            "a transaction was left open"
        );
        if held.is_empty() {
            self.connections.remove(&queue);
        }
    }

    pub fn perform(&mut self, queue: ScopeId, task: Task, fails: bool) -> Result<(), TaskFailure> {
        let held = self.connections.get_mut(&queue).unwrap();
        held.values_mut().for_each(|held| held.is_open = true);
        if held.values().any(|connection| connection.dead) {
            held.values_mut()
                .for_each(|connection| connection.writes.clear());
            return failure(Reason::WorkerLost, TransactionImpact::Fatal);
        }
        match task {
            Task::Work {
                isolation: None, ..
            } if fails => return failure(Reason::SqlError, TransactionImpact::Marked),
            Task::Work {
                call,
                isolation: None,
                ..
            } => _ = self.committed.insert(call),
            Task::Work {
                call,
                source,
                commits: true,
                ..
            } => {
                held.get_mut(&source).unwrap().writes.push(call);
                return self.perform(queue, Task::Commit { isolation: None }, fails);
            }
            Task::Work {
                call,
                source,
                savepoints,
                ..
            } => {
                let connection = held.get_mut(&source).unwrap();
                let open = connection.savepoints.iter().zip(&savepoints);
                let shared = open
                    .take_while(|((open, _), wanted)| open == *wanted)
                    .count();
                connection.savepoints.truncate(shared);
                connection.savepoints.extend(
                    savepoints[shared..]
                        .iter()
                        .map(|id| (*id, connection.writes.len())),
                );
                // A call that fails may have written first.
                connection.writes.push(call);
                // As MySQL does after a deadlock.
                if fails && source == SourceId(1) {
                    connection.writes.clear();
                    connection.savepoints.clear();
                    return failure(Reason::SqlError, TransactionImpact::Undone);
                }
                if fails {
                    return failure(Reason::SqlError, TransactionImpact::Marked);
                }
            }
            Task::Connect(_) if fails => {
                return failure(Reason::WorkerLost, TransactionImpact::None);
            }
            Task::Claim { .. } if fails => {
                return failure(Reason::AlreadyCommitted, TransactionImpact::Fatal);
            }
            Task::Claim { .. } | Task::Connect(_) => {}
            Task::RollbackTo(savepoint) => {
                for connection in held.values_mut() {
                    if let Some(index) = connection
                        .savepoints
                        .iter()
                        .position(|(id, _)| *id == savepoint)
                    {
                        connection.writes.truncate(connection.savepoints[index].1);
                        connection.savepoints.truncate(index + 1);
                    }
                }
            }
            Task::Commit { .. } | Task::Rollback => {
                let writes: Vec<_> = held
                    .values_mut()
                    .flat_map(|connection| connection.writes.drain(..))
                    .collect();
                match task {
                    Task::Commit { .. } if fails => {
                        return failure(Reason::SqlError, TransactionImpact::Fatal);
                    }
                    Task::Commit { .. } => self.committed.extend(writes),
                    _ => {}
                }
            }
        }
        Ok(())
    }
}
