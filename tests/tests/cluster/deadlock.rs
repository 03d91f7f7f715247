//! Cycles that no single database and no single node can see.

use txcoord_tests::{
    prelude::*,
    store::{Family, Store},
};

use crate::nodes::{on_postgres, two_nodes};

crate::on_each_family! { a_deadlock_across_databases_and_nodes_has_one_victim }

async fn a_deadlock_across_databases_and_nodes_has_one_victim(family: Family) {
    let stores = [
        Store::shared(Family::Postgres).await,
        Store::shared(family).await,
    ];
    let (first, second) = two_nodes(&stores.each_ref().map(Store::url), &[]).await;
    let (left, right) = (
        first.writing(Required, 1).await,
        second.begin(Required).await,
    );
    right.must(put("b", 1)).await;
    let answers = tokio::join!(
        left.execute_all([put("b", 1)], true),
        right.execute_all([put("a", 1)], true)
    );
    let (won, lost) = if answers.0.is_ok() {
        answers
    } else {
        (answers.1, answers.0)
    };
    assert_eq!(won.unwrap().outcome(), Committed);
    lost.refused("DISTRIBUTED_DEADLOCK")
        .has("retryable", "true");
    for store in &stores {
        assert_eq!(store.items().await, [1]);
    }
}

#[tokio::test]
async fn a_cycle_through_suspended_transactions_on_two_nodes_has_one_victim() {
    let (db, first, second) = on_postgres(&[]).await;
    let transact = async |outer: Scope, wanted| {
        let inner = RequiresNew.program([insert(wanted).step()]);
        let answer = outer.run(inner).await;
        outer.rollback().await.unwrap();
        answer
    };
    let (left, right) = (
        first.writing(Required, 1).await,
        second.writing(Required, 2).await,
    );
    let answers = tokio::join!(transact(left, 2), transact(right, 1));
    let (won, lost) = if answers.0.is_ok() {
        answers
    } else {
        (answers.1, answers.0)
    };
    assert_eq!(won.unwrap().outcome(), Committed);
    lost.refused("SELF_DEADLOCK");
    assert_eq!(db.items().await.len(), 1);
}

#[tokio::test]
async fn a_long_wait_across_nodes_is_no_deadlock() {
    let (a, b) = (Database::fresh().await, Database::fresh().await);
    let (first, second) = two_nodes(&[a.url(), b.url()], &[]).await;
    for (key, holder, waiter) in [(1, &first, &second), (3, &second, &first)] {
        let holder = holder.writing(Required, key).await;
        holder.must(put("b", key)).await;
        let waiter = waiter.writing(Required, key + 1).await;
        let waiting = waiter.execute(put("b", key));
        holder.must("select 1 from pg_sleep(2)").await;
        holder.rollback().await.unwrap();
        waiting.await.unwrap();
        assert_eq!(waiter.commit().await, Ok(Committed));
    }
}
