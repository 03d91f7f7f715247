//! What the spans say, and how they hang together.

use txcoord_tests::{
    collector::{Collector, Protocol, Span},
    mariadb::{self, MariaDatabase},
    prelude::*,
    proxy::Proxy,
    server::{Server, Signal},
    wait::LEEWAY_MS,
};

const CALLERS_TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";

/// A server that exports only when it stops, so that every test also proves the flush.
pub async fn traced(protocol: Protocol) -> (Env, Collector) {
    traced_with(protocol, &[]).await
}

async fn traced_with(protocol: Protocol, flags: &[&str]) -> (Env, Collector) {
    let collector = Collector::start(protocol);
    let variables = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", &*collector.endpoint()),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol.name()),
        ("OTEL_BSP_SCHEDULE_DELAY", "600000"),
        ("RUST_LOG", "txcoord=trace"),
    ];
    (Env::with_variables(flags, &variables).await, collector)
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
        let is_it = |span: &&Span| span.name.starts_with("tx.scope") && span.get("tx.name") == name;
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
    assert_eq!((&*order.name, &*order.parent_id), ("tx.scope order", ""));
    for (scope, outcome, children) in [
        (
            "order",
            "COMMITTED",
            &["tx.begin", "INSERT item", "tx.commit"][..],
        ),
        ("stock", "PENDING", &["INSERT item"]),
        (
            "gift",
            "PENDING",
            &["tx.savepoint", "INSERT item", "tx.savepoint.release"],
        ),
        (
            "audit",
            "COMMITTED",
            &["tx.begin", "INSERT item", "tx.commit"],
        ),
        (
            "discount",
            "ROLLED_BACK",
            &["tx.savepoint", "INSERT item", "tx.savepoint.rollback"],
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
            if *name == "INSERT item" {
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
    assert_eq!(span.name, "tx.scope report (REQUIRES_NEW)");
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
    let statement = trace.child(&span.id, "SELECT item");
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
    trace.child(&root.id, "INSERT item");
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
    let scope = env
        .begin(Required.named("slow").timeout_ms(LEEWAY_MS))
        .await;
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
    let naps: Vec<_> = spans
        .iter()
        .filter(|span| span.name == "SELECT pg_sleep")
        .collect();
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

#[tokio::test]
async fn literals_are_exported_only_when_asked_for() {
    let sql = "select 'private', 1.5 from item";
    for (flags, expected) in [
        (&[][..], "select ?, ? from item"),
        (&["--trace-sql-literals"], sql),
    ] {
        let (mut env, collector) = traced_with(Protocol::Grpc, flags).await;
        let scope = env.begin(Required.named("loop")).await;
        scope
            .execute_all(vec![sql.statement(); 10], true)
            .await
            .unwrap();

        let trace = Trace::after_stopping(&mut env, &collector, &scope.info.trace_id).await;
        let span = trace.scope("loop");
        assert_eq!(
            trace.child(&span.id, "SELECT item").get("db.query.text"),
            expected
        );
        let repeats = span
            .events
            .iter()
            .find(|(name, _)| name == "tx.repeated_statement");
        assert_eq!(repeats.unwrap().1["db.query.text"], expected);
        assert_eq!(collector.dump().contains("private"), expected == sql);
    }
}

#[tokio::test]
async fn names_are_bounded_in_number_and_length() {
    let (mut env, collector) = traced(Protocol::Grpc).await;
    let root = env
        .begin(Required.named(&format!("a\nb{}", "é".repeat(100))))
        .await;
    root.must(&*format!("select 1 /* {} */", "é".repeat(9000)))
        .await;
    for hundred in 0..11 {
        let steps = (0..100).map(|rest| {
            let name = format!("t{}", hundred * 100 + rest);
            let sql = format!("with {name} as (select 1) select * from {name}");
            call(Required.named(&name).program([sql.step()]))
        });
        root.run(Required.named("t0").program(steps)).await.unwrap();
    }
    root.commit().await.unwrap();

    let trace = Trace::after_stopping(&mut env, &collector, &root.info.trace_id).await;
    trace.assert_has(&[
        &format!("tx.scope a b{}", "é".repeat(62)),
        "tx.scope",
        "WITH",
    ]);
    for prefix in ["tx.scope ", "WITH "] {
        let names = trace
            .0
            .iter()
            .map(|span| &span.name)
            .filter(|name| name.starts_with(prefix));
        assert_eq!(names.collect::<std::collections::BTreeSet<_>>().len(), 1000);
    }
    let longest = trace
        .0
        .iter()
        .map(|span| span.get("db.query.text").len())
        .max();
    assert_eq!(longest, Some(8192));
}

#[tokio::test]
async fn a_transactions_log_lines_are_events_of_its_span() {
    let (mut env, collector) = traced_with(Protocol::Grpc, &["--enable-kill-worker"]).await;
    let scope = env.begin(Required.named("lost")).await;
    scope.insert(1).await;
    let killing = env.kill_worker_of(&scope.info.transaction_id, KillMode::Stop);
    killing.await.unwrap();
    eventually("it ends", async || scope.outcome().await == Ok(RolledBack)).await;

    let trace = Trace::after_stopping(&mut env, &collector, &scope.info.trace_id).await;
    let events = &trace.scope("lost").events;
    for line in ["was lost: it was killed", "a transaction ended"] {
        let (_, fields) = events
            .iter()
            .find(|(name, _)| name.ends_with(line))
            .expect(line);
        assert_eq!(fields["transaction_id"], scope.info.transaction_id);
    }
    // No span's name stands between the level and the target.
    assert!(
        env.server
            .log()
            .contains("WARN txcoord::actor::measures: a transaction ended")
    );
}

/// The spans of `work` on a server of the database at `url`.
async fn spans_on(url: &str, work: impl AsyncFnOnce(&Client)) -> Vec<Span> {
    let collector = Collector::start(Protocol::Http);
    let variables = [("OTEL_EXPORTER_OTLP_ENDPOINT", &*collector.endpoint())];
    let mut server = Server::start(url, &[], &variables).await;
    work(&server.client().await).await;
    assert!(server.stop(Signal::SIGTERM).await.success());
    collector.spans()
}

#[tokio::test]
async fn opening_a_connection_counts_in_pool_acquire() {
    let (db, latency) = (Database::fresh().await, Duration::from_millis(20));
    let proxy = Proxy::to(db.cluster().addr(), latency).await;
    let spans = spans_on(&db.url_through(proxy.addr()), async |client| {
        // Each holds its connection, so the later ones must open their own.
        for _ in 0..3 {
            client.begin(Required).await.must("select 1").await;
        }
    })
    .await;
    let last = |name| spans.iter().rfind(|span| span.name == name).unwrap();
    let wait = last("pool.acquire");
    assert!(
        Duration::from_nanos(wait.end_ns - wait.start_ns) >= latency,
        "{wait:?}"
    );
    assert!(wait.end_ns <= last("SELECT").start_ns);
}

#[tokio::test]
async fn mariadb_is_named_with_its_error_number() {
    let db = MariaDatabase::fresh().await;
    let spans = spans_on(&db.url(), async |client| {
        client.once(Required, mariadb::insert(1)).await.unwrap();
        client.once(Required, mariadb::insert(1)).await.unwrap_err();
    })
    .await;
    let expected = [
        ("db.system.name", db.either("mariadb", "mysql")),
        ("db.response.status_code", "1062"),
        ("error.type", "1062"),
    ];
    assert_attributes(
        spans
            .iter()
            .rfind(|span| span.name == "INSERT item")
            .unwrap(),
        &expected,
    );
}

#[tokio::test]
async fn recovery_is_traced() {
    use txcoord_tests::store::{Family, Store};
    let store = Store::shared(Family::Postgres).await;
    let transaction = "00000000000000ff-1";
    let spans = spans_on(&store.url(), async |client| {
        client
            .once(Required.keyed("makes the ledger"), "select 1")
            .await
            .unwrap();
        let branch = format!("txcoord:{}:{transaction}:0", store.ledger_id().await);
        store.prepare_by_hand(&branch, 1).await;
        store.until_none_prepared(&branch).await;
    })
    .await;
    let span = spans.iter().find(|span| span.name == "tx.recover").unwrap();
    assert_attributes(
        span,
        &[("tx.id", transaction), ("tx.outcome", "ROLLED_BACK")],
    );
}

#[tokio::test]
async fn a_lost_lease_is_traced() {
    let collector = Collector::start(Protocol::Http);
    let variables = [("OTEL_EXPORTER_OTLP_ENDPOINT", &*collector.endpoint())];
    let db = Database::fresh().await;
    let proxy = Proxy::to(db.cluster().addr(), Duration::ZERO).await;
    let flags = ["--cluster", "--lease-timeout", "2s"];
    let _server = Server::start(&db.url_through(proxy.addr()), &flags, &variables).await;
    proxy.refuse(true);
    proxy.cut();
    let lost = || {
        collector
            .spans()
            .into_iter()
            .find(|span| span.name == "cluster.lease_lost")
    };
    eventually("the lease runs out", async || lost().is_some()).await;
    let span = lost().unwrap();
    assert!(
        span.is_error && span.events[0].0.contains("lease ran out"),
        "{span:?}"
    );
}
