//! Requests to stop the process.

use std::{
    io::{self, IsTerminal},
    time::{Duration, Instant},
};

use anyhow::Context;
use futures_util::future::select_all;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// Wrappers such as `timeout` signal both the process and its group, which is one request.
const ECHO_WINDOW: Duration = Duration::from_millis(500);

#[derive(Clone, Default)]
pub struct Signals {
    /// The first signal: finish what is running, then stop.
    pub stop: CancellationToken,
    /// The second: stop without waiting for callers.
    pub hurry: CancellationToken,
}

impl Signals {
    pub fn listen() -> anyhow::Result<Self> {
        let mut kinds = vec![SignalKind::interrupt(), SignalKind::terminate()];
        // A closed terminal must not leave PostgreSQL running. Under nohup neither stream is a
        // terminal, and SIGHUP has to stay ignored.
        if io::stdout().is_terminal() || io::stderr().is_terminal() {
            kinds.push(SignalKind::hangup());
        }
        let sources: io::Result<Vec<_>> = kinds.into_iter().map(signal).collect();
        let mut sources = sources.context("cannot listen for signals")?;

        let signals = Self::default();
        let Self { stop, hurry } = signals.clone();
        tokio::spawn(async move {
            next(&mut sources).await;
            stop.cancel();
            let first = Instant::now();
            while first.elapsed() < ECHO_WINDOW {
                next(&mut sources).await;
            }
            hurry.cancel();
        });
        Ok(signals)
    }
}

async fn next(sources: &mut [Signal]) {
    select_all(sources.iter_mut().map(|source| Box::pin(source.recv()))).await;
}
