//! The callbacks that one scope holds, and what its savepoints do to them.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::atomic::{AtomicU64, Ordering},
};

use futures_util::future::BoxFuture;

use crate::{client::Outcome, error::BoxError};

pub(crate) type Callback = BoxFuture<'static, Result<(), BoxError>>;
pub(super) type Callbacks = Vec<(Moment, Callback)>;
pub(super) type Due = VecDeque<Callback>;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Moment {
    BeforeCommit,
    AfterCommit,
    AfterRollback,
}

/// A moment in this process, which orders savepoints and the scopes of other tasks.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) struct Tick(u64);

impl Tick {
    pub fn now() -> Self {
        static CLOCK: AtomicU64 = AtomicU64::new(0);
        Self(CLOCK.fetch_add(1, Ordering::Relaxed))
    }
}

pub(super) struct Savepoint {
    name: String,
    made: Tick,
    /// How many callbacks came before it.
    earlier: usize,
    was_marked: bool,
}

#[derive(Default)]
pub(super) struct Registered {
    pub callbacks: Callbacks,
    pub savepoints: Vec<Savepoint>,
    /// From a savepoint to the rollback to it. A child that began in between has lost its work.
    undone: Vec<Range<Tick>>,
    /// A joined scope under it, in this process, has rolled back.
    pub is_marked: bool,
    /// Set once the scope has ended, for children in other tasks that end later.
    pub outcome: Option<Outcome>,
}

impl Registered {
    pub fn mark(&mut self, name: &str) {
        self.savepoints.push(Savepoint {
            name: name.into(),
            made: Tick::now(),
            earlier: self.callbacks.len(),
            was_marked: self.is_marked,
        });
    }

    pub fn release(&mut self, name: &str) {
        if let Some(index) = self.find(name) {
            self.savepoints.truncate(index);
        }
    }

    pub fn roll_back_to(&mut self, name: &str, asked: Tick) -> Due {
        let Some(index) = self.find(name) else {
            return Due::new();
        };
        self.savepoints.truncate(index + 1);
        let Savepoint {
            made,
            earlier,
            was_marked,
            ..
        } = self.savepoints[index];
        self.is_marked = was_marked;
        self.undone.push(made..asked);
        due_at(Moment::AfterRollback, self.callbacks.split_off(earlier))
    }

    /// As in Spring, none runs in a transaction that is known to be rollback-only.
    pub fn next_before_commit(&mut self) -> Option<Callback> {
        if self.is_marked {
            return None;
        }
        let index = self
            .callbacks
            .iter()
            .position(|(moment, _)| *moment == Moment::BeforeCommit)?;
        for Savepoint { earlier, .. } in &mut self.savepoints {
            *earlier -= usize::from(*earlier > index);
        }
        Some(self.callbacks.remove(index).1)
    }

    fn find(&self, name: &str) -> Option<usize> {
        self.savepoints.iter().rposition(|saved| saved.name == name)
    }

    pub fn has_undone(&self, child_began: Tick) -> bool {
        let later = self.undone.iter().rev();
        later
            .take_while(|span| span.end > child_began)
            .any(|span| span.start < child_began)
    }
}

pub(super) fn due_at(moment: Moment, callbacks: Callbacks) -> Due {
    let due = callbacks.into_iter().filter(|(when, _)| *when == moment);
    due.map(|(_, callback)| callback).collect()
}
