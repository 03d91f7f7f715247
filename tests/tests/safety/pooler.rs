//! Behind PgBouncer: a pool that shares sessions is refused, and one in session mode works.

use txcoord_tests::{
    pgbouncer::PgBouncer,
    prelude::*,
    proxy::{Moment, Proxy},
    server::{finish, refusal},
};

const ADVICE: &str = "point txcoord at the database itself, or at a pool in session mode";
const BY_TRANSACTION: &str = "pool_mode = transaction";

async fn pooler(db: &Database, settings: &[&str]) -> PgBouncer {
    PgBouncer::start(db, db.cluster().addr(), settings).await
}

async fn behind_session_pool(settings: &[&str], flags: &[&str]) -> (Env, PgBouncer) {
    let db = Database::fresh().await;
    let bouncer = pooler(&db, settings).await;
    let server = Server::start(&db.url_through(bouncer.addr()), flags, &[]).await;
    (Env::of(db, server).await, bouncer)
}

/// Makes the pooler open this many sessions, and leaves them idle.
async fn warm(db: &Database, bouncer: &PgBouncer, sessions: usize) {
    let mut programs = Vec::new();
    for _ in 0..sessions {
        programs.push(db.connect_through(bouncer.addr()).await);
    }
    db.close_gate().await;
    let waiting = programs.iter().map(|program| program.run(WAIT_AT_GATE));
    tokio::join!(futures_util::future::join_all(waiting), async {
        db.until_blocked(sessions as i64).await;
        db.open_gate().await;
    });
}

#[tokio::test]
async fn a_pool_that_shares_sessions_is_refused_before_anything_is_set() {
    let db = Database::fresh().await;
    for mode in [BY_TRANSACTION, "pool_mode = statement"] {
        for (sessions, round_robin) in [(1, 0), (2, 0), (2, 1), (3, 1)] {
            let size = format!("default_pool_size = {sessions}");
            let order = format!("server_round_robin = {round_robin}");
            let bouncer = pooler(&db, &[mode, &size, &order]).await;
            warm(&db, &bouncer, sessions).await;
            let line = refusal(&db.url_through(bouncer.addr()), &[], &[]).await;
            assert!(line.contains(ADVICE), "{mode} {size} {order}: {line}");
            assert!(line.contains(&bouncer.addr().to_string()), "{line}");

            let program = db.connect_through(bouncer.addr()).await;
            for _ in 0..sessions {
                assert_eq!(
                    program.run("show search_path").await,
                    [r#""$user", public"#]
                );
                assert!(program.run("table pg_prepared_statements").await.is_empty());
            }
        }
    }
}

#[tokio::test]
async fn it_is_refused_while_other_programs_keep_it_busy() {
    let db = Database::fresh().await;
    for size in ["default_pool_size = 1", "default_pool_size = 4"] {
        let bouncer = pooler(&db, &[BY_TRANSACTION, size]).await;
        let busy = async |sql: &str| {
            let program = db.connect_through(bouncer.addr()).await;
            for _ in 0..1_000_000 {
                program.run(sql).await;
            }
        };
        let starts = async {
            for _ in 0..5 {
                let line = refusal(&db.url_through(bouncer.addr()), &[], &[]).await;
                assert!(line.contains(ADVICE), "{size}: {line}");
            }
        };
        tokio::select! {
            () = starts => {}
            _ = async { tokio::join!(busy("select 1"), busy("select pg_sleep(0.15)")) } => {
                panic!("the other programs finished first")
            }
        }
    }
}

#[tokio::test]
async fn migrate_a_replica_and_a_further_data_source_refuse_it_too() {
    let db = Database::fresh().await;
    let bouncer = pooler(&db, &[BY_TRANSACTION]).await;
    let url = db.url_through(bouncer.addr());
    let output = finish(&["migrate", "--database-url", &url], &[]).await;
    assert_eq!(output.status.code(), Some(1));
    assert!(
        String::from_utf8_lossy(&output.stderr).contains(ADVICE),
        "{output:?}"
    );
    assert_eq!(
        db.text("select to_regnamespace('txcoord_ledger')").await,
        "NULL"
    );

    for flags in [
        ["--replica-url", &url],
        ["--database-url", &format!("other={url}")],
    ] {
        let line = refusal(&db.url(), &flags, &[]).await;
        assert!(line.contains(ADVICE), "{line}");
    }
}

#[tokio::test]
async fn an_address_that_starts_to_share_sessions_later_is_refused_then() {
    let db = Database::fresh().await;
    let direct = Proxy::to(db.cluster().addr(), Duration::ZERO).await;
    let bouncer = pooler(&db, &[BY_TRANSACTION]).await;
    let url = super::several_hosts::url(&db, &[direct.addr(), bouncer.addr()], "");
    let env = Env::of(db, Server::start(&url, &[], &[]).await).await;
    env.once(Required, insert(1)).await.unwrap();

    direct.refuse(true);
    direct.cut();
    eventually("the pooler is refused", async || {
        let error = env.once(Required, insert(2)).await.unwrap_err();
        format!("{error:?}").contains(ADVICE)
    })
    .await;
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn commits_keys_and_cancels_work_in_session_mode() {
    let (env, _bouncer) = behind_session_pool(&[], &[]).await;
    let outer = env.begin(Required.keyed("k")).await;
    outer.insert(1).await;
    let inner = outer.child(RequiresNew).await;
    inner.insert(2).await;
    let blocked = inner.run(Nested.program([insert(1).step()]));
    blocked.await.refused("SELF_DEADLOCK");
    // Its transaction survives only if the cancel reached the right session.
    assert_eq!(inner.commit().await, Ok(Committed));
    assert_eq!(outer.commit().await, Ok(Committed));
    assert_eq!(env.outcome_of_key("k").await, Ok(Committed));
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn text_stays_utf8_after_a_reset_in_session_mode() {
    let db = Database::fresh().await;
    let setting = format!("alter database {} set client_encoding = LATIN1", db.name());
    db.run(&setting).await;
    let bouncer = pooler(&db, &[]).await;
    let server = Server::start(&db.url_through(bouncer.addr()), &["--pool-size", "1"], &[]).await;
    let client = server.client().await;
    for _ in 0..3 {
        let result = client.once(Required, "select chr(233)").await;
        assert_eq!(result.unwrap().cell(), text("é"));
    }
}

#[tokio::test]
async fn a_session_pool_with_none_to_spare_is_not_taken_for_a_shared_one() {
    // For the monitor, the ledger and one worker.
    let (env, _bouncer) =
        behind_session_pool(&["default_pool_size = 3"], &["--pool-size", "1"]).await;
    env.once(Required, insert(1)).await.unwrap();
    env.db.assert_items(&[1]).await;
    assert_eq!(env.db.sessions("true").await, 3);
}

#[tokio::test]
async fn callers_wait_for_the_sessions_that_a_small_pool_has() {
    let db = Database::fresh().await;
    let bouncer = pooler(&db, &["default_pool_size = 4"]).await;
    let url = format!("{}?connect_timeout=1", db.url_through(bouncer.addr()));
    let env = Env::of(db, Server::start(&url, &[], &[]).await).await;
    let calls = Vec::from_iter((0..30).map(|key| env.once(Required, insert(key))));
    for call in calls {
        call.await.unwrap();
    }
    env.db.assert_items(&Vec::from_iter(0..30)).await;
}

#[tokio::test]
async fn no_two_connections_give_a_cached_statement_the_same_name() {
    let env = Env::start().await;
    let names =
        "select string_agg(name, ' ') from pg_prepared_statements where statement like 'insert%'";
    let (first, second) = (env.begin(Required).await, env.begin(Required).await);
    first.insert(1).await;
    second.insert(2).await;
    assert_ne!(first.value(names).await, second.value(names).await);
}

#[tokio::test]
async fn the_monitor_ends_a_pooled_session_that_is_still_ours() {
    let (env, _bouncer) =
        behind_session_pool(&[], &["--pool-size", "1", "--enable-kill-worker"]).await;
    // So that the session has been through a reset.
    env.once(Required, insert(1)).await.unwrap();
    env.db.close_gate().await;
    let scope = env.begin(Required).await;
    let (waited, _) = tokio::join!(scope.execute(WAIT_AT_GATE), async {
        env.db.until_blocked(1).await;
        env.kill_worker_of(&scope.info.transaction_id, KillMode::Panic)
            .await
            .unwrap();
    });
    waited.refused("WORKER_LOST");
    env.db.until_blocked(0).await;
}

#[tokio::test]
async fn the_monitor_spares_a_session_that_the_pooler_gave_to_another_program() {
    let db = Database::fresh().await;
    let bouncer = pooler(&db, &["default_pool_size = 3"]).await;
    let link = Proxy::to(bouncer.addr(), Duration::ZERO).await;
    let server = Server::start(&db.url_through(link.addr()), &["--pool-size", "1"], &[]).await;
    let env = Env::of(db, server).await;
    let pid = "select pg_backend_pid()::text";
    let ours = env.once(Required, pid).await.unwrap().cell();

    // The monitor cannot reconnect until other programs have taken over the sessions.
    link.refuse(true);
    link.cut();
    let mut programs = Vec::new();
    let mut pids = Vec::new();
    for _ in 0..3 {
        let program = env.db.connect_through(bouncer.addr()).await;
        pids.extend(program.run(pid).await);
        programs.push(program);
    }
    let heir = pids.iter().position(|pid| pid == text_of(&ours));
    let heir = programs.swap_remove(heir.expect("the session is handed on"));
    drop(programs);
    let trap = link.trap_side(Moment::Unsent, &["SELECT pg_terminate_backend(pid)"]);
    link.refuse(false);
    trap.sprung().await.until_answered().await;
    assert_eq!(heir.run(pid).await, [text_of(&ours)]);
}
