use std::{net::TcpListener, process::Command};

use nix::sys::signal::Signal;
use txcoord_tests::{
    cluster::closed_address,
    collector::{Collector, Protocol},
    prelude::*,
};

use crate::process::{Process, assert_says, txcoord};

const ENDPOINT: &str = "OTEL_EXPORTER_OTLP_ENDPOINT";
const PROTOCOL: &str = "OTEL_EXPORTER_OTLP_PROTOCOL";

fn serve(url: &str, variables: &[(&str, &str)]) -> Command {
    let mut command = txcoord(&["serve", "--database-url", url]);
    command.envs(variables.iter().copied());
    command
}

/// Commits one transaction on a server with these variables, stops it, and returns its log.
async fn one_transaction(variables: &[(&str, &str)]) -> String {
    let db = Database::fresh().await;
    let mut server = Process::spawn(&mut serve(&db.url(), variables));
    let client = server.client().await;
    client.once(Required, "select 1").await.unwrap();
    assert!(server.stop(Signal::SIGTERM).await.success());
    server.stderr()
}

#[tokio::test]
async fn spans_are_flushed_on_shutdown_over_either_protocol_with_no_noise() {
    for protocol in [Protocol::Grpc, Protocol::Http] {
        let collector = Collector::start(protocol);
        let log = one_transaction(&[
            (ENDPOINT, &collector.endpoint()),
            (PROTOCOL, protocol.name()),
            ("OTEL_BSP_SCHEDULE_DELAY", "3600000"),
            ("RUST_LOG", "txcoord=trace"),
        ])
        .await;

        let spans = collector.spans();
        assert!(spans.iter().any(|span| span.name == "tx.commit"));
        for span in spans {
            assert_eq!(span.resource["service.name"], "txcoord");
            let noise = ["code.", "thread.", "busy_ns", "idle_ns", "target"];
            let is_noise = |key: &String| noise.iter().any(|noise| key.starts_with(noise));
            assert!(!span.attributes.keys().any(is_noise), "{span:?}");
        }
        assert!(!log.contains("txcoord::span") && !log.contains("tx.scope"));
        assert!(!log.contains('\x1b'), "colours off a terminal: {log}");
    }
}

#[tokio::test]
async fn the_standard_variables_name_the_service_and_http_is_the_default() {
    let attributes = ("OTEL_RESOURCE_ATTRIBUTES", "service.name=shop,zone=a");
    for (given, expected) in [("", "shop"), ("orders", "orders")] {
        let collector = Collector::start(Protocol::Http);
        let url = format!("{}/v1/traces", collector.endpoint());
        let endpoint = ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", url.as_str());
        one_transaction(&[endpoint, attributes, ("OTEL_SERVICE_NAME", given)]).await;
        let resource = &collector.spans()[0].resource;
        assert_eq!(resource["service.name"], expected);
        assert_eq!(resource["zone"], "a");
    }
}

#[tokio::test]
async fn each_standard_switch_turns_export_off() {
    for switch in [
        ("OTEL_SDK_DISABLED", "TRUE"),
        ("OTEL_TRACES_EXPORTER", "none"),
        ("OTEL_TRACES_SAMPLER", "always_off"),
    ] {
        let collector = Collector::start(Protocol::Http);
        one_transaction(&[(ENDPOINT, &collector.endpoint()), switch]).await;
        assert!(collector.spans().is_empty(), "{switch:?}");
    }
}

#[tokio::test]
async fn a_collector_that_never_answers_does_not_hold_up_shutdown() {
    let stalled = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}", stalled.local_addr().unwrap());
    let an_hour = ("OTEL_EXPORTER_OTLP_TIMEOUT", "3600000");
    let with = async |protocol| {
        one_transaction(&[(ENDPOINT, &endpoint), (PROTOCOL, protocol), an_hour]).await
    };
    let logs = tokio::join!(with("grpc"), with("http/protobuf"));
    for log in [logs.0, logs.1] {
        assert_eq!(log.matches("trace collector").count(), 1, "{log}");
    }
}

#[tokio::test]
async fn a_collector_that_refuses_every_batch_is_logged_once() {
    let collector = Collector::start(Protocol::Http);
    let wrong_path = format!("{}/nowhere", collector.endpoint());
    let db = Database::fresh().await;
    let mut server = Process::spawn(&mut serve(
        &db.url(),
        &[
            (ENDPOINT, &wrong_path),
            (PROTOCOL, "grpc"),
            ("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", "1"),
        ],
    ));
    let client = server.client().await;
    client.once(Required, "select 1").await.unwrap();
    assert!(server.stop(Signal::SIGTERM).await.success());
    assert_eq!(server.stderr().matches("dropping spans").count(), 1);
}

#[tokio::test]
async fn an_unsupported_choice_is_ignored_with_a_warning() {
    let collector = Collector::start(Protocol::Http);
    let choices = [
        (PROTOCOL, "http/json"),
        ("OTEL_TRACES_EXPORTER", "zipkin"),
        ("OTEL_TRACES_SAMPLER", "ALWAYS_OFF"),
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "zstd"),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "5s"),
        ("OTEL_TRACES_SAMPLER_ARG", "10%"),
    ];
    let endpoint = collector.endpoint();
    let log = one_transaction(&[&choices[..], &[(ENDPOINT, &endpoint)]].concat()).await;
    for (name, _) in choices {
        assert_says(&log, &format!("{name}: ignoring"));
    }
    assert!(!collector.spans().is_empty());
}

#[tokio::test]
async fn a_setting_that_cannot_work_turns_export_off_with_a_warning() {
    let closed = closed_address().to_string();
    let collector = format!("https://{closed}");
    for (name, value) in [
        (ENDPOINT, closed.as_str()),
        ("OTEL_EXPORTER_OTLP_CERTIFICATE", "missing.pem"),
    ] {
        let log = one_transaction(&[(ENDPOINT, collector.as_str()), (name, value)]).await;
        assert_says(&log, &format!("{name}: "));
        assert_says(&log, "no traces are exported");
    }
}
