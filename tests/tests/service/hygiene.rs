//! Nothing that one caller did to a connection reaches the next.

use txcoord_tests::prelude::*;

#[derive(Clone, Copy, Debug)]
enum Use {
    Commit,
    Rollback,
    SqlError,
    Run,
    NoTransaction,
    NoTransactionError,
    Stream,
}

impl Use {
    const ALL: [Self; 7] = [
        Self::Commit,
        Self::Rollback,
        Self::SqlError,
        Self::Run,
        Self::NoTransaction,
        Self::NoTransactionError,
        Self::Stream,
    ];

    async fn play(self, env: &Env, sql: &str) {
        match self {
            Self::Commit | Self::Rollback | Self::SqlError => {
                let scope = env.begin(Required).await;
                scope.must(sql).await;
                if let Self::SqlError = self {
                    scope.execute(DIVIDE_BY_ZERO).await.sql_error("22012");
                }
                let commits = matches!(self, Self::Commit);
                let ended = if commits {
                    scope.commit()
                } else {
                    scope.rollback()
                };
                ended.await.expect(sql);
            }
            Self::Run => drop(env.run(Required.program([sql.step()])).await.expect(sql)),
            Self::NoTransaction => drop(env.begin(Never).await.must(sql).await),
            Self::NoTransactionError => {
                let failed = env
                    .begin(Never)
                    .await
                    .execute_all([sql, DIVIDE_BY_ZERO], false);
                failed.await.sql_error("22012");
            }
            Self::Stream => drop(env.begin(Never).await.query_all(sql).await.expect(sql)),
        }
    }
}

async fn one_connection() -> Env {
    Env::with(&["--pool-size", "1"]).await
}

/// After each way of running each of `spoilers`, `probe` must give what it gave at first.
async fn assert_leaves_no_trace(env: &Env, spoilers: &[&str], probe: &str) {
    let look = async || {
        let result = env.once(Required, probe).await;
        result
            .map(|result| result.rows)
            .map_err(|error| error.get("sqlstate").to_owned())
    };
    let clean = look().await;
    for sql in spoilers {
        for usage in Use::ALL {
            usage.play(env, sql).await;
            assert_eq!(look().await, clean, "after {usage:?} of {sql}");
        }
    }
}

#[tokio::test]
async fn settings_are_reset_however_they_were_made() {
    let env = one_connection().await;
    env.db
        .run(
            "create function sneak() returns text language sql
              as $$ select set_config('work_mem', '77MB', false) $$;
              create view innocent as select sneak()",
        )
        .await;
    let spoilers = [
        "set work_mem = '77MB'",
        "select set_config('work_mem', '77MB', false)",
        "select * from innocent",
        "do $$ begin execute 'se' || 't work_mem = 7777'; end $$",
        "update pg_settings set setting = '7777' where name = 'work_mem'",
        "set search_path = nowhere",
        "set time zone 'Asia/Tokyo'",
        "set application_name = 'other'",
        "set statement_timeout = '20s'",
        "set app.tenant = '7'",
    ];
    let probe = "select current_setting('work_mem'), current_setting('search_path'),
                 current_setting('timezone'), current_setting('application_name'),
                 current_setting('statement_timeout'), coalesce(current_setting('app.tenant', true), '')";
    assert_leaves_no_trace(&env, &spoilers, probe).await;
}

#[tokio::test]
async fn transaction_defaults_do_not_reach_the_next_transaction() {
    let env = one_connection().await;
    let spoilers = [
        "select set_config('default_transaction_read_only', 'on', false)",
        "select set_config('default_transaction_isolation', 'serializable', false)",
    ];
    let probe =
        "select current_setting('transaction_read_only'), current_setting('transaction_isolation')";
    assert_leaves_no_trace(&env, &spoilers, probe).await;
    env.once(Required.readonly().at(Serializable), "select 1")
        .await
        .unwrap();
    let next = env.once(Required, probe).await.unwrap();
    assert_eq!(next.rows[0].values, [text("off"), text("read committed")]);
}

#[tokio::test]
async fn the_role_is_reset() {
    let env = one_connection().await;
    let spoilers = [
        "set role pg_monitor",
        "select set_config('role', 'pg_monitor', false)",
        "set session authorization pg_monitor",
    ];
    assert_leaves_no_trace(&env, &spoilers, "select current_user, session_user").await;
}

#[tokio::test]
async fn temporary_objects_are_dropped() {
    let env = one_connection().await;
    env.db.run("insert into item values (1)").await;
    let spoilers = [
        "create temp table item (k int)",
        "select 2 as k into temp item",
        "do $$ begin create temp view item as select 3 as k; end $$",
    ];
    assert_leaves_no_trace(&env, &spoilers, "select k from item").await;
}

#[tokio::test]
async fn advisory_locks_are_released_without_waiting_for_the_next_caller() {
    let env = one_connection().await;
    let held = "select count(*) from pg_locks join pg_database on oid = database
                where locktype = 'advisory' and datname = current_database()";
    for usage in Use::ALL {
        usage
            .play(
                &env,
                "select pg_advisory_lock(1), pg_advisory_lock_shared(2)",
            )
            .await;
        let what = format!("the locks of {usage:?} are free");
        eventually(&what, async || env.db.number(held).await == 0).await;
    }
}

#[tokio::test]
async fn cursors_are_closed() {
    let env = one_connection().await;
    let spoiler = "declare kept cursor with hold for select 1";
    let probe = "select count(*) from pg_cursors where name = 'kept'";
    assert_leaves_no_trace(&env, &[spoiler], probe).await;
}

#[tokio::test]
async fn listening_stops() {
    let env = one_connection().await;
    assert_leaves_no_trace(&env, &["listen news"], "select pg_listening_channels()").await;
}

#[tokio::test]
async fn statements_prepared_in_sql_are_forgotten() {
    let env = one_connection().await;
    let spoilers = [
        "prepare mine as select 1",
        "do $$ begin execute 'prepare mine as select 1'; end $$",
    ];
    let probe = "select name from pg_prepared_statements where from_sql";
    assert_leaves_no_trace(&env, &spoilers, probe).await;
}

#[tokio::test]
async fn sequence_state_is_forgotten() {
    let env = one_connection().await;
    env.db.run("create sequence ids").await;
    for probe in ["select currval('ids')", "select lastval()"] {
        assert_leaves_no_trace(&env, &["select nextval('ids')"], probe).await;
        env.once(Required, probe).await.sql_error("55000");
    }
}

#[tokio::test]
async fn a_caller_that_drops_the_prepared_statements_fails_nobody() {
    let env = one_connection().await;
    let spoilers = [
        "deallocate all",
        "do $$ begin execute 'deallocate all'; end $$",
    ];
    assert_leaves_no_trace(&env, &spoilers, "select 1").await;
    env.once(Never, "discard all").await.unwrap();
    env.once(Required, insert(1)).await.unwrap();

    let scope = env.begin(Required).await;
    scope.insert(2).await;
    scope.must("deallocate all").await;
    scope.insert(3).await;
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 2, 3]).await;
}

#[tokio::test]
async fn another_client_encoding_corrupts_no_later_text() {
    let env = one_connection().await;
    for mode in [Required, Never] {
        // Refusing this is as good as undoing it.
        let _ = env
            .once(
                mode,
                "select set_config('client_encoding', 'LATIN1', false)",
            )
            .await;
        let echoed = env
            .once(
                Required,
                "select $1::text || length('é')".with([text("日本")]),
            )
            .await;
        assert_eq!(echoed.unwrap().cell(), text("日本1"));
    }
}

#[tokio::test]
async fn state_lasts_for_the_transaction_that_made_it() {
    let env = one_connection().await;
    let scope = env.begin(Required).await;
    scope.must("set work_mem = '77MB'").await;
    scope
        .must("create temp table scratch as select 5 as n")
        .await;
    scope.must("prepare mine as select n from scratch").await;
    scope
        .must("declare mine cursor for select n from scratch")
        .await;
    let joined = scope.child(Required).await;
    assert_eq!(joined.value("show work_mem").await, text("77MB"));
    assert_eq!(joined.value("execute mine").await, int(5));
    assert_eq!(joined.value("fetch mine").await, int(5));
}

#[tokio::test]
async fn a_clean_connection_is_reused_rather_than_replaced() {
    let env = one_connection().await;
    let backend = async || {
        env.once(Required, "select pg_backend_pid()")
            .await
            .unwrap()
            .cell()
    };
    let first = backend().await;
    for usage in Use::ALL {
        usage.play(&env, "set work_mem = '77MB'").await;
        assert_eq!(backend().await, first, "after {usage:?}");
    }
}

#[tokio::test]
async fn a_function_that_replaces_a_step_of_the_reset_leaves_nothing_behind() {
    let env = Env::with(&["--pool-size", "1"]).await;
    env.db
        .run(
            "create function spoil() returns void language plpgsql as $$ begin
        execute 'deallocate txcoord_settings'; execute 'prepare txcoord_settings as select 1';
        perform set_config('work_mem', '77MB', false); end $$",
        )
        .await;
    env.once(Required, insert(1)).await.unwrap();
    env.once(Required, "select spoil()").await.unwrap();
    assert_ne!(
        env.once(Required, "show work_mem").await.unwrap().cell(),
        text("77MB")
    );
}
