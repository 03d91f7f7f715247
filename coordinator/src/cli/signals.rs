//! Requests to stop the process, or to reload its files.

use std::{
    io::{self, IsTerminal},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use futures_util::future::select_all;
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    sync::Notify,
};
use tokio_util::sync::CancellationToken;

/// Wrappers such as `timeout` signal both the process and its group, which is one request.
const ECHO_WINDOW: Duration = Duration::from_millis(500);

#[derive(Clone, Default)]
pub struct Signals {
    /// The first signal: finish what is running, then stop.
    pub stop: CancellationToken,
    /// The second: stop without waiting for callers.
    pub hurry: CancellationToken,
    /// SIGHUP. One that comes during start-up is kept until the server can act on it.
    pub reload: Arc<Notify>,
}

pub enum OnHangUp {
    Reload,
    /// A closed terminal must not leave PostgreSQL running. With no terminal, as under nohup, reload.
    StopInTerminal,
}

impl Signals {
    pub fn listen(on_hang_up: OnHangUp) -> anyhow::Result<Self> {
        let listen = |kind| signal(kind).context("cannot listen for signals");
        let mut hang_ups = listen(SignalKind::hangup())?;
        let mut sources = vec![
            listen(SignalKind::interrupt())?,
            listen(SignalKind::terminate())?,
        ];

        let signals = Self::default();
        let (stop, hurry) = (signals.stop.clone(), signals.hurry.clone());
        let reload = Arc::clone(&signals.reload);
        let in_terminal = io::stdout().is_terminal() || io::stderr().is_terminal();
        match on_hang_up {
            OnHangUp::StopInTerminal if in_terminal => sources.push(hang_ups),
            _ => {
                tokio::spawn(async move {
                    while hang_ups.recv().await.is_some() {
                        reload.notify_one();
                    }
                });
            }
        }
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
