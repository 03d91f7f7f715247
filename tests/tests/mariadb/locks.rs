//! A wait for a lock that a suspended ancestor holds.
//!
//! Each test has its own server, since others' readings would keep InnoDB's lock tables stale.

use crate::prelude::*;

async fn assert_found(
    env: &MariaEnv,
    outer: Definition,
    holding: &str,
    inner: Propagation,
    wanting: &str,
) {
    let outer = env.begin(outer).await;
    outer.must(holding).await;
    let inner = outer.child(inner).await;
    inner.execute(wanting).await.refused("SELF_DEADLOCK");
    inner.rollback().await.unwrap();
    assert_eq!(outer.commit().await, Ok(Committed));
}

on_both_servers!(a_self_deadlock_on_a_row_fails_the_inner_statement_and_spares_the_outer);

async fn a_self_deadlock_on_a_row_fails_the_inner_statement_and_spares_the_outer(launch: Launch) {
    let env = MariaEnv::on(launch(&[])).await;
    let (add, remove) = ("insert into item values (1)", "delete from item");
    assert_found(&env, Required.definition(), add, RequiresNew, add).await;
    assert_found(
        &env,
        Required.at(Serializable),
        "select k from item",
        NotSupported,
        remove,
    )
    .await;
    let (change, lock) = ("update item set k = k + 0", "select k from item for update");
    assert_found(&env, Required.definition(), change, RequiresNew, lock).await;
    let into_gap = "insert into item values (2)";
    assert_found(&env, Required.definition(), lock, RequiresNew, into_gap).await;
    // Holders of shared locks have no ids to tell them apart.
    let stranger = env.db.connect().await;
    stranger
        .run("create table t select 1 k; begin; select k from t lock in share mode")
        .await;
    assert_found(
        &env,
        Required.at(Serializable),
        "select k from item",
        RequiresNew,
        remove,
    )
    .await;
    env.db.assert_items(&[1]).await;
}

on_both_servers!(a_wait_for_a_strangers_lock_is_no_self_deadlock);

async fn a_wait_for_a_strangers_lock_is_no_self_deadlock(launch: Launch) {
    let env = MariaEnv::on(launch(&[])).await;
    let stranger = env.db.connect().await;
    stranger.run("begin; insert into item values (2)").await;
    let outer = env.begin(Required).await;
    outer.must(insert(1)).await;
    // MySQL then lists the stranger's lock under the thread of the outer transaction.
    let probe = "select k from item where k = 2 for update nowait";
    outer.execute(probe).await.refused("SQL_ERROR");
    let inner = outer.child(RequiresNew).await;
    let waiting = inner.execute(insert(2));
    env.db.until_running(1, "insert").await;
    stranger.run("do sleep(1.2); rollback").await;
    waiting.await.unwrap();
}

on_both_servers!(metadata_and_user_locks_are_seen_where_the_server_shows_them);

async fn metadata_and_user_locks_are_seen_where_the_server_shows_them(launch: Launch) {
    let instrument = "performance_schema_instrument = 'wait/lock/metadata/sql/mdl=ON'";
    let env = MariaEnv::on(launch(&["performance_schema", instrument])).await;
    let (read, alter) = ("select k from item", "alter table item add j int");
    assert_found(&env, Required.definition(), read, NotSupported, alter).await;
    let lock = "select get_lock('a', 600)";
    assert_found(&env, Required.definition(), lock, RequiresNew, lock).await;
}
