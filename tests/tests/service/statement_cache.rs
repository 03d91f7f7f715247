//! Prepared statements are cached with a bound, and a schema change fails no caller.

use txcoord_tests::prelude::*;

const ONE_CONNECTION: &[&str] = &["--pool-size", "1"];
const SELECT: &str = "select * from shape";
const STORE: &str = "insert into shape (v) values ($1) returning v";

#[tokio::test]
async fn the_cache_keeps_no_more_statements_than_its_size() {
    let env = Env::with(&["--pool-size", "1", "--statement-cache-size", "8"]).await;
    let cached = "select count(*) from pg_prepared_statements where statement like 'select % as n'";
    let scope = env.begin(Required).await;
    for n in (0..40).chain(0..40) {
        assert_eq!(scope.value(format!("select {n} as n")).await, int(n));
    }
    let count = int_of(&scope.value(cached).await);
    assert!((1..=8).contains(&count), "{count} are prepared");
}

#[tokio::test]
async fn one_call_may_hold_more_statements_than_the_cache() {
    let env = Env::with(&["--pool-size", "1", "--statement-cache-size", "2"]).await;
    for _ in 0..2 {
        let statements = (0..10).chain(0..10).map(|n| format!("select {n}"));
        let reply = env
            .begin(Required)
            .await
            .execute_all(statements, true)
            .await
            .unwrap();
        let cells = reply.results.iter().map(|result| int_of(&result.cell()));
        assert!(cells.eq((0..10).chain(0..10)));
    }
}

/// Where in its scope a caller meets the stale statement.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Place {
    First,
    Middle,
    InSavepoint,
    NoTransaction,
}

/// For each place: caches `before` on a one-row table `shape (v int)`, applies `change` from
/// another connection, and expects `after` to give `row`, with each write made exactly once.
async fn assert_survives(before: Statement, change: &str, after: Statement, row: &[Value]) {
    let env = Env::with(ONE_CONNECTION).await;
    for place in [
        Place::First,
        Place::Middle,
        Place::InSavepoint,
        Place::NoTransaction,
    ] {
        env.db
            .run(
                "drop table if exists shape; delete from item;
                  create table shape (v int); insert into shape values (1)",
            )
            .await;
        env.once(Required, before.clone()).await.unwrap();
        let root = env
            .begin(if place == Place::NoTransaction {
                Never
            } else {
                Required
            })
            .await;
        let writes_first = matches!(place, Place::Middle | Place::InSavepoint);
        if writes_first {
            root.insert(1).await;
        }
        let scope = root
            .child(if place == Place::InSavepoint {
                Nested
            } else {
                Supports
            })
            .await;
        env.db.run(change).await;

        let reply = scope.execute_all([after.clone(), insert(2)], true).await;
        let reply = reply.unwrap_or_else(|error| panic!("{place:?}: {error:?}"));
        assert_eq!(reply.results[0].rows[0].values, row, "{place:?}");
        root.commit().await.unwrap();
        env.db
            .assert_items(if writes_first { &[1, 2] } else { &[2] })
            .await;
    }
}

async fn assert_select_survives(change: &str, row: &[Value]) {
    assert_survives(SELECT.statement(), change, SELECT.statement(), row).await;
}

#[tokio::test]
async fn a_new_result_column_appears() {
    assert_select_survives(
        "alter table shape add w text default 'x'",
        &[int(1), text("x")],
    )
    .await;
}

#[tokio::test]
async fn a_result_column_changes_type() {
    assert_select_survives("alter table shape alter v type float4", &[double(1.0)]).await;
}

#[tokio::test]
async fn a_table_is_replaced() {
    assert_select_survives(
        "drop table shape; create table shape as select true",
        &[boolean(true)],
    )
    .await;
}

#[tokio::test]
async fn a_parameter_gets_a_wider_type() {
    let insert = "with new as (insert into shape values ($1)) select true";
    let (before, after) = (insert.with([int(1)]), insert.with([int(1 << 40)]));
    assert_survives(
        before,
        "alter table shape alter v type int8",
        after,
        &[boolean(true)],
    )
    .await;
}

#[tokio::test]
async fn a_parameter_gets_an_unrelated_type() {
    let count = "select count(*) from shape where v = $1";
    let (before, after) = (count.with([text("1")]), count.with([text("one")]));
    let change = "alter table shape alter v type text using 'one'";
    assert_survives(before, change, after, &[int(1)]).await;
}

#[tokio::test]
async fn a_stale_parameter_type_does_not_alter_the_value() {
    let insert = "with new as (insert into shape values ($1) returning v) select v::text from new";
    let statement = insert.with([text("007")]);
    let change = "alter table shape alter v type text";
    assert_survives(statement.clone(), change, statement, &[text("007")]).await;
}

#[tokio::test]
async fn a_stale_parameter_type_does_not_round_the_value() {
    let env = Env::with(ONE_CONNECTION).await;
    env.db.run("create table shape (v float4)").await;
    let store = "insert into shape values ($1)".with([decimal("1234567.89")]);
    env.once(Required, store.clone()).await.unwrap();
    env.db
        .run("truncate shape; alter table shape alter v type numeric")
        .await;
    env.once(Required, store).await.unwrap();
    assert_eq!(env.db.text(SELECT).await, "1234567.89");
}

#[tokio::test]
async fn an_enum_is_dropped_and_made_again() {
    let env = Env::with(ONE_CONNECTION).await;
    for label in ["old", "new"] {
        env.db
            .run(&format!(
                "drop table if exists shape; drop type if exists mood;
                 create type mood as enum ('{label}'); create table shape (v mood)"
            ))
            .await;
        let stored = env.once(Required, STORE.with([text(label)])).await;
        assert_eq!(stored.unwrap().cell(), text(label));
    }
}

#[tokio::test]
async fn a_renamed_column_has_its_new_name() {
    let env = Env::with(ONE_CONNECTION).await;
    env.once(Required, "select * from item").await.unwrap();
    env.db.run("alter table item rename k to key").await;
    let result = env.once(Required, "select * from item").await.unwrap();
    assert_eq!(result.heading(), [("key", "int4")]);
}

#[tokio::test]
async fn a_transaction_sees_its_own_schema_changes_come_and_go() {
    let env = Env::with(ONE_CONNECTION).await;
    let width = async |scope: &Scope| scope.must("select * from item").await.columns.len();
    let root = env.begin(Required).await;
    assert_eq!(width(&root).await, 1);
    let nested = root.child(Nested).await;
    nested.must("alter table item add a int").await;
    assert_eq!(width(&nested).await, 2);
    nested.rollback().await.unwrap();
    assert_eq!(width(&root).await, 1);
    let same_call = ["alter table item add b int", "select * from item"];
    let reply = root.execute_all(same_call, false).await.unwrap();
    assert_eq!(reply.results[1].heading(), [("k", "int4"), ("b", "int4")]);
    root.rollback().await.unwrap();
    assert_eq!(width(&env.begin(Required).await).await, 1);
}

#[tokio::test]
async fn batches_and_streams_survive_a_schema_change_too() {
    let env = Env::with(ONE_CONNECTION).await;
    env.db.run("create table shape (v int)").await;
    for (key, sql_type, value) in [
        (1, "int4", int(1)),
        (2, "numeric", decimal("1")),
        (3, "text", text("1")),
    ] {
        env.db
            .run(&format!(
                "truncate shape; alter table shape alter v type {sql_type}"
            ))
            .await;
        let scope = env.begin(Required).await;
        scope.insert(key).await;
        let stored = scope
            .batch(STORE, [vec![int(1)], vec![int(1)]])
            .await
            .unwrap();
        assert_eq!(
            stored.result.unwrap().first_column(),
            [value.clone(), value]
        );
        let messages = scope.query_all(SELECT).await.unwrap();
        assert_eq!(messages[0].columns[0].type_name, sql_type);
        assert_eq!(messages.last().unwrap().rows_affected, Some(2));
        assert_eq!(scope.commit().await, Ok(Committed));
    }
}

#[tokio::test]
async fn the_same_text_follows_the_search_path() {
    let env = Env::with(ONE_CONNECTION).await;
    env.db
        .run(
            "create schema a; create table a.shape as select 1 as v;
              create schema b; create table b.shape as select 'b' as v",
        )
        .await;
    for (schema, value) in [("a", int(1)), ("b", text("b")), ("a", int(1))] {
        let scope = env.begin(Required).await;
        scope
            .must(format!("set local search_path = {schema}"))
            .await;
        assert_eq!(scope.value(SELECT).await, value);
        scope.commit().await.unwrap();
    }
}

#[tokio::test]
async fn a_callers_own_error_is_not_mistaken_for_a_stale_statement_and_rerun() {
    let env = Env::with(ONE_CONNECTION).await;
    env.db.run("create sequence runs").await;
    let mut calls = 0;
    for sqlstate in ["0A000", "26000", "42804"] {
        let sql =
            format!("do $$ begin perform nextval('runs'); raise sqlstate '{sqlstate}'; end $$");
        for mode in [Required, Required, Never] {
            env.once(mode, &*sql).await.sql_error(sqlstate);
            calls += 1;
            assert_eq!(env.db.number("select last_value from runs").await, calls);
        }
    }
}

#[tokio::test]
async fn a_literal_is_read_under_each_transactions_own_settings() {
    let env = Env::with(ONE_CONNECTION).await;
    let midnight = "select extract(epoch from '1970-01-02 00:00'::timestamptz)::int";
    for (zone, seconds) in [("Asia/Tokyo", 54_000), ("UTC", 86_400)] {
        let scope = env.begin(Required).await;
        scope
            .must("select set_config('timezone', $1, true)".with([text(zone)]))
            .await;
        assert_eq!(scope.value(midnight).await, int(seconds));
        scope.commit().await.unwrap();
    }
}

#[tokio::test]
async fn one_statement_serves_same_named_tables_of_two_schemas() {
    let env = Env::with(ONE_CONNECTION).await;
    env.db.run("create schema a create table shape (v float4); create schema b create table shape (v float8)").await;
    for schema in ["a", "b"] {
        let scope = env.begin(Required).await;
        scope
            .must(format!("set local search_path = {schema}").as_str())
            .await;
        scope
            .must("insert into shape values ($1)".with([double(0.1234567890123)]))
            .await;
        scope.commit().await.unwrap();
    }
    assert_eq!(
        env.db.text("select v from b.shape").await,
        "0.1234567890123"
    );
}

#[tokio::test]
async fn an_earlier_callers_values_do_not_decide_a_parameters_type() {
    let env = Env::with(ONE_CONNECTION).await;
    for (first, expected) in [
        (null(), text("007")),
        (int(5), int(5)),
        (null(), text("007")),
    ] {
        let statement = "select coalesce($1, $2)".with([first, text("007")]);
        assert_eq!(
            env.once(Required, statement).await.unwrap().cell(),
            expected
        );
    }
}

#[tokio::test]
async fn a_statement_in_steady_use_finds_a_new_overload_of_its_function() {
    let env = Env::with(ONE_CONNECTION).await;
    let define = |kind| {
        format!("create function pick(v {kind}) returns text language sql as $$select '{kind}'$$")
    };
    let picked = async || {
        let scope = env.begin(Required).await;
        let value = scope.value("select pick(1)").await;
        scope.commit().await.unwrap();
        value
    };
    env.db.run(&define("bigint")).await;
    assert_eq!(picked().await, text("bigint"));
    env.db.run(&define("int")).await;
    eventually("it is found", async || picked().await == text("int")).await;
}

#[tokio::test]
async fn a_statement_in_steady_use_follows_a_function_whose_argument_has_changed() {
    let env = Env::with(ONE_CONNECTION).await;
    let define = |kind| {
        format!(
            "drop function if exists keep; create function keep(v {kind}) returns text language sql as 'select v::text'"
        )
    };
    let kept = async || {
        let scope = env.begin(Required).await;
        scope.must("select 1").await;
        let value = scope
            .value("select keep($1)".with([text("0.123456789012")]))
            .await;
        scope.commit().await.unwrap();
        value
    };
    env.db.run(&define("float4")).await;
    assert_eq!(kept().await, text("0.12345679"));
    env.db.run(&define("float8")).await;
    eventually("no digit is lost", async || {
        kept().await == text("0.123456789012")
    })
    .await;
}
