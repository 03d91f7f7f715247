//! A commit whose answer is lost.

use txcoord_tests::proxy::{Held, Moment, Proxy};

use crate::prelude::*;

/// Found in both `XA COMMIT` and the plain one that is used under a binary log.
const COMMIT: &str = "COMMIT ";

async fn through_proxy(db: MariaDatabase) -> (MariaEnv, Proxy) {
    let proxy = Proxy::to(db.server().addr(), Duration::ZERO).await;
    let url = db.url_through(proxy.addr());
    (
        MariaEnv::at(db, &url, &["--pool-size", "1", "--enable-kill-worker"]).await,
        proxy,
    )
}

/// Commits `statement` and cuts the link, before the database has the commit or after it answers.
async fn cut_commit(
    env: &MariaEnv,
    proxy: &Proxy,
    statement: impl Sql,
    arrives: bool,
) -> Result<Outcome, CallError> {
    let scope = env.begin(Required).await;
    scope.must(statement).await;
    let trap = proxy.trap(Moment::Unsent, &[COMMIT]);
    let committing = scope.commit();
    let mut held: Held = trap.sprung().await;
    if arrives {
        held.until_answered().await;
        env.db.until_no_transaction().await;
    }
    held.cut();
    committing.await
}

fn marks(db: &MariaDatabase) -> String {
    format!("{}_txcoord.commit_marks", db.name())
}

#[tokio::test]
async fn the_mark_tells_a_commit_that_arrived_from_one_that_did_not() {
    let (env, proxy) = through_proxy(MariaDatabase::fresh().await).await;
    env.db.run("create function adds(n int) returns int begin insert into item values (n); return n; end").await;
    assert_eq!(
        cut_commit(&env, &proxy, insert(1), true).await,
        Ok(Committed)
    );
    assert_eq!(
        cut_commit(&env, &proxy, "select adds(2)", true).await,
        Ok(Committed)
    );
    // Its session's earlier mark must not be taken for this one.
    env.once(Required, insert(3)).await.unwrap();
    cut_commit(&env, &proxy, insert(4), false)
        .await
        .refused("WORKER_LOST");
    env.db.assert_items(&[1, 2, 3]).await;
}

#[tokio::test]
async fn only_a_transaction_that_wrote_leaves_a_mark() {
    let env = MariaEnv::with(&["--pool-size", "1"]).await;
    let read_marks = format!("select mark from {}", marks(&env.db));
    env.once(Required, insert(1)).await.unwrap();
    let first = env.db.number(&read_marks).await;
    // MySQL counts the rows of a query's own temporary table as writes.
    let read = env
        .db
        .either("select k from item group by k + 1", "select k from item");
    for definition in [Required.definition(), Required.readonly()] {
        env.once(definition, read).await.unwrap();
    }
    assert_eq!(env.db.number(&read_marks).await, first);
    env.once(Required, insert(2)).await.unwrap();
    assert!(env.db.number(&read_marks).await > first);
}

#[tokio::test]
async fn old_marks_are_pruned() {
    let env = MariaEnv::start().await;
    let table = marks(&env.db);
    env.db
        .run(&format!(
            "insert into {table} values ('old', 1), ('new', unix_timestamp() * 1000000)"
        ))
        .await;
    Server::start(&env.db.url(), &[], &[]).await;
    assert_eq!(
        env.db.run(&format!("select session from {table}")).await,
        ["new"]
    );
}

#[tokio::test]
async fn with_no_table_for_marks_commits_work_and_a_lost_one_is_unknown() {
    let db = MariaDatabase::fresh().await;
    let name = db.name().to_owned();
    db.run(&format!(
        "create user modest@'127.0.0.1'; grant all on {name}.* to modest@'127.0.0.1'"
    ))
    .await;
    let proxy = Proxy::to(db.server().addr(), Duration::ZERO).await;
    let env = MariaEnv::at(
        db,
        &format!("mariadb://modest@{}/{name}", proxy.addr()),
        &[],
    )
    .await;
    env.once(Required, insert(1)).await.unwrap();
    cut_commit(&env, &proxy, insert(2), true)
        .await
        .refused("OUTCOME_UNKNOWN");
    env.db.assert_items(&[1, 2]).await;

    let env = MariaEnv::start().await;
    env.db.run(&format!("drop table {}", marks(&env.db))).await;
    env.once(Required, insert(1)).await.unwrap();
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn after_a_crash_the_mark_still_tells_and_no_namesake_of_the_session_is_killed() {
    let (mut env, proxy) =
        through_proxy(MariaDatabase::fresh_in(MariaDb::dedicated(&[])).await).await;
    let scope = env.begin(Required).await;
    scope.must(insert(1)).await;
    let session = int_of(&scope.value("select connection_id()").await).to_string();
    let trap = proxy.trap(Moment::Unsent, &[COMMIT]);
    let committing = scope.commit();
    let mut held = trap.sprung().await;
    held.until_answered().await;
    env.db.until_no_transaction().await;
    proxy.refuse(true);
    env.db.server().crash();
    env.db.server().start();
    let mut namesake = None;
    for _ in 0..100 {
        let direct = env.db.connect().await;
        if direct.run("select connection_id()").await == [session.clone()] {
            namesake = Some(direct);
            break;
        }
    }
    proxy.refuse(false);
    held.cut();
    assert_eq!(committing.await, Ok(Committed));
    namesake
        .expect("the number is given out again")
        .run("do sleep(0.5)")
        .await;
    env.db.reconnect().await;
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_commit_is_answered_before_the_reset_with_its_named_locks_released() {
    let (env, proxy) = through_proxy(MariaDatabase::fresh().await).await;
    let scope = env.begin(Required).await;
    scope.must("select get_lock(database(), 0)").await;
    scope.must(insert(1)).await;
    let trap = proxy.trap(Moment::Unsent, &[b"\x01\0\0\0\x1f"]);
    assert_eq!(scope.commit().await, Ok(Committed));
    let _reset = trap.sprung().await;
    assert_eq!(env.db.run("select is_free_lock(database())").await, ["1"]);

    // The next transaction waits behind that reset, and has none of the commit's doubt.
    let next = env.begin(Required).await;
    let mut waiting = next.execute(insert(2));
    waiting.assert_waits().await;
    env.kill_worker_of(&next.info.transaction_id, pb::KillMode::Stop)
        .await
        .unwrap();
    waiting.await.refused("WORKER_LOST");
    env.db.assert_items(&[1]).await;
}
