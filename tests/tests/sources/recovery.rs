//! What recovery finishes, what it leaves alone, and its race with a live coordinator.

use txcoord_tests::{
    prelude::*,
    proxy::{Moment, Proxy},
    server::Signal,
    store::{Family, Family::*, Store},
};

use crate::pair::{Pair, serve, writing};

crate::on_each_pairing! {
    only_this_ledgers_branches_are_finished,
    a_branch_is_finished_though_its_dead_coordinators_link_stays_open,
    a_coordinator_that_recovery_has_overruled_rolls_back_and_says_so,
}

const DEAD_NODE: &str = "00000000000000ff";

async fn record_commit(pair: &Pair, transaction: &str, sources: &str, recorded_at: &str) {
    let table = pair.a.ledger_table("decisions");
    pair.a
        .run(&format!(
            "insert into {table} values ('{transaction}', true, '{sources}', {recorded_at})"
        ))
        .await;
}

async fn only_this_ledgers_branches_are_finished(a: Family, b: Family) {
    let pair = Pair::of(
        Store::shared(a).await,
        Store::dedicated(b, &[]).await,
        &[],
        &[],
    )
    .await;
    let ledger = pair.a.ledger_id().await;
    let others = [
        "another-system".to_owned(),
        format!("txcoord:000000000000:{DEAD_NODE}-1:1"),
        format!("txcoord:{ledger}:no-such-id:1"),
    ];
    for (name, key) in others.iter().zip(10..) {
        pair.b.prepare_by_hand(name, key).await;
    }
    record_commit(&pair, &format!("{DEAD_NODE}-1"), "a b", "now()").await;
    for number in [1, 2] {
        pair.b
            .prepare_by_hand(&format!("txcoord:{ledger}:{DEAD_NODE}-{number}:1"), number)
            .await;
    }
    pair.b
        .until_none_prepared(&format!("{ledger}:{DEAD_NODE}"))
        .await;
    assert_eq!(pair.b.items().await, [1]);
    assert_eq!(pair.b.prepared("").await, others);
    for (number, outcome) in [(1, Committed), (2, RolledBack)] {
        assert_eq!(
            pair.get_outcome(&format!("{DEAD_NODE}-{number}"))
                .await
                .unwrap()
                .outcome(),
            outcome
        );
    }
}

async fn a_coordinator_that_recovery_has_overruled_rolls_back_and_says_so(a: Family, b: Family) {
    let rival = Pair::start(a, b).await;
    let proxy = Proxy::to(rival.b.addr(), Duration::ZERO).await;
    let slow = serve(
        [rival.a.url(), rival.b.url_through(proxy.addr())],
        &["--stall-timeout", "1m"],
        &[],
    )
    .await;
    let scope = writing(&slow.client().await, 1).await;
    let trap = proxy.trap(Moment::Sent, &["PREPARE TRANSACTION", "XA PREPARE"]);
    let commit = scope.commit();
    let link = trap.sprung().await;
    eventually("the rival decides", async || {
        !rival.decided().await.is_empty()
    })
    .await;
    link.resume();
    commit.await.refused("WORKER_LOST").has("retryable", "true");
    for store in [&rival.a, &rival.b] {
        store.until_none_prepared(&scope.info.transaction_id).await;
    }
    rival.assert_items(&[], &[]).await;
}

/// As when the coordinator's machine loses power.
async fn a_branch_is_finished_though_its_dead_coordinators_link_stays_open(a: Family, b: Family) {
    let heir = Pair::start(a, b).await;
    let proxy = Proxy::to(heir.b.addr(), Duration::ZERO).await;
    let urls = [heir.a.url(), heir.b.url_through(proxy.addr())];
    let mut doomed = serve(urls, &["--stall-timeout", "1m"], &[]).await;
    let scope = writing(&doomed.client().await, 1).await;
    let trap = proxy.trap(Moment::Unsent, &["COMMIT PREPARED", "XA COMMIT"]);
    let _commit = scope.commit();
    let _link = trap.sprung().await;
    doomed.stop(Signal::SIGKILL).await;
    for store in [&heir.a, &heir.b] {
        store.until_none_prepared(&scope.info.transaction_id).await;
    }
    eventually("the branch's row shows", async || {
        heir.b.items().await == [1]
    })
    .await;
    heir.assert_items(&[1], &[1]).await;
}

#[tokio::test]
async fn a_branch_that_mariadb_disowns_is_not_taken_for_finished() {
    let pair = Pair::of(
        Store::shared(Postgres).await,
        Store::shared(Maria).await,
        &["--ledger-retention", "100ms"],
        &[],
    )
    .await;
    let (id, ledger) = (format!("{DEAD_NODE}-1"), pair.a.ledger_id().await);
    let session = pair
        .b
        .prepare_by_hand(&format!("txcoord:{ledger}:{id}:1"), 1)
        .await;
    record_commit(&pair, &id, "a b", "now()").await;
    let until_pruned_again = async || {
        record_commit(&pair, "finished", "a b", "'2000-01-01'").await;
        eventually("a finished commit goes", async || {
            pair.decided().await == [&*id]
        })
        .await;
    };
    // A real branch is days older than any listing that its decision is pruned by.
    until_pruned_again().await;
    until_pruned_again().await;
    let table = pair.a.ledger_table("decisions");
    pair.a
        .run(&format!("update {table} set recorded_at = '2000-01-01'"))
        .await;
    until_pruned_again().await;
    eventually("recovery gets XAER_NOTA", async || {
        pair.server.log().contains("XAER_NOTA")
    })
    .await;
    assert_eq!(pair.decided().await, [id]);
    drop(session);
    pair.b.until_none_prepared(&ledger).await;
    pair.assert_items(&[], &[1]).await;
}

#[tokio::test]
async fn only_old_commits_whose_sources_are_all_clear_are_pruned() {
    for family in [Postgres, Maria] {
        let pair = Pair::of(
            Store::shared(family).await,
            Store::shared(Postgres).await,
            &["--ledger-retention", "100ms"],
            &[],
        )
        .await;
        let table = pair.a.ledger_table("decisions");
        pair.a
            .run(&format!(
                "insert into {table} values ('rollback', false, '', '2000-01-01')"
            ))
            .await;
        record_commit(&pair, "unconfigured", "a gone", "'2000-01-01'").await;
        record_commit(&pair, "young", "a b", "now()").await;
        // A coordinator that was cut off from the ledger asks about its decision for a day.
        record_commit(&pair, "yesterday", "a b", "now() - interval '25' hour").await;
        record_commit(&pair, "old", "a b", "'2000-01-01'").await;
        eventually("the old commit goes", async || {
            pair.decided().await == ["rollback", "unconfigured", "yesterday", "young"]
        })
        .await;
    }
}
