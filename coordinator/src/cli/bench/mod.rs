//! `txcoord bench`: a closed loop of clients, each sending one transaction after another.

mod workload;

use std::{
    cell::RefCell,
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use clap::Args;
use hdrhistogram::Histogram;
use serde::Serialize;
use tokio::task::JoinSet;
use txcoord_client::Client;

use self::workload::{Mode, Transfer, Workload, read_scale};
use crate::cli::{connection::ConnectionFlags, console, values};

pub const EXAMPLES: &str = "\
It changes the tables that `pgbench -i` has made in the server's primary database.

Examples:
  pgbench -i -s 20 postgres://...
  txcoord bench --mode interactive --clients 8 --duration 10s";

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
const SIGNIFICANT_DIGITS: u8 = 3;

#[derive(Args)]
pub struct BenchFlags {
    /// How many transactions to keep in flight
    #[arg(long, value_name = "N", default_value = "8", value_parser = values::count(1..=100_000))]
    clients: usize,

    /// How long to go on
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = values::duration)]
    duration: Duration,

    /// How a transaction is sent
    #[arg(long, default_value = "run")]
    mode: Mode,

    /// What a transaction does
    #[arg(long, default_value = "tpcb")]
    workload: Workload,

    /// Print the result as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    connection: ConnectionFlags,
}

#[derive(Serialize)]
struct Summary {
    mode: Mode,
    workload: Workload,
    clients: usize,
    scale: i64,
    seconds: f64,
    transactions: u64,
    /// Rolled back with a retryable error, and counted nowhere else.
    failed: u64,
    tps: f64,
    p50_ms: f64,
    p99_ms: f64,
}

struct Tally {
    /// In microseconds.
    latencies: Histogram<u64>,
    failed: u64,
}

pub async fn run(flags: BenchFlags) -> anyhow::Result<()> {
    let client = flags.connection.client()?;
    let scale = read_scale(&client).await?;
    let tally = Rc::new(RefCell::new(Tally {
        latencies: Histogram::new(SIGNIFICANT_DIGITS)?,
        failed: 0,
    }));
    let started = Instant::now();
    let flags = Rc::new(flags);
    let mut clients = JoinSet::new();
    for _ in 0..flags.clients {
        let (client, flags, tally) = (client.clone(), Rc::clone(&flags), Rc::clone(&tally));
        clients.spawn_local(
            async move { keep_sending(&client, &flags, scale, started, &tally).await },
        );
    }
    let until_done = async {
        while let Some(ended) = clients.join_next().await {
            ended?.context("a transaction failed")?;
        }
        anyhow::Ok(())
    };
    tokio::select! {
        ended = until_done => ended?,
        () = show_progress(&tally, started) => {}
    }
    let seconds = started.elapsed().as_secs_f64();
    let Tally {
        ref latencies,
        failed,
    } = *tally.borrow();
    ensure!(
        !latencies.is_empty(),
        "no transaction committed, and {failed} failed"
    );
    let milliseconds = |quantile| latencies.value_at_quantile(quantile) as f64 / 1e3;
    let summary = Summary {
        mode: flags.mode,
        workload: flags.workload,
        clients: flags.clients,
        scale,
        seconds,
        transactions: latencies.len(),
        failed,
        tps: latencies.len() as f64 / seconds,
        p50_ms: milliseconds(0.5),
        p99_ms: milliseconds(0.99),
    };
    console::print(&if flags.json {
        serde_json::to_string(&summary)?
    } else {
        summary.in_words()
    });
    Ok(())
}

async fn keep_sending(
    client: &Client,
    flags: &BenchFlags,
    scale: i64,
    started: Instant,
    tally: &RefCell<Tally>,
) -> anyhow::Result<()> {
    let mut sent = Instant::now();
    while sent - started < flags.duration {
        let result = Transfer::random(client, scale)
            .send(flags.mode, flags.workload)
            .await;
        let latency = std::mem::replace(&mut sent, Instant::now()).elapsed();
        match result {
            Ok(()) => tally
                .borrow_mut()
                .latencies
                .record(latency.as_micros() as u64)?,
            // With the server gone, the rest of the run would measure nothing.
            Err(error)
                if error.is_retryable()
                    && error.reason() != txcoord_client::Reason::ConnectionLost =>
            {
                tally.borrow_mut().failed += 1
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// On stderr, so that stdout holds only the result.
async fn show_progress(tally: &RefCell<Tally>, started: Instant) {
    let (mut counted, mut counted_at) = (0, started);
    loop {
        tokio::time::sleep(PROGRESS_INTERVAL).await;
        let (total, failed) = (tally.borrow().latencies.len(), tally.borrow().failed);
        let tps = (total - counted) as f64 / counted_at.elapsed().as_secs_f64();
        console::print_note(&format!(
            "{:>4.0} s {tps:>8.0} tps {failed:>6} failed",
            started.elapsed().as_secs_f64()
        ));
        (counted, counted_at) = (total, Instant::now());
    }
}

impl Summary {
    fn in_words(&self) -> String {
        let Self {
            clients,
            scale,
            seconds,
            transactions,
            failed,
            tps,
            p50_ms,
            p99_ms,
            ..
        } = self;
        format!(
            "{transactions} transactions and {failed} failures in {seconds:.1} s, from {clients} clients at scale {scale}\n\
             throughput  {tps:.0} tps\n\
             latency     p50 {p50_ms:.2} ms, p99 {p99_ms:.2} ms"
        )
    }
}
