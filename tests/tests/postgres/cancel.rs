//! Cancel requests.

use tokio_postgres::NoTls;
use txcoord_tests::{
    postgres::{Raw, message::framed},
    prelude::*,
};

#[tokio::test]
async fn a_cancel_stops_a_statement_and_a_savepoint_recovers_from_it() {
    let env = Env::with_port(&[]).await;
    let pg = env.pg().await;
    env.db.close_gate().await;
    pg.cancel_token().cancel_query(NoTls).await.unwrap();
    for (before, sql, after) in [
        ("", WAIT_AT_GATE.to_owned(), ""),
        (
            "begin; insert into item values (1); savepoint a",
            WAIT_AT_GATE.to_owned(),
            "rollback to a; commit",
        ),
        (
            "begin",
            format!("insert into item values (2); {WAIT_AT_GATE}; commit"),
            "rollback",
        ),
    ] {
        pg.run(before).await;
        let cancelling = async {
            env.db.until_blocked(1).await;
            pg.cancel_token().cancel_query(NoTls).await.unwrap();
        };
        let (error, ()) = tokio::join!(pg.fails(&sql, "57014"), cancelling);
        assert_eq!(error.message(), "canceling statement due to user request");
        pg.run(after).await;
    }
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_cancel_ends_a_wait_for_a_connection_and_a_wrong_key_ends_nothing() {
    let env = Env::with_port(&["--pool-size", "1"]).await;
    let (holder, pg) = (env.pg().await, env.pg().await);
    env.db.close_gate().await;
    let cancelling = async {
        env.db.until_blocked(1).await;
        let waiting = async {
            env.until_queued(1).await;
            pg.cancel_token().cancel_query(NoTls).await.unwrap();
        };
        tokio::join!(pg.fails("select 1", "57014"), waiting);
        let mut stranger = Raw::open(env.server.postgres_addr()).await;
        stranger
            .send(&framed(0, &[80_877_102_u32.to_be_bytes(), [1; 4], [2; 4]].concat())[1..])
            .await;
        assert_eq!(stranger.line().await, None);
        env.db.open_gate().await;
    };
    tokio::join!(holder.run(WAIT_AT_GATE), cancelling);
}
