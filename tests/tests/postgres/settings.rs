//! Each client's settings, on connections that it shares with others.

use txcoord_tests::{
    postgres::{Pg, Raw, message::query},
    prelude::*,
};

/// Every statement changes hands.
const ONE_CONNECTION: [&str; 4] = ["--pool-size", "1", "--pool-headroom", "0"];

const SEEN: &str = "select concat_ws(' ', current_user, current_setting('search_path'), \
                    current_setting('work_mem'), nullif(current_setting('app.tenant', true), ''))";
const PLAIN: &str = "postgres \"$user\", public 4MB";

#[tokio::test]
async fn a_setting_follows_its_client_and_reaches_no_other_however_it_is_made() {
    let env = Env::with_port(&ONE_CONNECTION).await;
    env.db
        .run(
            "create function inner_one(t text) returns void language plpgsql as
               $$ begin perform set_config('app.tenant', t, false); end $$;
             create function outer_one(t text) returns void language sql as 'select inner_one(t)';
             create function any_one(n text) returns text language sql as $$ select set_config(n, 'x', false) $$;
             create function on_insert() returns trigger language plpgsql as $$ begin set work_mem = '7MB'; return new; end $$;
             create trigger t before insert on item for each row execute function on_insert()",
        )
        .await;
    let other = env.pg().await;
    for (sql, expected) in [
        ("set search_path = a, \"B c\"", "postgres a, \"B c\" 4MB"),
        (
            "set role pg_monitor; set work_mem = '5MB'",
            "pg_monitor \"$user\", public 5MB",
        ),
        (
            "set session authorization pg_monitor",
            "pg_monitor \"$user\", public 4MB",
        ),
        (
            "select set_config('app.tenant', 'é''x', false)",
            "postgres \"$user\", public 4MB é'x",
        ),
        (
            "do $$ begin execute 'set work_mem = ' || 6144; end $$",
            "postgres \"$user\", public 6MB",
        ),
        ("select outer_one('t')", "postgres \"$user\", public 4MB t"),
        (
            "select any_one('app.tenant')",
            "postgres \"$user\", public 4MB x",
        ),
        (
            "insert into item values (1)",
            "postgres \"$user\", public 7MB",
        ),
        (
            "begin; set work_mem = '8MB'; set local work_mem = '9MB'; select 1; commit",
            "postgres \"$user\", public 8MB",
        ),
        (
            "begin; set role pg_monitor; set local role postgres; select 1; commit",
            "pg_monitor \"$user\", public 4MB",
        ),
        (
            "select set_config(k, 'v', false) from (values ('app.tenant')) s(k)",
            "postgres \"$user\", public 4MB v",
        ),
        (
            "begin; set app.tenant = a; commit",
            "postgres \"$user\", public 4MB a",
        ),
        ("begin; select 1; set role pg_monitor; rollback", PLAIN),
        (
            "begin; select 1; savepoint a; set work_mem = 99; rollback to a; commit",
            PLAIN,
        ),
        (
            "begin; select set_config('app.tenant', 'x', true); commit",
            PLAIN,
        ),
    ] {
        let pg = env.pg().await;
        pg.run(sql).await;
        for _ in 0..2 {
            assert_eq!(pg.text(SEEN).await, expected, "{sql}");
            assert_eq!(other.text(SEEN).await, PLAIN, "{sql}");
            assert_eq!(pg.text(SEEN).await, expected, "{sql}");
            assert_eq!(
                env.once(Required, SEEN).await.unwrap().cell(),
                text(PLAIN),
                "{sql}"
            );
        }
    }
}

#[tokio::test]
async fn a_settings_name_and_scope_may_be_parameters() {
    let env = Env::with_port(&ONE_CONNECTION).await;
    let (pg, other) = (env.pg().await, env.pg().await);
    for (value, is_local) in [("kept", false), ("dropped", true)] {
        pg.run("begin").await;
        pg.execute(
            "select set_config($1, $2, $3)",
            &[&"App.Tenant", &value, &is_local],
        )
        .await
        .unwrap();
        pg.run("commit").await;
        assert_eq!(other.text(SEEN).await, PLAIN);
        assert_eq!(pg.text("show app.tenant").await, "kept");
    }
}

#[tokio::test]
async fn reset_restores_the_start_up_values() {
    let env = Env::with_port(&ONE_CONNECTION).await;
    let pg = Pg::connect(&(env.port_url() + "?options=-c%20search_path%3Dmine%20--work-mem%3D9MB"))
        .await;
    for reset in [
        "reset all",
        "reset search_path; set work_mem to default",
        "discard all",
    ] {
        pg.run("set search_path = other; set work_mem = 99").await;
        pg.run(reset).await;
        assert_eq!(pg.text(SEEN).await, "postgres mine 9MB", "{reset}");
    }
    assert_eq!(
        pg.text("set search_path = other; reset search_path; show search_path")
            .await,
        "mine"
    );
    let bad = Pg::try_connect(&(env.port_url() + "?options=-c%20work_mem%3Dlots")).await;
    txcoord_tests::postgres::refused(bad.map(drop), "22023");
    assert_eq!(env.pg().await.text(SEEN).await, PLAIN);
}

#[tokio::test]
async fn in_a_shared_transaction_session_settings_stay_apart_and_local_ones_are_shared() {
    let env = Env::with_port(&[]).await;
    let (owner, callee) = (env.pg().await, env.pg().await);
    owner.run("set search_path = owners").await;
    callee
        .run("set role pg_monitor; set synchronous_commit = off")
        .await;
    owner.run("begin; set local app.tenant = 'both'").await;
    let context = owner.text("select txcoord.context()").await;
    let of_owner = "postgres owners 4MB both";
    for _ in 0..2 {
        callee.join(&context).await;
        callee.run("set work_mem = '5MB'; savepoint a").await;
        assert_eq!(
            callee.text(SEEN).await,
            "pg_monitor \"$user\", public 5MB both"
        );
        callee.run("rollback to a; commit").await;
        assert_eq!(owner.text(SEEN).await, of_owner);
        let over_grpc = env.send_begin(Required.under(&context)).await.unwrap();
        assert_eq!(over_grpc.value(SEEN).await, text(&format!("{PLAIN} both")));
        over_grpc.commit().await.unwrap();
    }
    owner
        .run(
            "create function public.f() returns trigger language plpgsql as
             $$ begin raise notice '%', current_setting('synchronous_commit'); return null; end $$;
             create constraint trigger t after insert on public.item initially deferred for each row execute function public.f();
             insert into public.item values (1)",
        )
        .await;
    callee.join(&context).await;
    callee.run("select 1; commit").await;
    owner.run("commit").await;
    assert_eq!(owner.take_asides(), ["on"]);
    assert_eq!(owner.text(SEEN).await, "postgres owners 4MB");
    assert_eq!(callee.text(SEEN).await, "pg_monitor \"$user\", public 5MB");
}

#[tokio::test]
async fn a_session_value_under_a_local_one_outlasts_its_transaction_shared_or_not() {
    let env = Env::with_port(&ONE_CONNECTION).await;
    let (owner, callee) = (env.pg().await, env.pg().await);
    for (value, is_shared) in [("a", false), ("b", true)] {
        let context = owner.begin().await;
        let both = format!("set app.tenant = {value}; set local app.tenant = local");
        owner.run(&both).await;
        if is_shared {
            callee.join(&context).await;
            assert_eq!(callee.text("show app.tenant; commit").await, "local");
        }
        owner.run("commit").await;
        assert_eq!(callee.text(SEEN).await, PLAIN);
        assert_eq!(owner.text("show app.tenant").await, value);
    }
}

#[tokio::test]
async fn a_callee_cannot_undo_the_transactions_local_settings() {
    let env = Env::with_port(&[]).await;
    let (owner, callee) = (env.pg().await, env.pg().await);
    let context = owner.begin().await;
    owner
        .run("set local role pg_monitor; set local app.tenant = a")
        .await;
    for sql in ["reset role", "reset all", "set app.tenant = b"] {
        callee.begin_under(&context, "NESTED").await;
        let refusal = callee.fails(sql, "0A000").await;
        assert!(refusal.message().contains("SET LOCAL"), "{refusal}");
        callee.run("rollback").await;
        assert_eq!(owner.text(SEEN).await, "pg_monitor \"$user\", public 4MB a");
    }
}

#[tokio::test]
async fn a_setting_of_computed_name_pins_its_connection_and_is_never_shared() {
    const COMPUTED: &str = "select set_config('app.' || 'tenant', 'x', false)";
    let env = Env::with_port(&["--pool-size", "2", "--pool-headroom", "0"]).await;
    let (pg, other) = (env.pg().await, env.pg().await);
    pg.join(&other.begin().await).await;
    pg.fails(COMPUTED, "0A000").await;
    pg.run("rollback").await;
    other.run("rollback").await;

    pg.run(COMPUTED).await;
    other.begin_under(&pg.begin().await, "NESTED").await;
    let refusal = other.fails(SEEN, "0A000").await;
    assert!(refusal.message().contains("computed"), "{refusal}");
    other.run("rollback").await;
    pg.run("commit").await;
    for _ in 0..2 {
        assert_eq!(other.text(SEEN).await, PLAIN);
        assert_eq!(pg.text("show app.tenant").await, "x");
    }
    pg.run("discard all").await;
    assert_eq!(pg.text(SEEN).await, PLAIN);
}

#[tokio::test]
async fn a_client_whose_setting_has_become_invalid_is_closed() {
    let env = Env::with_port(&ONE_CONNECTION).await;
    let (pg, other) = (env.pg().await, env.pg().await);
    pg.run("create text search configuration mine (copy = simple)")
        .await;
    pg.run("set default_text_search_config = 'public.mine'")
        .await;
    other.run("drop text search configuration mine").await;
    assert!(pg.try_run("insert into item values (1)").await.is_err());
    eventually("it is closed", async || pg.is_closed()).await;
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_clients_encoding_is_its_own() {
    let env = Env::with_port(&ONE_CONNECTION).await;
    let (mut latin, other) = (Raw::connect(&env.port_url()).await, env.pg().await);
    assert_eq!(
        latin.query("set names 'latin1'").await,
        ["C SET", "S client_encoding LATIN1", "Z I"]
    );
    let mut set = query("set app.tenant = '?'");
    *set.iter_mut().find(|byte| **byte == b'?').unwrap() = 0xE9;
    latin.ask(&[set]).await;
    assert_eq!(other.text("select 'é'").await, "é");
    let lines = latin
        .query("select ascii(current_setting('app.tenant')), chr(233)")
        .await;
    assert_eq!(lines[1], "D 233 \u{fffd}");
    assert_eq!(
        env.once(Required, "select 'é'").await.unwrap().cell(),
        text("é")
    );
}

#[tokio::test]
async fn a_sequences_last_value_is_never_another_clients() {
    let env = Env::with_port(&ONE_CONNECTION).await;
    let (pg, other) = (env.pg().await, env.pg().await);
    pg.run("create sequence s; select nextval('s')").await;
    assert_eq!(pg.text("select lastval()").await, "1");
    other.fails("select lastval()", "55000").await;
}
