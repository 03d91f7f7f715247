//! A Run whose commit travels with its statements still gives a true answer.

use txcoord_tests::{
    cluster::Cluster,
    database::WAIT_AT_GATE,
    pgbouncer::PgBouncer,
    prelude::*,
    proxy::{Moment, PG_COMMIT, Proxy},
    server::Signal,
};

fn keyed(key: &str, statements: impl IntoIterator<Item = pb::Statement>) -> pb::Program {
    Required
        .keyed(key)
        .program(statements.into_iter().map(Sql::step))
}

/// Its one connection has prepared `insert`, so that a program of those takes one round trip.
async fn warm(flags: &[&str]) -> (Env, Proxy) {
    let db = Database::fresh_in(Cluster::dedicated(&["fsync = on"])).await;
    let proxy = Proxy::to(db.cluster().addr(), Duration::ZERO).await;
    let flags = [&["--pool-size", "1"], flags].concat();
    let server = Server::start(&db.url_through(proxy.addr()), &flags, &[]).await;
    let env = Env::of(db, server).await;
    env.run_early(keyed("warm", [insert(0)])).await.unwrap();
    (env, proxy)
}

#[tokio::test]
async fn it_needs_a_key_and_commits_once_under_it() {
    let env = Env::start().await;
    let keyless = env.run_early(Required.program([insert(1).step()])).await;
    keyless.refused("INVALID_REQUEST").says("idempotency_key");
    let program = |k| keyed("k", [insert(k), "select max(k) from item".statement()]);
    let winner = env.run_early(program(1)).await.unwrap();
    assert_eq!((winner.outcome(), winner.results.len()), (Committed, 2));
    let repeat = env.run_early(program(2)).await.refused("ALREADY_COMMITTED");
    repeat
        .has("transaction_id", &winner.transaction_id)
        .has("outcome", "ROLLED_BACK");
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_failure_of_any_kind_commits_nothing_and_leaves_the_key_free() {
    let env = Env::with(&["--pool-size", "1"]).await;
    env.db
        .run("create table late (k int unique deferrable initially deferred)")
        .await;
    let failures = [
        ("select 1 / 0".statement(), "SQL_ERROR", "1"),
        ("selec".statement(), "SQL_ERROR", "1"),
        ("select $1::int".with([text("x")]), "SQL_ERROR", "1"),
        (
            "select $1::int, $2::int".with([int(1)]),
            "INVALID_REQUEST",
            "1",
        ),
        (
            "delete from item where k = 9".expecting(1),
            "ROW_COUNT_MISMATCH",
            "1",
        ),
        (
            "select set_config('client_encoding', 'LATIN1', false)".statement(),
            "FORBIDDEN_STATEMENT",
            "1",
        ),
        (
            "insert into late values (1), (1)".statement(),
            "SQL_ERROR",
            "",
        ),
    ];
    // Cold, then warm.
    for (statement, reason, index) in failures.iter().flat_map(|failure| [failure; 2]) {
        let error = env
            .run_early(keyed("k", [insert(1), statement.clone()]))
            .await
            .refused(reason);
        assert_eq!(error.get("statement_index"), *index, "{error:?}");
        assert_eq!(env.outcome_of_key("k").await, Ok(RolledBack), "{error:?}");
    }
    env.run_early(keyed("k", [insert(2).expecting(1)]))
        .await
        .unwrap();
    env.db.assert_items(&[2]).await;
}

#[tokio::test]
async fn children_rules_and_schema_changes_work_as_in_any_run() {
    let env = Env::with(&["--pool-size", "2"]).await;
    let undone = || catch(Nested.program([insert(9).step(), raise(unchecked(&["E"]))]));
    let program = Required.keyed("a").program([undone(), insert(1).step()]);
    assert_eq!(env.run_early(program).await.unwrap().outcome(), Committed);

    let marked = catch(Required.program([raise(unchecked(&["E"]))]));
    let program = Required.keyed("b").program([marked, insert(2).step()]);
    env.run_early(program).await.refused("UNEXPECTED_ROLLBACK");

    let program = Required
        .keyed("c")
        .program([mark_rollback_only("no"), insert(3).step()]);
    assert_eq!(env.run_early(program).await.unwrap().outcome(), RolledBack);

    env.db.run("create table t (x real)").await;
    let store = |key| {
        keyed(
            key,
            ["insert into t values ($1)".with([text("1.23456789012")])],
        )
    };
    env.run_early(store("d")).await.unwrap();
    env.db
        .run("truncate t; alter table t alter x type numeric")
        .await;
    env.run_early(store("e")).await.unwrap();
    assert_eq!(env.db.run("select x from t").await, ["1.23456789012"]);
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_result_that_is_too_large_does_not_hide_the_commit() {
    let env = Env::with(&["--pool-size", "1", "--max-message-size", "1MiB"]).await;
    let program = |key: i64, size| {
        keyed(
            &key.to_string(),
            [insert(key), "select repeat('x', $1)".with([int(size)])],
        )
    };
    env.run_early(program(0, 1_100)).await.unwrap();
    for key in 1..5 {
        let error = env.run_early(program(key, 1_100_000)).await.unwrap_err();
        let has_committed = env.db.items().await.contains(&key);
        let expected = match has_committed {
            true => ("ALREADY_COMMITTED", "COMMITTED"),
            false => ("LIMIT_EXCEEDED", "ROLLED_BACK"),
        };
        assert_eq!((&*error.reason, error.get("outcome")), expected);
    }
}

#[tokio::test]
async fn the_key_tells_a_lost_commit_that_arrived_from_one_that_did_not() {
    let (env, proxy) = warm(&[]).await;
    for (k, arrives) in [(1, true), (2, false)] {
        let (key, warm_up) = (format!("it's \\ {k}"), format!("warm {k}"));
        env.run_early(keyed(&warm_up, [insert(-k)])).await.unwrap();
        let trap = proxy.trap(Moment::Unsent, &[PG_COMMIT]);
        let running = env.run_early(keyed(&key, [insert(k)]));
        let mut link = trap.sprung().await;
        if arrives {
            link.until_answered().await;
        }
        link.cut();
        match arrives {
            true => running
                .await
                .refused("ALREADY_COMMITTED")
                .has("outcome", "COMMITTED"),
            false => running
                .await
                .refused("WORKER_LOST")
                .has("outcome", "ROLLED_BACK"),
        };
    }
    env.db.assert_items(&[-2, -1, 0, 1]).await;
}

#[tokio::test]
async fn a_request_still_on_its_way_cannot_commit_after_it_is_called_a_rollback() {
    let (env, proxy) = warm(&["--enable-kill-worker"]).await;
    let trap = proxy.trap(Moment::Unsent, &[PG_COMMIT]);
    let running = env.run_early(keyed("k", [insert(1)]));
    let mut link = trap.sprung().await;
    let worker = env.list_workers().await.unwrap().remove(0);
    env.kill_worker(&worker.id, pb::KillMode::Stop)
        .await
        .unwrap();
    running.await.refused("WORKER_LOST");
    link.until_answered().await;
    env.db.assert_items(&[0]).await;
}

#[tokio::test]
async fn the_key_settles_a_commit_across_a_crash_and_is_not_free_until_then() {
    let (mut env, proxy) = warm(&["--outcome-timeout", "200ms"]).await;
    let trap = proxy.trap(Moment::Unsent, &[PG_COMMIT]);
    let running = env.run_early(keyed("k", [insert(1)]));
    let mut link = trap.sprung().await;
    link.until_answered().await;
    env.db.cluster().crash();
    link.cut();
    let unknown = running.await.refused("OUTCOME_UNKNOWN");
    env.db.cluster().start();
    env.db.reconnect().await;
    eventually("the outcome is known", async || {
        assert_ne!(env.outcome_of_key("k").await, Ok(RolledBack));
        let known = env.get_outcome(unknown.get("transaction_id")).await;
        known.unwrap().outcome() == Committed
    })
    .await;
    env.db.assert_items(&[0, 1]).await;
}

#[tokio::test]
async fn a_timeout_or_a_hang_up_stops_a_program_that_waits() {
    let env = Env::with(&["--pool-size", "1"]).await;
    let steps = |k| [insert(k).step(), WAIT_AT_GATE.step()];
    env.run_early(Required.keyed("warm").program(steps(0)))
        .await
        .unwrap();
    env.db.close_gate().await;
    let late = env
        .run_early(Required.keyed("k").timeout_ms(300).program(steps(1)))
        .await;
    late.refused("TRANSACTION_TIMED_OUT")
        .has("outcome", "ROLLED_BACK");
    let running = env.run_early(Required.keyed("k").program(steps(2)));
    env.db.until_blocked(1).await;
    drop(running);
    env.db.until_no_transaction().await;
    env.db.open_gate().await;
    env.db.assert_items(&[0]).await;
}

#[tokio::test]
async fn the_end_of_a_drain_stops_a_program_that_waits() {
    let mut env = Env::with(&["--pool-size", "1", "--drain-timeout", "200ms"]).await;
    let program = |k: i64| keyed(&k.to_string(), [insert(k), WAIT_AT_GATE.statement()]);
    env.run_early(program(0)).await.unwrap();
    env.db.close_gate().await;
    let running = env.run_early(program(1));
    env.db.until_blocked(1).await;
    let (reply, _) = tokio::join!(running, env.server.stop(Signal::SIGTERM));
    reply.refused("WORKER_LOST").has("outcome", "ROLLED_BACK");
    env.db.assert_items(&[0]).await;
}

#[tokio::test]
async fn a_request_that_never_reached_a_pooler_is_known_to_have_rolled_back() {
    let db = Database::fresh().await;
    let bouncer = PgBouncer::start(&db, db.cluster().addr(), &[]).await;
    let proxy = Proxy::to(bouncer.addr(), Duration::ZERO).await;
    let server = Server::start(&db.url_through(proxy.addr()), &["--pool-size", "1"], &[]).await;
    let env = Env::of(db, server).await;
    env.run_early(keyed("warm", [insert(0)])).await.unwrap();
    let trap = proxy.trap(Moment::Unsent, &[PG_COMMIT]);
    let running = env.run_early(keyed("k", [insert(1)]));
    trap.sprung().await.cut();
    running.await.refused("WORKER_LOST");
    env.db.assert_items(&[0]).await;
}
