//! The real `txcoord serve`, as a child process.

use std::{
    env,
    fs::{self, File},
    io::{BufRead, BufReader},
    net::SocketAddr,
    os::unix::fs::FileExt,
    path::PathBuf,
    process::{Child, Command, ExitStatus, Output, Stdio},
    thread,
};

pub use nix::sys::signal::Signal;
use nix::{sys::signal::kill, unistd::Pid};
use tokio::{task::spawn_blocking, time::timeout};

use crate::{
    client::Client,
    wait::{PATIENCE, eventually},
    watchdog::Watchdog,
};

/// `TXCOORD_BIN`, else the binary built beside this test executable.
pub fn binary() -> PathBuf {
    let path = env::var_os("TXCOORD_BIN").map_or_else(
        || {
            let test = env::current_exe().expect("the test executable's path");
            let profile = test.ancestors().nth(2).expect("a target directory");
            profile.join("txcoord")
        },
        PathBuf::from,
    );
    assert!(
        path.is_file(),
        "{} is missing: run `cargo build --workspace`, or set TXCOORD_BIN",
        path.display()
    );
    path
}

/// The binary with an empty environment, so that no `TXCOORD_*`, `OTEL_*` or proxy variable of
/// the developer's shell changes a test.
pub fn command() -> Command {
    let mut command = Command::new(binary());
    command.env_clear().stdin(Stdio::null());
    command.envs(env::var_os("TXCOORD_TEST_THREADS").map(|count| ("TXCOORD_THREADS", count)));
    command
}

/// Runs `txcoord` to its end, which must come soon.
pub async fn finish(args: &[&str], variables: &[(&str, &str)]) -> Output {
    let mut command = tokio::process::Command::from(command());
    command.args(args).envs(variables.iter().copied());
    let output = timeout(PATIENCE, command.kill_on_drop(true).output()).await;
    output.expect("txcoord exits").expect("start txcoord")
}

/// The one line with which `txcoord serve` must refuse to start.
pub async fn refusal(database_url: &str, flags: &[&str], variables: &[(&str, &str)]) -> String {
    let output = finish(&serve_args(database_url, flags), variables).await;
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(1), "{stderr}");
    assert!(output.stdout.is_empty(), "{output:?}");
    assert_eq!(stderr.lines().count(), 1, "{stderr}");
    stderr
}

fn serve_args<'a>(database_url: &'a str, flags: &[&'a str]) -> Vec<&'a str> {
    let mut args = vec!["serve"];
    if !database_url.is_empty() {
        args.extend(["--database-url", database_url]);
    }
    if !flags.contains(&"--listen") {
        args.extend(["--listen", "127.0.0.1:0"]);
    }
    args.extend(flags);
    args
}

/// The words of the one panic that is no bug.
pub const ORDERED_PANIC: &str = "KillWorker ordered this panic";

/// Killed when dropped, which fails the test if the server logged a panic that nobody ordered.
pub struct Server {
    child: Child,
    addr: SocketAddr,
    postgres_addr: Option<SocketAddr>,
    stderr: File,
    watchdog: Watchdog,
}

impl Server {
    /// Returns once it serves. Further data sources go in `flags`, and all of them if the URL is empty.
    pub async fn start(database_url: &str, flags: &[&str], variables: &[(&str, &str)]) -> Self {
        let stderr = tempfile::tempfile().expect("make a file for stderr");
        let mut child = command()
            .args(serve_args(database_url, flags))
            .envs(variables.iter().copied())
            .stdout(Stdio::piped())
            .stderr(stderr.try_clone().expect("share the stderr file"))
            .spawn()
            .expect("start txcoord");
        let stdout = child.stdout.take().expect("a piped stdout");
        let pid = child.id().to_string();
        let watchdog = Watchdog::arm(Command::new("/bin/sh"), r#"kill -9 "$1""#, &[pid.as_ref()]);
        // Built before the address is known, so that a failed start is killed and shows its log.
        let mut server = Self {
            child,
            addr: ([127, 0, 0, 1], 0).into(),
            postgres_addr: None,
            stderr,
            watchdog,
        };

        let count = match flags.contains(&"--postgres-listen") {
            true => 2 + usize::from(flags.contains(&"--metrics-listen")),
            false => 1,
        };
        let reading = move || BufReader::new(stdout).lines().take(count).collect();
        let lines: Vec<String> = match timeout(PATIENCE, spawn_blocking(reading)).await {
            Ok(Ok(std::io::Result::Ok(lines))) => lines,
            other => panic!("txcoord did not start: {other:?}"),
        };
        let addr_in = |line: Option<&String>, label| line?.strip_prefix(label)?.parse().ok();
        let addr = addr_in(lines.first(), "txcoord listening on ");
        server.addr = addr.unwrap_or_else(|| panic!("txcoord did not start: {lines:?}"));
        server.postgres_addr = addr_in(lines.last(), "PostgreSQL port on ");
        server
    }

    /// For a server that was started with [`crate::postgres::LISTEN`].
    pub fn postgres_addr(&self) -> SocketAddr {
        self.postgres_addr.expect("a PostgreSQL port")
    }

    pub fn postgres_url(&self, source: &str) -> String {
        format!("postgres://test@{}/{source}", self.postgres_addr())
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.addr)
    }

    /// A client with a TCP connection of its own.
    pub async fn client(&self) -> Client {
        Client::connect(&self.endpoint()).await
    }

    /// Runs `txcoord demo` against this server, which must export spans. Gives the trace's id.
    pub async fn demo_trace(&self) -> String {
        let output = finish(&["demo", "--endpoint", &self.endpoint()], &[]).await;
        assert!(output.status.success(), "{output:?}");
        let stdout = String::from_utf8_lossy(&output.stdout);
        let trace_id = stdout.lines().find_map(|line| line.strip_prefix("trace: "));
        trace_id.expect("a `trace:` line").to_owned()
    }

    /// Everything written to stderr so far.
    pub fn log(&self) -> String {
        let length = self.stderr.metadata().expect("stat the log").len();
        let mut bytes = vec![0; length as usize];
        // Positioned, because the server writes at the shared offset.
        let read = self.stderr.read_exact_at(&mut bytes, 0);
        read.expect("read the log");
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// The most resident memory that the process has ever had, in bytes. Linux only.
    pub fn peak_rss(&self) -> u64 {
        self.memory("VmHWM:")
    }

    pub fn rss(&self) -> u64 {
        self.memory("VmRSS:")
    }

    fn memory(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()));
        let status = status.expect("read the process status");
        let field = status.lines().find_map(|line| line.strip_prefix(field));
        let kib = field.and_then(|field| field.split_whitespace().next()?.parse::<u64>().ok());
        kib.expect("a memory field") * 1024
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).expect("signal txcoord");
    }

    /// Sends SIGHUP, and gives what the server has logged by the end of the reload.
    pub async fn reload(&self) -> String {
        let before = self.log().len();
        self.signal(Signal::SIGHUP);
        let finished = async || self.log()[before..].contains("finished the reload");
        eventually("txcoord reloads", finished).await;
        self.log().split_off(before)
    }

    /// Sends `signal` and waits for the process to end.
    pub async fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.exit().await
    }

    /// Waits for the process to end.
    pub async fn exit(&mut self) -> ExitStatus {
        let child = &mut self.child;
        let exited = async || child.try_wait().expect("poll txcoord").is_some();
        eventually("txcoord exits", exited).await;
        self.watchdog.disarm();
        self.child.wait().expect("an exit status")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        self.watchdog.disarm();
        let _ = self.child.wait();
        let log = self.log();
        if thread::panicking() {
            let lines: Vec<&str> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(20)..].join("\n");
            eprintln!("--- end of txcoord's log ---\n{tail}");
        } else {
            assert!(!has_unordered_panic(&log), "txcoord panicked:\n{log}");
        }
    }
}

/// A panic's message is on the line that gives its place, or on the next.
fn has_unordered_panic(log: &str) -> bool {
    log.split("panicked at").skip(1).any(|report| {
        let mut lines = report.lines().take(2);
        !lines.any(|line| line.contains(ORDERED_PANIC))
    })
}
