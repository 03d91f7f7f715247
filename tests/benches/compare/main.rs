//! pgbench's TPC-B by every path to one durable PostgreSQL. `scripts/bench` runs it.
//!
//! The paths take turns in each round, so that a drift in the machine's speed hits all alike.

mod delay;
mod paths;
mod pgbouncer;
mod span_sink;

use std::{env, net::SocketAddr, time::Duration};

use txcoord_tests::{cluster::Cluster, prelude::*};

use self::{
    paths::{Figures, Path, Pgbench},
    pgbouncer::PgBouncer,
    span_sink::SpanSink,
};

const LINK_DELAY: Duration = Duration::from_millis(1);
const WARM_UP_SECONDS: u64 = 1;

/// PostgreSQL's defaults, in place of the tests' shortcuts.
const DURABLE: [&str; 5] = [
    "fsync = on",
    "full_page_writes = on",
    "max_wal_size = 1GB",
    "deadlock_timeout = 1s",
    "max_connections = 100",
];

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a number"))
    })
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let db = Database::fresh_in(Cluster::dedicated(&DURABLE)).await;
    let pgbench = Pgbench::new(db.cluster());
    pgbench.initialize(&db).await;
    let sink = SpanSink::start();
    let exporting = Server::start(
        &db.url(),
        &[],
        &[("OTEL_EXPORTER_OTLP_ENDPOINT", &sink.endpoint())],
    )
    .await;
    for (title, link) in [
        ("On loopback", db.cluster().addr()),
        (
            "With 1 ms added to each database round trip",
            delay::start(db.cluster().addr(), LINK_DELAY),
        ),
    ] {
        compare(
            title,
            &db,
            &pgbench,
            link,
            (link == db.cluster().addr()).then_some(&exporting),
        )
        .await;
    }
    let dropped = exporting.log().contains("drop");
    println!(
        "\n{} spans were exported, and {}",
        sink.spans(),
        if dropped {
            "SOME WERE DROPPED"
        } else {
            "none dropped"
        }
    );
}

async fn compare(
    title: &str,
    db: &Database,
    pgbench: &Pgbench,
    link: SocketAddr,
    exporting: Option<&Server>,
) {
    let url = db.url_through(link);
    let (server, bouncer) = (
        Server::start(&url, &[], &[]).await,
        PgBouncer::start(db, link).await,
    );
    let mut paths = vec![
        ("pgbench, direct", pgbench.sequential(&url)),
        ("pgbench, pipelined", pgbench.pipelined(&url)),
        (
            "pgbench, sending what a Run sends",
            pgbench.like_a_run(&url),
        ),
        (
            "pgbench through PgBouncer",
            pgbench.sequential(&db.url_through(bouncer.addr())),
        ),
        ("txcoord run", Path::txcoord(&server, "--mode run")),
        (
            "txcoord interactive",
            Path::txcoord(&server, "--mode interactive"),
        ),
    ];
    if let Some(exporting) = exporting {
        paths.extend([
            (
                "txcoord run, every span exported",
                Path::txcoord(exporting, "--mode run"),
            ),
            (
                "txcoord interactive, every span exported",
                Path::txcoord(exporting, "--mode interactive"),
            ),
            (
                "txcoord run, 1,000 clients",
                Path::txcoord(&server, "--mode run --clients 1000"),
            ),
            (
                "txcoord interactive, 1,000 clients",
                Path::txcoord(&server, "--mode interactive --clients 1000"),
            ),
            (
                "txcoord run, nested",
                Path::txcoord(&server, "--mode run --workload nested"),
            ),
            (
                "txcoord interactive, nested",
                Path::txcoord(&server, "--mode interactive --workload nested"),
            ),
        ]);
    }
    let mut measured: Vec<Vec<Figures>> = vec![Vec::new(); paths.len()];
    let (rounds, seconds) = (setting("BENCH_ROUNDS", 5), setting("BENCH_SECONDS", 5));
    for round in 1..=rounds {
        for ((name, path), measured) in paths.iter().zip(&mut measured) {
            for sql in [
                "truncate pgbench_history",
                "vacuum pgbench_branches, pgbench_tellers",
                "checkpoint",
            ] {
                db.run(sql).await;
            }
            path.measure(WARM_UP_SECONDS).await;
            let figures = path.measure(seconds).await;
            eprintln!("round {round} of {rounds}: {name}: {:.0} tps", figures.tps);
            measured.push(figures);
        }
    }
    println!("\n{title:<44}     tps  ratio   min-max tps  p50 ms  p99 ms");
    let mut direct = None;
    for ((name, _), mut measured) in paths.iter().zip(measured) {
        measured.sort_by(|a, b| a.tps.total_cmp(&b.tps));
        let (least, median, most) = (
            measured[0].tps,
            measured[measured.len() / 2],
            measured[measured.len() - 1].tps,
        );
        let ratio = median.tps / *direct.get_or_insert(median.tps);
        let latencies = median
            .latencies_ms
            .map(|(p50, p99)| format!("{p50:>8.2}{p99:>8.2}"))
            .unwrap_or_default();
        println!(
            "  {name:<42}{:>8.0}{ratio:>7.2}{least:>8.0}-{most:<5.0}{latencies}",
            median.tps
        );
    }
}
