//! Idempotency keys: at most one commit for each, and a true answer about it.

use futures_util::future::join_all;
use txcoord_tests::{
    call::Call,
    database::Direct,
    prelude::*,
    proxy::{Moment, PG_COMMIT, Proxy},
    server::Signal,
};

async fn behind_a_proxy() -> (Env, Proxy) {
    let db = Database::fresh().await;
    let proxy = Proxy::to(db.cluster().addr(), Duration::ZERO).await;
    let server = Server::start(&db.url_through(proxy.addr()), &[], &[]).await;
    (Env::of(db, server).await, proxy)
}

async fn restart_after_kill(mut env: Env) -> Env {
    env.server.stop(Signal::SIGKILL).await;
    let server = Server::start(&env.db.url(), &[], &[]).await;
    Env::of(env.db, server).await
}

#[tokio::test]
async fn a_key_commits_once_and_a_repeat_names_the_winner() {
    let env = Env::start().await;
    assert_eq!(env.outcome_of_key("k").await, Ok(RolledBack));
    let first = env.begin(Required.keyed("k")).await;
    assert_eq!(env.outcome_of_key("k").await, Ok(Pending));
    first.insert(1).await;
    assert_eq!(env.outcome_of_key("k").await, Ok(Pending));
    first.commit().await.unwrap();
    assert_eq!(env.outcome_of_key("k").await, Ok(Committed));

    let repeat = env.begin(Required.keyed("k")).await;
    assert_eq!(env.outcome_of_key("k").await, Ok(Committed));
    let error = repeat.execute(insert(2)).await.refused("ALREADY_COMMITTED");
    error.has("transaction_id", &first.info.transaction_id);
    error.has("retryable", "false");
    repeat.execute(insert(3)).await.refused("ALREADY_COMMITTED");
    repeat.commit().await.refused("ALREADY_COMMITTED");
    assert_eq!(repeat.outcome().await, Ok(RolledBack));
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_transaction_with_no_statement_still_takes_its_key() {
    let env = Env::start().await;
    let commit = async || env.begin(Required.keyed("k")).await.commit().await;
    assert_eq!(commit().await, Ok(Committed));
    commit().await.refused("ALREADY_COMMITTED");
}

#[tokio::test]
async fn a_savepoint_neither_undoes_the_key_nor_catches_its_refusal() {
    let env = Env::start().await;
    let attempt = |k| {
        let undone = Nested.program([insert(0).step(), raise(unchecked(&["E"]))]);
        env.run(
            Required
                .keyed("k")
                .program([catch(undone), insert(k).step()]),
        )
    };
    attempt(1).await.unwrap();
    attempt(2).await.refused("ALREADY_COMMITTED");
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_key_is_recorded_though_the_statement_that_it_travelled_with_failed() {
    let (env, proxy) = behind_a_proxy().await;
    let failures = [
        "select 1 / 0".statement(),
        "selec".statement(),
        "select $1::int".statement(),
    ];
    for (k, statement) in failures.into_iter().enumerate() {
        let key = k.to_string();
        let scope = env.begin(Required.keyed(&key)).await;
        let nested = scope.child(Nested).await;
        nested.execute(statement).await.unwrap_err();
        nested.rollback().await.unwrap();
        let trap = proxy.trap(Moment::Unsent, &[PG_COMMIT]);
        let committing = scope.commit();
        trap.sprung().await.until_answered().await;
        assert_eq!(committing.await, Ok(Committed));
        assert_eq!(env.outcome_of_key(&key).await, Ok(Committed));
    }
}

#[tokio::test]
async fn concurrent_retries_on_two_servers_commit_once_at_every_isolation() {
    let env = Env::start().await;
    let second = Server::start(&env.db.url(), &[], &[]).await;
    let clients = [env.client.clone(), second.client().await];
    for (round, isolation) in [ReadCommitted, RepeatableRead, Serializable]
        .into_iter()
        .enumerate()
    {
        let definition = Required.at(isolation).keyed(isolation.as_str_name());
        let attempts = (0..20).map(|n| {
            let steps = [insert((100 * round + n) as i64).step()];
            clients[n % 2].run(definition.clone().program(steps))
        });
        let mut replies = join_all(attempts).await;
        replies.sort_by_key(Result::is_ok);
        let winner = replies.pop().unwrap().unwrap().transaction_id;
        for reply in replies {
            let error = reply.refused("ALREADY_COMMITTED");
            error.has("transaction_id", &winner);
        }
    }
    assert_eq!(env.db.items().await.len(), 3);
}

#[tokio::test]
async fn a_retry_waits_for_the_open_attempt_and_takes_over_when_that_rolls_back() {
    let env = Env::start().await;
    let first = env.begin(Required.keyed("k")).await;
    first.insert(1).await;
    let retry = env.once(Required.keyed("k"), insert(2));
    env.db.until_blocked(1).await;
    env.once(Required.keyed("other"), insert(3)).await.unwrap();
    first.rollback().await.unwrap();
    retry.await.unwrap();
    env.db.assert_items(&[2, 3]).await;
}

#[tokio::test]
async fn an_inner_transaction_with_its_outers_key_is_a_self_deadlock() {
    let env = Env::start().await;
    let outer = env.begin(Required.keyed("k")).await;
    outer.insert(1).await;
    let inner = outer.run(RequiresNew.keyed("k").program([insert(2).step()]));
    inner.await.refused("SELF_DEADLOCK");
    assert_eq!(outer.commit().await, Ok(Committed));
}

#[tokio::test]
async fn a_key_is_pending_between_the_retries_of_a_run() {
    let env = Env::start().await;
    env.db.run("create sequence attempt").await;
    let fails = "select nextval('attempt')".expecting(0).step();
    let _run = env.send_run(pb::RunRequest {
        program: Some(Required.keyed("k").program([fails])),
        retry: Some(pb::Retry {
            max_attempts: 1000,
            backoff_ms: 60_000,
        }),
        ..Default::default()
    });
    let tried = async || env.db.text("select is_called from attempt").await == "t";
    eventually("the first attempt runs", tried).await;
    env.db.until_no_transaction().await;
    assert_eq!(env.outcome_of_key("k").await, Ok(Pending));
}

#[tokio::test]
async fn outcomes_and_keys_survive_a_kill() {
    let env = Env::start().await;
    let mut ids = Vec::new();
    for (k, key) in [(1, "done"), (2, "")] {
        let run = env.run(Required.keyed(key).program([insert(k).step()]));
        ids.push(run.await.unwrap().transaction_id);
    }
    env.begin(Required.keyed("cut")).await.insert(3).await;
    let env = restart_after_kill(env).await;

    assert_eq!(env.outcome_of_key("done").await, Ok(Committed));
    for (id, outcome) in ids.iter().zip([Committed, Outcome::Unknown]) {
        assert_eq!(env.get_outcome(id).await.unwrap().outcome(), outcome);
    }
    let repeat = env.once(Required.keyed("done"), insert(4)).await;
    repeat
        .refused("ALREADY_COMMITTED")
        .has("transaction_id", &ids[0]);
    env.db.until_no_transaction().await;
    assert_eq!(env.outcome_of_key("cut").await, Ok(RolledBack));
    env.once(Required.keyed("cut"), insert(5)).await.unwrap();
    env.db.assert_items(&[1, 2, 5]).await;
}

const COMMITTING: &str = "wait_event = 'transactionid' and query like 'COMMIT%'";

/// Sends a commit under the key `k`, which the database holds until the rival's transaction ends.
async fn commit_behind_a_rival(env: &Env) -> (Call<Outcome>, Direct) {
    let table = "create table late (k int unique deferrable initially deferred)";
    env.db.run(table).await;
    let rival = env.db.connect().await;
    rival.run("begin; insert into late values (1)").await;
    let scope = env.begin(Required.keyed("k")).await;
    scope.must("insert into late values (1)").await;
    let commit = scope.commit();
    env.db.until_sessions(1, COMMITTING).await;
    (commit, rival)
}

#[tokio::test]
async fn a_dead_servers_commit_that_the_database_gives_up_is_rolled_back() {
    let env = Env::start().await;
    let (_commit, rival) = commit_behind_a_rival(&env).await;
    let env = restart_after_kill(env).await;

    // Before version 14, a waiting session does not notice that its client is gone.
    if env.db.major_version().await < 14 {
        assert_eq!(env.outcome_of_key("k").await, Ok(Pending));
        let end = format!(
            "select pg_terminate_backend(pid) from pg_stat_activity
             where datname = current_database() and {COMMITTING}"
        );
        env.db.run(&end).await;
    }
    env.db.until_sessions(0, COMMITTING).await;
    rival.run("rollback").await;
    env.db.until_no_transaction().await;
    assert_eq!(env.db.number("select count(*) from late").await, 0);
    assert_eq!(env.outcome_of_key("k").await, Ok(RolledBack));
}

#[tokio::test]
async fn a_dead_servers_commit_that_can_still_succeed_is_pending() {
    let (env, proxy) = behind_a_proxy().await;
    let trap = proxy.trap(Moment::Sent, &[PG_COMMIT]);
    let (_commit, rival) = commit_behind_a_rival(&env).await;
    // Held open, as when a machine loses power. The database would notice a closed link in a second.
    let _link = trap.sprung().await;
    let env = restart_after_kill(env).await;

    assert_eq!(env.db.sessions(COMMITTING).await, 1);
    assert_eq!(env.outcome_of_key("k").await, Ok(Pending));
    rival.run("rollback").await;
    env.db.until_no_transaction().await;
    assert_eq!(env.db.number("select count(*) from late").await, 1);
    assert_eq!(env.outcome_of_key("k").await, Ok(Committed));
}

#[tokio::test]
async fn a_key_is_unknown_while_the_database_cannot_be_asked() {
    let (env, proxy) = behind_a_proxy().await;
    assert_eq!(env.outcome_of_key("k").await, Ok(RolledBack));
    proxy.cut();
    assert_eq!(env.outcome_of_key("k").await, Ok(RolledBack));
    drop(proxy);
    assert_eq!(env.outcome_of_key("k").await, Ok(Outcome::Unknown));
}

#[tokio::test]
async fn a_key_is_any_text_and_stays_text() {
    let env = Env::start().await;
    let longest = "é".repeat(256);
    for key in [
        "k",
        "K",
        "k ",
        "'); drop table item; --",
        "\\'$1$$",
        "鍵\n",
        &longest,
    ] {
        env.once(Required.keyed(key), "select 1").await.unwrap();
        assert_eq!(env.outcome_of_key(key).await, Ok(Committed));
        let repeat = env.once(Required.keyed(key), "select 1").await;
        repeat.refused("ALREADY_COMMITTED");
    }
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_child_cannot_commit_under_an_ancestors_key() {
    let env = Env::start().await;
    let root = env.begin(Required.keyed("k")).await;
    let between = root.child(NotSupported).await;
    for parent in [&root, &between] {
        let child = parent.try_child(RequiresNew.keyed("k")).await;
        child
            .refused("INVALID_REQUEST")
            .has("field", "idempotency_key");
    }
    between.commit().await.unwrap();
    root.rollback().await.unwrap();

    let child = RequiresNew.keyed("k").program([insert(1).step()]);
    let program = Required.keyed("k").program([call(child), insert(2).step()]);
    env.run(program).await.refused("INVALID_REQUEST");
    assert_eq!(env.outcome_of_key("k").await, Ok(RolledBack));
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_key_that_could_not_be_honoured_is_refused() {
    let env = Env::start().await;
    let outer = env.begin(Required).await;
    for definition in [
        Required.keyed("k"),
        Nested.keyed("k"),
        NotSupported.keyed("k"),
        RequiresNew.readonly().keyed("k"),
        RequiresNew.keyed("k\0"),
    ] {
        outer.try_child(definition).await.refused("INVALID_REQUEST");
    }
    for key in ["", "k\0"] {
        env.outcome_of_key(key).await.refused("INVALID_REQUEST");
    }
    assert_eq!(env.outcome_of_key("k").await, Ok(RolledBack));
    assert_eq!(outer.commit().await, Ok(Committed));
}
