//! What a feature adds to a transaction's latency, for one client on durable databases.
//! `scripts/bench-costs` runs it.

use std::time::Instant;

use txcoord_tests::{
    prelude::*,
    store::{Family, Store},
};

const WARM_UP: usize = 200;
const ROUNDS: usize = 2_000;

const WRITE: &str = "update item set k = k + 1";
const READ: &str = "select k from item";

type Case<'a> = (
    &'a str,
    Box<dyn Fn() -> txcoord_tests::call::Call<pb::RunResponse> + 'a>,
);

#[tokio::main(flavor = "current_thread")]
async fn main() {
    commits().await;
}

async fn commits() {
    let a = durable(Family::Postgres).await;
    let (b, maria) = (
        durable(Family::Postgres).await,
        durable(Family::Maria).await,
    );
    let (b_url, maria_url) = (format!("b={}", b.url()), format!("maria={}", maria.url()));
    let server = Server::start(
        &a.url(),
        &["--database-url", &b_url, "--database-url", &maria_url],
        &[],
    )
    .await;
    let client = &server.client().await;
    let case = |name, statements: [Statement; 2]| -> Case<'_> {
        (
            name,
            Box::new(move || client.run(Required.program(statements.clone().map(Sql::step)))),
        )
    };
    compare(
        "A Run of two statements",
        &[
            case("writes to one PostgreSQL", [WRITE.on(""), WRITE.on("")]),
            case(
                "writes to one MariaDB",
                [WRITE.on("maria"), WRITE.on("maria")],
            ),
            case(
                "writes to one PostgreSQL, reads another",
                [WRITE.on(""), READ.on("b")],
            ),
            case(
                "two-phase: PostgreSQL and PostgreSQL",
                [WRITE.on(""), WRITE.on("b")],
            ),
            case(
                "two-phase: PostgreSQL and MariaDB",
                [WRITE.on(""), WRITE.on("maria")],
            ),
        ],
    )
    .await;
}

async fn durable(family: Family) -> Store {
    let settings: &[&str] = match family {
        Family::Postgres => &["fsync = on", "full_page_writes = on", "autovacuum = on"],
        Family::Maria => &["innodb_flush_log_at_trx_commit = 1", "debug_no_sync = 0"],
    };
    let store = Store::dedicated(family, settings).await;
    store.run("insert into item values (0)").await;
    store
}

/// The cases take turns, so that a drift in the machine's speed hits all alike.
async fn compare(title: &str, cases: &[Case<'_>]) {
    let mut times = vec![Vec::new(); cases.len()];
    for round in 0..WARM_UP + ROUNDS {
        for ((_, call), times) in cases.iter().zip(&mut times) {
            let started = Instant::now();
            call().await.expect("the call succeeds");
            times.extend((round >= WARM_UP).then(|| started.elapsed().as_secs_f64() * 1e3));
        }
    }
    println!("\n{title:<44}  p50 ms  p99 ms  ratio");
    let mut first = None;
    for ((name, _), times) in cases.iter().zip(&mut times) {
        times.sort_by(f64::total_cmp);
        let (median, tail) = (times[ROUNDS / 2], times[ROUNDS * 99 / 100]);
        let ratio = median / *first.get_or_insert(median);
        println!("  {name:<42}{median:>8.2}{tail:>8.2}{ratio:>7.2}");
    }
}
