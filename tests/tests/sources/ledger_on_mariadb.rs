//! The ledger, where MariaDB is the primary.

use futures_util::future::join_all;
use txcoord_tests::{
    collector::{Collector, Protocol},
    mariadb::{MariaDatabase, insert},
    prelude::*,
    proxy::{Moment, Proxy},
    server::Signal,
    store::{Family, Store},
};

use crate::pair::{Pair, SOURCES, serve, writing};

#[tokio::test]
async fn a_key_commits_once_is_compared_exactly_and_survives_kill_9() {
    let db = MariaDatabase::fresh().await;
    let url = db.url();
    let mut servers = join_all((0..3).map(|_| Server::start(&url, &[], &[]))).await;
    let client = servers[0].client().await;
    let attempts = join_all((0..6).map(|k| client.once(Required.keyed("é"), insert(k)))).await;
    assert_eq!(attempts.iter().flatten().count(), 1, "{attempts:?}");
    for (key, k) in ["É", "é ", "e", &"🫖".repeat(128)].into_iter().zip(10..) {
        client.once(Required.keyed(key), insert(k)).await.unwrap();
    }
    let open = client.begin(Required.keyed("open")).await;
    open.must(insert(20)).await;

    let other = servers[1].client().await;
    assert_eq!(other.outcome_of_key("open").await, Ok(Pending));
    servers[0].stop(Signal::SIGKILL).await;
    eventually("the open attempt ends", async || {
        other.outcome_of_key("open").await == Ok(RolledBack)
    })
    .await;
    assert_eq!(other.outcome_of_key("é").await, Ok(Committed));
    other
        .once(Required.keyed("é"), insert(21))
        .await
        .refused("ALREADY_COMMITTED");
    assert_eq!(db.items().await.len(), 5);
}

#[tokio::test]
async fn a_rerun_that_stops_at_a_childs_key_tells_of_its_own() {
    let db = MariaDatabase::fresh().await;
    // With spans on, since the claim of its own key is work that has no statement to name.
    let collector = Collector::start(Protocol::Grpc);
    let variables = [("OTEL_EXPORTER_OTLP_ENDPOINT", &*collector.endpoint())];
    let server = Server::start(&db.url(), &[], &variables).await;
    let client = server.client().await;
    let run = async |key| {
        let child = RequiresNew.keyed("child").program([insert(1).step()]);
        let steps = [call(child), insert(2).step()];
        client.run(Required.keyed(key).program(steps)).await
    };
    let first = run("first").await.unwrap();
    run("first")
        .await
        .refused("ALREADY_COMMITTED")
        .has("transaction_id", &first.transaction_id);
    run("second").await.refused("UNEXPECTED_ROLLBACK");
    assert_eq!(client.outcome_of_key("second").await, Ok(RolledBack));
    assert_eq!(db.items().await, [1, 2]);
}

#[tokio::test]
async fn without_rights_one_source_works_and_migrate_enables_the_rest() {
    let (db, other) = (
        MariaDatabase::fresh().await,
        Store::shared(Family::Postgres).await,
    );
    let (name, addr) = (db.name(), db.server().addr());
    let user = format!("app_{name}");
    db.run(&format!("create user {user}@'127.0.0.1' identified by 'pw'; grant all on {name}.* to {user}@'127.0.0.1'")).await;
    let server = serve(
        [format!("mysql://{user}:pw@{addr}/{name}"), other.url()],
        &[],
        &[],
    )
    .await;
    let client = server.client().await;
    let both = |key| client.run(Required.program(SOURCES.map(|source| put(source, key).step())));
    client.once(Required, insert(1)).await.unwrap();
    both(2)
        .await
        .refused("INVALID_REQUEST")
        .says("txcoord migrate");
    let begun_early = writing(&client, 3).await;

    assert!(!db.migrate_for("nobody`s").await.status.success());
    assert_eq!(
        db.number("select count(*) from mysql.user where user like 'nobody%'")
            .await,
        0
    );
    let migrated = db.migrate_for(&format!("{user}@127.0.0.1")).await;
    assert!(migrated.status.success(), "{migrated:?}");
    begun_early
        .commit()
        .await
        .refused("WORKER_LOST")
        .says("ledger");
    both(4).await.unwrap();
    assert_eq!(
        (db.items().await, other.items().await),
        (vec![1, 4], vec![4])
    );
}

/// InnoDB shows a commit a moment before it is on disk. The settings here stretch that moment.
#[tokio::test]
async fn a_commit_that_was_reported_from_the_ledger_survives_a_crash() {
    const ID: &str = "00000000000000ff-1";
    let mut db = Store::dedicated(Family::Maria, &["innodb_flush_log_at_timeout = 2700"]).await;
    let server = Server::start(&db.url(), &[], &[]).await;
    let client = server.client().await;
    let decision = ("decisions", format!("('{ID}', true, 'a b', now())"));
    let key = |key| ("idempotency_keys", format!("('{key}', '{ID}', now())"));
    for ((table, row), key) in [(decision, None), (key("j"), None), (key("k"), Some("k"))] {
        let table = db.ledger_table(table);
        db.run(&format!(
            "set global innodb_flush_log_at_trx_commit = 0; insert into {table} values {row};
             set global innodb_flush_log_at_trx_commit = 2"
        ))
        .await;
        let outcome = match key {
            Some(key) => client.outcome_of_key(key).await.unwrap(),
            None => client.get_outcome(ID).await.unwrap().outcome(),
        };
        assert_eq!(outcome, Committed);
        db.crash();
        db.restart().await;
        let kept = db
            .run(&format!(
                "select transaction_id from {table}; delete from {table}"
            ))
            .await;
        assert_eq!(kept, [ID], "{row}");
    }
}

#[tokio::test]
async fn a_key_that_is_gone_before_the_ledger_confirms_it_is_not_called_committed() {
    let mut db = Store::dedicated(Family::Maria, &[]).await;
    let proxy = Proxy::to(db.addr(), Duration::ZERO).await;
    let url = db.url_through(proxy.addr());
    let server = Server::start(&url, &["--stall-timeout", "1m"], &[]).await;
    let client = server.client().await;
    client
        .once(Required.keyed("fleeting"), insert(1))
        .await
        .unwrap();
    let trap = proxy.trap(Moment::Unsent, &["fleeting"]);
    let repeat = client.once(Required.keyed("fleeting"), insert(2));
    let mut link = trap.sprung().await;
    link.until_answered().await;
    // Only a crash could take a key from under the refused insert's lock.
    let keys = db.ledger_table("idempotency_keys");
    db.crash();
    db.restart().await;
    db.run(&format!("delete from {keys}")).await;
    link.resume();
    repeat.await.refused("WORKER_LOST").has("retryable", "true");
}

#[tokio::test]
async fn callers_who_poll_a_held_key_do_not_keep_a_decision_from_the_ledger() {
    let pair = Pair::start(Family::Maria, Family::Postgres).await;
    let (holder, keys) = (
        pair.a.connect().await,
        pair.a.ledger_table("idempotency_keys"),
    );
    holder
        .run(&format!(
            "begin; insert into {keys} values ('held', '', now())"
        ))
        .await;
    let scope = pair.writing(1).await;
    // Each of these waits a second for the key, and would queue ahead of the decision.
    let polls: Vec<_> = (0..200).map(|_| pair.outcome_of_key("held")).collect();
    let probes = "select 1 from information_schema.processlist
                  where db = concat(database(), '_txcoord') and info like 'insert%'";
    eventually("the polls wait", async || {
        !pair.a.run(probes).await.is_empty()
    })
    .await;
    assert_eq!(scope.commit().await, Ok(Committed));
    holder.run("commit").await;
    // Had the decision been behind them, they would all have run out of time by now.
    let answers = join_all(polls).await;
    let served = answers.iter().filter(|answer| **answer == Ok(Committed));
    assert!(served.count() > 100, "{answers:?}");
}
