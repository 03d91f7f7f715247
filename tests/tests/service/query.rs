//! Query: rows streamed no faster than they are read.

use txcoord_tests::{
    client::RowStream,
    prelude::*,
    wait::{LEEWAY, LEEWAY_MS},
};

/// In the select list the series is produced on demand, so this costs only what is read of it.
const ENDLESS: &str = "select repeat('x', 1000), generate_series(1, 1000000000)";
const BACK_PRESSURE: &str = "wait_event = 'ClientWrite' or state = 'idle in transaction'";

async fn open_endless(scope: &Scope) -> RowStream {
    let mut stream = scope.query(ENDLESS).await.unwrap();
    while stream.message().await.unwrap().unwrap().rows.is_empty() {}
    stream
}

#[tokio::test]
async fn columns_come_first_and_the_count_comes_last() {
    let env = Env::start().await;
    for mode in [Required, Never] {
        let scope = env.begin(mode).await;
        for count in [0, 1, 20_000] {
            let query = "select generate_series(1, $1::int) as n".with([int(count)]);
            let messages = scope.query_all(query).await.unwrap();
            assert_eq!(messages[0].columns[0].name, "n");
            assert!(
                messages[1..]
                    .iter()
                    .all(|message| message.columns.is_empty())
            );
            let (last, earlier) = messages.split_last().unwrap();
            assert_eq!(last.rows_affected, Some(count as u64));
            assert!(
                earlier
                    .iter()
                    .all(|message| message.rows_affected.is_none())
            );
            let rows = messages.iter().flat_map(|message| &message.rows);
            assert!(rows.map(|row| int_of(&row.values[0])).eq(1..=count));
        }
        scope.commit().await.unwrap();
    }
}

#[tokio::test]
async fn a_query_is_part_of_its_scopes_transaction() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    scope
        .query_all("insert into item values (1) returning k")
        .await
        .unwrap();
    assert_eq!(scope.items().await, [1]);
    env.db.assert_items(&[]).await;
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn an_error_after_some_rows_ends_the_stream_and_marks_the_transaction() {
    let env = Env::start().await;
    for (query, reason) in [
        (
            "select 1 / (20000 - generate_series(1, 30000))".statement(),
            "SQL_ERROR",
        ),
        (
            "select generate_series(1, 3)".expecting(2),
            "ROW_COUNT_MISMATCH",
        ),
    ] {
        let scope = env.begin(Required).await;
        scope.query_all(query).await.map(drop).refused(reason);
        scope.commit().await.refused("UNEXPECTED_ROLLBACK");
    }
}

#[tokio::test]
async fn wide_rows_are_split_to_fit_the_message_size_that_clients_accept_by_default() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let messages = scope
        .query_all("select repeat('x', 1000000), generate_series(1, 12)")
        .await
        .unwrap();
    assert_eq!(messages.last().unwrap().rows_affected, Some(12));
    assert!(
        messages
            .iter()
            .all(|message| prost::Message::encoded_len(message) < 4 << 20)
    );
}

#[tokio::test]
async fn slow_test_five_million_rows_reach_a_slow_reader_through_under_100_mb() {
    const ROWS: usize = 5_000_000;
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let scope = scope.via(&env.with_deadline(Duration::from_secs(300)));
    // 200 MB of text, so a server that buffered even half would fail.
    let query = format!("select lpad(generate_series(1, {ROWS})::text, 40)");
    let mut stream = scope.query(query).await.unwrap();

    let (mut received, mut next_pause) = (0, 0);
    while let Some(message) = stream.message().await.unwrap() {
        if let Some(row) = message.rows.first() {
            assert_eq!(text_of(&row.values[0]).trim().parse(), Ok(received + 1));
        }
        received += message.rows.len();
        if received >= next_pause && received < ROWS / 2 {
            // The reader is the slow part: it stops until the database has had to stop too.
            tokio::time::sleep(Duration::from_millis(500)).await;
            env.db.until_sessions(1, BACK_PRESSURE).await;
            next_pause += ROWS / 5;
        }
    }
    assert_eq!(received, ROWS);
    assert_eq!(scope.commit().await, Ok(Committed));
    let peak_mb = env.server.peak_rss() / 1_000_000;
    println!("the server's peak RSS for {ROWS} rows: {peak_mb} MB");
    assert!(peak_mb < 100, "{peak_mb} MB");
}

#[tokio::test]
async fn dropping_the_stream_cancels_the_query_and_marks_the_transaction() {
    let env = Env::with(&["--pool-size", "1"]).await;
    for mode in [Required, Never] {
        let scope = env.begin(mode).await;
        drop(open_endless(&scope).await);
        env.db.until_sessions(0, "state = 'active'").await;
        if mode == Required {
            scope.commit().await.refused("UNEXPECTED_ROLLBACK");
        }
        env.once(Required, "select 1").await.unwrap();
    }
}

#[tokio::test]
async fn other_work_behind_an_unread_stream_is_busy_but_rollback_ends_it() {
    let env = Env::with(&["--busy-timeout", "100ms", "--pool-size", "1"]).await;
    let scope = env.begin(Required).await;
    // Its own connection, because an unread stream can use up a shared HTTP/2 window.
    let mut stream = open_endless(&scope.via(&env.server.client().await)).await;
    scope.execute(insert(1)).await.refused("SCOPE_BUSY");
    scope.commit().await.refused("SCOPE_BUSY");
    assert_eq!(scope.rollback().await, Ok(RolledBack));
    env.once(Required, insert(2)).await.unwrap();
    stream.rest().await.map(drop).refused("SCOPE_ENDED");
    env.db.assert_items(&[2]).await;
}

async fn assert_unread_stream_times_out(env: &Env, scope: &Scope) {
    let mut stream = open_endless(scope).await;
    env.db.until_no_transaction().await;
    stream
        .rest()
        .await
        .map(drop)
        .refused("TRANSACTION_TIMED_OUT");
    assert_eq!(scope.outcome().await, Ok(RolledBack));
}

#[tokio::test]
async fn a_reader_that_takes_nothing_for_the_idle_timeout_is_dropped() {
    let env = Env::with(&["--idle-timeout", LEEWAY]).await;
    let scope = env.begin(Required).await;
    assert_unread_stream_times_out(&env, &scope).await;
}

#[tokio::test]
async fn a_timeout_ends_a_stream_that_nobody_reads() {
    let env = Env::start().await;
    let scope = env.begin(Required.timeout_ms(LEEWAY_MS)).await;
    assert_unread_stream_times_out(&env, &scope).await;
}
