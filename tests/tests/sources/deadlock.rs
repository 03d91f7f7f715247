//! Cycles that no single database can see.

use txcoord_tests::{
    prelude::*,
    store::{Family, Store},
};

use crate::pair::{Pair, serve};

crate::on_each_pairing! {
    a_deadlock_across_databases_has_one_victim,
    run_retries_the_victims_of_opposed_transfers,
}

async fn a_deadlock_across_databases_has_one_victim(a: Family, b: Family) {
    let pair = Pair::start(a, b).await;
    let (older, younger) = (
        pair.begin(Required.named("older")).await,
        pair.begin(Required.named("younger")).await,
    );
    older.must(put("a", 1)).await;
    younger.must(put("b", 1)).await;
    let mut first = older.execute(put("b", 1));
    first.assert_waits().await;
    let error = younger
        .execute(put("a", 1))
        .await
        .refused("DISTRIBUTED_DEADLOCK");
    error.says("older").says("younger").has("retryable", "true");
    first.await.unwrap();
    assert_eq!(older.commit().await, Ok(Committed));
    younger.commit().await.refused("DISTRIBUTED_DEADLOCK");
    pair.assert_items(&[1], &[1]).await;
}

async fn run_retries_the_victims_of_opposed_transfers(a: Family, b: Family) {
    let pair = Pair::start(a, b).await;
    pair.writing(0).await.commit().await.unwrap();
    let runs: Vec<_> = [["a", "b"], ["b", "a"]]
        .repeat(3)
        .into_iter()
        .map(|order| {
            pair.send_run(pb::RunRequest {
                program: Some(
                    Required
                        .program(order.map(|source| "update item set k = k + 1".on(source).step())),
                ),
                retry: Some(pb::Retry {
                    max_attempts: 50,
                    backoff_ms: 50,
                }),
                ..Default::default()
            })
        })
        .collect();
    for run in runs {
        assert_eq!(run.await.unwrap().outcome(), Committed);
    }
    pair.assert_items(&[6], &[6]).await;
}

#[tokio::test]
async fn a_transaction_that_waits_for_itself_through_two_names_is_told() {
    let store = Store::shared(Family::Postgres).await;
    let server = serve([store.url(), store.url()], &[], &[]).await;
    let scope = server.client().await.begin(Required).await;
    scope.must(put("a", 1)).await;
    scope
        .execute(put("b", 1))
        .await
        .refused("DISTRIBUTED_DEADLOCK")
        .says("itself");
}

#[tokio::test]
async fn a_plain_wait_across_sources_is_no_deadlock() {
    let pair = Pair::start(Family::Postgres, Family::Maria).await;
    let (holder, waiter) = (pair.writing(1).await, pair.writing(2).await);
    let mut waiting = waiter.execute(put("b", 1));
    for _ in 0..5 {
        waiting.assert_waits().await;
    }
    holder.rollback().await.unwrap();
    waiting.await.unwrap();
    assert_eq!(waiter.commit().await, Ok(Committed));
    pair.assert_items(&[2], &[1, 2]).await;
}

#[tokio::test]
async fn a_mariadb_deadlock_in_a_nested_scope_dooms_every_branch() {
    let pair = Pair::start(Family::Postgres, Family::Maria).await;
    let root = pair.writing(1).await;
    let nested = root.child(Nested).await;
    nested.must(put("a", 2)).await;
    // InnoDB picks the transaction that has done less.
    let rival = pair.b.connect().await;
    let rows: Vec<_> = (10..100).map(|key| format!("({key})")).collect();
    rival
        .run(&format!(
            "begin; insert into item values {}",
            rows.join(",")
        ))
        .await;
    let (lost, _) = tokio::join!(
        nested.execute(put("b", 10)),
        rival.run("insert into item values (1)")
    );
    lost.sql_error("40001")
        .has("vendor_code", "1213")
        .has("retryable", "true");
    rival.run("rollback").await;

    // The savepoint is gone from MariaDB, along with the write before it.
    assert_eq!(nested.rollback().await, Ok(RolledBack));
    root.try_child(Nested).await.refused("ROLLBACK_ONLY");
    root.execute(put("b", 3)).await.refused("SQL_ERROR");
    root.commit()
        .await
        .refused("UNEXPECTED_ROLLBACK")
        .has("retryable", "true");
    pair.assert_items(&[], &[]).await;
    assert_eq!(pair.writing(1).await.commit().await, Ok(Committed));
}
