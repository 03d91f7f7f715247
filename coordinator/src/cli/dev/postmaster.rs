//! Starts and stops the private PostgreSQL server.
//!
//! The server inherits a lock on its cluster's folder. After a `kill -9` of txcoord, that lock
//! tells for certain whether it still runs. A pid file cannot: its number may have been reused.

use std::{
    fs::{self, File, TryLockError},
    io,
    net::{Ipv4Addr, TcpListener},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow, bail, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tokio::{
    process::Child,
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::data_dir::{DevDatabase, create_private};

const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// Long enough for crash recovery.
const START_LIMIT: Duration = Duration::from_secs(300);
const STOP_LIMIT: Duration = Duration::from_secs(30);
/// PostgreSQL's fast shutdown, which rolls back open transactions and writes a checkpoint.
const FAST_SHUTDOWN: Signal = Signal::SIGINT;
const IMMEDIATE_SHUTDOWN: Signal = Signal::SIGQUIT;
const PORT_ATTEMPTS: u32 = 5;

pub struct Postmaster {
    child: Child,
    port: u16,
    log: PathBuf,
}

impl Postmaster {
    /// Returns once the server takes connections. `None` means that `stop` came first.
    pub async fn start(
        cluster: &DevDatabase,
        connections: usize,
        stop: &CancellationToken,
    ) -> anyhow::Result<Option<Self>> {
        let mut attempt = 1;
        loop {
            let Some(locked) = stop.run_until_cancelled(take_over(&cluster.dir())).await else {
                return Ok(None);
            };
            let mut server = Self::spawn(cluster, locked?, connections)?;
            let failure = match stop.run_until_cancelled(server.ready(&cluster.dir())).await {
                Some(Ok(())) => return Ok(Some(server)),
                Some(Err(failure)) => failure,
                None => return server.stop().await.map(|()| None),
            };
            server.stop().await?;
            // Another program can take the port between our choosing it and the server's bind.
            let lost_the_port = failure.to_string().contains("could not create any TCP/IP");
            if !lost_the_port || attempt == PORT_ATTEMPTS {
                return Err(failure);
            }
            attempt += 1;
        }
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// Waits until the server ends by itself, and says why it did.
    pub async fn exited(&mut self) -> anyhow::Error {
        let status = match self.child.wait().await {
            Ok(status) => status,
            Err(error) => return error.into(),
        };
        let log = fs::read(&self.log).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let last_words = log.lines().rev().take(5).find_map(|line| {
            let (_, cause) = line.split_once("FATAL:").or(line.split_once("PANIC:"))?;
            Some(cause.trim().to_owned())
        });
        // After a kill or a requested shutdown, the last FATAL line is some session's own.
        let gave_up = status.code().is_some_and(|code| code != 0);
        let cause = last_words.filter(|_| gave_up).unwrap_or(status.to_string());
        anyhow!("PostgreSQL stopped: {cause}; see {}", self.log.display())
    }

    pub async fn stop(mut self) -> anyhow::Result<()> {
        for signal in [FAST_SHUTDOWN, IMMEDIATE_SHUTDOWN] {
            let Some(pid) = self.pid() else {
                return Ok(());
            };
            kill(pid, signal).context("cannot stop PostgreSQL")?;
            if timeout(STOP_LIMIT, self.child.wait()).await.is_ok() {
                return Ok(());
            }
        }
        self.child.start_kill().context("cannot stop PostgreSQL")?;
        bail!("PostgreSQL did not stop when asked, and was killed");
    }

    /// `None` once the server has ended.
    fn pid(&self) -> Option<Pid> {
        self.child.id().map(|id| Pid::from_raw(id.cast_signed()))
    }

    fn spawn(cluster: &DevDatabase, locked: File, connections: usize) -> anyhow::Result<Self> {
        let port = bind(0)?.local_addr()?.port();
        let log = create_private(&cluster.log())?;
        let shared = cluster.account.share(&cluster.dir(), locked)?;
        let mut command = cluster.account.command(&cluster.binaries.postgres());
        command.arg("-D").arg(&shared.path);
        command.args([
            "--listen_addresses=127.0.0.1".to_owned(),
            format!("--port={port}"),
            // A socket's path has to be short, and every local user could try it.
            "--unix_socket_directories=".to_owned(),
            format!("--max_connections={connections}"),
            format!("--max_prepared_transactions={connections}"),
            "--lc_messages=C".to_owned(),
        ]);
        let child = command.stdout(log.try_clone()?).stderr(log).spawn();
        Ok(Self {
            child: child.context("cannot run PostgreSQL")?,
            port,
            log: cluster.log(),
        })
    }

    async fn ready(&mut self, dir: &Path) -> anyhow::Result<()> {
        let pid = self.pid();
        let is_ready = |file: PidFile| file.pid() == pid && file.says_ready();
        let polling = timeout(START_LIMIT, async {
            while !PidFile::read(dir).is_some_and(is_ready) {
                sleep(POLL_INTERVAL).await;
            }
        });
        tokio::select! {
            polled = polling => polled.map_err(|_| {
                anyhow!("PostgreSQL did not start in time; see {}", self.log.display())
            }),
            failure = self.exited() => Err(failure),
        }
    }
}

/// Locks the cluster's folder, after stopping any server that an earlier run left behind.
async fn take_over(dir: &Path) -> anyhow::Result<File> {
    let opened = File::open(dir).with_context(|| format!("cannot open {}", dir.display()))?;
    let deadline = Instant::now() + STOP_LIMIT;
    let mut asked = false;
    loop {
        match opened.try_lock() {
            Ok(()) => break,
            Err(TryLockError::WouldBlock) => {}
            Err(TryLockError::Error(error)) => return Err(error).context("cannot lock the data"),
        }
        if !asked && let Some(pid) = PidFile::read(dir).and_then(|file| file.pid()) {
            tracing::info!(%pid, "stopping the PostgreSQL that an earlier run left behind");
            // It may have gone already, leaving only backends that are about to follow it.
            let _ = kill(pid, FAST_SHUTDOWN);
            asked = true;
        }
        ensure!(
            Instant::now() < deadline,
            "the PostgreSQL of an earlier run still uses {}; end its processes and try again",
            dir.display()
        );
        sleep(POLL_INTERVAL).await;
    }
    if PidFile::read(dir).is_some_and(|file| file.is_from_a_dead_run()) {
        fs::remove_file(dir.join(PidFile::NAME)).context("cannot remove a stale pid file")?;
    }
    Ok(opened)
}

fn bind(port: u16) -> io::Result<TcpListener> {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port))
}

struct PidFile(String);

impl PidFile {
    const NAME: &str = "postmaster.pid";

    fn read(dir: &Path) -> Option<Self> {
        let bytes = fs::read(dir.join(Self::NAME)).ok()?;
        Some(Self(String::from_utf8_lossy(&bytes).into_owned()))
    }

    /// Lines count from 1, as in PostgreSQL's `pidfile.h`.
    fn line(&self, number: usize) -> &str {
        self.0.lines().nth(number - 1).unwrap_or_default().trim()
    }

    fn pid(&self) -> Option<Pid> {
        let pid: i32 = self.line(1).parse().ok()?;
        (pid > 1).then_some(Pid::from_raw(pid))
    }

    fn says_ready(&self) -> bool {
        self.line(8) == "ready"
    }

    /// Assumes that no server holds our lock. A server started by hand holds no lock either, so a
    /// pid file that may belong to one is left for PostgreSQL to judge.
    fn is_from_a_dead_run(&self) -> bool {
        let has_our_sockets = self.line(5).is_empty() && self.line(6) == "127.0.0.1";
        let port_is_free = || self.line(4).parse().is_ok_and(|port| bind(port).is_ok());
        self.0.is_empty() || (has_our_sockets && port_is_free())
    }
}
