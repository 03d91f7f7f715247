//! What the spans say, and how they hang together.

use txcoord_tests::{
    collector::{Collector, Protocol, Span},
    prelude::*,
    server::Signal,
};

const CALLERS_TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";

/// A server that exports only when it stops, so that every test also proves the flush.
pub async fn traced(protocol: Protocol) -> (Env, Collector) {
    let collector = Collector::start(protocol);
    let variables = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", &*collector.endpoint()),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol.name()),
        ("OTEL_BSP_SCHEDULE_DELAY", "600000"),
        ("RUST_LOG", "txcoord=trace"),
    ];
    (Env::with_variables(&[], &variables).await, collector)
}

pub struct Trace(pub Vec<Span>);

impl Trace {
    pub async fn after_stopping(env: &mut Env, collector: &Collector, trace_id: &str) -> Self {
        assert!(env.server.stop(Signal::SIGTERM).await.success());
        let mut spans = collector.spans();
        spans.retain(|span| span.trace_id == trace_id);
        assert!(!spans.is_empty(), "no span has trace id {trace_id:?}");
        Self(spans)
    }

    #[track_caller]
    pub fn assert_one_tree(&self) {
        let has_parent = |span: &&Span| self.0.iter().any(|other| other.id == span.parent_id);
        let roots: Vec<_> = self.0.iter().filter(|span| !has_parent(span)).collect();
        assert_eq!(roots.len(), 1, "{roots:#?}");
    }

    #[track_caller]
    pub fn assert_has(&self, names: &[&str]) {
        let seen: Vec<&str> = self.0.iter().map(|span| &*span.name).collect();
        for name in names {
            assert!(seen.contains(name), "no {name} among {seen:?}");
        }
    }

    #[track_caller]
    fn scope(&self, name: &str) -> &Span {
        let is_it = |span: &&Span| span.name == "tx.scope" && span.get("tx.name") == name;
        self.0
            .iter()
            .find(is_it)
            .unwrap_or_else(|| panic!("no scope {name} in {:#?}", self.0))
    }

    #[track_caller]
    fn child(&self, parent_id: &str, name: &str) -> &Span {
        let is_it = |span: &&Span| span.name == name && span.parent_id == parent_id;
        self.0
            .iter()
            .find(is_it)
            .unwrap_or_else(|| panic!("no {name} under {parent_id} in {:#?}", self.0))
    }
}

/// Attributes are compared without regard to case or to the separator between words.
#[track_caller]
fn assert_attributes(span: &Span, expected: &[(&str, &str)]) {
    let plain = |text: &str| text.to_lowercase().replace('_', " ");
    for (key, value) in expected {
        assert_eq!(plain(span.get(key)), plain(value), "{key} of {span:#?}");
    }
}

fn from_span(env: &Env, span_id: &str) -> Client {
    env.with_header("traceparent", &format!("00-{CALLERS_TRACE}-{span_id}-01"))
}

#[tokio::test]
async fn a_tree_of_scopes_is_one_tree_of_spans() {
    let (mut env, collector) = traced(Protocol::Grpc).await;
    let root = env.begin(Required.named("order")).await;
    root.insert(1).await;
    for (mode, name, key) in [
        (Required, "stock", 2),
        (Nested, "gift", 3),
        (RequiresNew, "audit", 4),
    ] {
        let child = root.child(mode.named(name)).await;
        assert_eq!(child.info.trace_id, root.info.trace_id);
        child.insert(key).await;
        child.commit().await.unwrap();
    }
    let discount = Nested.named("discount").program([insert(1).step()]);
    root.run(discount).await.sql_error("23505");
    root.commit().await.unwrap();

    let trace = Trace::after_stopping(&mut env, &collector, &root.info.trace_id).await;
    trace.assert_one_tree();
    trace.assert_has(&["tx.suspend", "tx.resume", "pool.acquire"]);
    let order = trace.scope("order");
    assert_eq!(order.parent_id, "");
    for (scope, outcome, children) in [
        (
            "order",
            "COMMITTED",
            &["tx.begin", "INSERT", "tx.commit"][..],
        ),
        ("stock", "PENDING", &["INSERT"]),
        (
            "gift",
            "PENDING",
            &["tx.savepoint", "INSERT", "tx.savepoint.release"],
        ),
        ("audit", "COMMITTED", &["tx.begin", "INSERT", "tx.commit"]),
        (
            "discount",
            "ROLLED_BACK",
            &["tx.savepoint", "INSERT", "tx.savepoint.rollback"],
        ),
    ] {
        let span = trace.scope(scope);
        assert!(scope == "order" || span.parent_id == order.id, "{span:#?}");
        assert_attributes(span, &[("tx.outcome", outcome)]);
        for name in children {
            let child = trace.child(&span.id, name);
            assert!(
                span.start_ns <= child.start_ns && child.end_ns <= span.end_ns,
                "{child:#?}"
            );
            if *name == "INSERT" {
                assert_eq!(child.is_error, scope == "discount", "{child:#?}");
            }
        }
    }
}

#[tokio::test]
async fn spans_carry_the_definition_the_statement_and_the_rollback_cause() {
    let (mut env, collector) = traced(Protocol::Grpc).await;
    let definition = RequiresNew.named("report").at(RepeatableRead).readonly();
    let scope = env.begin(definition.labels(&["eu", "nightly"])).await;
    let sql = "/* hint */ select k from item where k = $1";
    scope.must(sql.with([int(1)])).await;
    scope.rollback_because("only looking").await.unwrap();

    let trace = Trace::after_stopping(&mut env, &collector, &scope.info.trace_id).await;
    let span = trace.scope("report");
    assert_eq!(span.resource["service.name"], "txcoord");
    let expected = [
        ("tx.id", &*scope.info.transaction_id),
        ("tx.propagation", "REQUIRES_NEW"),
        ("tx.isolation", "REPEATABLE_READ"),
        ("tx.read_only", "true"),
        ("tx.labels", "eu,nightly"),
        ("tx.outcome", "ROLLED_BACK"),
    ];
    assert_attributes(span, &expected);
    let statement = trace.child(&span.id, "SELECT");
    let expected = [
        ("db.system.name", "postgresql"),
        ("db.query.text", sql),
        ("db.operation.name", "SELECT"),
        ("db.namespace", env.db.name()),
    ];
    assert_attributes(statement, &expected);
    assert_ne!(statement.get("tx.worker"), "");
    for span in [span, trace.child(&span.id, "tx.rollback")] {
        assert!(
            span.get("tx.rollback.cause").contains("only looking"),
            "{span:#?}"
        );
    }
}

#[tokio::test]
async fn a_calls_traceparent_is_the_parent_unless_its_scope_already_has_that_one() {
    let (mut env, collector) = traced(Protocol::Grpc).await;
    let [orders, inventory, query] = ["a", "b", "c"].map(|digit| digit.repeat(16));
    let root = from_span(&env, &orders).begin(Required.named("root")).await;
    assert_eq!(root.info.trace_id, CALLERS_TRACE);
    root.insert(1).await;
    root.via(&from_span(&env, &query)).must("select 1").await;
    for (client, name) in [
        (from_span(&env, &orders), "same"),
        (env.client.clone(), "none"),
        (from_span(&env, &inventory), "other"),
    ] {
        root.via(&client)
            .child(Required.named(name))
            .await
            .commit()
            .await
            .unwrap();
    }
    root.commit().await.unwrap();

    let trace = Trace::after_stopping(&mut env, &collector, CALLERS_TRACE).await;
    let root = trace.scope("root");
    assert_eq!(root.parent_id, orders);
    assert_eq!(trace.scope("same").parent_id, root.id);
    assert_eq!(trace.scope("none").parent_id, root.id);
    assert_eq!(trace.scope("other").parent_id, inventory);
    trace.child(&root.id, "INSERT");
    trace.child(&root.id, "tx.commit");
    trace.child(&query, "SELECT");
}

#[tokio::test]
async fn a_malformed_traceparent_is_ignored_and_an_unsampled_one_is_obeyed() {
    let (mut env, collector) = traced(Protocol::Grpc).await;
    let unsampled = format!("00-{CALLERS_TRACE}-{}-00", "a".repeat(16));
    let quiet = env
        .with_header("traceparent", &unsampled)
        .begin(Required)
        .await;
    assert_eq!(quiet.info.trace_id, "");
    quiet.execute_all([insert(1)], true).await.unwrap();
    let garbled = env
        .with_header("traceparent", "00-zz")
        .begin(Required.named("own"))
        .await;
    garbled.commit().await.unwrap();

    let trace = Trace::after_stopping(&mut env, &collector, &garbled.info.trace_id).await;
    assert_eq!(trace.scope("own").parent_id, "");
    assert_eq!(trace.0.len(), collector.spans().len());
}

#[tokio::test]
async fn a_timeout_appears_in_the_trace_of_the_transaction_it_hit() {
    let (mut env, collector) = traced(Protocol::Grpc).await;
    let scope = env.begin(Required.named("slow").timeout_ms(700)).await;
    scope.insert(1).await;
    eventually("it times out", async || {
        scope.outcome().await == Ok(RolledBack)
    })
    .await;

    let trace = Trace::after_stopping(&mut env, &collector, &scope.info.trace_id).await;
    trace.assert_one_tree();
    let span = trace.scope("slow");
    assert!(span.is_error, "{span:#?}");
    assert_attributes(span, &[("tx.outcome", "ROLLED_BACK")]);
    let cause = trace
        .child(&span.id, "tx.rollback")
        .get("tx.rollback.cause");
    assert!(cause.to_lowercase().contains("time"), "{cause}");
}

#[tokio::test]
async fn no_parameter_handle_context_or_password_reaches_a_span_or_the_log() {
    let (mut env, collector) = traced(Protocol::Grpc).await;
    let secret = "4111-1111-private";
    let root = env.begin(Required).await;
    root.must("select $1::text".with([text(secret)])).await;
    root.must("select concat($1)".with([text(secret)])).await;
    let joined = root.child(Required).await;
    // The database quotes the value in this error.
    let quoting = "select $1::int".with([text(secret)]);
    joined
        .execute(quoting.clone())
        .await
        .sql_error("22P02")
        .says(secret);
    joined.execute("select 1").await.sql_error("25P02");
    joined.try_child(Nested).await.refused("ROLLBACK_ONLY");
    joined.commit().await.unwrap();
    env.with_handle(&root.info.context)
        .commit()
        .await
        .unwrap_err();
    root.commit().await.refused("UNEXPECTED_ROLLBACK");
    let program = Required.program([call(Nested.program([quoting.clone().step()]))]);
    env.run(program).await.sql_error("22P02");
    env.once(Required, quoting).await.sql_error("22P02");
    env.once(Required, "select $1::date".with([date(secret)]))
        .await
        .unwrap_err();

    Trace::after_stopping(&mut env, &collector, &root.info.trace_id).await;
    let (spans, log) = (collector.dump(), env.server.log());
    assert!(spans.contains("22P02"));
    let tokens = [&root, &joined].map(|scope| [&*scope.info.handle, &*scope.info.context]);
    for private in [secret, env.db.cluster().password()]
        .iter()
        .chain(tokens.as_flattened())
    {
        assert!(!spans.contains(private), "{private} is in a span");
        assert!(!log.contains(private), "{private} is in the log");
    }
}

#[tokio::test]
async fn a_slow_statement_in_a_shared_round_trip_gets_its_own_time() {
    let (mut env, collector) = traced(Protocol::Http).await;
    let scope = env.begin(Required).await;
    let nap = |seconds| "select 1 from pg_sleep($1)".with([double(seconds)]);
    // However the first slow round trip is timed, the one after it is timed apart.
    for seconds in [0.0, 0.0, 0.0, 0.2, 0.2] {
        scope
            .execute_all(["values (1)".statement(), nap(seconds)], false)
            .await
            .unwrap();
    }
    scope.commit().await.unwrap();
    let Trace(spans) = Trace::after_stopping(&mut env, &collector, &scope.info.trace_id).await;
    let naps: Vec<_> = spans.iter().filter(|span| span.name == "SELECT").collect();
    let before_last = spans.iter().rfind(|span| span.name == "VALUES").unwrap();
    assert_eq!(naps.len(), 5);
    assert!(
        naps[3].get("tx.pipelined").is_empty() || naps[3].end_ns - naps[3].start_ns >= 200_000_000
    );
    assert_eq!(
        (naps[4].get("tx.pipelined"), before_last.get("tx.pipelined")),
        ("", "")
    );
    assert!(before_last.end_ns <= naps[4].start_ns);
}
