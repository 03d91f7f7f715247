//! Keeps long-lived scopes from the server's idle timeout, with one timer for the whole session.

use std::{
    mem,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use rustc_hash::FxHashMap;
use tokio::sync::Notify;
use txcoord_proto::v1 as pb;

use super::{Answer, Operation, Session};
use crate::{Reason, lock};

/// Until the first answer tells the idle timeout.
const FIRST_PERIOD: Duration = Duration::from_millis(50);
/// A scope's first KeepAlive takes up to two periods.
const PERIODS_PER_TIMEOUT: u32 = 6;
/// Leaves room on the stream for real work.
const AT_ONCE: usize = 64;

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

    /// Never returns.
    pub(super) async fn keep_alive(&self, session: &Weak<Session>) {
        let mut period = FIRST_PERIOD;
        loop {
            if self.fall_asleep() {
                self.wake.notified().await;
            }
            tokio::time::sleep(period).await;
            let Some(session) = session.upgrade() else {
                continue;
            };
            for group in self.due().chunks(AT_ONCE) {
                let mut calls = Vec::new();
                for (ticket, handle) in group {
                    let request = pb::KeepAliveRequest {
                        handle: (**handle).into(),
                    };
                    calls.push((
                        *ticket,
                        session.call(Operation::KeepAlive(request), String::new()),
                    ));
                }
                for (ticket, call) in calls {
                    match call.await {
                        Ok(Answer::KeepAlive(reply)) => {
                            period =
                                Duration::from_millis(reply.idle_timeout_ms) / PERIODS_PER_TIMEOUT;
                        }
                        Err(error) if error.reason() == Reason::LimitExceeded => {}
                        _ => self.remove(ticket),
                    }
                }
            }
        }
    }

    fn fall_asleep(&self) -> bool {
        let mut state = lock(&self.state);
        state.asleep = state.scopes.is_empty();
        state.asleep
    }

    /// The scopes that have been open for a whole period.
    fn due(&self) -> Vec<(u64, Arc<str>)> {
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
