//! Results, counts, procedures and streams.

use crate::prelude::*;

#[tokio::test]
async fn expect_rows_counts_matched_rows_not_changed_ones() {
    let env = MariaEnv::start().await;
    let scope = env.begin(Required).await;
    scope.must(insert(1)).await;
    scope.must("update item set k = k".expecting(1)).await;
    scope.must("select k from item".expecting(1)).await;
    let missed = scope.execute("delete from item where k = 2".expecting(1));
    missed
        .await
        .refused("ROW_COUNT_MISMATCH")
        .has("actual", "0");
    scope.commit().await.refused("UNEXPECTED_ROLLBACK");
}

#[tokio::test]
async fn a_generated_key_comes_back_and_can_be_referred_to() {
    let env = MariaEnv::start().await;
    env.db
        .run("create table t (id serial) auto_increment = 7")
        .await;
    let scope = env.begin(Required).await;
    let statements = [
        "insert into t values ()".statement(),
        "select last_insert_id() + 1 as id".called("next"),
        INSERT.with([result_ref("next", "id")]),
        env.db
            .either(
                "insert into t values () returning id",
                "select max(id) + 1 from t",
            )
            .statement(),
    ];
    let results = scope.execute_all(statements, true).await.unwrap().results;
    assert_eq!(results[0].last_insert_id, Some(7));
    assert_eq!(results[2].last_insert_id, None);
    assert_eq!(results[3].cell(), int(8));
    env.db.assert_items(&[8]).await;
}

#[tokio::test]
async fn an_empty_result_has_its_columns() {
    let env = MariaEnv::start().await;
    let scope = env.begin(Required).await;
    for _ in 0..2 {
        assert_eq!(
            scope.must("select k from item").await.heading(),
            [("k", "int")]
        );
    }
    let messages = scope.query_all("select k from item").await.unwrap();
    assert_eq!(messages[0].columns[0].name, "k");
}

#[tokio::test]
async fn a_call_gives_its_first_result_and_is_all_or_none() {
    let env = MariaEnv::start().await;
    env.db
        .run(
            "create procedure p(a int, b int) begin
        insert into item values (a); select a; select 'more', 2; insert into item values (b); end",
        )
        .await;
    let scope = env.begin(Required).await;
    let call = |a, b| "call p(?, ?)".with([int(a), int(b)]);
    assert_eq!(scope.value(call(1, 2)).await, int(1));
    scope.execute(call(3, 1)).await.sql_error("23000");
    assert_eq!(scope.value(call(4, 5)).await, int(4));
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 2, 4, 5]).await;
}

#[tokio::test]
async fn a_colon_is_never_taken_for_a_parameter() {
    let env = MariaEnv::start().await;
    let sql = "select concat(1-'0:b', ' :c', ?)".with([text("!")]);
    assert_eq!(env.once(Required, sql).await.unwrap().cell(), text("1 :c!"));
    env.once(Required, "select :a").await.sql_error("42000");
}

#[tokio::test]
async fn wrong_parameters_leave_the_transaction_usable() {
    let env = MariaEnv::start().await;
    let scope = env.begin(Required).await;
    for sql in ["select ?", "select ? /*!50000 + 1 */"] {
        scope.execute(sql).await.refused("INVALID_REQUEST");
    }
    scope.must(insert(1)).await;
    assert_eq!(scope.commit().await, Ok(Committed));
}

#[tokio::test]
async fn a_session_keeps_no_more_statements_than_the_cache_holds() {
    let env = MariaEnv::with(&["--statement-cache-size", "2"]).await;
    let scope = env.begin(Required).await;
    for number in [1, 1, 2, 3, 3, 4] {
        assert_eq!(scope.value(format!("select {number}")).await, int(number));
    }
    let counts =
        "show session status where variable_name in ('com_stmt_close', 'com_stmt_prepare')";
    let mut counts: Vec<_> = scope.must(counts).await.rows;
    counts.sort_by_key(|row| text_of(&row.values[0]).to_owned());
    let counts: Vec<_> = counts.iter().map(|row| text_of(&row.values[1])).collect();
    assert_eq!(counts, ["2", "5"]);
}

#[tokio::test]
async fn a_stream_delivers_every_row_in_order() {
    let env = MariaEnv::start().await;
    let scope = env.begin(Required).await;
    let messages = scope
        .query_all(format!("select seq from {} order by seq", numbers(30_000)))
        .await
        .unwrap();
    assert!(messages.len() > 1);
    assert_eq!(messages.last().unwrap().rows_affected, Some(30_000));
    let rows = messages.iter().flat_map(|message| &message.rows);
    assert!(rows.map(|row| int_of(&row.values[0])).eq(1..=30_000));
}

fn endless() -> String {
    format!("select repeat('x', 10000) from {}", numbers(1_000_000))
}

#[tokio::test]
async fn a_slow_reader_holds_up_the_database_and_one_that_leaves_stops_it() {
    let env = MariaEnv::with(&["--pool-size", "1"]).await;
    let scope = env.begin(Required).await;
    let mut stream = scope.query(endless()).await.unwrap();
    stream.message().await.unwrap();
    let held_up = "select count(*) from information_schema.processlist
        where db = database() and state in ('Writing to net', 'Sending to client') and time > 1";
    eventually("the database waits", async || {
        env.db.number(held_up).await == 1
    })
    .await;
    assert!(env.server.peak_rss() < 200 << 20);
    drop(stream);
    env.db.until_running(0, "select repeat").await;
    scope.rollback().await.unwrap();
    env.once(Required, insert(1)).await.unwrap();
}

#[tokio::test]
async fn a_result_that_is_too_large_is_stopped() {
    let env = MariaEnv::with(&["--pool-size", "1"]).await;
    env.once(Required, endless())
        .await
        .refused("LIMIT_EXCEEDED");
    env.once(Required, insert(1)).await.unwrap();
}
