//! The clients' statements that one connection has prepared, each under a name of ours.

use std::{io, sync::Arc};

use lru::LruCache;

use super::{Description, Prepared};
use crate::postgres::wire::Wire;

/// Longer SQL is nearly always generated for one use, and would pin much memory.
const MAX_KEPT_SQL: usize = 64 * 1024;

pub(in crate::postgres) struct StatementNames {
    entries: LruCache<Arc<[u8]>, Entry>,
    capacity: usize,
    /// Random, so that a name cannot mean a statement that another program left in the session.
    prefix: u32,
    issued: u64,
    /// Closed before the next job, where no error can make the database skip that.
    stale: Vec<Arc<str>>,
    /// Those that the running job parses.
    fresh: Vec<Arc<[u8]>>,
}

struct Entry {
    name: Arc<str>,
    parsed_for: u64,
    is_large: bool,
    /// `None` until the database has parsed it.
    description: Option<Description>,
}

impl StatementNames {
    pub fn new(capacity: usize) -> Self {
        Self {
            entries: LruCache::unbounded(),
            capacity,
            prefix: rand::random(),
            issued: 0,
            stale: Vec::new(),
            fresh: Vec::new(),
        }
    }

    /// A statement that takes and gives what the client expects of its own.
    pub(super) fn find(&mut self, statement: &Prepared) -> Option<Arc<str>> {
        let entry = self.entries.get(&statement.key)?;
        let suits = match &entry.description {
            Some(description) => statement.description.get() == Some(description),
            None => entry.parsed_for == statement.id,
        };
        suits.then(|| Arc::clone(&entry.name))
    }

    /// Names a statement that is about to be parsed.
    pub(super) fn add(&mut self, statement: &Prepared) -> Arc<str> {
        self.issued += 1;
        let name: Arc<str> = format!("txcoord_s{:08x}_{}", self.prefix, self.issued).into();
        let entry = Entry {
            name: Arc::clone(&name),
            parsed_for: statement.id,
            is_large: statement.sql.bytes().len() > MAX_KEPT_SQL,
            description: None,
        };
        let mut dropped = self.entries.put(Arc::clone(&statement.key), entry);
        if self.entries.len() > self.capacity {
            dropped = self.entries.pop_lru().map(|(_, entry)| entry);
        }
        self.stale.extend(dropped.map(|entry| entry.name));
        self.fresh.push(Arc::clone(&statement.key));
        name
    }

    pub(super) fn confirm(&mut self, statement: &Prepared, description: &Description) {
        if let Some(entry) = self.entries.peek_mut(&statement.key)
            && entry.parsed_for == statement.id
        {
            entry.description = Some(description.clone());
        }
    }

    pub(super) fn end_job(&mut self) {
        for key in self.fresh.drain(..) {
            let is_unfit = |entry: &Entry| entry.description.is_none() || entry.is_large;
            if self.entries.peek(&key).is_some_and(is_unfit) {
                self.stale
                    .extend(self.entries.pop(&key).map(|entry| entry.name));
            }
        }
    }

    pub(super) fn queue_closes(&mut self, wire: &mut Wire) -> io::Result<()> {
        self.stale
            .drain(..)
            .try_for_each(|name| wire.queue_close(&name))
    }

    /// For when SQL may have deallocated any of them.
    pub fn clear(&mut self) {
        while let Some((_, entry)) = self.entries.pop_lru() {
            self.stale.push(entry.name);
        }
    }
}
