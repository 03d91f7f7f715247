//! pgbench's TPC-B by every path to one durable PostgreSQL. `scripts/bench` runs it.
//!
//! The paths take turns in each round, so that a drift in the machine's speed hits all alike.

mod delay;
mod paths;
mod series;
mod span_sink;

use std::{env, net::SocketAddr, time::Duration};

use txcoord_tests::{cluster::Cluster, pgbouncer::PgBouncer, prelude::*};

use self::{
    paths::{Path, Pgbench},
    series::Series,
    span_sink::SpanSink,
};

const LINK_DELAY: Duration = Duration::from_millis(1);
const EXPORTED: &str = "every span exported";
/// The scope, its begin, the wait for a worker, five statements and the commit.
const SPANS_PER_TRANSACTION: u32 = 9;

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
    let loopback = db.cluster().addr();
    let series = compare("On loopback", &db, &pgbench, loopback, Some(&exporting)).await;
    let delayed = delay::start(loopback, LINK_DELAY);
    let title = "With 1 ms added to each database round trip";
    compare(title, &db, &pgbench, delayed, None).await;

    // A full queue drops spans without a word, which would make export look cheap.
    let exported = series.iter().filter(|one| one.name.ends_with(EXPORTED));
    let transactions: f64 = exported.map(|one| one.transactions).sum();
    println!(
        "\n{:.2} spans arrived for each transaction, of {SPANS_PER_TRANSACTION}",
        sink.spans() as f64 / transactions
    );
}

async fn compare(
    title: &str,
    db: &Database,
    pgbench: &Pgbench,
    link: SocketAddr,
    exporting: Option<&Server>,
) -> Vec<Series> {
    let url = db.url_through(link);
    let (server, bouncer) = (
        Server::start(&url, &[], &[]).await,
        PgBouncer::start(db, link, &[]).await,
    );
    let mut series = vec![
        Series::new("pgbench, pipelined", pgbench.pipelined(&url)),
        Series::new(
            "pgbench, sending what a Run sends",
            pgbench.like_a_run(&url),
        ),
        Series::new(
            "pgbench through PgBouncer",
            pgbench.sequential(&db.url_through(bouncer.addr())),
        ),
        Series::new("pgbench, direct", pgbench.sequential(&url)),
    ];
    let direct = series.len() - 1;
    for mode in ["run", "interactive"] {
        let (name, plain) = (format!("txcoord {mode}"), series.len());
        let path = |server, more| Path::txcoord(server, &format!("--mode {mode} {more}"));
        series.push(Series::new(&name, path(&server, "")));
        let Some(exporting) = exporting else { continue };
        for (change, path) in [
            (EXPORTED, path(exporting, "")),
            ("1,000 clients", path(&server, "--clients 1000")),
            ("nested", path(&server, "--workload nested")),
        ] {
            series.push(Series::new(&format!("{name}, {change}"), path).variant_of(plain));
        }
    }
    let (rounds, seconds) = (setting("BENCH_ROUNDS", 5), setting("BENCH_SECONDS", 5));
    for round in 1..=rounds {
        for one in &mut series {
            for sql in [
                "truncate pgbench_history",
                "vacuum pgbench_branches, pgbench_tellers",
                "checkpoint",
            ] {
                db.run(sql).await;
            }
            let tps = one.measure(seconds).await;
            eprintln!("round {round} of {rounds}: {}: {tps:.0} tps", one.name);
        }
    }
    series::print(title, &series, &series[direct]);
    series
}
