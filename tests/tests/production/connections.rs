//! The database allows fewer connections than the pool's size.

use futures_util::future::join_all;

use crate::prelude::*;

const POOL: [&str; 2] = ["--pool-size", "20"];

/// Each caller holds a connection while it needs a second one.
async fn nest(client: &Client, callers: i64) -> Vec<Result<pb::RunResponse, CallError>> {
    let program = |key: i64| {
        let inner = call(RequiresNew.program([add(-key).step()]));
        Required
            .keyed(&format!("key-{key}"))
            .program([add(key).step(), inner])
    };
    join_all((1..=callers).map(|key| client.run(program(key)))).await
}

async fn assert_all_succeed(client: &Client, store: &Store) {
    for reply in nest(client, 60).await {
        assert_eq!(reply.unwrap().outcome(), Committed);
    }
    assert_eq!(store.items().await.len(), 120);
    for outcome in join_all((1..=20).map(|key| client.outcome_of_key(&format!("key-{key}")))).await
    {
        assert_eq!(outcome, Ok(Committed));
    }
}

#[tokio::test]
async fn callers_wait_for_the_connections_that_a_role_may_have() {
    let db = Database::fresh().await;
    let (server, client) = serve(&modest_role(&db, "connection limit 6").await, &POOL).await;
    assert_all_succeed(&client, &Store::Postgres(db)).await;
    assert!(server.log().contains("CONNECTION LIMIT leaves"));
}

#[tokio::test]
async fn work_that_carries_its_commit_waits_for_a_connection_too() {
    let db = Database::fresh().await;
    let (_server, client) = serve(&modest_role(&db, "connection limit 20").await, &POOL).await;
    let role = db.text("select usename from pg_stat_activity where application_name = 'txcoord-monitor' and datname = current_database()").await;
    db.run(&format!("alter role {role} connection limit 6"))
        .await;
    let program = |k: i64| Required.keyed(&k.to_string()).program([add(k).step()]);
    for reply in join_all((1..=60).map(|k| client.run_early(program(k)))).await {
        assert_eq!(reply.unwrap().outcome(), Committed);
    }
    assert_eq!(db.items().await.len(), 60);
}

#[tokio::test]
async fn callers_wait_for_the_connections_that_mariadb_allows() {
    let store = Store::dedicated(Family::Maria, &[]).await;
    store
        .run("alter user admin@'127.0.0.1' with max_user_connections 7")
        .await;
    let (_server, client) = serve(&store.url(), &POOL).await;
    assert_all_succeed(&client, &store).await;
}

#[tokio::test]
async fn the_pool_shrinks_under_a_new_limit_and_grows_back() {
    let db = Database::fresh().await;
    let (_server, client) = serve(&modest_role(&db, "").await, &POOL).await;
    let limit = async |limit| {
        db.run(&format!(
            "alter role {} connection limit {limit}",
            db.name()
        ))
        .await
    };
    limit(5).await;
    let propagation = |key| if key % 2 == 0 { Required } else { Never };
    for reply in join_all((0..100).map(|key| client.once(propagation(key), add(key)))).await {
        reply.unwrap();
    }
    assert_eq!(db.items().await.len(), 100);

    db.close_gate().await;
    let waiting = Vec::from_iter((0..19).map(|_| client.once(Required, WAIT_AT_GATE)));
    db.until_sessions(1, "application_name = 'txcoord-monitor'")
        .await;
    eventually("some hold a connection", async || {
        db.sessions("wait_event_type = 'Lock'").await > 0
    })
    .await;
    limit(-1).await;
    db.until_blocked(19).await;
    db.open_gate().await;
    assert!(join_all(waiting).await.iter().all(Result::is_ok));
}

#[tokio::test]
async fn with_no_connection_to_be_had_a_call_times_out_and_names_the_limit() {
    let db = Database::fresh().await;
    let (_server, client) = serve(&modest_role(&db, "").await, &["--pool-timeout", "500ms"]).await;
    db.run(&format!("alter role {} connection limit 0", db.name()))
        .await;
    let refusal = client.once(Required, add(1)).await.refused("POOL_TIMEOUT");
    refusal.says("connection limit").has("retryable", "true");
}

#[tokio::test]
async fn a_worker_makes_room_for_the_monitor_and_the_ledger() {
    let db = Database::fresh().await;
    let (_server, client) = serve(&modest_role(&db, "").await, &POOL).await;
    db.close_gate().await;
    let waiting = Vec::from_iter((0..4).map(|_| client.once(Required, WAIT_AT_GATE)));
    db.until_blocked(4).await;
    db.open_gate().await;
    join_all(waiting).await;
    db.run(&format!("alter role {} connection limit 4", db.name()))
        .await;
    db.run("select pg_terminate_backend(pid) from pg_stat_activity where datname = current_database() and application_name like 'txcoord-%'").await;
    eventually("the ledger answers", async || {
        client.outcome_of_key("unused").await == Ok(RolledBack)
    })
    .await;
    db.until_sessions(1, "application_name = 'txcoord-monitor'")
        .await;
    client.once(Required, add(1)).await.unwrap();
}
