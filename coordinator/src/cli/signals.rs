//! Requests to stop the process.

use std::io::{self, IsTerminal};

use anyhow::Context;
use futures_util::future::select_all;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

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
        let stages = [signals.stop.clone(), signals.hurry.clone()];
        tokio::spawn(async move {
            for stage in stages {
                select_all(sources.iter_mut().map(|source| Box::pin(source.recv()))).await;
                stage.cancel();
            }
        });
        Ok(signals)
    }
}
