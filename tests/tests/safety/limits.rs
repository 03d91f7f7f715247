//! Each limit of docs/limits.md: use up to it works, and use past it is refused by name.

use futures_util::future::select_all;
use txcoord_tests::prelude::*;

const MIB: usize = 1 << 20;
/// So that a slow machine times no waiter out before the last one has come.
const PATIENT: &[&str] = &["--busy-timeout", "50s"];

fn length_of(size: usize) -> Statement {
    "select length($1::bytea)".with([bytes(&vec![7; size])])
}

fn nested(depth: usize) -> pb::Program {
    let wrap = |inner, _| Required.program([call(inner)]);
    (1..depth).fold(Required.program(["select 1".step()]), wrap)
}

#[tokio::test]
async fn message_size() {
    let env = Env::with(&["--max-message-size", "1MiB"]).await;
    let scope = env.begin(Required).await;
    assert_eq!(scope.value(length_of(1_000_000)).await, int(1_000_000));
    scope
        .execute(length_of(MIB))
        .await
        .over_limit("message_size");
    let mut session = env.session().await;
    let too_large = session.execute(&scope, length_of(MIB)).await;
    too_large.over_limit("message_size");
    assert_eq!(scope.commit().await, Ok(Committed));
}

#[tokio::test]
async fn a_message_too_large_to_read_ends_its_session_and_commits_nothing() {
    let env = Env::with(&["--max-message-size", "1MiB"]).await;
    let mut session = env.session().await;
    let scope = session.begin(Required).await;
    scope.insert(1).await;
    let too_large = session.execute(&scope, length_of(MIB)).await;
    too_large.over_limit("message_size");
    env.db.until_no_transaction().await;
    scope.commit().await.refused("SCOPE_ENDED");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn result_size_covers_a_whole_call_but_only_a_row_of_a_query() {
    let env = Env::with(&["--max-message-size", "1MiB"]).await;
    let rows = |n| format!("select repeat('x', 100000) from generate_series(1, {n})");
    env.once(Required, rows(9)).await.unwrap();
    env.once(Required, rows(11)).await.over_limit("result_size");
    let steps = [
        insert(1).step(),
        rows(6).step(),
        call(Required.program([rows(6).step()])),
    ];
    env.run(Required.program(steps))
        .await
        .over_limit("result_size");
    let scope = env.begin(Supports).await;
    scope.query_all(rows(30)).await.unwrap();
    let one_huge_row = scope.query_all("select repeat('x', 2000000)").await;
    one_huge_row.over_limit("result_size");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn nesting_depth_of_scopes() {
    let env = Env::start().await;
    let mut scope = env.begin(Required).await;
    for _ in 1..128 {
        scope = scope.child(Nested).await;
    }
    scope.insert(1).await;
    for propagation in [Required, RequiresNew, NotSupported] {
        scope
            .try_child(propagation)
            .await
            .over_limit("nesting_depth");
    }
}

#[tokio::test]
async fn nesting_depth_of_protobuf() {
    let env = Env::start().await;
    env.run(nested(30)).await.unwrap();
    env.run(nested(40)).await.over_limit("nesting_depth");
    let deep = (0..100).fold(int(1), |inner, _| array([inner]));
    let refused = env.once(Required, "select $1".with([deep])).await;
    refused.over_limit("nesting_depth");
}

#[tokio::test]
async fn steps_and_param_rows() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let statements = scope.execute_all(vec!["select"; 100_001], false);
    statements.await.over_limit("steps");
    let half = || call(Required.program(vec!["select".step(); 50_000]));
    env.run(Required.program([half(), half()]))
        .await
        .over_limit("steps");
    let batch = scope.batch("select", vec![vec![]; 1_000_001]);
    batch.await.over_limit("param_rows");
    assert_eq!(scope.commit().await, Ok(Committed));
}

#[tokio::test]
async fn savepoints_counts_only_those_that_are_open() {
    let env = Env::with(PATIENT).await;
    let scope = env.begin(Required).await;
    for made in futures_util::future::join_all((0..1000).map(|_| scope.savepoint("s"))).await {
        made.unwrap();
    }
    scope.savepoint("s").await.over_limit("savepoints");
    scope.try_child(Nested).await.over_limit("savepoints");
    scope.release("s").await.unwrap();
    scope.savepoint("s").await.unwrap();
    scope.insert(1).await;
    assert_eq!(scope.commit().await, Ok(Committed));
}

#[tokio::test]
async fn open_scopes() {
    let env = Env::with(&["--max-open-scopes", "2"]).await;
    let root = env.begin(Required).await;
    let child = root.child(Required).await;
    let error = env.try_begin(Supports).await.over_limit("open_scopes");
    error.has("retryable", "true").says("--max-open-scopes");
    root.try_child(Required).await.over_limit("open_scopes");
    child.commit().await.unwrap();
    env.once(Required, "select 1").await.unwrap();
}

#[tokio::test]
async fn waiters_of_the_server_never_keeps_a_holder_from_finishing() {
    let env = Env::with(&["--pool-size", "1", "--max-waiting-calls", "3"]).await;
    let holder = env.begin(Required).await;
    holder.insert(0).await;
    let calls = (1..=4).map(|k| env.once(Required, insert(k)));
    let (shed, _, waiting) = select_all(calls).await;
    shed.over_limit("waiters").has("retryable", "true");
    holder.insert(9).await;
    assert_eq!(holder.commit().await, Ok(Committed));
    for call in waiting {
        call.await.unwrap();
    }
    assert_eq!(env.db.items().await.len(), 5);
}

#[tokio::test]
async fn waiters_of_one_transaction() {
    let env = Env::with(PATIENT).await;
    env.db.close_gate().await;
    let scope = env.begin(Required).await;
    let _running = scope.execute(WAIT_AT_GATE);
    env.db.until_blocked(1).await;
    let (shed, _, _waiting) = select_all((0..1001).map(|k| scope.execute(insert(k)))).await;
    shed.over_limit("waiters");
    assert_eq!(scope.rollback().await, Ok(RolledBack));
}

#[tokio::test]
async fn waiters_of_one_session() {
    let env = Env::with(PATIENT).await;
    env.db.close_gate().await;
    let mut session = env.session().await;
    let scopes = [session.begin(Required).await, session.begin(Required).await];
    let ids: Vec<u64> = (0..1001)
        .map(|n| session.start(&scopes[n % 2], WAIT_AT_GATE))
        .collect();
    session.reply(ids[1000]).await.over_limit("waiters");
    session.cancel(ids[999]);
    session.reply(ids[999]).await.refused("CANCELLED");
}

#[tokio::test]
async fn retry_attempts_and_backoff_ms() {
    let env = Env::start().await;
    let run = |max_attempts, backoff_ms| {
        env.send_run(pb::RunRequest {
            program: Some(nested(1)),
            retry: Some(pb::Retry {
                max_attempts,
                backoff_ms,
            }),
            ..Default::default()
        })
    };
    run(1000, 60_000).await.unwrap();
    run(1001, 0).await.over_limit("retry_attempts");
    run(2, 60_001).await.over_limit("backoff_ms");
}

#[tokio::test]
async fn definition_size_failure_types_and_name_size() {
    let env = Env::start().await;
    let scope = env.begin(Required.named(&"n".repeat(16_000))).await;
    let long = "n".repeat(17_000);
    for definition in [
        Required.named(&long),
        Required.labels(&[&long]),
        Required.labels(&vec![""; 17_000]),
        Required.rollback_for(&[&long]),
        Required.no_rollback_for(&[&long]),
    ] {
        let run = env.run(Required.program([call(definition.clone().program([]))]));
        run.await.over_limit("definition_size");
        env.try_begin(definition)
            .await
            .over_limit("definition_size");
    }

    scope.savepoint(&long[..512]).await.unwrap();
    scope.savepoint(&long[..513]).await.over_limit("name_size");
    let keyed = env.try_begin(Required.keyed(&long[..513])).await;
    keyed.over_limit("name_size");

    scope
        .fail(unchecked(&["E"; 1001]))
        .await
        .over_limit("failure_types");
    assert_eq!(scope.fail(unchecked(&["E"; 1000])).await, Ok(RolledBack));
}

#[tokio::test]
async fn remembered_outcomes_are_forgotten_oldest_first_and_never_guessed() {
    let env = Env::with(&["--remembered-outcomes", "3"]).await;
    let mut scopes = Vec::new();
    for key in ["", "k", "", "", ""] {
        let scope = env.begin(Required.keyed(key)).await;
        scope.execute_all(["select 1"], true).await.unwrap();
        scopes.push(scope);
    }
    scopes[0].commit().await.refused("UNKNOWN_SCOPE");
    scopes[0].rollback().await.refused("UNKNOWN_SCOPE");
    assert_eq!(scopes[0].outcome().await, Ok(Outcome::Unknown));
    assert_eq!(scopes[1].outcome().await, Ok(Committed));
    assert_eq!(scopes[2].commit().await, Ok(Committed));
}
