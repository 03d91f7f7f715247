//! A test for each row of "Where txcoord is stricter than Spring" in docs/concepts.md.

use txcoord_tests::{prelude::*, wait::LEEWAY_MS};

use crate::pool::callers_each_hold_one_and_need_another;

#[tokio::test]
async fn a_swallowed_sql_error_fails_the_commit_and_is_named() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    scope.insert(1).await;
    scope.execute(insert(1)).await.sql_error("23505");
    let error = scope.commit().await.refused("UNEXPECTED_ROLLBACK");
    error.has_in("cause", "23505").says("item_pkey");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_commit_after_the_timeout_finds_the_work_undone_and_its_locks_freed() {
    let env = Env::start().await;
    let scope = env.begin(Required.timeout_ms(LEEWAY_MS)).await;
    scope.insert(1).await;
    scope.insert(2).await;
    // Waits for the scope's lock, and would be a duplicate had the scope committed.
    env.db.run("insert into item values (1)").await;
    scope.commit().await.refused("TRANSACTION_TIMED_OUT");
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn eight_callers_use_requires_new_on_a_pool_of_eight() {
    callers_each_hold_one_and_need_another(8, RequiresNew).await;
}

#[tokio::test]
async fn waiting_for_a_suspended_outers_lock_is_a_self_deadlock_that_names_both() {
    let env = Env::start().await;
    let outer = env.begin(Required.named("orders.place")).await;
    outer.insert(1).await;
    let inner = outer.child(RequiresNew.named("audit.record")).await;
    let error = inner.execute(insert(1)).await.refused("SELF_DEADLOCK");
    error.says("orders.place").says("audit.record");
    error.has_in("waiting", "audit.record");
    error.has_in("suspended", "orders.place");
}

#[tokio::test]
async fn an_unexpected_rollback_says_which_scope_marked_it_and_why() {
    let env = Env::start().await;
    let outer = env.begin(Required.named("orders.place")).await;
    let inner = outer.child(Required.named("stock.reserve")).await;
    inner.rollback_because("out of teapots").await.unwrap();
    let error = outer.commit().await.refused("UNEXPECTED_ROLLBACK");
    error.has("marked_by", "stock.reserve");
    error.has_in("cause", "out of teapots");
}
