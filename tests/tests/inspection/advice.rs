//! The span events that point out classic mistakes.

use std::collections::BTreeMap;

use tokio::time::sleep;
use txcoord_tests::{
    collector::{Collector, Protocol},
    prelude::*,
    server::Signal,
};

type Attributes = BTreeMap<String, String>;

/// The scope's name and the attributes of each `event` that `work` causes, by name.
async fn events(event: &str, work: impl AsyncFnOnce(&Env)) -> Vec<(String, Attributes)> {
    let collector = Collector::start(Protocol::Http);
    let endpoint = collector.endpoint();
    let mut env = Env::with_variables(&[], &[("OTEL_EXPORTER_OTLP_ENDPOINT", &endpoint)]).await;
    work(&env).await;
    assert!(env.server.stop(Signal::SIGTERM).await.success());
    let mut found = Vec::new();
    for span in collector.spans() {
        for (_, attributes) in span.events.iter().filter(|(name, _)| name == event) {
            assert!(span.name.starts_with("tx.scope "), "{span:?}");
            found.push((span.get("tx.name").to_owned(), attributes.clone()));
        }
    }
    found.sort();
    found
}

#[tokio::test]
async fn a_statement_run_ten_times_is_pointed_out_where_the_loop_is() {
    let found = events("tx.repeated_statement", async |env| {
        let select = || "select $1::int".with([int(1)]).step();
        let repeat = |step: pb::Step, times| vec![step; times];
        let child = |steps| call(Required.named("child").program(steps));
        let varied = (0..100).map(|number| format!("select {number}").step());
        let programs = [
            ("nine", repeat(select(), 9)),
            ("ten", repeat(select(), 10)),
            ("calls", repeat(child(vec![select()]), 11)),
            ("parent", vec![child(repeat(select(), 12))]),
            ("late", varied.chain(repeat(select(), 13)).collect()),
        ];
        for (name, steps) in programs {
            env.run(Required.named(name).program(steps)).await.unwrap();
        }
        let batch = env.begin(Required.named("batch")).await;
        let rows = (0..20).map(|key| vec![int(key)]);
        batch.batch(INSERT, rows).await.unwrap();
        batch.commit().await.unwrap();
    })
    .await;
    let counts = found.iter().map(|(name, event)| {
        assert_eq!(event["db.query.text"], "select $1::int");
        format!("{name} {}", event["tx.repeat_count"])
    });
    assert_eq!(
        counts.collect::<Vec<_>>(),
        ["calls 11", "child 12", "late 13", "ten 10"]
    );
}

#[tokio::test]
async fn a_long_gap_is_pointed_out_only_while_a_transaction_holds_its_connection() {
    let found = events("tx.idle_holding_locks", async |env| {
        let holding = env.begin(Required.named("holding")).await;
        holding.insert(1).await;
        let unstarted = env.begin(Required.named("unstarted")).await;
        let bare = env.begin(Supports.named("bare")).await;
        bare.insert(2).await;
        let slow = env.once(Required.named("slow"), "select pg_sleep(1.1)");
        // The gap itself.
        sleep(Duration::from_millis(1100)).await;
        for (scope, key) in [holding, unstarted, bare].iter().zip(3..) {
            scope.execute_all([insert(key)], true).await.unwrap();
        }
        slow.await.unwrap();
    })
    .await;
    let [(name, event)] = &found[..] else {
        panic!("{found:?}");
    };
    assert_eq!(name, "holding");
    assert!(event["tx.idle_ms"].parse::<u64>().unwrap() >= 1100);
}

#[tokio::test]
async fn each_attribute_that_has_no_effect_is_pointed_out() {
    let found = events("tx.ignored_attribute", async |env| {
        let asking =
            |propagation: Propagation, name| propagation.named(name).readonly().timeout_ms(60_000);
        let children = [
            asking(Required, "joined"),
            asking(RequiresNew, "new"),
            Nested.named("plain"),
        ];
        let steps = children.map(|child| call(child.program([])));
        env.run(asking(Required, "root").program(steps))
            .await
            .unwrap();
    })
    .await;
    let fields = found
        .iter()
        .map(|(name, event)| format!("{name} {}", event["tx.advice"].split(' ').next().unwrap()));
    assert_eq!(
        fields.collect::<Vec<_>>(),
        ["joined read_only", "joined timeout_ms"]
    );
}
