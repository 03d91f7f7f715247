//! Blocks as scopes: sharing one, ending one, and what a failure does to it.

use txcoord_tests::{
    postgres::{Pg, Raw, message::*},
    prelude::{Database, Env, Required, insert},
};

#[tokio::test]
async fn two_clients_commit_together_or_not_at_all() {
    let env = Env::with_port(&[]).await;
    let (orders, stock) = (env.pg().await, env.pg().await);
    for (key, ending, items) in [(1, "rollback", &[][..]), (3, "commit", &[3, 4])] {
        let context = orders.begin().await;
        orders.insert(key).await;
        stock.join(&context).await;
        assert_eq!(stock.run("select k from item").await, [key.to_string()]);
        stock.insert(key + 1).await;
        stock.run("commit").await;
        env.db.assert_items(&[]).await;
        orders.run(ending).await;
        env.db.assert_items(items).await;
    }
}

#[tokio::test]
async fn a_callees_rollback_or_hang_up_fails_the_owners_commit_and_ends_its_block() {
    let env = Env::with_port(&[]).await;
    for hangs_up in [false, true] {
        let (orders, stock) = (env.pg().await, env.pg().await);
        let context = orders.begin().await;
        orders.insert(1).await;
        stock
            .run(&format!(
                "begin; select txcoord.scope('{context}', name => 'stock')"
            ))
            .await;
        match hangs_up {
            true => drop(stock),
            false => drop(stock.run("rollback").await),
        }
        let error = orders.fails("commit", "25P02").await;
        assert!(
            error.message().starts_with("UNEXPECTED_ROLLBACK: "),
            "{error}"
        );
        let detail: serde_json::Value = serde_json::from_str(error.detail().unwrap()).unwrap();
        assert_eq!(detail["marked_by"], "stock");
        assert_eq!(orders.text("select txcoord.kind()").await, "none");
        env.db.assert_items(&[]).await;
    }
}

#[tokio::test]
async fn a_commit_after_an_error_is_an_error_that_is_retryable_only_if_the_first_was() {
    let env = Env::with_port(&[]).await;
    let pg = env.pg().await;
    for (first, of_commit) in [("22012", "25P02"), ("40001", "40001")] {
        pg.run("begin; insert into item values (1)").await;
        pg.fails(
            &format!("do $$ begin raise sqlstate '{first}'; end $$"),
            first,
        )
        .await;
        pg.fails("select 1", "25P02").await;
        let error = pg.fails("commit", of_commit).await;
        assert!(
            error.message().starts_with("UNEXPECTED_ROLLBACK") && error.message().contains(first)
        );
    }
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_commit_that_is_refused_for_an_open_callee_rolls_back() {
    let env = Env::with_port(&["--busy-timeout", "200ms"]).await;
    let (orders, stock) = (env.pg().await, env.pg().await);
    stock.join(&orders.begin().await).await;
    stock.insert(1).await;
    assert!(
        orders
            .fails("commit", "55P03")
            .await
            .message()
            .starts_with("SCOPE_BUSY")
    );
    stock.fails("select 1", "25000").await;
    stock.fails("commit", "25000").await;
    env.db.until_no_transaction().await;
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn after_a_timeout_the_block_fails_with_that_cause_until_its_client_ends_it() {
    let env = Env::with_port(&[]).await;
    let mut raw = Raw::connect(&env.port_url()).await;
    raw.query(
        "begin; select txcoord.scope(timeout_ms => 1000); savepoint a; insert into item values (1)",
    )
    .await;
    env.db.until_no_transaction().await;
    for (sql, status) in [
        ("select 1", "Z E"),
        ("rollback to a", "Z E"),
        ("select 2", "Z E"),
        ("commit", "Z I"),
    ] {
        let lines = raw.query(sql).await;
        assert!(
            lines[0].starts_with("E ERROR 25P04 TRANSACTION_TIMED_OUT"),
            "{sql}: {lines:?}"
        );
        assert_eq!(lines[1], status);
    }
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_connections_options_replace_the_default_timeouts() {
    let env = Env::with_port(&["--default-timeout", "200ms", "--idle-timeout", "200ms"]).await;
    env.pg().await.fails("select pg_sleep(20)", "25P04").await;
    let options = "?options=-c%20txcoord.timeout%3D2h%20-c%20txcoord.idle_timeout%3D1min";
    let pg = Pg::connect(&(env.port_url() + options)).await;
    pg.run("select pg_sleep(0.4)").await;
    pg.run("begin; insert into item values (1)").await;
    env.db.run("select pg_sleep(0.5)").await;
    pg.run("commit").await;
    env.db.assert_items(&[1]).await;
    assert_eq!(pg.text("show txcoord.timeout").await, "2h");
    pg.fails("set txcoord.timeout = '1s'", "55P02").await;
}

#[tokio::test]
async fn any_request_restarts_the_idle_timer() {
    let env = Env::with_port(&["--idle-timeout", "2s"]).await;
    let pg = env.pg().await;
    pg.run("begin; insert into item values (1)").await;
    for _ in 0..10 {
        env.db.run("select pg_sleep(0.3)").await;
        pg.run("").await;
    }
    pg.run("commit").await;
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn modes_come_from_begin_then_set_transaction_then_the_sessions_defaults() {
    let env = Env::with_port(&[]).await;
    let pg = env.pg().await;
    let modes = "select current_setting('transaction_isolation') || ' ' || current_setting('transaction_read_only')";
    for (opening, expected) in [
        ("begin", "read committed off"),
        (
            "start transaction isolation level serializable, read only",
            "serializable on",
        ),
        (
            "begin; set work_mem = 99; set transaction isolation level repeatable read",
            "repeatable read off",
        ),
        ("begin; set transaction_read_only = on", "read committed on"),
        (
            "set session characteristics as transaction isolation level serializable read only; commit; begin",
            "serializable on",
        ),
        (
            "begin isolation level read committed read write",
            "read committed off",
        ),
    ] {
        pg.run(opening).await;
        assert_eq!(pg.text(modes).await, expected, "{opening}");
        pg.run("commit").await;
    }
    pg.run("begin; select 1; set transaction isolation level serializable")
        .await;
    pg.fails("set transaction read write", "25001").await;
    pg.run("rollback").await;
}

#[tokio::test]
async fn a_callees_modes_never_alter_the_transaction_that_it_joins() {
    let env = Env::with_port(&[]).await;
    let (orders, stock) = (env.pg().await, env.pg().await);
    let context = orders.begin().await;
    stock.run("set default_transaction_read_only = on").await;
    stock.join(&context).await;
    assert!(stock.take_asides()[0].starts_with("read_only has no effect"));
    stock
        .run("insert into item values (1); set transaction read only; commit")
        .await;
    let stronger = format!("begin isolation level serializable; select txcoord.join('{context}')");
    assert!(
        stock
            .fails(&stronger, "25000")
            .await
            .message()
            .starts_with("INCOMPATIBLE_DEFINITION")
    );
    orders.run("insert into item values (2); commit").await;
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn with_no_transaction_each_statement_commits_and_no_error_is_retryable() {
    let env = Env::with_port(&[]).await;
    let mut raw = Raw::connect(&env.port_url()).await;
    raw.query("begin; select txcoord.scope(propagation => 'supports')")
        .await;
    let lines = raw
        .query("insert into item values (1); do $$ begin raise sqlstate '40001'; end $$")
        .await;
    assert_eq!(lines[1..], ["E ERROR 55000 40001", "Z T"]);
    raw.ask(&[
        statement("insert into item values (2)"),
        statement("select 1/0"),
        sync(),
    ])
    .await;
    env.db.assert_items(&[1, 2]).await;
    let first = [
        parse("", "select k from item order by k"),
        bind("p", "", &[]),
        execute("p", 1),
        sync(),
    ];
    assert_eq!(raw.ask(&first).await, ["1", "2", "D 1", "s", "Z T"]);
    assert_eq!(
        raw.ask(&[execute("p", 5), sync()]).await,
        ["D 2", "C SELECT 1", "Z T"]
    );
    env.db.until_no_transaction().await;
    assert!(raw.query("rollback").await[0].contains("ROLLBACK undid nothing"));
}

#[tokio::test]
async fn two_phase_commands_and_a_chain_under_a_parent_are_refused() {
    let env = Env::with_port(&[]).await;
    let (pg, callee) = (env.pg().await, env.pg().await);
    for sql in [
        "prepare transaction 'a'",
        "commit prepared 'a'",
        "select 1; rollback prepared 'a'",
    ] {
        assert!(
            pg.fails(sql, "0A000")
                .await
                .message()
                .starts_with("FORBIDDEN_STATEMENT")
        );
    }
    pg.run("begin isolation level serializable; insert into item values (1); commit and chain")
        .await;
    assert_eq!(pg.text("show transaction_isolation").await, "serializable");
    callee
        .join(&pg.text("select txcoord.context()").await)
        .await;
    callee.fails("commit and chain", "25000").await;
    assert_eq!(callee.text("select txcoord.scope_id()").await, "NULL");
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn outside_a_block_a_request_is_one_transaction_and_vacuum_works() {
    let env = Env::with_port(&[]).await;
    let mut raw = Raw::connect(&env.port_url()).await;
    assert_eq!(raw.query("vacuum item").await, ["C VACUUM", "Z I"]);
    raw.send(&[statement("vacuum item"), flush()].concat())
        .await;
    assert_eq!(raw.until("C").await, ["1", "2", "C VACUUM"]);
    raw.send(&[statement("insert into item values (1)"), flush()].concat())
        .await;
    raw.until("C").await;
    raw.ask(&[statement("select 1/0"), sync()]).await;
    env.db.run("create procedure p() language plpgsql as 'begin insert into item values (2); commit; end'").await;
    assert_eq!(raw.query("call p()").await, ["C CALL", "Z I"]);
    env.db.assert_items(&[2]).await;
}

#[tokio::test]
async fn a_commits_own_errors_and_notices_pass_through_whole() {
    let env = Env::with_port(&[]).await;
    env.db
        .run(
            "create function f() returns trigger language plpgsql as
             $$ begin raise notice 'checking'; raise 'no' using hint = 'a hint', errcode = 'P0009'; end $$;
             create constraint trigger t after insert on item initially deferred for each row execute function f()",
        )
        .await;
    let pg = env.pg().await;
    for (before, commit) in [
        ("begin; insert into item values (1)", "commit"),
        ("begin", "insert into item values (1); commit"),
    ] {
        pg.run(before).await;
        let error = pg.fails(commit, "P0009").await;
        assert_eq!((error.message(), error.hint()), ("no", Some("a hint")));
        assert!(error.where_().unwrap().contains("f()"));
        assert_eq!(pg.take_asides(), ["checking"]);
        assert_eq!(pg.text("select txcoord.kind()").await, "none");
    }
}

#[tokio::test]
async fn a_child_that_waits_for_its_suspended_parent_is_told_so_and_gets_the_headroom() {
    let env = Env::with_port(&["--pool-size", "2"]).await;
    let outer = env.pg().await;
    outer.run("begin; insert into item values (1)").await;
    let context = outer.text("select txcoord.context()").await;
    // Its login, its settings and a Parse all need a connection before it has a scope.
    let inner = Pg::connect(&(env.port_url() + "?application_name=inner")).await;
    inner.run("set work_mem = 77").await;
    inner.run("begin; set local lock_timeout = '1min'").await;
    inner.prepare("select 1").await.unwrap();
    inner
        .run(&format!(
            "select txcoord.scope('{context}', 'REQUIRES_NEW')"
        ))
        .await;
    assert_eq!(inner.text("show lock_timeout").await, "1min");
    let error = inner.fails("insert into item values (1)", "55P03").await;
    assert!(error.message().starts_with("SELF_DEADLOCK"), "{error}");
}

#[tokio::test]
async fn one_transaction_spans_two_data_sources_and_grpc() {
    let other = Database::fresh().await;
    let env = Env::with_port(&["--database-url", &format!("b={}", other.url())]).await;
    let (a, b) = (
        env.pg().await,
        Pg::connect(&env.server.postgres_url(other.name())).await,
    );
    for (ending, items) in [("rollback", &[][..]), ("commit", &[1])] {
        let context = a.begin().await;
        b.join(&context).await;
        b.run("insert into item values (1); commit").await;
        let callee = env
            .send_begin(txcoord_tests::requests::Define::under(Required, &context))
            .await
            .unwrap();
        callee.must(insert(1)).await;
        callee.commit().await.unwrap();
        a.run(ending).await;
        env.db.assert_items(items).await;
        other.assert_items(items).await;
    }
    assert_eq!(
        env.db
            .number("select count(*) from txcoord_ledger.decisions")
            .await,
        1
    );
}
