//! Bounded waits on conditions.

use std::time::{Duration, Instant};

/// How long anything may take before a test calls it a hang. Generous, for loaded machines.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// For a timeout that a test waits out, but that must not strike during the test's first steps.
pub const LEEWAY_MS: u32 = 2000;
/// The same, as a flag's value.
pub const LEEWAY: &str = "2s";

/// Polls until `condition` holds, and panics if it does not within [`PATIENCE`].
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
