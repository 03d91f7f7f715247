//! Keeps every line on stderr JSON, with `--log-format json`.

use std::{
    backtrace::{Backtrace, BacktraceStatus},
    io::{self, Write},
    panic,
    time::SystemTime,
};

use crate::text::printable_json;

/// Takes one whole line at each write, as the log layer gives them.
pub(super) struct Stderr;

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let escaped = printable_json(String::from_utf8_lossy(line).trim_end()) + "\n";
        io::stderr().write_all(escaped.as_bytes())?;
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// For what must show whatever `RUST_LOG` says, even before the log is set up.
pub fn log_failure(message: &str) {
    let line = serde_json::json!({
        "timestamp": humantime::format_rfc3339_micros(SystemTime::now()).to_string(),
        "level": "ERROR",
        "message": message,
        "target": "txcoord",
    });
    let _ = Stderr.write(line.to_string().as_bytes());
}

pub(super) fn log_panics() {
    panic::set_hook(Box::new(|panic| {
        let backtrace = Backtrace::capture();
        log_failure(&match backtrace.status() {
            BacktraceStatus::Captured => format!("{panic}\n{backtrace}"),
            _ => panic.to_string(),
        });
    }));
}
