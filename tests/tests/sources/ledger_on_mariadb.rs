//! The ledger, where MariaDB is the primary.

use futures_util::future::join_all;
use txcoord_tests::{
    mariadb::{MariaDatabase, insert},
    prelude::*,
    server::{Signal, finish},
    store::{Family, Store},
};

use crate::pair::{SOURCES, put, serve};

#[tokio::test]
async fn a_key_commits_once_is_compared_exactly_and_survives_kill_9() {
    let db = MariaDatabase::fresh().await;
    let url = db.url();
    let mut servers = join_all((0..3).map(|_| Server::start(&url, &[], &[]))).await;
    let client = servers[0].client().await;
    let attempts = join_all((0..6).map(|k| client.once(Required.keyed("é"), insert(k)))).await;
    assert_eq!(attempts.iter().flatten().count(), 1, "{attempts:?}");
    for (key, k) in ["É", "é ", "e", &"🫖".repeat(128)].into_iter().zip(10..) {
        client.once(Required.keyed(key), insert(k)).await.unwrap();
    }
    let open = client.begin(Required.keyed("open")).await;
    open.must(insert(20)).await;

    let other = servers[1].client().await;
    assert_eq!(other.outcome_of_key("open").await, Ok(Pending));
    servers[0].stop(Signal::SIGKILL).await;
    eventually("the open attempt ends", async || {
        other.outcome_of_key("open").await == Ok(RolledBack)
    })
    .await;
    assert_eq!(other.outcome_of_key("é").await, Ok(Committed));
    other
        .once(Required.keyed("é"), insert(21))
        .await
        .refused("ALREADY_COMMITTED");
    assert_eq!(db.items().await.len(), 5);
}

#[tokio::test]
async fn without_rights_one_source_works_and_migrate_enables_the_rest() {
    let (db, other) = (
        MariaDatabase::fresh().await,
        Store::shared(Family::Postgres).await,
    );
    let (name, addr) = (db.name(), db.server().addr());
    let user = format!("app_{name}");
    db.run(&format!("create user {user}@'127.0.0.1' identified by 'pw'; grant all on {name}.* to {user}@'127.0.0.1'")).await;
    let server = serve(
        [format!("mysql://{user}:pw@{addr}/{name}"), other.url()],
        &[],
        &[],
    )
    .await;
    let client = server.client().await;
    let both = |key| client.run(Required.program(SOURCES.map(|source| put(source, key).step())));
    client.once(Required, insert(1)).await.unwrap();
    both(2)
        .await
        .refused("INVALID_REQUEST")
        .says("txcoord migrate");
    let begun_early = client.begin(Required).await;
    begun_early
        .execute_all(SOURCES.map(|source| put(source, 3)), false)
        .await
        .unwrap();

    let migrate = async |user: &str| {
        finish(
            &["migrate", "--database-url", &db.url(), "--grant-to", user],
            &[],
        )
        .await
    };
    assert!(!migrate("nobody`s").await.status.success());
    assert_eq!(
        db.number("select count(*) from mysql.user where user like 'nobody%'")
            .await,
        0
    );
    let migrated = migrate(&format!("{user}@127.0.0.1")).await;
    assert!(migrated.status.success(), "{migrated:?}");
    begun_early
        .commit()
        .await
        .refused("WORKER_LOST")
        .says("ledger");
    both(4).await.unwrap();
    assert_eq!(
        (db.items().await, other.items().await),
        (vec![1, 4], vec![4])
    );
}
