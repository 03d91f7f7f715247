//! The scopes that a session keeps from the server's idle timeout.

use std::{
    mem,
    sync::{Arc, Mutex},
};

use rustc_hash::FxHashMap;
use tokio::sync::Notify;

use crate::lock::lock;

#[derive(Default)]
pub(crate) struct Roster {
    state: Mutex<State>,
    wake: Notify,
}

#[derive(Default)]
struct State {
    scopes: FxHashMap<u64, Entry>,
    last_ticket: u64,
    asleep: bool,
}

struct Entry {
    handle: Arc<str>,
    seen_before: bool,
}

impl Roster {
    pub fn add(&self, handle: Arc<str>) -> u64 {
        let mut state = lock(&self.state);
        state.last_ticket += 1;
        let ticket = state.last_ticket;
        let seen_before = false;
        state.scopes.insert(
            ticket,
            Entry {
                handle,
                seen_before,
            },
        );
        if mem::take(&mut state.asleep) {
            self.wake.notify_one();
        }
        ticket
    }

    pub fn remove(&self, ticket: u64) {
        lock(&self.state).scopes.remove(&ticket);
    }

    /// Returns once there is a scope to keep alive.
    pub(super) async fn wait_for_scopes(&self) {
        if self.fall_asleep() {
            self.wake.notified().await;
        }
    }

    fn fall_asleep(&self) -> bool {
        let mut state = lock(&self.state);
        state.asleep = state.scopes.is_empty();
        state.asleep
    }

    /// The scopes that have been open for a whole period.
    pub(super) fn due(&self) -> Vec<(u64, Arc<str>)> {
        let due = |(ticket, entry): (&u64, &mut Entry)| {
            mem::replace(&mut entry.seen_before, true).then(|| (*ticket, Arc::clone(&entry.handle)))
        };
        lock(&self.state)
            .scopes
            .iter_mut()
            .filter_map(due)
            .collect()
    }
}
