//! Metrics and probes.

use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use txcoord_tests::{cluster::Cluster, prelude::*, server::Signal};

use crate::monitoring::{Port, of_primary};

fn ended(outcome: &str, reason: &str) -> String {
    format!(r#"transactions_total{{outcome="{outcome}",reason="{reason}"}}"#)
}

#[tokio::test]
async fn endings_errors_and_durations_are_counted_once_each() {
    let port = Port::unused();
    let env = Env::with(&port.flags(&["--enable-kill-worker"])).await;
    let endings = [
        ended("COMMITTED", "NONE"),
        ended("ROLLED_BACK", "NONE"),
        ended("ROLLED_BACK", "UNEXPECTED_ROLLBACK"),
        ended("ROLLED_BACK", "WORKER_LOST"),
        ended("ROLLED_BACK", "TRANSACTION_TIMED_OUT"),
    ];
    port.reaches(&endings.each_ref().map(|name| (&**name, 0)))
        .await;

    let scope = env.begin(Required).await;
    scope.must("select pg_sleep(0.05)").await;
    scope.child(Required).await.commit().await.unwrap();
    scope.commit().await.unwrap();
    let (series, statements) = (port.series().await, "statement_duration_seconds");
    assert!(series[&of_primary(&format!("{statements}_sum"))] >= 0.05);
    assert!(series[r#"transaction_duration_seconds_sum{outcome="COMMITTED"}"#] >= 0.05);
    assert_eq!(series[&of_primary(&format!("{statements}_count"))], 1.0);
    assert_eq!(series[&of_primary("pool_wait_seconds_count")], 1.0);
    assert_eq!(series["commit_duration_seconds_count"], 1.0);

    env.once(Supports, "select 1").await.unwrap();
    env.begin(Required).await.rollback().await.unwrap();
    let spoiled = env.begin(Required).await;
    spoiled.execute(DIVIDE_BY_ZERO).await.refused("SQL_ERROR");
    spoiled.commit().await.refused("UNEXPECTED_ROLLBACK");
    let lost = env.begin(Required).await;
    lost.insert(1).await;
    let killing = env.kill_worker_of(&lost.info.transaction_id, KillMode::Stop);
    killing.await.unwrap();
    env.begin(Required.timeout_ms(1)).await;
    port.reaches(&endings.each_ref().map(|name| (&**name, 1)))
        .await;
    port.reaches(&[
        (r#"errors_total{reason="SQL_ERROR"}"#, 1),
        (r#"errors_total{reason="UNEXPECTED_ROLLBACK"}"#, 1),
        (
            r#"transaction_duration_seconds_count{outcome="ROLLED_BACK"}"#,
            4,
        ),
        (&of_primary("worker_restarts_total"), 1),
        ("two_phase_commits_total", 0),
        ("cluster_nodes", 1),
    ])
    .await;
}

#[tokio::test]
async fn gauges_rise_and_fall_with_open_work() {
    let port = Port::unused();
    let env = Env::with(&port.flags(&["--pool-size", "2"])).await;
    let outer = env.begin(Required).await;
    outer.insert(1).await;
    let inner = outer.child(RequiresNew).await;
    inner.insert(2).await;
    let bare = env.begin(Supports).await;
    let queued = env.once(Required, insert(3));
    let busy = [
        ("open_scopes", 4),
        ("open_transactions", 3),
        ("suspended_transactions", 1),
        (&of_primary("pool_in_use"), 2),
        (&of_primary("pool_waiting"), 1),
    ];
    port.reaches(&busy).await;
    for scope in [inner, outer, bare] {
        scope.commit().await.unwrap();
    }
    queued.await.unwrap();
    port.reaches(&busy.map(|(name, _)| (name, 0))).await;
    port.reaches(&[(&of_primary("pool_size"), 2)]).await;
}

#[tokio::test]
async fn each_deadlock_is_counted_under_its_kind() {
    let (port, other) = (Port::unused(), Database::fresh().await);
    let second = format!("b={}", other.url());
    let flags = [
        "--pool-size",
        "2",
        "--pool-headroom",
        "0",
        "--database-url",
        &second,
    ];
    let env = Env::with(&port.flags(&flags)).await;
    let outer = env.begin(Required).await;
    outer.insert(1).await;
    let inner = RequiresNew.program([insert(1).step()]);
    outer.run(inner.clone()).await.refused("SELF_DEADLOCK");
    let middle = RequiresNew.program([insert(2).step(), call(inner)]);
    outer.run(middle).await.refused("POOL_DEADLOCK");
    outer.rollback().await.unwrap();

    for rows in [[insert(1), insert(2)], [insert(1), insert(1).on("b")]] {
        let scopes = [env.begin(Required).await, env.begin(Required).await];
        for (scope, row) in scopes.iter().zip(&rows) {
            scope.must(row.clone()).await;
        }
        let cross = async |side: usize| {
            let crossed = scopes[side].execute(rows[1 - side].clone()).await;
            scopes[side].rollback().await.unwrap();
            crossed.is_ok()
        };
        let (first, second) = tokio::join!(cross(0), cross(1));
        assert_ne!(first, second);
    }
    let kinds = ["self", "pool", "database", "distributed"];
    let kinds = kinds.map(|kind| format!(r#"deadlocks_total{{kind="{kind}"}}"#));
    port.reaches(&kinds.each_ref().map(|name| (&**name, 1)))
        .await;
}

#[tokio::test]
async fn nothing_that_callers_send_makes_a_new_series() {
    let port = Port::unused();
    let env = Env::with(&port.flags(&[])).await;
    let send = async |round: u32| {
        let word = &format!("caller{round}");
        let definition = Required.named(word).labels(&[word]).keyed(word);
        env.once(definition, format!("select 1 {word}"))
            .await
            .unwrap();
        env.once(Required, word.clone()).await.unwrap_err();
        env.try_begin(Required.data_source(word)).await.unwrap_err();
        let failing = Required.program([raise(unchecked(&[word]))]);
        env.run(failing).await.unwrap_err();
        port.get(&format!("/{word}")).await;
        port.series().await.into_keys().collect::<Vec<_>>()
    };
    let first = send(0).await;
    assert!(!first.concat().contains("caller"));
    for round in 1..10 {
        assert_eq!(send(round).await, first);
    }
}

#[tokio::test]
async fn the_manual_lists_every_metric() {
    let port = Port::unused();
    let env = Env::with(&port.flags(&[])).await;
    env.once(Required, "select 1").await.unwrap();
    let (manual, (_, text)) = (
        include_str!("../../../docs/inspection.md"),
        port.get("/metrics").await,
    );
    let families: Vec<_> = text
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE txcoord_"))
        .collect();
    assert!(!families.is_empty());
    for family in families {
        let (name, kind) = family.split_once(' ').unwrap();
        let suffix = if kind == "counter" { "_total" } else { "" };
        assert!(manual.contains(&format!("`{name}{suffix}`")), "{name}");
    }
}

async fn until_ready(env: &Env, port: &Port, is_ready: bool) {
    let serves = async |service: &str| {
        let (mut health, service) = (HealthClient::new(env.channel()), service.into());
        let reply = health.check(HealthCheckRequest { service }).await;
        reply.unwrap().into_inner().status() == ServingStatus::Serving
    };
    let all_agree = async || {
        port.get("/readyz").await.0 == if is_ready { 200 } else { 503 }
            && port.series().await["ready"] == f64::from(is_ready)
            && serves("").await == is_ready
            && serves("txcoord.v1.TransactionService").await == is_ready
    };
    eventually(&format!("readiness is {is_ready}"), all_agree).await;
    assert!(serves("liveness").await);
    assert_eq!(port.get("/livez").await.0, 200);
}

#[tokio::test]
async fn readiness_follows_the_database_and_shutdown_while_liveness_holds() {
    let port = Port::unused();
    let db = Database::fresh_in(Cluster::dedicated(&[])).await;
    let server = Server::start(&db.url(), &port.flags(&["--drain-delay", "1m"]), &[]).await;
    let (env, up) = (Env::of(db, server).await, of_primary("database_up"));
    until_ready(&env, &port, true).await;
    env.db.cluster().crash();
    until_ready(&env, &port, false).await;
    port.reaches(&[(&up, 0)]).await;
    env.db.cluster().start();
    until_ready(&env, &port, true).await;
    port.reaches(&[(&up, 1)]).await;
    env.once(Required, insert(1)).await.unwrap();
    env.server.signal(Signal::SIGTERM);
    until_ready(&env, &port, false).await;
}

#[tokio::test]
async fn a_connection_over_the_cap_is_counted() {
    let port = Port::unused();
    let env = Env::with(&port.flags(&["--max-connections", "1"])).await;
    let _refused = tokio::net::TcpStream::connect(env.server.addr()).await;
    port.reaches(&[("refused_connections_total", 1)]).await;
}

#[tokio::test]
async fn spans_that_are_refused_or_do_not_fit_are_counted() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let refusing = txcoord_tests::cluster::closed_address();
    for (collector, queue) in [(refusing, "1000"), (silent.local_addr().unwrap(), "1")] {
        let port = Port::unused();
        let variables = [
            (
                "OTEL_EXPORTER_OTLP_ENDPOINT",
                &*format!("http://{collector}"),
            ),
            ("OTEL_EXPORTER_OTLP_TIMEOUT", "600000"),
            ("OTEL_BSP_MAX_QUEUE_SIZE", queue),
        ];
        let env = Env::with_variables(&port.flags(&[]), &variables).await;
        port.reaches(&[("dropped_spans_total", 0)]).await;
        env.once(Required, "select 1").await.unwrap();
        // Of its five spans, one may be on its way and one in the queue.
        let are_counted = async || port.series().await["dropped_spans_total"] >= 3.0;
        eventually("they are counted", are_counted).await;
    }
}
