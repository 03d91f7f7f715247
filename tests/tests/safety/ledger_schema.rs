//! The ledger's schema: who makes it, what it keeps, and that old ones still open.

use futures_util::future::join_all;
use txcoord_tests::{prelude::*, server::finish};

const KEYS: &str = "select idempotency_key from txcoord_ledger.idempotency_keys order by 1";

/// A login that may use `item` and create nothing. Gives its name and URL.
async fn humble_role(db: &Database) -> (String, String) {
    let role = format!("App-{}", db.name());
    let grant = format!(r#"grant all on item to "{role}""#);
    db.run(&format!(
        r#"create role "{role}" login password 'pw'; {grant}"#
    ))
    .await;
    let url = format!("postgres://{role}:pw@{}/{}", db.cluster().addr(), db.name());
    (role, url)
}

#[tokio::test]
async fn without_rights_all_else_works_and_migrate_enables_keys_with_no_restart() {
    let db = Database::fresh().await;
    let (role, url) = humble_role(&db).await;
    let env = Env::of(db, Server::start(&url, &[], &[]).await).await;
    let keyed = async |k| env.once(Required.keyed("k"), insert(k)).await;
    env.once(Required, insert(1)).await.unwrap();
    keyed(2)
        .await
        .refused("INVALID_REQUEST")
        .says("txcoord migrate");

    let denied = finish(&["migrate", "--database-url", &url], &[]).await;
    assert_eq!(denied.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&denied.stderr).contains("permission denied"));

    let owner = env.db.url();
    let ungranted = finish(&["migrate", "--database-url", &owner], &[]).await;
    assert!(ungranted.status.success(), "{ungranted:?}");
    keyed(2)
        .await
        .refused("INVALID_REQUEST")
        .says("txcoord migrate");

    let args = ["migrate", "--database-url", &owner, "--grant-to", &role];
    let granted = finish(&args, &[]).await;
    assert!(granted.status.success(), "{granted:?}");
    keyed(3).await.unwrap();
    keyed(4).await.refused("ALREADY_COMMITTED");
    assert_eq!(env.outcome_of_key("k").await, Ok(Committed));
    env.db.assert_items(&[1, 3]).await;
}

#[tokio::test]
async fn servers_that_start_together_make_one_ledger_and_nothing_outside_its_schema() {
    let db = Database::fresh().await;
    let url = db.url();
    let servers = join_all((0..4).map(|_| Server::start(&url, &[], &[]))).await;
    for (server, key) in servers.iter().zip(["a", "b", "c", "d"]) {
        let client = server.client().await;
        client.once(Required.keyed(key), "select 1").await.unwrap();
    }
    assert_eq!(db.run(KEYS).await, ["a", "b", "c", "d"]);
    let public = "select tablename from pg_tables where schemaname = 'public'";
    assert_eq!(db.run(public).await, ["item"]);
}

#[tokio::test]
async fn a_ledger_that_vanishes_commits_no_key_and_denies_no_commit() {
    let env = Env::start().await;
    env.once(Required.keyed("k"), insert(1)).await.unwrap();
    env.db
        .run("alter schema txcoord_ledger rename to mislaid")
        .await;
    env.once(Required.keyed("k"), insert(2)).await.unwrap_err();
    assert_ne!(env.outcome_of_key("k").await, Ok(RolledBack));
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn keys_past_the_retention_are_deleted_and_younger_ones_kept() {
    let env = Env::start().await;
    for key in ["old", "young"] {
        env.once(Required.keyed(key), "select 1").await.unwrap();
    }
    let rejuvenate = "update txcoord_ledger.idempotency_keys set recorded_at = now() + '1 hour'
                      where idempotency_key = 'young'";
    env.db.run(rejuvenate).await;
    // Only now, or it could take the young key too.
    let _pruner = Server::start(&env.db.url(), &["--ledger-retention", "1s"], &[]).await;
    eventually("the old key goes", async || {
        env.db.run(KEYS).await == ["young"]
    })
    .await;
    env.once(Required.keyed("old"), "select 1").await.unwrap();
}

/// The fixture is what that release stored. It must never be edited or made again.
#[tokio::test]
async fn a_ledger_written_by_release_0_1_opens_whole() {
    const ROWS: &str = "select (idempotency_key, transaction_id, recorded_at)::text
                        from txcoord_ledger.idempotency_keys order by 1";
    let db = Database::fresh().await;
    db.run(include_str!("../../fixtures/ledger-0.1.sql")).await;
    // Or the retention would take them, once the fixture is old enough.
    db.run("update txcoord_ledger.idempotency_keys set recorded_at = now()")
        .await;
    let (rows, keys) = (db.run(ROWS).await, db.run(KEYS).await);
    let winners =
        "select transaction_id from txcoord_ledger.idempotency_keys order by idempotency_key";
    let winners = db.run(winners).await;
    assert_eq!(keys.len(), 4);

    let server = Server::start(&db.url(), &[], &[]).await;
    let env = Env::of(db, server).await;
    for (key, winner) in keys.iter().zip(&winners) {
        assert_eq!(env.outcome_of_key(key).await, Ok(Committed));
        assert_eq!(env.get_outcome(winner).await.unwrap().outcome(), Committed);
        let repeat = env.once(Required.keyed(key), insert(1)).await;
        let error = repeat.refused("ALREADY_COMMITTED");
        error.has("transaction_id", winner);
    }
    assert_eq!(env.db.run(ROWS).await, rows);
    env.once(Required.keyed("new"), insert(2)).await.unwrap();
    env.db.assert_items(&[2]).await;
}

#[tokio::test]
async fn a_user_called_txcoord_sees_its_own_tables_and_not_the_ledgers() {
    let db = Database::fresh().await;
    db.run(
        "create role txcoord superuser login password 'pw'; create table nodes as select 7 as k",
    )
    .await;
    let url = format!(
        "postgres://txcoord:pw@{}/{}",
        db.cluster().addr(),
        db.name()
    );
    let env = Env::of(db, Server::start(&url, &[], &[]).await).await;
    assert_eq!(
        env.once(Required.keyed("k"), "table nodes")
            .await
            .unwrap()
            .cell(),
        int(7)
    );
}
