//! The address moves to a new primary, and the old one stays up, read-only.

use futures_util::future::join_all;

use crate::prelude::*;

/// Leaves several connections idle.
async fn write_side_by_side(client: &Client, keys: std::ops::Range<i64>) {
    let writers = keys.map(async |key| {
        let scope = client.begin(Required).await;
        scope.must(add(key)).await;
        scope
    });
    for scope in join_all(writers).await {
        assert_eq!(scope.commit().await, Ok(Committed));
    }
}

async fn assert_follows(client: &Client, proxy: &Proxy, new: &Store) {
    let refusal = client.once(Required, add(10)).await.refused("WORKER_LOST");
    refusal.has("retryable", "true").says("read-only");
    client.until_ready(false).await;
    client
        .once(Required.readonly(), "select k from item")
        .await
        .unwrap();

    proxy.redirect(new.addr());
    client.until_ready(true).await;
    write_side_by_side(client, 11..15).await;
    client.once(Required.keyed("after"), add(15)).await.unwrap();
    assert_eq!(client.outcome_of_key("after").await, Ok(Committed));
    assert_eq!(client.outcome_of_key("unused").await, Ok(RolledBack));
    assert!(new.items().await.ends_with(&[11, 12, 13, 14, 15]));
}

#[tokio::test]
async fn writes_follow_the_address_on_postgres() {
    let old = Database::fresh_in(Cluster::dedicated(&[])).await;
    let proxy = Proxy::to(old.cluster().addr(), Duration::ZERO).await;
    let (_server, client) = serve(&old.url_through(proxy.addr()), &[]).await;
    write_side_by_side(&client, 0..4).await;
    let new = old.cluster().replica();
    new.promote();
    old.set("default_transaction_read_only", "on").await;
    assert_follows(&client, &proxy, &Store::Postgres(old.on(&new).await)).await;
}

/// Two servers with the same database and user, as replication would leave them.
async fn assert_follows_on(old: Store, new: Store) {
    for store in [&old, &new] {
        store
            .run(
                "create database shop; use shop; create table item (k int primary key);
                 create user app@'127.0.0.1';
                 grant all on shop.* to app@'127.0.0.1'; grant all on shop_txcoord.* to app@'127.0.0.1'",
            )
            .await;
    }
    let url = |address| format!("mysql://app@{address}/shop");
    drop(serve(&url(new.addr()), &[]).await);
    let proxy = Proxy::to(old.addr(), Duration::ZERO).await;
    let (_server, client) = serve(&url(proxy.addr()), &[]).await;
    let caught = client.begin(Required).await;
    caught.must(add(9)).await;
    write_side_by_side(&client, 0..4).await;
    old.run("set global read_only = 1").await;
    caught
        .commit()
        .await
        .refused("WORKER_LOST")
        .has("retryable", "true");
    assert_follows(&client, &proxy, &new).await;
    old.assert_items(&[0, 1, 2, 3]).await;
}

#[tokio::test]
async fn writes_follow_the_address_on_mariadb() {
    let new = Store::dedicated(Family::Maria, &["server_id = 2"]).await;
    assert_follows_on(mariadb_with_binlog().await, new).await;
}

#[tokio::test]
async fn writes_follow_the_address_on_mysql() {
    assert_follows_on(
        mysql_with_binlog().await,
        Store::mysql(&["server_id = 2"]).await,
    )
    .await;
}

#[tokio::test]
async fn a_database_that_was_always_read_only_is_served_as_it_is() {
    let db = Database::fresh().await;
    db.run(&format!(
        "alter database {} set default_transaction_read_only = on",
        db.name()
    ))
    .await;
    let (server, client) = serve(&db.url(), &[]).await;
    client.once(Required, add(1)).await.sql_error("25006");
    client.until_ready(true).await;
    assert!(server.log().contains("the server is read-only"));
}

#[tokio::test]
async fn a_connection_is_replaced_after_its_lifetime_but_never_under_a_transaction() {
    for (family, session) in [
        (Family::Postgres, "select pg_backend_pid()"),
        (Family::Maria, "select connection_id()"),
    ] {
        let store = Store::shared(family).await;
        let (_server, client) = serve(&store.url(), &["--connection-lifetime", "300ms"]).await;
        let scope = client.begin(Required).await;
        scope.must(add(1)).await;
        let own = scope.value(session).await;
        let other = async || client.once(Required, session).await.unwrap().cell();
        let first = other().await;
        eventually("it is replaced", async || other().await != first).await;
        assert_eq!(scope.value(session).await, own);
        assert_eq!(scope.commit().await, Ok(Committed));
    }
}
