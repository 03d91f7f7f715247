//! GetOutcome, asked of a node that did not begin the transaction.

use txcoord_tests::{
    prelude::*,
    store::{Family, Store},
};

use crate::nodes::{Node, two_nodes};

crate::on_each_family! { every_node_gives_the_same_outcome_by_id_and_by_key }

async fn every_node_gives_the_same_outcome_by_id_and_by_key(family: Family) {
    let store = Store::shared(family).await;
    let (owner, other) = two_nodes(&[store.url()], &[]).await;
    for (key, ending) in [("first", RolledBack), ("second", Committed)] {
        let scope = owner.begin(Required.keyed(key)).await.via(&other);
        let assert_outcome = async |expected| {
            assert_eq!(scope.outcome().await, Ok(expected));
            assert_eq!(other.outcome_of_key(key).await, Ok(expected));
        };
        // The ledger has not seen the key yet.
        assert_outcome(Pending).await;
        scope.must(put("a", 1)).await;
        assert_outcome(Pending).await;
        let ended = match ending {
            Committed => scope.commit(),
            _ => scope.rollback(),
        };
        assert_eq!(ended.await, Ok(ending));
        assert_outcome(ending).await;
    }
    let repeat = other.once(Required.keyed("second"), put("a", 2)).await;
    let error = repeat.refused("ALREADY_COMMITTED");
    error.has_in("transaction_id", &owner.id);
    for id in [&*format!("{}-999", owner.id), "00000000000000ff-1"] {
        let reply = other.get_outcome(id).await.unwrap();
        assert_eq!(reply.outcome(), Outcome::Unknown);
    }
}

#[tokio::test]
async fn a_live_node_that_advertises_anothers_address_is_not_taken_for_dead() {
    let db = Database::fresh().await;
    let other = Node::start(&[db.url()], &[]).await;
    let taken = other.server.addr().to_string();
    let owner = Node::start(&[db.url()], &["--advertise-address", &taken]).await;
    let scope = owner.begin(Required.keyed("k")).await;
    let error = scope.via(&other).keep_alive().await.refused("NODE_LOST");
    error.says("another node answers at its address");
    assert_eq!(other.outcome_of_key("k").await, Ok(Outcome::Unknown));
    assert_eq!(scope.commit().await, Ok(Committed));
    assert_eq!(other.outcome_of_key("k").await, Ok(Committed));
}
