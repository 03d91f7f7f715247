//! A wait for a lock that a suspended ancestor holds, which the database cannot see as a cycle.

use txcoord_tests::prelude::*;

/// Longer than detection may take.
const PAUSE: &str = "select pg_sleep(1.2)";

async fn outer_holding(env: &Env, key: i64) -> Scope {
    let outer = env.begin(Required.named("outer")).await;
    outer.insert(key).await;
    outer
}

async fn assert_unharmed(env: &Env, outer: Scope, items: &[i64]) {
    outer.insert(9).await;
    assert_eq!(outer.commit().await, Ok(Committed));
    env.db.assert_items(items).await;
}

#[tokio::test]
async fn it_fails_the_inner_statement_and_leaves_the_outer_unharmed() {
    let env = Env::start().await;
    let outer = outer_holding(&env, 1).await;
    let inner = outer.child(RequiresNew).await;
    inner.insert(2).await;
    let error = inner.execute(insert(1)).await.refused("SELF_DEADLOCK");
    error.has("retryable", "false");
    inner.commit().await.refused("UNEXPECTED_ROLLBACK");
    assert_unharmed(&env, outer, &[1, 9]).await;
}

#[tokio::test]
async fn a_savepoint_around_the_statement_saves_the_inner_transaction() {
    let env = Env::start().await;
    let outer = outer_holding(&env, 1).await;
    let attempt = catch(Nested.program([insert(1).step()]));
    let inner = RequiresNew.program([insert(2).step(), attempt, insert(3).step()]);
    assert_eq!(outer.run(inner).await.unwrap().outcome(), Committed);
    assert_unharmed(&env, outer, &[1, 2, 3, 9]).await;
}

#[tokio::test]
async fn it_is_found_from_not_supported_and_from_any_depth() {
    let env = Env::start().await;
    let outer = outer_holding(&env, 1).await;
    let paths: [&[Propagation]; 4] = [
        &[NotSupported],
        &[NotSupported, Required],
        &[RequiresNew, RequiresNew],
        &[Required, Nested, RequiresNew, Required],
    ];
    for path in paths {
        let wrap = |step, propagation: &Propagation| call(propagation.program([step]));
        let chain = path.iter().rev().fold(insert(1).step(), wrap);
        let error = outer.run(Nested.program([chain])).await;
        error.refused("SELF_DEADLOCK");
    }
    assert_unharmed(&env, outer, &[1, 9]).await;
}

#[tokio::test]
async fn it_is_found_for_every_kind_of_lock_and_call() {
    let env = Env::start().await;
    let outer = outer_holding(&env, 1).await;
    outer.must("select pg_advisory_xact_lock(7)").await;
    let inner = outer.child(NotSupported).await;
    let ddl = inner.execute("alter table item add note text");
    ddl.await.refused("SELF_DEADLOCK");
    let query = inner.query_all("select pg_advisory_lock(7)");
    query.await.refused("SELF_DEADLOCK");
    let batch = inner.batch(INSERT, [vec![int(2)], vec![int(1)]]);
    batch.await.refused("SELF_DEADLOCK");
    inner.commit().await.unwrap();
    assert_unharmed(&env, outer, &[1, 9]).await;
}

#[tokio::test]
async fn it_is_found_through_another_of_our_transactions() {
    let env = Env::start().await;
    let outer = outer_holding(&env, 1).await;
    let bystander = env.begin(Required).await;
    bystander.insert(2).await;
    let waiting = bystander.execute(insert(1));
    env.db.until_blocked(1).await;
    let inner = outer.run(RequiresNew.program([insert(2).step()]));
    inner.await.refused("SELF_DEADLOCK");
    outer.rollback().await.unwrap();
    waiting.await.unwrap();
    assert_eq!(bystander.commit().await, Ok(Committed));
}

#[tokio::test]
async fn it_is_found_through_a_strangers_session_even_when_that_closes_the_cycle_last() {
    let env = Env::start().await;
    let outer = outer_holding(&env, 1).await;
    let stranger = env.db.connect().await;
    stranger.run("begin; insert into item values (2)").await;
    let inner = outer.run(RequiresNew.program([insert(2).step()]));
    env.db.until_blocked(1).await;
    tokio::join!(stranger.run("insert into item values (1); commit"), async {
        inner.await.refused("SELF_DEADLOCK");
        outer.rollback().await.unwrap();
    });
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn of_two_trees_that_wait_for_each_others_outer_only_one_fails() {
    let env = Env::start().await;
    env.db.run("insert into item values (1), (2)").await;
    env.db.close_gate().await;
    let lock = |k| {
        "select from item where k = $1 for update"
            .with([int(k)])
            .step()
    };
    let runs = [(1, 2), (2, 1)].map(|(own, other)| {
        let inner = call(RequiresNew.program([lock(other)]));
        env.run(Required.program([lock(own), WAIT_AT_GATE.step(), inner]))
    });
    env.db.until_blocked(2).await;
    env.db.open_gate().await;
    let mut replies = futures_util::future::join_all(runs).await;
    replies.sort_by_key(Result::is_ok);
    assert_eq!(replies.pop().unwrap().unwrap().outcome(), Committed);
    replies.remove(0).refused("SELF_DEADLOCK");
}

#[tokio::test]
async fn it_is_found_in_a_commit_that_checks_a_deferred_constraint() {
    let env = Env::start().await;
    let table = "create table late (k int unique deferrable initially deferred)";
    env.db.run(table).await;
    let outer = outer_holding(&env, 1).await;
    outer.must("insert into late values (1)").await;
    let inner = outer.child(RequiresNew).await;
    inner.insert(2).await;
    inner.must("insert into late values (1)").await;
    inner.commit().await.refused("SELF_DEADLOCK");
    assert_eq!(inner.outcome().await, Ok(RolledBack));
    assert_unharmed(&env, outer, &[1, 9]).await;
}

#[tokio::test]
async fn it_is_found_with_the_pool_exhausted() {
    let env = Env::with(&["--pool-size", "2"]).await;
    let outer = outer_holding(&env, 1).await;
    let queued = env.once(Required, insert(5));
    env.until_queued(1).await;
    let inner = outer.run(RequiresNew.program([insert(1).step()]));
    inner.await.refused("SELF_DEADLOCK");
    outer.commit().await.unwrap();
    queued.await.unwrap();
    env.db.assert_items(&[1, 5]).await;
}

#[tokio::test]
async fn it_is_found_after_the_monitors_connection_was_cut() {
    let env = Env::start().await;
    let outer = outer_holding(&env, 1).await;
    for _ in 0..2 {
        let inner = outer.run(RequiresNew.program([insert(1).step()]));
        inner.await.refused("SELF_DEADLOCK");
        let cut = "pg_terminate_backend(pid) from pg_stat_activity
                   where datname = current_database() and application_name = 'txcoord-monitor'";
        assert_eq!(env.db.run(&format!("select {cut}")).await, ["t"]);
    }
}

#[tokio::test]
async fn long_waits_that_can_end_are_left_alone() {
    let env = Env::start().await;
    let outer = outer_holding(&env, 1).await;
    let stranger = env.begin(Required).await;
    stranger.insert(2).await;
    let sibling = outer.child(RequiresNew).await;
    sibling.insert(3).await;
    let for_a_stranger = outer.run(RequiresNew.program([insert(2).step()]));
    let for_a_sibling = outer.run(RequiresNew.program([insert(3).step()]));
    let for_anothers_suspended_outer = env.once(Required, insert(1));
    env.db.until_blocked(3).await;
    let slow = outer.run(RequiresNew.program([PAUSE.step()]));
    slow.await.unwrap();

    stranger.rollback().await.unwrap();
    sibling.rollback().await.unwrap();
    for_a_stranger.await.unwrap();
    for_a_sibling.await.unwrap();
    outer.rollback().await.unwrap();
    for_anothers_suspended_outer.await.unwrap();
    env.db.assert_items(&[1, 2, 3]).await;
}
