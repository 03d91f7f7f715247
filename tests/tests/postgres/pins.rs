//! State that keeps a connection with its client.

use txcoord_tests::{postgres::Pg, prelude::*, server::finish};

const LOCKS: &str = "select count(*) from pg_locks l join pg_database d on d.oid = l.database \
                     where locktype = 'advisory' and datname = current_database()";

async fn pins(env: &Env) -> String {
    let output = finish(&["ps", "--endpoint", &env.server.endpoint()], &[]).await;
    let listing = String::from_utf8(output.stdout).unwrap();
    let holds = listing
        .lines()
        .filter_map(|line| Some(line.split_once(" for ")?.1));
    holds.collect::<Vec<_>>().join("; ")
}

#[tokio::test]
async fn each_kind_of_state_is_kept_until_it_is_released() {
    let env = Env::with_port(&["--pool-size", "2", "--pool-headroom", "0"]).await;
    env.db
        .run("create function take() returns void language sql as 'select pg_advisory_lock(7)'")
        .await;
    let (pg, other) = (env.pg().await, env.pg().await);
    for (make, check, release, kind) in [
        (
            "select pg_advisory_lock(7)",
            LOCKS,
            "select pg_advisory_unlock(7)",
            "advisory locks",
        ),
        (
            "begin; select take(); rollback",
            LOCKS,
            "select pg_advisory_unlock_all()",
            "advisory locks",
        ),
        (
            "create temp table t as select 1",
            "table t",
            "drop table t",
            "temporary tables",
        ),
        (
            "do 'begin create temp table t as select 1; end'",
            "table t",
            "discard all",
            "temporary tables",
        ),
        (
            "listen a",
            "select count(*) from pg_listening_channels()",
            "unlisten *",
            "LISTEN",
        ),
        (
            "declare c cursor with hold for values (1), (1)",
            "fetch c",
            "close c",
            "held cursors",
        ),
        (
            "prepare p as select 1",
            "execute p",
            "deallocate p",
            "SQL prepared statements",
        ),
        (
            "prepare p as select 1",
            "execute p",
            "deallocate all",
            "SQL prepared statements",
        ),
    ] {
        pg.run(make).await;
        assert_eq!(pins(&env).await, kind, "{make}");
        let session = pg.text("select pg_backend_pid()").await;
        assert_ne!(other.text("select pg_backend_pid()").await, session);
        assert_eq!(pg.text(check).await, "1", "{make}");
        pg.run(release).await;
        assert_eq!(pins(&env).await, "", "{release}");
    }
    pg.run("begin; create temp table t () on commit drop; select pg_advisory_xact_lock(7); commit")
        .await;
    pg.run("begin; create temp table t (); listen a; rollback")
        .await;
    assert_eq!(pins(&env).await, "");
}

#[tokio::test]
async fn a_client_that_leaves_frees_its_locks_and_its_connection() {
    let env = Env::with_port(&["--pool-size", "1", "--pool-timeout", "2s"]).await;
    let (pg, other) = (env.pg().await, env.pg().await);
    pg.run("select pg_advisory_lock(7); create temp table t ()")
        .await;
    assert!(
        other
            .fails("select 1", "53000")
            .await
            .message()
            .contains("1 are pinned")
    );
    drop(pg);
    eventually("the lock is free", async || env.db.number(LOCKS).await == 0).await;
    other.fails("table t", "42P01").await;
}

#[tokio::test]
async fn a_listener_hears_while_it_is_idle_and_outlives_the_connections_lifetime() {
    let env = Env::with_port(&["--connection-lifetime", "100ms"]).await;
    let (pg, other) = (env.pg().await, env.pg().await);
    pg.run("listen a; notify a, 'own'").await;
    assert_eq!(pg.take_asides(), ["a: own"]);
    let session = other.text("select pg_backend_pid()").await;
    env.db.until_sessions(0, &format!("pid = {session}")).await;
    other.run("notify a, 'hello'").await;
    pg.until_told("a: hello").await;
    assert_eq!(other.take_asides(), [""; 0]);
}

#[tokio::test]
async fn losing_a_pinned_connection_closes_its_client() {
    let env = Env::with_port(&["--pool-size", "1"]).await;
    for in_block in [false, true] {
        let pg = env.pg().await;
        pg.run(if in_block { "begin" } else { "" }).await;
        let session = pg
            .text("select pg_advisory_lock(7); select pg_backend_pid()")
            .await;
        env.db
            .run(&format!("select pg_terminate_backend({session})"))
            .await;
        pg.until_told("held its session's state was lost").await;
    }
    assert_eq!(env.pg().await.text(LOCKS).await, "0");
}

#[tokio::test]
async fn pins_never_take_the_headroom() {
    let env = Env::with_port(&["--pool-size", "2"]).await;
    let (outer, inner) = (env.pg().await, env.pg().await);
    outer.run("listen a").await;
    let context = outer
        .text("begin; select 1; select txcoord.context()")
        .await;
    inner.begin_under(&context, "REQUIRES_NEW").await;
    let _ = inner.try_run("listen b; commit").await;
    eventually("it is closed", async || inner.is_closed()).await;
    assert_eq!(pins(&env).await, "LISTEN");
    let next = env.pg().await;
    next.begin_under(&context, "REQUIRES_NEW").await;
    next.run("insert into item values (1); commit").await;
}

#[tokio::test]
async fn a_joined_scope_makes_no_state_and_only_locks_or_listen_let_a_client_join() {
    let env = Env::with_port(&[]).await;
    env.db
        .run("create function take() returns void language sql as 'select pg_advisory_lock(7)'")
        .await;
    let (owner, pg) = (env.pg().await, env.pg().await);
    owner.run("create temp table mine as select 1").await;
    let context = owner.begin().await;
    for sql in [
        "select take()",
        "select take()",
        "listen a",
        "create temp table t ()",
        "prepare p as select 1",
        "select pg_advisory_unlock_all()",
        "unlisten *",
        "discard temp",
        "close all",
        "execute p",
    ] {
        pg.begin_under(&context, "NESTED").await;
        assert!(
            pg.fails(sql, "0A000")
                .await
                .message()
                .contains("a connection of the client's own"),
            "{sql}"
        );
        pg.run("rollback").await;
    }
    pg.run("listen a; select pg_advisory_lock(8)").await;
    pg.join(&context).await;
    pg.run("insert into item table mine; commit; create temp table t ()")
        .await;
    let refusal = pg
        .fails(&format!("begin; select txcoord.join('{context}')"), "25000")
        .await;
    assert!(refusal.message().contains("temporary tables"), "{refusal}");
    owner.run("commit").await;
    assert_eq!(owner.text("table mine").await, "1");
    env.db.assert_items(&[1]).await;
    Pg::connect(&env.port_url())
        .await
        .fails("table mine", "42P01")
        .await;
}

#[tokio::test]
async fn a_joined_scope_may_use_a_temporary_function_and_is_named_for_its_application() {
    let env = Env::with_port(&[]).await;
    let (owner, callee) = (
        Pg::connect(&env.port_url()).await,
        Pg::connect(&env.port_url()).await,
    );
    callee.run("set application_name = stock").await;
    callee.join(&owner.begin().await).await;
    let sql =
        "create function pg_temp.f() returns int as 'select 7' language sql; select pg_temp.f()";
    assert_eq!(callee.run(sql).await, ["7"]);
    callee.run("rollback").await;
    assert!(
        owner
            .fails("commit", "25P02")
            .await
            .message()
            .contains("stock")
    );
}
