//! How spans leave the server.

use tokio::net::TcpListener;
use txcoord_tests::{
    cluster::closed_address,
    collector::{Collector, Protocol},
    prelude::*,
    server::Signal,
};

use crate::spans::{Trace, traced};

const PROTOCOLS: [Protocol; 2] = [Protocol::Grpc, Protocol::Http];

#[tokio::test]
async fn either_signal_flushes_spans_over_either_protocol() {
    for protocol in PROTOCOLS {
        for signal in [Signal::SIGINT, Signal::SIGTERM] {
            let (mut env, collector) = traced(protocol).await;
            env.once(Required, insert(1)).await.unwrap();
            assert!(collector.spans().is_empty());
            assert!(env.server.stop(signal).await.success());
            Trace(collector.spans()).assert_has(&["tx.scope", "INSERT item", "tx.commit"]);
        }
    }
}

#[tokio::test]
async fn spans_flow_while_the_server_runs_whatever_the_log_level() {
    let collector = Collector::start(Protocol::Http);
    let variables = [
        (
            "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT",
            &*format!("{}/v1/traces", collector.endpoint()),
        ),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", Protocol::Http.name()),
        ("OTEL_BSP_SCHEDULE_DELAY", "20"),
        ("OTEL_SERVICE_NAME", "checkout-tx"),
        ("RUST_LOG", "off"),
    ];
    let env = Env::with_variables(&[], &variables).await;
    env.once(Required, insert(1)).await.unwrap();
    eventually("a span arrives", async || !collector.spans().is_empty()).await;
    assert_eq!(collector.spans()[0].resource["service.name"], "checkout-tx");
}

#[tokio::test]
async fn without_an_endpoint_there_is_no_trace() {
    let env = Env::start().await;
    assert_eq!(env.begin(Required).await.info.trace_id, "");
}

/// Fills the span queue many times over while an export can only fail or hang.
async fn assert_serves_despite(endpoint: &str, protocol: Protocol) {
    let variables = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", endpoint),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol.name()),
        // Longer than a call's deadline, so a call that waited for an export would fail.
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "600000"),
        ("OTEL_BSP_SCHEDULE_DELAY", "1"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "16"),
        ("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", "8"),
    ];
    let mut env = Env::with_variables(&[], &variables).await;
    for key in 0..50 {
        env.once(Required, insert(key)).await.unwrap();
    }
    assert_eq!(env.db.items().await.len(), 50);
    assert!(env.server.stop(Signal::SIGTERM).await.success());
}

#[tokio::test]
async fn a_dead_collector_holds_up_neither_calls_nor_shutdown() {
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let never_answers = format!("http://{}", silent.local_addr().unwrap());
    let refuses = format!("http://{}", closed_address());
    let cases = PROTOCOLS.map(|protocol| {
        [&never_answers, &refuses].map(|endpoint| assert_serves_despite(endpoint, protocol))
    });
    futures_util::future::join_all(cases.into_iter().flatten()).await;
}

#[tokio::test]
async fn the_demos_trace_is_one_connected_tree() {
    let (mut env, collector) = traced(Protocol::Grpc).await;
    let trace_id = env.server.demo_trace().await;
    let trace = Trace::after_stopping(&mut env, &collector, &trace_id).await;
    trace.assert_one_tree();
    trace.assert_has(&[
        "tx.begin",
        "tx.suspend",
        "tx.resume",
        "tx.commit",
        "tx.rollback",
        "tx.savepoint",
        "tx.savepoint.rollback",
        "pool.acquire",
        "tx.scope orders.place",
        "UPDATE stock",
    ]);
}
