//! Timeouts fire on a real timer, with no further request.

use std::time::Instant;

use txcoord_tests::{
    prelude::*,
    wait::{LEEWAY, LEEWAY_MS},
};

async fn assert_times_out_unprompted(env: &Env, definition: Definition) {
    let started = Instant::now();
    let scope = env.begin(definition).await;
    scope.insert(1).await;
    // Blocks on the scope's row lock until the server lets go of it.
    env.db.run("insert into item values (1)").await;
    assert!(started.elapsed() >= Duration::from_millis(LEEWAY_MS.into()));

    let timed_out = "TRANSACTION_TIMED_OUT";
    scope.execute(insert(2)).await.refused(timed_out);
    scope.try_child(Required).await.refused(timed_out);
    scope.keep_alive().await.refused(timed_out);
    scope.commit().await.refused(timed_out);
    assert_eq!(scope.outcome().await, Ok(RolledBack));
}

#[tokio::test]
async fn a_timeout_rolls_back_and_frees_locks() {
    let env = Env::start().await;
    assert_times_out_unprompted(&env, Required.timeout_ms(LEEWAY_MS)).await;
}

#[tokio::test]
async fn a_scope_with_no_timeout_takes_the_servers() {
    let env = Env::with(&["--default-timeout", LEEWAY]).await;
    let patient = env.begin(Required.timeout_ms(u32::MAX)).await;
    assert_times_out_unprompted(&env, Required.definition()).await;
    assert_eq!(patient.commit().await, Ok(Committed));
}

#[tokio::test]
async fn an_idle_tree_rolls_back_and_frees_locks() {
    let env = Env::with(&["--idle-timeout", LEEWAY]).await;
    assert_times_out_unprompted(&env, Required.definition()).await;
}

#[tokio::test]
async fn a_timeout_is_measured_from_begin_and_a_rollback_after_it_succeeds() {
    let env = Env::start().await;
    let scope = env.begin(Required.timeout_ms(20)).await;
    eventually("it times out", async || {
        scope.outcome().await == Ok(RolledBack)
    })
    .await;
    assert_eq!(scope.rollback().await, Ok(RolledBack));
}

#[tokio::test]
async fn a_timeout_cancels_the_running_statement_and_fails_those_that_wait() {
    let env = Env::with(&["--pool-size", "1"]).await;
    env.db.close_gate().await;
    let root = env.begin(Required.timeout_ms(LEEWAY_MS)).await;
    let joined = root.child(Required).await;
    let running = joined.execute(WAIT_AT_GATE);
    env.db.until_blocked(1).await;
    let (queued, commit) = (root.execute(insert(1)), root.commit());
    running.await.refused("TRANSACTION_TIMED_OUT");
    queued.await.refused("TRANSACTION_TIMED_OUT");
    commit.await.refused("TRANSACTION_TIMED_OUT");
    joined.commit().await.refused("TRANSACTION_TIMED_OUT");
    env.db.until_no_transaction().await;
    env.once(Required, insert(2)).await.unwrap();
    env.db.assert_items(&[2]).await;
}

#[tokio::test]
async fn a_timeout_ends_a_wait_for_a_connection() {
    let env = Env::with(&["--pool-size", "1"]).await;
    let holder = env.begin(Required).await;
    holder.insert(1).await;
    let starved = env.once(Required.timeout_ms(100), insert(2)).await;
    starved.refused("TRANSACTION_TIMED_OUT");
    holder.commit().await.unwrap();
    env.once(Required, insert(3)).await.unwrap();
    env.db.assert_items(&[1, 3]).await;
}

#[tokio::test]
async fn a_timeout_ends_only_its_own_transaction() {
    let env = Env::start().await;
    let outer = env.begin(Required).await;
    let middle = outer.child(RequiresNew.timeout_ms(LEEWAY_MS)).await;
    let inner = middle.child(RequiresNew).await;
    inner.insert(1).await;
    eventually("it times out", async || {
        middle.outcome().await == Ok(RolledBack)
    })
    .await;
    assert_eq!(inner.commit().await, Ok(Committed));
    outer.insert(2).await;
    assert_eq!(outer.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn a_run_times_out_like_any_scope() {
    let env = Env::start().await;
    env.db.close_gate().await;
    let program = Required
        .timeout_ms(LEEWAY_MS)
        .program([insert(1).step(), WAIT_AT_GATE.step()]);
    let error = env.run(program).await.refused("TRANSACTION_TIMED_OUT");
    error.has("outcome", "ROLLED_BACK");
    env.db.until_no_transaction().await;
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn the_idle_timeout_ends_every_transaction_of_the_tree() {
    let env = Env::with(&["--idle-timeout", LEEWAY]).await;
    let outer = env.begin(Required).await;
    outer.insert(1).await;
    let inner = outer.child(NotSupported).await.child(Required).await;
    inner.insert(2).await;
    env.db.until_no_transaction().await;
    inner
        .commit()
        .await
        .refused("TRANSACTION_TIMED_OUT")
        .says("idle");
    outer.commit().await.refused("TRANSACTION_TIMED_OUT");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_keep_alive_from_any_scope_keeps_the_whole_tree_but_extends_no_timeout() {
    let env = Env::with(&["--idle-timeout", LEEWAY]).await;
    let root = env.begin(Required).await;
    root.insert(1).await;
    let clock = root.child(RequiresNew.timeout_ms(2 * LEEWAY_MS)).await;
    let leaf = root.child(NotSupported).await;
    eventually("twice the idle timeout has passed", async || {
        assert_eq!(leaf.keep_alive().await, Ok(LEEWAY_MS.into()));
        clock.keep_alive().await.is_err()
    })
    .await;
    leaf.commit().await.unwrap();
    assert_eq!(root.commit().await, Ok(Committed));
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_tree_is_not_idle_while_a_statement_runs() {
    let env = Env::with(&["--idle-timeout", LEEWAY]).await;
    let scope = env.begin(Required).await;
    let seconds = 1.25 * f64::from(LEEWAY_MS) / 1000.0;
    scope.must(format!("select pg_sleep({seconds})")).await;
    assert_eq!(scope.commit().await, Ok(Committed));
}
