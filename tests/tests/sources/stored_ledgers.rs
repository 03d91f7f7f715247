//! Ledgers that were stored with decisions in them. The fixtures must never be edited or made again.

use txcoord_tests::{
    mariadb::{MariaDatabase, MariaDb},
    prelude::*,
    store::{Family::*, Store},
};

use crate::pair::Pair;

const KEYS: [&str; 3] = ["order-1", "Order-1", "it's \\ 鍵 "];
const ROLLED_BACK: &str = "00000000000000ff-7";

#[tokio::test]
async fn one_from_postgres_opens_whole() {
    let store = Store::shared(Postgres).await;
    store
        .run(include_str!("../../fixtures/ledger-two-phase-postgres.sql"))
        .await;
    let pair = opens_whole(store, "155e405e5fc1", "8c9521609c68f20b").await;

    let scope = pair.writing(5).await;
    let id = int_of(&scope.value("select txid_current()").await);
    let mark = "select last_value % (1::int8 << 40) from txcoord_ledger.id_mark";
    assert_eq!(pair.a.run(mark).await, [id.to_string()]);
}

#[tokio::test]
async fn one_from_mariadb_opens_whole() {
    // MySQL cannot load a dump from MariaDB.
    let store = Store::Maria(MariaDatabase::fresh_in(MariaDb::mariadb(&[])).await);
    let name = store.run("select database()").await.remove(0);
    let fixture = include_str!("../../fixtures/ledger-two-phase-mariadb.sql");
    let load = format!("create database {name}_txcoord; use {name}_txcoord;\n{fixture}");
    store.connect().await.run(load.trim_end()).await;
    opens_whole(store, "d47e37a88452", "61600a3ed5342ce9").await;
}

/// `node` committed its transactions 1 to 3 under `KEYS`, and 2 and 4 in two phases.
async fn opens_whole(a: Store, ledger: &str, node: &str) -> Pair {
    // Or the retention would take them, once the fixture is old enough.
    for table in ["idempotency_keys", "decisions"].map(|table| a.ledger_table(table)) {
        a.run(&format!("update {table} set recorded_at = now()"))
            .await;
    }
    let b = Store::shared(Postgres).await;
    for (transaction, key) in [(&*format!("{node}-4"), 1), (ROLLED_BACK, 2)] {
        b.prepare_by_hand(&format!("txcoord:{ledger}:{transaction}:1"), key)
            .await;
    }
    let pair = Pair::of(a, b, &[], &[]).await;
    pair.b.until_none_prepared("").await;
    pair.assert_items(&[], &[1]).await;
    assert_eq!(pair.a.ledger_id().await, ledger);

    let ids = [1, 2, 3, 4].map(|number| format!("{node}-{number}"));
    for id in &ids {
        assert_eq!(pair.get_outcome(id).await.unwrap().outcome(), Committed);
    }
    assert_eq!(
        pair.get_outcome(ROLLED_BACK).await.unwrap().outcome(),
        RolledBack
    );
    for (key, winner) in KEYS.into_iter().zip(&ids) {
        assert_eq!(pair.outcome_of_key(key).await, Ok(Committed));
        let repeat = pair.once(Required.keyed(key), put("a", 3)).await;
        repeat
            .refused("ALREADY_COMMITTED")
            .has("transaction_id", winner);
    }
    assert_eq!(pair.decided().await, [ROLLED_BACK, &ids[1], &ids[3]]);
    pair.once(Required.keyed("new"), put("b", 4)).await.unwrap();
    pair.assert_items(&[], &[1, 4]).await;
    pair
}
