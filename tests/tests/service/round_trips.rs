//! Round trips to the database, counted on the wire.

use txcoord_tests::{prelude::*, proxy::Proxy};

/// A server whose one connection is open and has run `insert`.
async fn warm() -> (Env, Proxy) {
    let db = Database::fresh().await;
    let proxy = Proxy::to(db.cluster().addr(), Duration::from_millis(200)).await;
    let server = Server::start(&db.url_through(proxy.addr()), &["--pool-size", "1"], &[]).await;
    let env = Env::of(db, server).await;
    env.once(Required, insert(0)).await.unwrap();
    proxy.take_round_trips();
    (env, proxy)
}

#[tokio::test]
async fn begin_costs_none_and_a_warm_statement_or_a_commit_costs_one() {
    let (env, proxy) = warm().await;
    let root = env.begin(Required.at(Serializable)).await;
    let joined = root.child(Required).await;
    assert_eq!(proxy.take_round_trips(), 0, "Begin");
    joined.insert(1).await;
    assert_eq!(proxy.take_round_trips(), 1, "the first statement");
    joined.commit().await.unwrap();
    let nested = root.child(Nested).await;
    assert_eq!(
        proxy.take_round_trips(),
        0,
        "a joined Commit and a NESTED Begin"
    );
    nested.insert(2).await;
    assert_eq!(
        proxy.take_round_trips(),
        1,
        "a statement behind a savepoint"
    );
    nested.commit().await.unwrap();
    assert!(proxy.take_round_trips() <= 1, "a release");
    root.execute_all((3..8).map(insert), false).await.unwrap();
    assert_eq!(proxy.take_round_trips(), 1, "five statements in one call");
    root.commit().await.unwrap();
    assert_eq!(proxy.take_round_trips(), 1, "Commit, with the reset");
    assert_eq!(env.db.items().await, Vec::from_iter(0..8));
}

#[tokio::test]
async fn a_transaction_with_no_statement_costs_none() {
    let (env, proxy) = warm().await;
    assert_eq!(env.begin(Required).await.commit().await, Ok(Committed));
    assert_eq!(env.begin(Required).await.rollback().await, Ok(RolledBack));
    assert_eq!(proxy.take_round_trips(), 0);
}

#[tokio::test]
async fn a_warm_run_of_five_statements_costs_at_most_two() {
    let (env, proxy) = warm().await;
    let program = Required.program([
        "select count(*) from item".step(),
        insert(1).step(),
        "update item set k = $1 where k = $2"
            .with([int(2), int(1)])
            .step(),
        "select k from item where k = $1".with([int(2)]).step(),
        "delete from item where k = $1".with([int(2)]).step(),
    ]);
    env.run(program.clone()).await.unwrap();
    proxy.take_round_trips();
    for _ in 0..3 {
        assert_eq!(env.run(program.clone()).await.unwrap().outcome(), Committed);
        let trips = proxy.take_round_trips();
        assert!((1..=2).contains(&trips), "{trips} round trips");
    }
}

#[tokio::test]
async fn the_first_use_of_a_statement_costs_one_more() {
    let (env, proxy) = warm().await;
    let scope = env.begin(Required).await;
    for trips in [2, 1] {
        scope
            .must("select k from item where k = $1".with([int(0)]))
            .await;
        assert_eq!(proxy.take_round_trips(), trips);
    }
}

#[tokio::test]
async fn a_warm_batch_costs_one() {
    let (env, proxy) = warm().await;
    let scope = env.begin(Required).await;
    scope
        .batch(INSERT, (1..=100).map(|key| vec![int(key)]))
        .await
        .unwrap();
    assert_eq!(proxy.take_round_trips(), 1);
}

#[tokio::test]
async fn a_key_costs_none_and_lets_a_run_commit_in_its_only_one() {
    let (env, proxy) = warm().await;
    let program = |k: i64| {
        Required
            .keyed(&k.to_string())
            .program([insert(k).step(), insert(-k).step()])
    };
    env.run(program(1)).await.unwrap();
    assert_eq!(proxy.take_round_trips(), 2);
    env.run_early(program(2)).await.unwrap();
    assert_eq!(proxy.take_round_trips(), 1);
    assert_eq!(env.db.items().await, [-2, -1, 0, 1, 2]);
}
