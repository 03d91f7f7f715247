//! The port as an operator sees it: spans, metrics, `kill`, replicas, a pooler and the drain.

use txcoord_tests::{
    cluster::Cluster,
    collector::{Collector, Protocol},
    pgbouncer::PgBouncer,
    postgres::{LISTEN, Pg},
    prelude::*,
    server::{Signal, finish},
};

#[tokio::test]
async fn scopes_and_statements_have_spans_under_the_callers() {
    let collector = Collector::start(Protocol::Http);
    let mut env = Env::with_variables(
        &LISTEN,
        &[("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.endpoint())],
    )
    .await;
    let (trace, pg) = ("4bf92f3577b34da6a3ce929d0e0e4736", env.pg().await);
    pg.run(&format!("begin; select txcoord.scope(name => 'orders.place', traceparent => '00-{trace}-00000000000000a1-01')")).await;
    pg.run("insert into item values (12345)").await;
    pg.run(&format!(
        "select k from item /*traceparent='00-{trace}-00000000000000b2-01'*/"
    ))
    .await;
    pg.run("commit").await;
    assert!(env.server.stop(Signal::SIGTERM).await.success());
    let spans = collector.spans();
    let named = |name: &str| {
        spans
            .iter()
            .find(|span| span.name == name && span.trace_id == trace)
            .expect(name)
    };
    let scope = named("tx.scope orders.place");
    assert_eq!(
        (&*scope.parent_id, scope.get("tx.outcome")),
        ("00000000000000a1", "COMMITTED")
    );
    assert_eq!(named("INSERT item").parent_id, scope.id);
    assert_eq!(
        named("INSERT item").get("db.query.text"),
        "insert into item values (?)"
    );
    assert_eq!(named("SELECT item").parent_id, "00000000000000b2");
    assert_eq!(named("tx.commit").parent_id, scope.id);
}

#[tokio::test]
async fn ps_shows_a_clients_statement_and_kill_ends_it() {
    let env = Env::with_port(&[]).await;
    let (pg, endpoint) = (env.pg().await, env.server.endpoint());
    pg.run("begin; select txcoord.scope(name => 'stuck'); insert into item values (1)")
        .await;
    let id = pg.text("select txcoord.transaction_id()").await;
    env.db.close_gate().await;
    let killing = async {
        env.db.until_blocked(1).await;
        let listing =
            String::from_utf8(finish(&["ps", "--endpoint", &endpoint], &[]).await.stdout).unwrap();
        assert!(
            listing.contains("stuck") && listing.contains("pg_advisory_xact_lock_shared"),
            "{listing}"
        );
        assert!(
            finish(&["kill", &id, "--endpoint", &endpoint], &[])
                .await
                .status
                .success()
        );
    };
    let (error, ()) = tokio::join!(pg.fails(WAIT_AT_GATE, "25000"), killing);
    assert!(
        error.message().contains("an administrator killed it"),
        "{error}"
    );
    pg.fails("commit", "25000").await;
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_drain_lets_open_transactions_and_their_callees_finish_and_then_closes_clients() {
    let mut env = Env::with_port(&[]).await;
    let (owner, callee, late, idle) = (
        env.pg().await,
        env.pg().await,
        env.pg().await,
        env.pg().await,
    );
    let context = owner.begin().await;
    env.server.signal(Signal::SIGTERM);
    eventually("roots are refused", async || {
        env.once(Required, "select 1").await.is_err()
    })
    .await;
    assert_eq!(late.fails("select 1", "57P01").await.severity(), "FATAL");
    callee.join(&context).await;
    callee.run("insert into item values (1); commit").await;
    owner.run("commit").await;
    idle.until_told("SHUTTING_DOWN").await;
    assert!(env.server.exit().await.success());
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn read_only_blocks_go_to_a_replica_only_if_the_connection_asks() {
    let db = Database::fresh_in(Cluster::dedicated(&[])).await;
    let replica = db.cluster().replica();
    let flags = [
        "--replica-url",
        &db.url_through(replica.addr()),
        "--max-replica-lag",
        "1m",
    ];
    let server = Server::start(&db.url(), &[&LISTEN[..], &flags].concat(), &[]).await;
    let url = server.postgres_url("primary");
    let (plain, asking) = (
        Pg::connect(&url).await,
        Pg::connect(&(url + "?options=-c%20txcoord.replicas%3Don")).await,
    );
    let is_replica = async |pg: &Pg, opening: &str| {
        pg.text(&format!("{opening}; select pg_is_in_recovery(); commit"))
            .await
            == "t"
    };
    eventually("the replica is used", async || {
        is_replica(&asking, "begin read only").await
    })
    .await;
    assert!(!is_replica(&plain, "begin read only").await);
    assert!(!is_replica(&asking, "begin").await);
    assert!(
        !is_replica(
            &asking,
            "begin read only; select txcoord.scope(require_primary => true)"
        )
        .await
    );
}

#[tokio::test]
async fn it_works_behind_a_session_pooler() {
    let db = Database::fresh().await;
    let bouncer = PgBouncer::start(&db, db.cluster().addr(), &[]).await;
    let server = Server::start(
        &db.url_through(bouncer.addr()),
        &[&LISTEN[..], &["--pool-size", "1"]].concat(),
        &[],
    )
    .await;
    let url = server.postgres_url("primary");
    let (pg, other) = (Pg::connect(&url).await, Pg::connect(&url).await);
    pg.run("set work_mem = '5MB'; select pg_advisory_lock(1)")
        .await;
    pg.run("select pg_advisory_unlock_all()").await;
    assert_eq!(other.text("reset all; show work_mem").await, "4MB");
    assert_eq!(
        pg.text("select current_setting('work_mem') || 'é'").await,
        "5MBé"
    );
}
