//! `--log-format json`.

use serde_json::Value as Json;
use txcoord_tests::{
    cluster::closed_address,
    prelude::*,
    server::{ORDERED_PANIC, Signal, refusal},
};

use crate::cli::{TRACE, traced};

fn parse(log: &str) -> Vec<Json> {
    let line = |text: &str| {
        let line: Json = serde_json::from_str(text).expect(text);
        for key in ["timestamp", "level", "message", "target"] {
            assert!(line[key].is_string(), "no {key} in {text}");
        }
        line
    };
    log.lines().map(line).collect()
}

#[tokio::test]
async fn every_line_is_json_and_an_ending_names_its_transaction_and_trace() {
    let flags = ["--log-format", "json", "--enable-kill-worker"];
    let variables = [("RUST_LOG", "txcoord=debug,=,a=b"), ("RUST_BACKTRACE", "1")];
    let mut env = Env::with_variables(&flags, &variables).await;
    let done = traced(&env).begin(Required.named("two\n\"lines\"")).await;
    done.commit().await.unwrap();
    let lost = traced(&env).begin(Required).await;
    lost.insert(1).await;
    let killing = env.kill_worker_of(&lost.info.transaction_id, KillMode::Panic);
    killing.await.unwrap();
    eventually("it ends", async || lost.outcome().await == Ok(RolledBack)).await;
    assert!(env.server.stop(Signal::SIGTERM).await.success());

    assert!(env.server.log().contains(ORDERED_PANIC));
    let lines = parse(&env.server.log());
    for (scope, level, outcome) in [(done, "DEBUG", "COMMITTED"), (lost, "WARN", "ROLLED_BACK")] {
        let is_its_ending = |line: &&Json| {
            line["transaction_id"] == scope.info.transaction_id && line["outcome"] == outcome
        };
        let line = lines.iter().find(is_its_ending).expect("its line");
        assert_eq!([&line["level"], &line["trace_id"]], [level, TRACE]);
    }
}

#[tokio::test]
async fn a_failure_to_start_is_json_too() {
    let url = format!("postgres://user@{}/db", closed_address());
    let lines = parse(&refusal(&url, &["--log-format", "json"], &[]).await);
    assert_eq!(lines[0]["level"], "ERROR");
}
