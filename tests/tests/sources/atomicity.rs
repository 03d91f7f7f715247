//! One transaction on two data sources, with nothing killed.

use std::future::poll_fn;

use tokio::time::timeout;
use tokio_postgres::{AsyncMessage, NoTls};
use txcoord_tests::{
    collector::{Collector, Protocol},
    mariadb::MariaDatabase,
    prelude::*,
    proxy::{Moment, PG_COMMIT, Proxy},
    server::Signal,
    store::{Family, Family::*, Store},
    wait::PATIENCE,
};

use crate::pair::{Pair, SOURCES, serve};

crate::on_each_pairing! {
    writes_to_both_commit_or_roll_back_together,
    only_a_transaction_with_two_writers_needs_a_decision,
    a_savepoint_covers_a_branch_that_starts_after_it,
    a_key_commits_once_with_the_other_source,
    a_killed_worker_undoes_both_branches,
}

async fn writes_to_both_commit_or_roll_back_together(a: Family, b: Family) {
    let pair = Pair::start(a, b).await;
    let (kept, undone) = (pair.writing(1).await, pair.writing(2).await);
    pair.assert_items(&[], &[]).await;
    assert_eq!(kept.commit().await, Ok(Committed));
    assert_eq!(undone.rollback().await, Ok(RolledBack));
    pair.assert_items(&[1], &[1]).await;
    assert_eq!(pair.decided().await, [kept.info.transaction_id]);
}

async fn only_a_transaction_with_two_writers_needs_a_decision(a: Family, b: Family) {
    let pair = Pair::start(a, b).await;
    let read = |source| "select count(*) from item".on(source).step();
    for (isolation, key) in [(ReadCommitted, 10), (Serializable, 20)] {
        let programs = [
            vec![put("a", key).step()],
            vec![put("b", key).step()],
            vec![read("b"), put("a", key + 1).step()],
            vec![read("a"), put("b", key + 1).step()],
            vec![read("a"), read("b")],
        ];
        for steps in programs {
            assert_eq!(
                pair.run(Required.at(isolation).program(steps))
                    .await
                    .unwrap()
                    .outcome(),
                Committed
            );
        }
    }
    pair.assert_items(&[10, 11, 20, 21], &[10, 11, 20, 21])
        .await;
    let mut expected = 0;
    for store in [&pair.a, &pair.b] {
        // Under a binary log, each of the four transactions that wrote here needs one too.
        if store.family() == Maria {
            expected += 4 * store.number("select @@log_bin").await;
        }
    }
    assert_eq!(pair.decided().await.len() as i64, expected);
}

async fn a_savepoint_covers_a_branch_that_starts_after_it(a: Family, b: Family) {
    let pair = Pair::start(a, b).await;
    let root = pair.begin(Required).await;
    root.must(put("a", 1)).await;
    let nested = root.child(Nested.data_source("b")).await;
    nested
        .execute_all([put("", 2), put("a", 2)], false)
        .await
        .unwrap();
    assert_eq!(nested.rollback().await, Ok(RolledBack));
    root.must(put("b", 3)).await;
    root.savepoint("both").await.unwrap();
    root.execute_all(SOURCES.map(|source| put(source, 4)), false)
        .await
        .unwrap();
    root.rollback_to("both").await.unwrap();
    assert_eq!(root.commit().await, Ok(Committed));
    pair.assert_items(&[1], &[3]).await;
}

async fn a_key_commits_once_with_the_other_source(a: Family, b: Family) {
    let pair = Pair::start(a, b).await;
    pair.once(Required.keyed("k"), put("b", 1)).await.unwrap();
    pair.once(Required.keyed("k"), put("b", 2))
        .await
        .refused("ALREADY_COMMITTED");
    assert_eq!(pair.outcome_of_key("k").await, Ok(Committed));
    pair.assert_items(&[], &[1]).await;
    assert_eq!(pair.decided().await.len(), 1);
}

async fn a_killed_worker_undoes_both_branches(a: Family, b: Family) {
    let pair = Pair::of(
        Store::shared(a).await,
        Store::shared(b).await,
        &["--enable-kill-worker"],
        &[],
    )
    .await;
    let scope = pair.writing(1).await;
    let workers = pair.list_workers().await.unwrap();
    let of_b = workers
        .iter()
        .find(|worker| worker.data_source == "b")
        .unwrap();
    pair.kill_worker(&of_b.id, KillMode::Stop).await.unwrap();
    scope.commit().await.refused("WORKER_LOST");
    assert_eq!(pair.writing(1).await.commit().await, Ok(Committed));
    pair.assert_items(&[1], &[1]).await;
}

#[tokio::test]
async fn a_deferred_constraint_on_one_source_undoes_the_other() {
    let pair = Pair::start(Maria, Postgres).await;
    pair.b
        .run("create table late (k int unique deferrable initially deferred)")
        .await;
    let scope = pair.writing(1).await;
    scope.must("insert into late values (1), (1)".on("b")).await;
    scope
        .commit()
        .await
        .sql_error("23505")
        .has("data_source", "b");
    assert_eq!(scope.outcome().await, Ok(RolledBack));
    pair.assert_items(&[], &[]).await;
}

#[tokio::test]
async fn a_source_that_cannot_prepare_names_the_setting_and_nothing_commits() {
    let unable = Store::dedicated(Postgres, &["max_prepared_transactions = 0"]).await;
    let pair = Pair::of(Store::shared(Postgres).await, unable, &[], &[]).await;
    let refusal = pair.writing(1).await.commit().await.sql_error("55000");
    refusal
        .says("max_prepared_transactions")
        .has("data_source", "b");
    pair.once(Required, put("b", 2)).await.unwrap();
    pair.assert_items(&[], &[2]).await;
}

#[tokio::test]
async fn a_branch_that_changed_its_role_is_still_finished() {
    let pair = Pair::start(Postgres, Postgres).await;
    let scope = pair.writing(1).await;
    scope.must("set role pg_monitor".on("b")).await;
    assert_eq!(scope.commit().await, Ok(Committed));
    pair.assert_items(&[1], &[1]).await;
}

#[tokio::test]
async fn a_foreign_write_inside_a_function_counts_as_a_write() {
    let pair = Pair::start(Maria, Postgres).await;
    let abroad = Database::fresh().await;
    pair.b.run(&abroad.as_foreign_table()).await;
    pair.b.run("create function export(k int) returns void language sql as 'insert into far values (k)'").await;
    let run = async |statements: [Statement; 2]| {
        pair.run(Required.program(statements.map(|statement| statement.step())))
            .await
    };

    let only_writer = run(["table item".on("b"), "select export(1)".on("b")]);
    assert_eq!(only_writer.await.unwrap().outcome(), Committed);
    let beside_a_reader = run(["select 1".on("a"), "select export(2)".on("b")]);
    assert_eq!(beside_a_reader.await.unwrap().outcome(), Committed);
    // postgres_fdw cannot prepare, so neither write may commit.
    let beside_a_writer = run([put("a", 3), "select export(3)".on("b")]);
    beside_a_writer
        .await
        .sql_error("0A000")
        .has("data_source", "b");
    let foreign_read = run([put("a", 4), "table far".on("b")]);
    assert_eq!(foreign_read.await.unwrap().outcome(), Committed);

    assert_eq!(abroad.items().await, [1, 2]);
    pair.assert_items(&[4], &[]).await;
}

#[tokio::test]
async fn a_notification_from_a_function_on_a_reading_branch_follows_the_outcome() {
    let pair = Pair::start(Postgres, Postgres).await;
    pair.a
        .run("create table late (k int unique deferrable initially deferred)")
        .await;
    pair.b.run("create function tell(word text) returns void language sql as $$select pg_notify('news', word)$$").await;
    let (listener, mut connection) = tokio_postgres::connect(&pair.b.url(), NoTls).await.unwrap();
    let heard = tokio::spawn(async move {
        match poll_fn(|context| connection.poll_message(context)).await {
            Some(Ok(AsyncMessage::Notification(news))) => news.payload().to_owned(),
            other => panic!("{other:?}"),
        }
    });
    listener.batch_execute("listen news").await.unwrap();
    for (word, rows) in [("undone", "(1), (1)"), ("kept", "(1)")] {
        let steps = [
            format!("select tell('{word}')").on("b").step(),
            format!("insert into late values {rows}").on("a").step(),
        ];
        assert_eq!(
            pair.run(Required.program(steps)).await.is_ok(),
            word == "kept"
        );
    }
    assert_eq!(timeout(PATIENCE, heard).await.unwrap().unwrap(), "kept");
}

#[tokio::test]
async fn every_branch_has_the_isolation_of_the_source_that_began_it() {
    let pair = Pair::start(Postgres, Maria).await;
    for (begun_on, level) in [("a", "read committed"), ("b", "repeatable read")] {
        let scope = pair.begin(Required.data_source(begun_on)).await;
        assert_eq!(
            scope.value("show transaction_isolation".on("a")).await,
            text(level)
        );
        let before = scope.value("select count(*) from item".on("b")).await;
        let key = int_of(&before);
        pair.b
            .run(&format!("insert into item values ({key})"))
            .await;
        let after = scope.value("select count(*) from item".on("b")).await;
        assert_eq!(before == after, level == "repeatable read");
        scope.rollback().await.unwrap();
    }
}

#[tokio::test]
async fn a_lock_on_mariadb_guards_a_write_elsewhere_until_that_commits() {
    const GUARD: &str = "select k from item for update nowait";
    let (a, b) = (Store::shared(Postgres).await, MariaDatabase::fresh().await);
    b.run("insert into item values (1)").await;
    let proxy = Proxy::to(a.addr(), Duration::ZERO).await;
    let urls = [a.url_through(proxy.addr()), b.url()];
    let server = serve(urls, &["--stall-timeout", "1m"], &[]).await;
    for (isolation, key) in [(ReadCommitted, 1), (Serializable, 2)] {
        let scope = server.client().await.begin(Required.at(isolation)).await;
        scope
            .execute_all([GUARD.on("b"), put("a", key)], false)
            .await
            .unwrap();
        let trap = proxy.trap(Moment::Unsent, &[PG_COMMIT]);
        let commit = scope.commit();
        let link = trap.sprung().await;
        let taken = b.connect().await.try_run(GUARD).await;
        assert!(taken.is_err(), "the lock was free under {isolation:?}");
        link.resume();
        assert_eq!(commit.await, Ok(Committed));
    }
}

#[tokio::test]
async fn two_sources_on_one_mariadb_server_commit_together() {
    let pair = Pair::start(Maria, Maria).await;
    assert_eq!(pair.writing(1).await.commit().await, Ok(Committed));
    pair.assert_items(&[1], &[1]).await;
}

#[tokio::test]
async fn the_phases_are_spans_under_the_commit_in_order() {
    let collector = Collector::start(Protocol::Http);
    let variables = [("OTEL_EXPORTER_OTLP_ENDPOINT", &*collector.endpoint())];
    let mut pair = Pair::of(
        Store::shared(Postgres).await,
        Store::shared(Maria).await,
        &[],
        &variables,
    )
    .await;
    pair.writing(1).await.commit().await.unwrap();
    assert!(pair.server.stop(Signal::SIGTERM).await.success());
    let spans = collector.spans();
    let commit = spans.iter().find(|span| span.name == "tx.commit").unwrap();
    let phases: Vec<_> = spans
        .iter()
        .filter(|span| span.parent_id == commit.id)
        .collect();
    let seen: Vec<_> = phases
        .iter()
        .map(|span| (&*span.name, span.get("tx.data_source")))
        .collect();
    let expected = [
        ("tx.prepare", "a"),
        ("tx.prepare", "b"),
        ("tx.decide", ""),
        ("tx.commit_prepared", "a"),
        ("tx.commit_prepared", "b"),
    ];
    assert_eq!(seen, expected);
    assert!(phases[0].end_ns.max(phases[1].end_ns) <= phases[2].start_ns);
    assert!(phases[2].end_ns <= phases[3].start_ns);
}
