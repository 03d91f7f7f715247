//! A transaction's savepoint stack, and the rollback-only marks that rolling back may clear.

use std::sync::Arc;

use super::{
    definition::Definition,
    error::{Cause, Error, Reason},
    ids::ScopeId,
};

#[derive(Debug)]
pub(super) struct Savepoint {
    pub id: u64,
    pub owner: ScopeId,
    /// `None` for the savepoint of a NESTED scope.
    pub name: Option<String>,
    /// The scopes that have ended, and whose work lies after it and before the next.
    ended: Vec<ScopeId>,
}

/// A reason why the transaction cannot commit.
#[derive(Clone, Debug)]
pub(super) struct Mark {
    pub by: Arc<Definition>,
    pub cause: Cause,
    /// How many savepoints enclose the scope that set it. Only their rollback clears it, so a
    /// savepoint never clears the mark of a sibling outside it.
    pub level: usize,
}

impl Mark {
    pub fn error(&self, reason: Reason, consequence: &str) -> Error {
        let by = self.by.title();
        let cause = self.cause.phrased(|cause| {
            format!("{consequence}, because {by} marked the transaction rollback-only: {cause}")
        });
        Error::caused(reason, cause)
            .with("marked_by", &self.by.name)
            .with("cause", &self.cause.text)
    }
}

/// Each savepoint's owner is the owner of the one below it, or a descendant of that owner.
#[derive(Debug, Default)]
pub(super) struct SavepointStack {
    entries: Vec<Savepoint>,
    /// Oldest first. Levels fall, since a mark that is cleared no later than an earlier one is
    /// not kept.
    marks: Vec<Mark>,
    issued: u64,
}

impl SavepointStack {
    pub fn entries(&self) -> &[Savepoint] {
        &self.entries
    }

    pub fn push(&mut self, owner: ScopeId, name: Option<String>) {
        self.issued += 1;
        self.entries.push(Savepoint {
            id: self.issued,
            owner,
            name,
            ended: Vec::new(),
        });
    }

    /// `level` is how many savepoints enclosed the scope.
    pub fn note_ended(&mut self, scopes: impl IntoIterator<Item = ScopeId>, level: usize) {
        if let Some(innermost) = self.entries[..level].last_mut() {
            innermost.ended.extend(scopes);
        }
    }

    pub fn take_ended(&mut self, index: usize) -> Vec<ScopeId> {
        let entries = self.entries[index..].iter_mut();
        entries.flat_map(|entry| entry.ended.drain(..)).collect()
    }

    pub fn find(&self, owner: ScopeId, name: &str) -> Option<usize> {
        self.entries
            .iter()
            .rposition(|entry| entry.owner == owner && entry.name.as_deref() == Some(name))
    }

    pub fn first_of(&self, owner: ScopeId) -> Option<usize> {
        self.entries.iter().position(|entry| entry.owner == owner)
    }

    /// Drops the savepoints from `index` up. Their work and marks pass to the level below.
    pub fn release(&mut self, index: usize) {
        let ended = self.take_ended(index);
        self.note_ended(ended, index);
        self.entries.truncate(index);
        for mark in &mut self.marks {
            mark.level = mark.level.min(index);
        }
    }

    /// Drops everything made since the savepoint at `index`, and returns its id.
    pub fn roll_back_to(&mut self, index: usize) -> u64 {
        self.entries.truncate(index + 1);
        self.marks.retain(|mark| mark.level <= index);
        self.entries[index].id
    }

    pub fn add_mark(&mut self, mark: Mark) {
        if self.marks.last().is_none_or(|last| mark.level < last.level) {
            self.marks.push(mark);
        }
    }

    pub fn first_mark(&self) -> Option<&Mark> {
        self.marks.first()
    }
}
