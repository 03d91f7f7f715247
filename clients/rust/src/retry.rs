//! When to run a transaction again.

use std::{
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use crate::{Error, Reason, backoff::Backoff, error::Details, lock};

/// How often to run a transaction that fails with a retryable error.
#[derive(Clone, Copy, Debug)]
pub struct Retry {
    pub(crate) attempts: u32,
    pub(crate) backoff: Duration,
}

impl Retry {
    /// At most this many runs, the first included. There is always one.
    pub const fn attempts(attempts: u32) -> Self {
        Self {
            attempts,
            backoff: Backoff::FIRST,
        }
    }

    /// The first pause, 10 ms by default. It doubles up to 1 s, less a random part of up to half.
    #[must_use]
    pub const fn backoff(mut self, first: Duration) -> Self {
        self.backoff = first;
        self
    }
}

tokio::task_local! {
    static WITNESS: Option<Witness>;
}

/// Tells which of txcoord's errors an application's error holds.
///
/// `source()` cannot: Diesel's errors and transparent wrappers skip it, and anyhow's is no
/// `std::error::Error`. So the errors made during an attempt are watched through weak pointers.
/// One that is still alive once the function has returned is held by what it returned.
#[derive(Clone, Default)]
pub(crate) struct Witness(Arc<Mutex<Vec<Weak<Details>>>>);

impl Witness {
    pub fn current() -> Option<Self> {
        WITNESS.try_with(Clone::clone).ok().flatten()
    }

    pub fn watch<F: Future>(witness: Option<Self>, work: F) -> impl Future<Output = F::Output> {
        WITNESS.scope(witness, work)
    }

    pub fn note(error: &Error) {
        if let Some(witness) = Self::current()
            && (error.is_retryable() || error.reason() == Reason::OutcomeUnknown)
        {
            let mut seen = lock(&witness.0);
            seen.retain(|error| error.strong_count() > 0);
            seen.push(error.downgrade());
        }
    }

    /// Whether the surviving errors call for another attempt. Passes them on to any outer witness.
    pub fn advises_retry(self) -> bool {
        let alive: Vec<Error> = lock(&self.0).iter().filter_map(Error::upgrade).collect();
        alive.iter().for_each(Self::note);
        !alive.is_empty() && alive.iter().all(Error::is_retryable)
    }
}
