//! What a feature adds to a transaction's latency, for one client on durable databases.
//! `scripts/bench costs` runs it. `BENCH_ROUNDS` sets how often each case is timed.

use std::{env, num::NonZeroUsize, time::Instant};

use futures_util::{FutureExt, future::LocalBoxFuture};
use tokio::sync::Mutex;
use txcoord_tests::{
    prelude::*,
    store::{Family, Store},
};

const ROUNDS: usize = 2_000;

const WRITE: &str = "update item set k = k + 1";
const READ: &str = "select k from item";

/// A name, and a call that gives how long it took.
type Case<'a> = (&'a str, Box<dyn Fn() -> LocalBoxFuture<'a, Duration> + 'a>);

#[tokio::main(flavor = "current_thread")]
async fn main() {
    commits().await;
    forwarding().await;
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
        let program = Required.program(statements.map(Sql::step));
        let run = move || {
            let program = program.clone();
            timed(async move { client.run(program).await }).boxed_local()
        };
        (name, Box::new(run))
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

async fn forwarding() {
    let store = durable(Family::Postgres).await;
    let owner = Server::start(&store.url(), &["--cluster"], &[]).await;
    let other = Server::start(&store.url(), &["--cluster"], &[]).await;
    let (near, far) = (&owner.client().await, &other.client().await);

    let scope = &near.begin(Required).await;
    let unary = |name, client| -> Case<'_> {
        let read =
            move || timed(async move { scope.via(client).execute(READ).await }).boxed_local();
        (name, Box::new(read))
    };
    compare(
        "A SELECT in a transaction, as a unary call",
        &[unary("to its owner", near), unary("forwarded", far)],
    )
    .await;

    let sessions = [
        Mutex::new(near.session().await),
        Mutex::new(far.session().await),
    ];
    let streamed = |name, place: usize| -> Case<'_> {
        let session = &sessions[place];
        let read = move || {
            timed(async move { session.lock().await.execute(scope, READ).await }).boxed_local()
        };
        (name, Box::new(read))
    };
    compare(
        "The same on a Session",
        &[streamed("to its owner", 0), streamed("forwarded", 1)],
    )
    .await;
    scope.rollback().await.expect("roll back");

    let whole = |name, client| -> Case<'_> {
        let transact = move || {
            timed(async move {
                let scope = near.try_begin(Required).await?.via(client);
                scope.execute(WRITE).await?;
                scope.commit().await
            })
            .boxed_local()
        };
        (name, Box::new(transact))
    };
    compare(
        "Begin, an UPDATE and Commit, as unary calls",
        &[
            whole("all to the owner", near),
            whole("the last two forwarded", far),
        ],
    )
    .await;
}

async fn timed<T>(call: impl Future<Output = Result<T, CallError>>) -> Duration {
    let started = Instant::now();
    call.await.expect("the call succeeds");
    started.elapsed()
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
    let rounds = env::var("BENCH_ROUNDS").map_or(ROUNDS, |text| {
        text.parse::<NonZeroUsize>()
            .expect("BENCH_ROUNDS is a positive number")
            .get()
    });
    let warm_up = rounds / 10;
    let mut times = vec![Vec::new(); cases.len()];
    for round in 0..warm_up + rounds {
        for ((_, call), times) in cases.iter().zip(&mut times) {
            let took = call().await;
            times.extend((round >= warm_up).then_some(took.as_secs_f64() * 1e3));
        }
    }
    println!("\n{title:<44}  p50 ms  p99 ms  ratio");
    let mut first = None;
    for ((name, _), times) in cases.iter().zip(&mut times) {
        times.sort_by(f64::total_cmp);
        let (median, tail) = (times[rounds / 2], times[rounds * 99 / 100]);
        let ratio = median / *first.get_or_insert(median);
        println!("  {name:<42}{median:>8.2}{tail:>8.2}{ratio:>7.2}");
    }
}
