//! Mistakes in naming data sources.

use txcoord_tests::{
    prelude::*,
    server::refusal,
    store::{Family::*, Store},
};

use crate::pair::Pair;

#[tokio::test]
async fn a_bad_source_or_replica_is_named_in_one_line() {
    let (postgres, maria) = (
        Store::shared(Postgres).await.url(),
        Store::shared(Maria).await,
    );
    let maria = maria.url();
    let db = Database::fresh().await;
    let cases = [
        (
            ["--database-url", &postgres],
            "more than one database is called primary",
        ),
        (
            ["--database-url", &format!("stock={maria}_missing")],
            "data source stock",
        ),
        (
            ["--replica-url", &format!("typo={postgres}")],
            "replica of typo: no such data source",
        ),
        (["--replica-url", &maria], "only PostgreSQL replicas"),
    ];
    for (flags, expected) in cases {
        let line = refusal(&db.url(), &flags, &[]).await;
        assert!(
            line.contains(expected) && !line.contains(db.cluster().password()),
            "{line}"
        );
    }
}

#[tokio::test]
async fn an_unknown_source_is_refused_with_the_known_ones_and_nothing_runs() {
    let pair = Pair::start(Postgres, Postgres).await;
    let program = Required.program([put("a", 1).step(), put("c", 1).step()]);
    pair.run(program)
        .await
        .refused("INVALID_REQUEST")
        .says("a, b");
    pair.assert_items(&[], &[]).await;
}
