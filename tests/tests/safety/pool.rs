//! Waiting for a connection is fair and bounded, and inner transactions do not starve.

use futures_util::future::{join_all, select_all, try_join_all};
use txcoord_tests::{prelude::*, wait::LEEWAY};

const TWO_AND_NO_HEADROOM: &[&str] = &["--pool-size", "2", "--pool-headroom", "0"];

/// The gate holds the outer transactions until they have every connection that they can get.
pub async fn callers_each_hold_one_and_need_another(callers: i64, inner: Propagation) {
    let env = Env::with(&["--pool-size", "8"]).await;
    env.db.close_gate().await;
    let runs = (1..=callers).map(|k| {
        let inner = call(inner.program([insert(-k).step()]));
        env.run(Required.program([WAIT_AT_GATE.step(), inner, insert(k).step()]))
    });
    let runs: Vec<_> = runs.collect();
    env.db.until_blocked(7).await;
    env.db.open_gate().await;
    for reply in join_all(runs).await {
        assert_eq!(reply.unwrap().outcome(), Committed);
    }
    assert_eq!(env.db.items().await.len() as i64, 2 * callers);
    assert!(env.db.sessions("application_name = 'txcoord'").await <= 8);
}

async fn holder(env: &Env, key: i64) -> Scope {
    let scope = env.begin(Required).await;
    scope.insert(key).await;
    scope
}

#[tokio::test]
async fn two_hundred_callers_use_requires_new_on_a_pool_of_eight() {
    callers_each_hold_one_and_need_another(200, RequiresNew).await;
}

#[tokio::test]
async fn not_supported_children_use_the_headroom_too() {
    callers_each_hold_one_and_need_another(20, NotSupported).await;
}

#[tokio::test]
async fn an_outer_transaction_leaves_the_headroom_to_inner_ones() {
    let env = Env::with(&["--pool-size", "3", "--pool-headroom", "2"]).await;
    let outer = holder(&env, 1).await;
    let mut stranger = env.once(Required, insert(4));
    env.until_queued(1).await;
    let inner = RequiresNew.program([insert(3).step()]);
    let middle = RequiresNew.program([insert(2).step(), call(inner)]);
    outer.run(middle).await.unwrap();
    stranger.assert_waits().await;
    outer.commit().await.unwrap();
    stranger.await.unwrap();
    env.db.assert_items(&[1, 2, 3, 4]).await;
}

#[tokio::test]
async fn any_number_of_callers_nest_two_deep_when_the_headroom_is_over_half_the_pool() {
    let env = Env::with(&["--pool-size", "5", "--pool-headroom", "3"]).await;
    let runs = (1..=60).map(|k| {
        let inner = RequiresNew.program([insert(200 + k).step()]);
        let middle = RequiresNew.program([insert(100 + k).step(), call(inner)]);
        env.run(Required.program([insert(k).step(), call(middle)]))
    });
    for reply in join_all(runs).await {
        assert_eq!(reply.unwrap().outcome(), Committed);
    }
    assert_eq!(env.db.items().await.len(), 180);
}

#[tokio::test]
async fn waiters_are_served_in_order_of_arrival() {
    let env = Env::with(&["--pool-size", "1"]).await;
    env.db.run("create table turn (n serial, k int)").await;
    let holder = holder(&env, 1).await;
    let mut waiters = Vec::new();
    for k in 1..=5 {
        waiters.push(env.once(Required, "insert into turn (k) values ($1)".with([int(k)])));
        env.until_queued(waiters.len()).await;
    }
    // One that hangs up gives up its place.
    drop(waiters.remove(2));
    env.until_queued(4).await;
    holder.commit().await.unwrap();
    try_join_all(waiters).await.unwrap();
    let order = env.db.run("select k from turn order by n").await;
    assert_eq!(order, ["1", "2", "4", "5"]);
}

#[tokio::test]
async fn an_inner_transaction_goes_before_outer_ones_that_have_waited_longer() {
    let env = Env::with(TWO_AND_NO_HEADROOM).await;
    let (outer, other) = (holder(&env, 1).await, holder(&env, 2).await);
    let stranger = env.begin(Required).await;
    let mut strangers_insert = stranger.execute(insert(3));
    env.until_queued(1).await;
    let inner = outer.child(RequiresNew).await;
    let inner_insert = inner.execute(insert(4));
    env.until_queued(2).await;
    other.commit().await.unwrap();
    inner_insert.await.unwrap();
    strangers_insert.assert_waits().await;
    inner.commit().await.unwrap();
    strangers_insert.await.unwrap();
}

#[tokio::test]
async fn a_wait_ends_at_the_pool_timeout_and_runs_nothing() {
    let env = Env::with(&["--pool-size", "1", "--pool-timeout", LEEWAY]).await;
    let holder = holder(&env, 1).await;
    for propagation in [Required, Never] {
        let starved = env.once(propagation, insert(2)).await;
        starved.refused("POOL_TIMEOUT").has("retryable", "true");
    }
    let in_time = env.once(Required, insert(3));
    env.until_queued(1).await;
    assert_eq!(holder.commit().await, Ok(Committed));
    in_time.await.unwrap();
    env.db.assert_items(&[1, 3]).await;
}

#[tokio::test]
async fn nesting_deeper_than_the_pool_is_a_pool_deadlock_that_spares_the_outer() {
    let env = Env::with(&["--pool-size", "1"]).await;
    let outer = holder(&env, 1).await;
    for propagation in [RequiresNew, NotSupported] {
        let inner = outer.run(propagation.program([insert(2).step()])).await;
        inner.refused("POOL_DEADLOCK").says("--pool-");
    }
    assert_eq!(outer.commit().await, Ok(Committed));
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn when_every_holder_waits_exactly_one_fails_and_the_other_goes_on() {
    let env = Env::with(TWO_AND_NO_HEADROOM).await;
    let outers = [holder(&env, 1).await, holder(&env, 2).await];
    let inner = |outer: &Scope| outer.run(RequiresNew.program([insert(3).step()]));
    let (first, victim, mut rest) = select_all(outers.iter().map(inner)).await;
    first.refused("POOL_DEADLOCK");
    rest[0].assert_waits().await;
    outers[victim].rollback().await.unwrap();
    rest.remove(0).await.unwrap();
    assert_eq!(outers[1 - victim].commit().await, Ok(Committed));
    env.db.assert_items(&[2 - victim as i64, 3]).await;
}

#[tokio::test]
async fn a_pool_deadlock_is_found_when_the_other_holder_waits_for_a_lock() {
    let env = Env::with(TWO_AND_NO_HEADROOM).await;
    let outer = holder(&env, 1).await;
    let rival = env.once(Required, insert(1));
    env.db.until_blocked(1).await;
    let inner = outer.run(RequiresNew.program([insert(2).step()])).await;
    inner.refused("POOL_DEADLOCK");
    outer.rollback().await.unwrap();
    rival.await.unwrap();
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_holder_that_waits_for_an_outsider_is_no_pool_deadlock() {
    let env = Env::with(TWO_AND_NO_HEADROOM).await;
    let outer = holder(&env, 1).await;
    env.db.close_gate().await;
    let slow = env.once(Required, WAIT_AT_GATE);
    env.db.until_blocked(1).await;
    let inner = outer.run(RequiresNew.program([insert(2).step()]));
    env.until_queued(1).await;
    // Longer than detection may take.
    env.db.run("select pg_sleep(1.2)").await;
    env.db.open_gate().await;
    slow.await.unwrap();
    assert_eq!(inner.await.unwrap().outcome(), Committed);
}

#[tokio::test]
async fn many_callers_that_nest_too_deep_each_commit_or_are_told_why_not() {
    let env = Env::with(&["--pool-size", "4"]).await;
    let runs = (1..=60).map(|k| {
        let inner = RequiresNew.program(["select 1".step()]);
        let middle = RequiresNew.program(["select 1".step(), call(inner)]);
        env.run(Required.program([insert(k).step(), call(middle)]))
    });
    let mut committed = Vec::new();
    for (k, reply) in (1..).zip(join_all(runs).await) {
        match reply {
            Ok(_) => committed.push(k),
            failed => drop(failed.refused("POOL_DEADLOCK")),
        }
    }
    assert!(!committed.is_empty());
    env.db.assert_items(&committed).await;
}
