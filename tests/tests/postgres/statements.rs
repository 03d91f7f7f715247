//! Prepared statements and portals are each client's own.

use txcoord_tests::{
    postgres::{Pg, Raw, message::*, refused},
    prelude::{Env, WAIT_AT_GATE},
};

#[tokio::test]
async fn two_clients_in_one_transaction_may_use_the_same_names() {
    let env = Env::with_port(&[]).await;
    let mut clients = [
        Raw::connect(&env.port_url()).await,
        Raw::connect(&env.port_url()).await,
    ];
    let context = clients[0].query("begin; select txcoord.context()").await[2][2..].to_owned();
    clients[1]
        .query(&format!("begin; select txcoord.join('{context}')"))
        .await;
    for name in ["", "same"] {
        for (raw, from) in clients.iter_mut().zip([10, 20]) {
            let sql = format!("select generate_series({from}, 99)");
            raw.ask(&[parse(name, &sql), bind(name, name, &[]), sync()])
                .await;
        }
        for row in 0..3 {
            for (raw, from) in clients.iter_mut().zip([10, 20]) {
                let lines = raw.ask(&[execute(name, 1), sync()]).await;
                assert_eq!(lines, [&format!("D {}", from + row), "s", "Z T"]);
            }
        }
    }
    clients[0].ask(&[bind("owners", "same", &[]), sync()]).await;
    assert!(clients[1].ask(&[execute("owners", 1), sync()]).await[0].starts_with("E ERROR 34000"));
}

#[tokio::test]
async fn a_statement_whose_columns_have_changed_fails_before_it_runs_on_any_connection() {
    let env = Env::with_port(&["--statement-cache-size", "1"]).await;
    let pg = env.pg().await;
    let sql = "insert into item values ($1) returning *";
    let statement = pg.prepare(sql).await.unwrap();
    for key in [1, 2] {
        let _evicts = pg.prepare("select 1").await.unwrap();
        assert_eq!(
            pg.query_one(&statement, &[&key])
                .await
                .unwrap()
                .get::<_, i32>(0),
            key
        );
    }
    env.db.run("alter table item add v text").await;
    for opening in ["", "", "begin"] {
        pg.run(opening).await;
        let error = refused(pg.query(&statement, &[&3]).await, "0A000");
        assert_eq!(error.routine(), Some("RevalidateCachedQuery"));
        pg.run("rollback").await;
        assert_eq!(pg.prepare(sql).await.unwrap().columns().len(), 2);
    }
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn the_same_text_keeps_each_clients_own_meaning() {
    let env = Env::with_port(&["--pool-size", "1"]).await;
    env.db
        .run("create schema a; create table a.item as select 5 k")
        .await;
    let (first, second) = (env.pg().await, env.pg().await);
    first
        .run("set search_path = a; set timezone = 'Asia/Tokyo'")
        .await;
    second.run("set timezone = 'UTC'").await;
    for (sql, expected) in [
        ("select count(*)::text from item", ["1", "0"]),
        (
            "select extract(epoch from timestamptz '1970-01-02')::int::text",
            ["54000", "86400"],
        ),
    ] {
        let statements = [
            first.prepare(sql).await.unwrap(),
            second.prepare(sql).await.unwrap(),
        ];
        for ((pg, statement), expected) in [&first, &second].iter().zip(&statements).zip(expected) {
            assert_eq!(
                pg.query_one(statement, &[])
                    .await
                    .unwrap()
                    .get::<_, &str>(0),
                expected
            );
        }
    }
}

#[tokio::test]
async fn sql_that_deallocates_everything_harms_no_one() {
    let env = Env::with_port(&["--pool-size", "1"]).await;
    let (pg, other) = (env.pg().await, env.pg().await);
    let statement = other.prepare("insert into item values ($1)").await.unwrap();
    for key in [1, 2] {
        other.execute(&statement, &[&key]).await.unwrap();
        pg.run("begin; select 1; do $$ begin execute 'deal' || 'locate all'; end $$")
            .await;
        pg.run(&format!("insert into item values (-{key})")).await;
        pg.run("commit").await;
    }
    env.db.assert_items(&[-2, -1, 1, 2]).await;
}

#[tokio::test]
async fn an_error_in_a_split_query_gives_its_place_in_the_whole() {
    let env = Env::with_port(&[]).await;
    let sql = "begin; select 'é'; select nothing";
    let error = env.pg().await.fails(sql, "42703").await;
    let direct = refused(env.db.connect().await.try_run(sql).await, "42703");
    assert_eq!(error.position(), direct.position());
}

#[tokio::test]
async fn a_message_that_arrives_while_a_flush_runs_is_answered() {
    let env = Env::with_port(&[]).await;
    let mut raw = Raw::connect(&env.port_url()).await;
    env.db.close_gate().await;
    raw.send(&[statement(WAIT_AT_GATE), flush()].concat()).await;
    env.db.until_blocked(1).await;
    raw.send(&sync()).await;
    // The server has one thread, so by this answer it has read the Sync.
    Pg::connect(&env.port_url()).await.run("select 1").await;
    env.db.open_gate().await;
    assert_eq!(raw.until("Z").await.last().unwrap(), "Z I");
}
