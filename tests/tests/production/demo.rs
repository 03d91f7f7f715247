//! The demo tells the same story on every set-up.

use txcoord_tests::server::finish;

use crate::prelude::*;

async fn assert_plays(store: Store) {
    let (server, _) = serve(&store.url(), &[]).await;
    for _ in 0..2 {
        let output = finish(&["demo", "--endpoint", &server.endpoint()], &[]).await;
        assert!(output.status.success(), "{output:?}");
        for (sql, rows) in [
            (
                "select concat(customer, ' ', total) from txcoord_demo.orders",
                &["ada 40.00"][..],
            ),
            ("select on_hand from txcoord_demo.stock", &["8"]),
            (
                "select balance from txcoord_demo.wallets order by customer",
                &["60.00", "15.00"],
            ),
            ("select count(*) from txcoord_demo.audit", &["2"]),
        ] {
            assert_eq!(store.run(sql).await, rows);
        }
    }
}

#[tokio::test]
async fn it_plays_on_mariadb_with_the_binary_log() {
    assert_plays(mariadb_with_binlog().await).await;
}

#[tokio::test]
async fn it_plays_on_mysql() {
    assert_plays(mysql_with_binlog().await).await;
}

#[tokio::test]
async fn it_plays_beside_a_synchronous_standby() {
    let mut db = Database::fresh_in(Cluster::dedicated(&[])).await;
    let _standby = db.synchronous_standby().await;
    assert_plays(Store::Postgres(db)).await;
}
