//! A node gets `kill -9`.

use txcoord_tests::{
    prelude::*,
    proxy::{Held, Proxy},
    server::Signal,
    store::{Family, Store},
};

use crate::nodes::{InDoubt, Node, SHORT_LEASE, on_postgres, two_nodes, until_sessions_are_listed};

crate::on_each_family! {
    its_callers_get_clear_errors_and_its_locks_are_freed,
    a_survivor_finishes_its_two_phase_commits,
}

async fn its_callers_get_clear_errors_and_its_locks_are_freed(family: Family) {
    let store = Store::shared(family).await;
    let (mut owner, other) = two_nodes(&[store.url()], &SHORT_LEASE).await;
    let open = owner.writing(Required.keyed("open"), 1).await.via(&other);
    let done = owner.writing(Required.keyed("done"), 2).await.via(&other);
    done.commit().await.unwrap();
    let bare = owner.begin(Supports).await.via(&other);
    owner.server.stop(Signal::SIGKILL).await;

    for has_left_the_ledger in [false, true] {
        if has_left_the_ledger {
            other.until_it_sees(&owner.id, None).await;
        }
        let error = open.execute(put("a", 3)).await.refused("NODE_LOST");
        error.has("node", &owner.id).has("retryable", "true");
        open.try_child(Required).await.refused("NODE_LOST");
        open.query_all("select 1").await.refused("NODE_LOST");
        let error = bare.execute(put("a", 3)).await.refused("NODE_LOST");
        error.has("retryable", "false");
        // No other node can tell these two apart, so neither may be told to run again.
        for scope in [&open, &done] {
            let error = scope.commit().await.refused("OUTCOME_UNKNOWN");
            error.has("transaction_id", &scope.info.transaction_id);
            let error = scope.rollback().await.refused("NODE_LOST");
            error.has("retryable", "false");
        }
        assert_eq!(done.outcome().await, Ok(Committed));
        assert_eq!(open.outcome().await, Ok(Outcome::Unknown));
    }
    assert_eq!(other.outcome_of_key("open").await, Ok(RolledBack));
    other
        .once(Required.keyed("open"), put("a", 1))
        .await
        .unwrap();
    assert_eq!(store.items().await, [1, 2]);
}

async fn a_survivor_finishes_its_two_phase_commits(ledger: Family) {
    let mut doubt = InDoubt::start(ledger).await;
    doubt.owner.server.stop(Signal::SIGKILL).await;
    doubt.links.drain(..).for_each(Held::cut);
    doubt.assert_settled().await;
}

#[tokio::test]
async fn a_call_under_way_is_unknown_only_if_it_could_have_committed() {
    let (db, mut owner, other) = on_postgres(&[]).await;
    db.close_gate().await;
    let begin = async |propagation| owner.begin(propagation).await.via(&other);
    let in_transaction = begin(Required).await.execute(WAIT_AT_GATE);
    let streaming = begin(Required).await.query(WAIT_AT_GATE);
    let by_itself = begin(Supports).await.execute(WAIT_AT_GATE);
    let program = RequiresNew.program([WAIT_AT_GATE.step()]);
    let run = begin(Required).await.run(program);
    db.until_blocked(4).await;
    owner.server.stop(Signal::SIGKILL).await;
    in_transaction.await.refused("NODE_LOST");
    async { streaming.await?.rest().await }
        .await
        .refused("NODE_LOST");
    by_itself.await.refused("OUTCOME_UNKNOWN");
    run.await.refused("OUTCOME_UNKNOWN");
}

#[tokio::test]
async fn a_new_node_at_its_address_does_not_answer_for_it() {
    let (db, mut dead, other) = on_postgres(&["--lease-timeout", "1m"]).await;
    let old = dead.writing(Required, 1).await;
    old.via(&other).insert(2).await;
    dead.server.stop(Signal::SIGKILL).await;
    let address = dead.server.addr().to_string();
    let heir = Node::start(&[db.url()], &["--listen", &address]).await;
    // It has the same number there as the old one had.
    let new = heir.writing(Required, 3).await.via(&other);
    for node in [&other, &heir] {
        let old = old.via(node);
        old.execute(insert(4)).await.refused("NODE_LOST");
        old.commit().await.refused("OUTCOME_UNKNOWN");
        let mut session = node.session().await;
        session.execute(&old, insert(4)).await.refused("NODE_LOST");
        assert_eq!(old.outcome().await, Ok(Outcome::Unknown));
    }
    assert_eq!(new.commit().await, Ok(Committed));
    db.assert_items(&[3]).await;
}

#[tokio::test]
async fn a_survivor_frees_locks_on_one_database_while_it_cannot_reach_another() {
    let stores = [
        Store::shared(Family::Postgres).await,
        Store::shared(Family::Postgres).await,
        Store::shared(Family::Postgres).await,
    ];
    let proxy = Proxy::to(stores[1].addr(), Duration::ZERO).await;
    let c = format!("c={}", stores[2].url());
    let flags = [&SHORT_LEASE[..], &["--database-url", &c]].concat();
    let owner = Node::start(&[stores[0].url(), stores[1].url()], &flags).await;
    let urls = [stores[0].url(), stores[1].url_through(proxy.addr())];
    let survivor = Node::start(&urls, &flags).await;
    let scope = owner.writing(Required, 1).await;
    scope
        .execute_all([put("b", 1), put("c", 1)], false)
        .await
        .unwrap();
    until_sessions_are_listed(&stores[0], &owner).await;
    proxy.refuse(true);
    proxy.cut();
    // To the databases, this is a machine that has gone without closing its connections.
    owner.server.signal(Signal::SIGSTOP);
    survivor.once(Required, put("c", 1)).await.unwrap();
    proxy.refuse(false);
    survivor.until_it_sees(&owner.id, None).await;
    survivor.once(Required, put("b", 1)).await.unwrap();
}
