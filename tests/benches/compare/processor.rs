//! Processor time, as Linux counts it.

use std::fs;

/// `/proc/stat` counts in hundredths of a second.
const SECONDS_PER_TICK: f64 = 0.01;

/// Seconds of work so far.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub machine: f64,
    /// Of txcoord or PgBouncer, if the path has either.
    pub middle: f64,
}

impl Usage {
    pub fn now(middle: Option<u32>) -> Self {
        Self {
            machine: of_machine(),
            middle: middle.map_or(0.0, of_process),
        }
    }
}

fn numbers(path: impl AsRef<std::path::Path>) -> Vec<f64> {
    let text = fs::read_to_string(path).unwrap_or_default();
    let words = text.lines().next().unwrap_or_default().split_whitespace();
    words.filter_map(|word| word.parse().ok()).collect()
}

fn of_machine() -> f64 {
    let [
        user,
        nice,
        system,
        _idle,
        _disk,
        interrupts,
        soft_interrupts,
        ..,
    ] = numbers("/proc/stat")[..]
    else {
        panic!("the benchmark needs Linux's /proc");
    };
    (user + nice + system + interrupts + soft_interrupts) * SECONDS_PER_TICK
}

fn of_process(pid: u32) -> f64 {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).expect("the process runs");
    let nanoseconds =
        |thread: fs::DirEntry| numbers(thread.path().join("schedstat")).first().copied();
    threads.flatten().filter_map(nanoseconds).sum::<f64>() / 1e9
}
