//! The server's memory, and how its costs grow. `scripts/bench capacity` runs it.

use std::{process::Stdio, time::Instant};

use futures_util::{StreamExt, stream};
use tokio::{process::Command, time::sleep};
use txcoord_tests::{prelude::*, server::binary};

const OPEN_SCOPES: usize = 100_000;
const CALLS: usize = 3_000;
const SOAK_SAMPLES: u64 = 10;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    open_scopes().await;
    parameter_rows().await;
    let seconds = std::env::var("BENCH_SOAK_SECONDS")
        .map_or(600, |text| text.parse().expect("a number of seconds"));
    if seconds > 0 {
        soak(seconds).await;
    }
}

fn megabytes(bytes: u64) -> f64 {
    bytes as f64 / 1e6
}

async fn open_scopes() {
    let env = Env::with(&["--idle-timeout", "10m"]).await;
    println!("Idle: {:.1} MB", megabytes(env.server.rss()));
    let (p50, p99) = latencies(&env).await;
    println!("No open scope: a Run takes p50 {p50:.3} ms, p99 {p99:.3} ms");
    stream::iter(0..OPEN_SCOPES)
        .for_each_concurrent(64, async |_| {
            drop(env.begin(Required.named("orders.place")).await)
        })
        .await;
    let (p50, p99) = latencies(&env).await;
    println!(
        "{OPEN_SCOPES} open scopes: a Run takes p50 {p50:.3} ms, p99 {p99:.3} ms; {:.1} MB at the peak",
        megabytes(env.server.peak_rss())
    );
}

async fn latencies(client: &Client) -> (f64, f64) {
    let mut times = Vec::new();
    for _ in 0..CALLS {
        let started = Instant::now();
        client
            .run(Required.program(["select 1".step()]))
            .await
            .expect("run");
        times.push(started.elapsed().as_secs_f64() * 1e3);
    }
    times.sort_by(f64::total_cmp);
    (times[CALLS / 2], times[CALLS * 99 / 100])
}

async fn parameter_rows() {
    for rows in [10_000, 30_000, 100_000] {
        let env = Env::start().await;
        env.db
            .run("create table wide (k int, name text, amount int)")
            .await;
        let send = async |rows: i64| {
            let scope = env.begin(Required).await;
            let params =
                (0..rows).map(|key| vec![int(key), text("a name of twenty bytes"), int(7)]);
            let (batch, started) = (
                scope.batch("insert into wide values ($1, $2, $3)", params),
                Instant::now(),
            );
            batch.await.expect("run the batch");
            let took = started.elapsed();
            scope.rollback().await.expect("roll back");
            took
        };
        send(1).await;
        let before = env.server.peak_rss();
        let first = send(rows).await;
        let grown = megabytes(env.server.peak_rss() - before);
        let mut times = [first, send(rows).await, send(rows).await];
        times.sort();
        println!(
            "{rows} parameter rows: {:.0} ms, {grown:.1} MB more at the peak",
            times[1].as_secs_f64() * 1e3
        );
    }
}

async fn soak(seconds: u64) {
    let env = Env::start().await;
    let mut pgbench = Command::new(env.db.cluster().program("pgbench"));
    let made = pgbench
        .args(["-i", "-q", "-s", "20", &env.db.url()])
        .output()
        .await;
    assert!(made.expect("start pgbench").status.success());
    let loads = ["--mode run", "--mode interactive --workload nested"].map(|load| {
        let flags = format!(
            "bench --endpoint {} --clients 4 --duration {seconds}s {load}",
            env.server.endpoint()
        );
        let mut command = Command::new(binary());
        command
            .args(flags.split(' '))
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .expect("start the load")
    });
    for sample in 1..=SOAK_SAMPLES {
        sleep(Duration::from_secs(seconds) / SOAK_SAMPLES as u32).await;
        println!(
            "After {} s of load: {:.1} MB",
            seconds * sample / SOAK_SAMPLES,
            megabytes(env.server.rss())
        );
    }
    for load in loads {
        let output = load.wait_with_output().await.expect("the load ends");
        assert!(output.status.success(), "{output:?}");
        print!("{}", String::from_utf8_lossy(&output.stdout));
    }
}
