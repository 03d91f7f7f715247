//! ExecuteBatch: one statement over many rows of parameters.

use txcoord_tests::prelude::*;

fn keys(keys: impl IntoIterator<Item = i64>) -> Vec<Vec<Value>> {
    keys.into_iter().map(|key| vec![int(key)]).collect()
}

#[tokio::test]
async fn each_row_gets_its_count_and_returned_rows_come_in_order() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    scope.batch(INSERT, keys(1..=4)).await.unwrap();
    let delete = "delete from item where k <= $1 returning k";
    let reply = scope.batch(delete, keys([1, 0, 3])).await.unwrap();
    assert_eq!(reply.rows_affected, [1, 0, 2]);
    let result = reply.result.unwrap();
    assert_eq!(result.heading(), [("k", "int4")]);
    assert_eq!(result.first_column(), [int(1), int(2), int(3)]);
    assert_eq!(result.rows_affected, 3);
    env.db.assert_items(&[]).await;
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[4]).await;
}

#[tokio::test]
async fn no_rows_run_nothing() {
    let env = Env::start().await;
    let scope = env.begin(Never).await;
    let reply = scope
        .batch("insert into item values (1)", [])
        .await
        .unwrap();
    assert!(reply.rows_affected.is_empty());
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn rows_may_differ_in_the_kinds_of_their_values() {
    let env = Env::start().await;
    let scope = env.begin(Never).await;
    let rows = [null(), int(1), text("2"), decimal("3")].map(|value| vec![value]);
    let reply = scope.batch("select $1::int", rows).await.unwrap();
    assert_eq!(
        reply.result.unwrap().first_column(),
        [null(), int(1), int(2), int(3)]
    );
}

#[tokio::test]
async fn a_failing_row_is_named_and_marks_the_transaction() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let failed = scope.batch(INSERT, keys([1, 2, 1, 3])).await;
    failed.sql_error("23505").has("statement_index", "2");
    scope.commit().await.refused("UNEXPECTED_ROLLBACK");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn without_a_transaction_a_batch_is_still_all_or_nothing() {
    let env = Env::with(&["--pool-size", "1"]).await;
    let scope = env.begin(Never).await;
    let failed = scope.batch(INSERT, keys((0..3000).chain([0]))).await;
    failed.sql_error("23505").has("statement_index", "3000");
    let upsert = "insert into item values ($1) on conflict do nothing".expecting(1);
    let error = scope
        .batch(upsert, keys([1, 2, 1]))
        .await
        .refused("ROW_COUNT_MISMATCH");
    error.has("statement_index", "2").has("actual", "0");
    env.db.assert_items(&[]).await;
    scope.batch(INSERT, keys([1, 2])).await.unwrap();
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn a_malformed_row_never_lets_half_a_batch_commit() {
    let env = Env::start().await;
    for bad_row in [
        vec![],
        vec![int(2), int(3)],
        vec![int(i64::MAX)],
        vec![result_ref("a", "k")],
    ] {
        let scope = env.begin(Required).await;
        let failed = scope.batch(INSERT, [vec![int(1)], bad_row]).await;
        failed.refused_with_any(&["INVALID_REQUEST", "SQL_ERROR"]);
        // Either nothing ran and this commits, or the transaction is marked.
        let _ = scope.commit().await;
        env.db.assert_items(&[]).await;
    }
}

#[tokio::test]
async fn a_batch_that_fills_the_socket_both_ways_does_not_deadlock() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let rows = vec![vec![text(&"x".repeat(300))]; 10_000];
    let reply = scope.batch("select $1::text", rows).await.unwrap();
    assert_eq!(reply.result.unwrap().rows.len(), 10_000);
}
