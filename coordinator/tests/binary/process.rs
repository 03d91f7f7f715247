//! A `txcoord` process whose output can be read while it runs.

use std::{
    fs::File,
    os::unix::{fs::FileExt, process::CommandExt},
    process::{Child, Command, ExitStatus, Stdio},
    thread,
    time::{Duration, Instant},
};

use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use txcoord_tests::{client::Client, wait::eventually};

pub const BINARY: &str = env!("CARGO_BIN_EXE_txcoord");

/// With nothing of the developer's environment but the PATH.
pub fn txcoord(args: &[&str]) -> Command {
    txcoord_at(BINARY, args)
}

pub fn txcoord_at(binary: &str, args: &[&str]) -> Command {
    let mut command = Command::new(binary);
    command.args(args).stdin(Stdio::null());
    command.env_clear().env("PATH", env!("PATH"));
    command.env("TXCOORD_LISTEN", "127.0.0.1:0");
    // Tests leave scopes open, and each stop would wait out the default.
    command.env("TXCOORD_DRAIN_TIMEOUT", "200ms");
    command
}

/// Runs a command that must fail with one line, and returns that line.
pub async fn refusal(command: &mut Command) -> String {
    let mut process = Process::spawn(command);
    let status = process.exit().await;
    let stderr = process.stderr();
    assert_eq!(status.code(), Some(1), "{stderr}");
    assert_eq!(process.stdout(), "");
    assert_eq!(stderr.lines().count(), 1, "{stderr}");
    stderr
}

#[track_caller]
pub fn assert_says(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}

/// Leads its own process group, as a shell's foreground job does.
pub struct Process {
    child: Child,
    stdout: File,
    stderr: File,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let stdout = tempfile::tempfile().unwrap();
        Self::spawn_with(command.stdout(stdout.try_clone().unwrap()), stdout)
    }

    pub fn spawn_with_closed_stdout(command: &mut Command) -> Self {
        let (_, writer) = std::io::pipe().unwrap();
        Self::spawn_with(command.stdout(writer), tempfile::tempfile().unwrap())
    }

    fn spawn_with(command: &mut Command, stdout: File) -> Self {
        let stderr = tempfile::tempfile().unwrap();
        command.stderr(stderr.try_clone().unwrap()).process_group(0);
        let child = command.spawn().unwrap();
        Self {
            child,
            stdout,
            stderr,
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> String {
        contents(&self.stdout)
    }

    pub fn stderr(&self) -> String {
        contents(&self.stderr)
    }

    /// Waits for a line of stdout that starts with `prefix`, and returns the rest of it.
    pub async fn line_after(&mut self, prefix: &str) -> String {
        let mut found = None;
        eventually(&format!("txcoord prints {prefix:?}"), async || {
            let exited = self.child.try_wait().unwrap();
            let stdout = self.stdout();
            let mut lines = stdout.split_inclusive('\n');
            found = lines
                .find_map(|line| line.strip_prefix(prefix)?.strip_suffix('\n'))
                .map(str::to_owned);
            assert!(found.is_some() || exited.is_none(), "exited: {exited:?}");
            found.is_some()
        })
        .await;
        found.unwrap()
    }

    pub async fn endpoint(&mut self) -> String {
        format!("http://{}", self.line_after("txcoord listening on ").await)
    }

    pub async fn client(&mut self) -> Client {
        Client::connect(&self.endpoint().await).await
    }

    /// Signals the whole group, as a terminal does, and waits for the exit.
    pub async fn stop(&mut self, signal: Signal) -> ExitStatus {
        killpg(self.group(), signal).unwrap();
        self.exit().await
    }

    pub async fn exit(&mut self) -> ExitStatus {
        let exited = async || self.child.try_wait().unwrap().is_some();
        eventually("txcoord exits", exited).await;
        self.child.wait().unwrap()
    }

    fn group(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // SIGTERM first, so that `dev` stops its PostgreSQL.
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ = killpg(self.group(), Signal::SIGTERM);
        }
        let deadline = Instant::now() + Duration::from_secs(30);
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(10));
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("--- stdout\n{}--- stderr\n{}", self.stdout(), self.stderr());
        }
    }
}

fn contents(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}
