//! Cleanup that happens even when the test binary is killed, or keeps its owner in a `static`.

use std::{
    ffi::OsStr,
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
};

/// A shell that runs its script when its stdin closes, which the kernel does for a dead parent.
pub struct Watchdog(Child);

impl Watchdog {
    /// `shell` is a command for `/bin/sh`; `args` become the script's `$1`, `$2` and so on.
    pub fn arm(mut shell: Command, script: &str, args: &[&OsStr]) -> Self {
        let child = shell
            .arg("-c")
            .arg(format!("trap '' HUP INT TERM; read -r line; {script}"))
            .arg("watchdog")
            .args(args)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // Its own group, so that it outlives a signal to the test runner's.
            .process_group(0)
            .spawn()
            .expect("start a watchdog shell");
        Self(child)
    }

    /// Ends the shell without running the script.
    pub fn disarm(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        // `wait` closes stdin first.
        let _ = self.0.wait();
    }
}
