//! When to run a transaction again.

use std::time::Duration;

use crate::backoff::Backoff;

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
