use txcoord_tests::{
    collector::{Collector, Protocol},
    postgres::LISTEN,
    prelude::*,
};

use crate::process::{Process, assert_says, refusal, txcoord};

/// Returns the demo's output and its process id.
async fn play(env: &Env) -> (String, u32) {
    let endpoint = env.server.endpoint();
    let args = [
        "demo",
        "--endpoint",
        &endpoint,
        "--postgres-url",
        &env.port_url(),
    ];
    let mut demo = Process::spawn(&mut txcoord(&args));
    assert!(demo.exit().await.success());
    (demo.stdout(), demo.id())
}

/// The words of each row of the scope tree: name, propagation, kind, txid, time, unit, outcome...
fn scopes(output: &str) -> Vec<Vec<&str>> {
    let rows = output.lines().filter(|line| line.contains(" ms "));
    rows.map(|row| row.trim_start_matches([' ', '│', '├', '└', '─']))
        .map(|row| row.split_whitespace().collect())
        .collect()
}

#[tokio::test]
async fn every_play_prints_the_same_outcomes_and_leaves_the_same_rows() {
    let env = Env::with_port(&[]).await;
    for _ in 0..2 {
        let (output, _) = play(&env).await;
        let summary = |row: &Vec<&str>| [row[0], row[1], row[2], row[6]].join(" ");
        assert_eq!(
            scopes(&output).iter().map(summary).collect::<Vec<_>>(),
            [
                "shop SUPPORTS none NO_TRANSACTION",
                "shop.open REQUIRED new COMMITTED",
                "orders.place REQUIRED new COMMITTED",
                "audit.record REQUIRES_NEW new COMMITTED",
                "inventory.reserve MANDATORY joined PENDING",
                "discounts.apply NESTED savepoint ROLLED_BACK",
                "orders.place REQUIRED new ROLLED_BACK",
                "audit.record REQUIRES_NEW new COMMITTED",
                "inventory.reserve MANDATORY joined PENDING",
            ]
        );
        let printed = output.split_whitespace().collect::<Vec<_>>().join(" ");
        for (table, rows) in [
            ("orders", "1 ada teapot 2 40.00"),
            ("stock", "teapot 20.00 8"),
            ("wallets", "ada 60.00 bob 15.00"),
            ("audit", "1 ada orders 2 teapots 2 bob orders 3 teapots"),
        ] {
            let words = r#"translate(t::text, ',()"', ' ')"#;
            let sql = format!("select {words} from txcoord_demo.{table} t order by 1");
            assert_eq!(env.db.run(&sql).await.join(" "), rows);
            assert_says(&printed, rows);
        }
        assert!(!output.contains("\ntrace: "), "{output}");
    }
}

#[tokio::test]
async fn inventory_is_another_process_in_the_orders_own_postgres_transaction() {
    let env = Env::with_port(&[]).await;
    let (output, pid) = play(&env).await;
    let scopes = scopes(&output);
    let [shop, _, order, audit, inventory, ..] = &scopes[..] else {
        panic!("{output}");
    };
    assert_eq!(shop[7..], ["process", &pid.to_string()]);
    assert_eq!(inventory[7], "process");
    assert_ne!(inventory[8], shop[8]);
    assert_eq!(inventory[9..].join(" "), "on a PostgreSQL driver");
    assert_eq!(inventory[3], order[3]);
    assert_ne!(audit[3], order[3]);
    let writer = env.db.text("select xmin from txcoord_demo.stock").await;
    assert_eq!(writer, order[3]);
}

#[tokio::test]
async fn the_whole_demo_is_the_one_trace_that_it_names() {
    let collector = Collector::start(Protocol::Http);
    let endpoint = collector.endpoint();
    let mut env = Env::with_variables(&LISTEN, &[("OTEL_EXPORTER_OTLP_ENDPOINT", &endpoint)]).await;
    let (output, _) = play(&env).await;
    env.server.stop(nix::sys::signal::SIGTERM).await;

    let spans = collector.spans();
    // A driver's login borrows a connection, in a trace of its own.
    let is_login = |name: &str| ["tx.scope (SUPPORTS)", "pool.acquire"].contains(&name);
    for span in spans.iter().filter(|span| !is_login(&span.name)) {
        assert_says(&output, &format!("\ntrace: {}\n", span.trace_id));
    }
    for name in ["begin", "suspend", "resume", "commit", "rollback"] {
        let name = format!("tx.{name}");
        assert!(spans.iter().any(|span| span.name == name), "no {name}");
    }
}

#[tokio::test]
async fn an_error_outside_the_story_fails_the_demo() {
    let env = Env::start().await;
    env.db.run("create schema txcoord_demo").await;
    env.db
        .run("create view txcoord_demo.audit as select 1")
        .await;
    let endpoint = env.server.endpoint();
    let error = refusal(&mut txcoord(&["demo", "--endpoint", &endpoint])).await;
    assert_says(&error, "shop.open: SQL_ERROR");
    env.db.until_no_transaction().await;
}

#[tokio::test]
async fn with_no_server_the_demo_says_how_to_start_one() {
    let address = txcoord_tests::cluster::closed_address().to_string();
    let error = refusal(&mut txcoord(&["demo", "--endpoint", &address])).await;
    assert_says(&error, "txcoord dev");
}
