//! A statement that nobody waits for is stopped in the database, and no other is.

use crate::prelude::*;

#[tokio::test]
async fn hanging_up_stops_the_statement_with_the_pool_exhausted() {
    let env = MariaEnv::with(&["--pool-size", "1"]).await;
    let session = env.once(Required, "select connection_id()").await;
    let scope = env.begin(Required).await;
    scope.must(insert(1)).await;
    let sleeping = scope.execute("select sleep(600)");
    env.db.until_running(1, "select sleep").await;
    drop(sleeping);
    env.db.until_running(0, "select sleep").await;
    scope.commit().await.refused("UNEXPECTED_ROLLBACK");
    env.db.assert_items(&[]).await;
    assert_eq!(env.once(Required, "select connection_id()").await, session);
}

#[tokio::test]
async fn a_timeout_stops_a_wait_for_a_lock_and_frees_the_transactions_own() {
    let env = MariaEnv::start().await;
    let rival = env.db.connect().await;
    rival.run("begin; insert into item values (2)").await;
    let program = Required
        .timeout_ms(500)
        .program([insert(1).step(), insert(2).step()]);
    env.run(program).await.refused("TRANSACTION_TIMED_OUT");
    rival.run("insert into item values (1); commit").await;
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn a_cancel_never_hits_the_next_user_of_the_connection() {
    let env = MariaEnv::with(&["--pool-size", "1"]).await;
    for round in 0..60 {
        let scope = env.begin(Required).await;
        let racing = scope.execute("select sleep(0.004)");
        tokio::time::sleep(Duration::from_micros(round * 150)).await;
        assert_eq!(scope.rollback().await, Ok(RolledBack));
        let _ = racing.await;
        let next = env.once(Required, "select sleep(0.01)").await;
        assert_eq!(next.unwrap().cell(), int(0));
    }
}
