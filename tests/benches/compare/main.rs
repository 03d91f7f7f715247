//! pgbench's loads by every path to one durable PostgreSQL. `scripts/bench` runs it.
//!
//! The paths take turns in each round, so that a drift in the machine's speed hits all alike.

mod delay;
mod paths;
mod processor;
mod series;
mod span_sink;
mod spring;

use std::{env, net::SocketAddr, time::Duration};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use txcoord_tests::{cluster::Cluster, pgbouncer::PgBouncer, postgres::LISTEN, prelude::*};

use self::{
    paths::{Load, Path, Pgbench},
    series::Series,
    span_sink::SpanSink,
    spring::Application,
};

const LINK_DELAY: Duration = Duration::from_millis(1);
const BOUNCER: &str = "PgBouncer";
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

const TABLES: [&str; 8] = [
    "tpcb",
    "select",
    "spring",
    "tpcb-far",
    "spring-far",
    "alone-far",
    "stress",
    "saturation",
];

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a number"))
    })
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let mut tables: Vec<String> = env::args()
        .skip(1)
        .filter(|word| word != "--bench")
        .collect();
    if let Some(unknown) = tables
        .iter()
        .find(|table| !TABLES.contains(&table.as_str()))
    {
        panic!(
            "there is no table {unknown:?}; the tables are {}",
            TABLES.join(", ")
        );
    }
    if tables.is_empty() {
        tables.extend(TABLES.map(str::to_owned));
    }
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE).expect("read the limit on files");
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files).expect("raise it");

    let db = Database::fresh_in(Cluster::dedicated(&DURABLE)).await;
    let pgbench = Pgbench::new(db.cluster());
    pgbench.initialize(&db).await;
    for table in tables {
        let (kind, link) = match table.strip_suffix("-far") {
            Some(kind) => (kind, delay::start(db.cluster().addr(), LINK_DELAY)),
            None => (table.as_str(), db.cluster().addr()),
        };
        let stage = Stage::new(&db, &pgbench, link).await;
        match kind {
            "tpcb" => stage.compare(&table, &mut stage.tpcb(8)).await,
            "alone" => stage.compare(&table, &mut stage.tpcb(1)).await,
            "select" => {
                stage
                    .compare(&table, &mut stage.by_pgbench(Load::Select, 8))
                    .await
            }
            "spring" => stage.compare(&table, &mut stage.spring().await).await,
            "saturation" => stage.saturation(&table).await,
            _ => stage.stress(&table).await,
        }
    }
}

/// txcoord and PgBouncer, on one link to the database.
struct Stage<'a> {
    db: &'a Database,
    pgbench: &'a Pgbench,
    url: String,
    server: Server,
    bouncer: PgBouncer,
}

impl<'a> Stage<'a> {
    async fn new(db: &'a Database, pgbench: &'a Pgbench, link: SocketAddr) -> Self {
        let url = db.url_through(link);
        Self {
            server: Server::start(&url, &LISTEN, &[]).await,
            bouncer: PgBouncer::start(db, link, &[]).await,
            db,
            pgbench,
            url,
        }
    }

    fn on_port(&self, name: &str, server: &Server, load: Load, clients: u32) -> Series {
        let path = self
            .pgbench
            .path(load, clients, &server.postgres_url("primary"));
        Series::new(name, path).through(server.pid())
    }

    fn by_pgbench(&self, load: Load, clients: u32) -> Vec<Series> {
        let bouncer = self.db.url_through(self.bouncer.addr());
        vec![
            Series::new("direct", self.pgbench.path(load, clients, &self.url)),
            Series::new(BOUNCER, self.pgbench.path(load, clients, &bouncer))
                .through(self.bouncer.pid()),
            self.on_port("port", &self.server, load, clients)
                .beside(BOUNCER),
        ]
    }

    fn tpcb(&self, clients: u32) -> Vec<Series> {
        let mut series = self.by_pgbench(Load::Tpcb, clients);
        let pipelined = self.pgbench.path(Load::Pipelined, clients, &self.url);
        series.push(Series::new("direct, pipelined", pipelined));
        series.push(self.on_port("port, pipelined", &self.server, Load::Pipelined, clients));
        for mode in ["run", "keyed", "early", "interactive"] {
            let flags = format!("--mode {mode} --clients {clients}");
            series.push(on_grpc(mode, &self.server, &flags));
        }
        series
    }

    async fn spring(&self) -> Vec<Series> {
        let plain = Application::start(&self.url, false).await;
        let starter = Application::start(&self.server.postgres_url("primary"), true).await;
        vec![
            Series::new("plain pgjdbc", Path::Spring(plain)),
            Series::new("the starter", Path::Spring(starter)).through(self.server.pid()),
        ]
    }

    async fn saturation(&self, title: &str) {
        let flags = [&LISTEN[..], &["--threads", "2"]].concat();
        let threaded = Server::start(&self.url, &flags, &[]).await;
        let mut series = self.by_pgbench(Load::Trivial, 8);
        series.extend([
            self.on_port("port, 2 threads", &threaded, Load::Trivial, 8)
                .beside("port"),
            on_grpc("run", &self.server, "--workload trivial"),
            on_grpc("run, 2 threads", &threaded, "--workload trivial").beside("run"),
        ]);
        self.compare(title, &mut series).await;
    }

    async fn stress(&self, title: &str) {
        let sink = SpanSink::start();
        let variables = [("OTEL_EXPORTER_OTLP_ENDPOINT", &*sink.endpoint())];
        let exporting = Server::start(&self.url, &LISTEN, &variables).await;
        let mut series = vec![Series::new(
            "direct",
            self.pgbench.path(Load::Tpcb, 8, &self.url),
        )];
        for plain in ["port", "run", "interactive"] {
            let one = |name: &str, server, clients| match plain {
                "port" => self.on_port(name, server, Load::Tpcb, clients),
                mode => on_grpc(name, server, &format!("--mode {mode} --clients {clients}")),
            };
            // pgbench's clients spend their first seconds on preparing statements.
            let stretch = if plain == "port" { 8 } else { 1 };
            series.extend([
                one(plain, &self.server, 8),
                one(&format!("{plain}, {EXPORTED}"), &exporting, 8).beside(plain),
                one(&format!("{plain}, 1,000 clients"), &self.server, 1000)
                    .stretched(stretch)
                    .beside(plain),
            ]);
        }
        self.compare(title, &mut series).await;

        // A full queue drops spans, which would make export look cheap.
        let exported = series.iter().filter(|one| one.name.ends_with(EXPORTED));
        let transactions: f64 = exported.map(|one| one.transactions).sum();
        let arrived = sink.spans() as f64 / transactions;
        println!("{arrived:.2} spans arrived for each transaction, of {SPANS_PER_TRANSACTION}");
    }

    async fn compare(&self, title: &str, series: &mut [Series]) {
        let (rounds, seconds) = (setting("BENCH_ROUNDS", 7), setting("BENCH_SECONDS", 3));
        for round in 1..=rounds {
            for one in &mut *series {
                for sql in [
                    "truncate pgbench_history, txcoord_ledger.idempotency_keys",
                    "vacuum pgbench_branches, pgbench_tellers",
                    "checkpoint",
                ] {
                    self.db.run(sql).await;
                }
                let tps = one.measure(seconds).await;
                eprintln!("round {round} of {rounds}: {}: {tps:.0} tps", one.name);
            }
        }
        series::print(title, series);
    }
}

fn on_grpc(name: &str, server: &Server, flags: &str) -> Series {
    Series::new(name, Path::txcoord(server, flags)).through(server.pid())
}
