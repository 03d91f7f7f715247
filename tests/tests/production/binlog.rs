//! With the binary log on, an acknowledged commit survives a crash as a plain one does.

use txcoord_tests::server::Signal;

use crate::prelude::*;

/// txcoord dies too, so that no recovery can make up for the commit.
async fn assert_commits_survive(mut store: Store, beside: Option<&Store>) {
    let other = beside.map(|other| format!("other={}", other.url()));
    let flags = Vec::from_iter(other.iter().flat_map(|url| ["--database-url", url]));
    for key in 1..=3 {
        let (mut server, client) = serve(&store.url(), &flags).await;
        client.once(Required, add(key)).await.unwrap();
        store.crash();
        server.stop(Signal::SIGKILL).await;
        store.restart().await;
        assert_eq!(store.prepared("").await, [""; 0]);
        store.assert_items(&Vec::from_iter(1..=key)).await;
    }
}

#[tokio::test]
async fn a_commit_on_mariadb_survives_a_crash() {
    assert_commits_survive(mariadb_with_binlog().await, None).await;
}

#[tokio::test]
async fn a_commit_on_mysql_survives_a_crash() {
    assert_commits_survive(mysql_with_binlog().await, None).await;
}

#[tokio::test]
async fn a_commit_on_one_of_several_sources_survives_a_crash() {
    let other = Store::shared(Family::Postgres).await;
    assert_commits_survive(mariadb_with_binlog().await, Some(&other)).await;
    assert_commits_survive(mysql_with_binlog().await, Some(&other)).await;
}

#[tokio::test]
async fn two_phase_commit_is_refused_where_a_crash_could_split_it() {
    let (a, b) = (
        Store::shared(Family::Postgres).await,
        Store::old_mysql(WITH_BINLOG).await,
    );
    let product = format!("MySQL {}", b.text("select version()").await);
    let (server, client) = serve(&a.url(), &["--database-url", &format!("b={}", b.url())]).await;
    let scope = client.begin(Required).await;
    scope
        .execute_all([add(1), put("b", 1)], false)
        .await
        .unwrap();
    let refusal = scope.commit().await.sql_error("55000");
    refusal
        .says(&product)
        .says("log_bin")
        .has("data_source", "b");
    assert!(server.log().contains(&format!("{product} with log_bin on")));

    let scope = client.begin(Required).await;
    scope
        .execute_all(["select k from item".statement(), put("b", 2)], false)
        .await
        .unwrap();
    assert_eq!(scope.commit().await, Ok(Committed));
    let scope = client.begin(Required).await;
    let grouping = "select count(*) from item group by k + 1".on("b");
    scope.execute_all([add(3), grouping], false).await.unwrap();
    assert_eq!(scope.commit().await, Ok(Committed));
    b.run("create function adds() returns int begin insert into item values (4); return 4; end")
        .await;
    let scope = client.begin(Required).await;
    scope
        .execute_all([add(4), "select adds()".on("b")], false)
        .await
        .unwrap();
    scope.commit().await.sql_error("55000");
    assert_eq!(a.prepared("").await, [""; 0]);
    a.assert_items(&[3]).await;
    b.assert_items(&[2]).await;
}

#[tokio::test]
async fn a_refused_mark_that_ends_the_transaction_is_no_commit() {
    let settings = [
        WITH_BINLOG,
        &["innodb_rollback_on_timeout", "innodb_lock_wait_timeout = 1"],
    ]
    .concat();
    let env = MariaEnv::dedicated(&settings).await;
    let scope = env.begin(Required).await;
    scope.must(add(1)).await;
    let rival = env.db.connect().await;
    rival
        .run(&format!(
            "begin; select 1 from {}_txcoord.commit_marks for update",
            env.db.name()
        ))
        .await;
    scope.commit().await.refused("SQL_ERROR");
    env.db.assert_items(&[]).await;
}

const DEAD_NODE: &str = "00000000000000ff";

/// Leaves what a crash leaves of a commit by an earlier release. Only one in one phase has a mark.
async fn leave_behind(store: &Store, key: i64, is_one_phase: bool) {
    let name = format!("txcoord:{}:{DEAD_NODE}-{key}:0", store.ledger_id().await);
    let mark = match is_one_phase {
        true => format!(
            "insert into {} values (uuid(), unix_timestamp() * 1000000)",
            store.ledger_table("commit_marks")
        ),
        false => "do 0".into(),
    };
    let sql = format!(
        "xa start '{name}'; insert into item values ({key}); {mark}; xa end '{name}'; xa prepare '{name}'"
    );
    store.connect().await.run(&sql).await;
}

async fn after_a_crash_under_the_released_version(
    are_one_phase: [bool; 2],
) -> (Store, Server, Client) {
    let mut store = mariadb_with_binlog().await;
    drop(serve(&store.url(), &[]).await);
    for (key, is_one_phase) in (1..).zip(are_one_phase) {
        leave_behind(&store, key, is_one_phase).await;
    }
    store.crash();
    store.restart().await;
    let (server, client) = serve(&store.url(), &[]).await;
    (store, server, client)
}

async fn first_outcome(client: &Client) -> Outcome {
    client
        .get_outcome(&format!("{DEAD_NODE}-1"))
        .await
        .unwrap()
        .outcome()
}

#[tokio::test]
async fn commits_that_the_released_version_left_prepared_are_committed() {
    let (store, _server, client) = after_a_crash_under_the_released_version([true, true]).await;
    store.until_none_prepared("").await;
    store.assert_items(&[1, 2]).await;
    assert_eq!(first_outcome(&client).await, Committed);
}

#[tokio::test]
async fn undecided_branches_with_no_mark_are_rolled_back() {
    let (store, _server, client) = after_a_crash_under_the_released_version([false, false]).await;
    store.until_none_prepared("").await;
    store.assert_items(&[]).await;
    assert_eq!(first_outcome(&client).await, RolledBack);
}

#[tokio::test]
async fn a_mix_of_both_waits_for_the_operator() {
    let (store, server, client) = after_a_crash_under_the_released_version([true, false]).await;
    eventually("recovery gives its reason", async || {
        server.log().contains("has no decision")
    })
    .await;
    assert_eq!(store.prepared("").await.len(), 2);
    assert_eq!(first_outcome(&client).await, Outcome::Unknown);

    let decisions = store.ledger_table("decisions");
    store
        .run(&format!(
            "insert into {decisions} values ('{DEAD_NODE}-2', false, '', now())"
        ))
        .await;
    store.until_none_prepared("").await;
    store.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_table_of_marks_that_is_made_later_proves_nothing_and_new_branches_need_none() {
    let store = mariadb_with_binlog().await;
    drop(serve(&store.url(), &[]).await);
    leave_behind(&store, 1, false).await;
    let new = format!("txcoord:{}:{DEAD_NODE}-2:00", store.ledger_id().await);
    store.prepare_by_hand(&new, 2).await;
    store
        .run(&format!(
            "drop table {}",
            store.ledger_table("commit_marks")
        ))
        .await;
    let (server, client) = serve(&store.url(), &[]).await;
    store.until_none_prepared(&new).await;
    eventually("recovery gives its reason", async || {
        server.log().contains("has no decision")
    })
    .await;
    assert_eq!(first_outcome(&client).await, Outcome::Unknown);
}
