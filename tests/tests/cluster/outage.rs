//! The ledger is out of reach for longer than a lease.

use txcoord_tests::{
    prelude::*,
    proxy::Proxy,
    store::{Family, Store},
};

use crate::nodes::{Node, SHORT_LEASE, two_nodes};

crate::on_each_family! { every_node_rolls_back_and_all_join_again }

async fn every_node_rolls_back_and_all_join_again(family: Family) {
    let mut ledger = Store::dedicated(family, &[]).await;
    let b = Store::shared(Family::Postgres).await;
    let (first, second) = two_nodes(&[ledger.url(), b.url()], &SHORT_LEASE).await;
    let scope = first.begin(Required.data_source("b")).await.via(&second);
    scope.insert(1).await;
    ledger.crash();
    b.run("insert into item values (1)").await;
    scope.commit().await.refused("NODE_LOST");
    for node in [&first, &second] {
        eventually("the node refuses work", async || {
            node.try_begin(Required).await.is_err()
        })
        .await;
        let error = node.try_begin(Required).await.refused("NODE_LOST");
        error.has("retryable", "true");
        assert_eq!(node.outcome_of_key("k").await, Ok(Outcome::Unknown));
    }

    ledger.restart().await;
    first.until_it_commits().await;
    second.until_it_commits().await;
    let scope = first.writing(Required, 2).await.via(&second);
    scope.must(put("b", 2)).await;
    assert_eq!(scope.commit().await, Ok(Committed));
    assert_eq!(b.items().await, [1, 2]);
}

#[tokio::test]
async fn one_node_that_is_cut_off_stops_while_the_others_go_on() {
    let (ledger, b) = (
        Store::shared(Family::Postgres).await,
        Database::fresh().await,
    );
    let proxy = Proxy::to(ledger.addr(), Duration::ZERO).await;
    let alone = Node::start(&[ledger.url_through(proxy.addr()), b.url()], &SHORT_LEASE).await;
    let other = Node::start(&[ledger.url(), b.url()], &SHORT_LEASE).await;
    let scope = alone.begin(Required.data_source("b")).await;
    scope.insert(1).await;
    proxy.refuse(true);
    proxy.cut();
    other.once(Required, put("b", 1)).await.unwrap();
    scope.commit().await.refused("NODE_LOST");
    alone.until_ready(false).await;
    proxy.refuse(false);
    alone.until_ready(true).await;
    assert_eq!(scope.via(&other).outcome().await, Ok(RolledBack));
}
