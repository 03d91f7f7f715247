//! Growing pauses, with jitter.

use std::time::Duration;

const LONGEST: Duration = Duration::from_secs(1);

pub(crate) struct Backoff {
    next: Duration,
    longest: Duration,
}

impl Backoff {
    pub const FIRST: Duration = Duration::from_millis(10);

    pub fn starting_at(first: Duration) -> Self {
        Self {
            next: first,
            longest: first.max(LONGEST),
        }
    }

    pub async fn pause(&mut self) {
        let jitter = (self.next / 2).mul_f64(rand::random());
        tokio::time::sleep(self.next.saturating_sub(jitter)).await;
        self.next = self.next.saturating_mul(2).min(self.longest);
    }
}

/// Asks until there is an answer, for at most `patience`.
pub(crate) async fn poll<T, F>(patience: Duration, mut ask: impl FnMut() -> F) -> Option<T>
where
    F: Future<Output = Option<T>>,
{
    let asking = async move {
        let mut backoff = Backoff::starting_at(Backoff::FIRST);
        loop {
            if let Some(answer) = ask().await {
                return answer;
            }
            backoff.pause().await;
        }
    };
    // Boxed to keep this rare path out of the size of every caller's future.
    Box::pin(tokio::time::timeout(patience, asking)).await.ok()
}
