//! What a client is told when its worker or its link to the database is lost.

use txcoord_tests::{
    postgres::{LISTEN, Raw, message::*},
    prelude::{Database, Duration, Env, KillMode, Server},
    proxy::{Moment, PG_COMMIT, Proxy},
};

pub async fn behind_proxy(latency: Duration, flags: &[&str]) -> (Env, Proxy) {
    let db = Database::fresh().await;
    let proxy = Proxy::to(db.cluster().addr(), latency).await;
    let server = Server::start(
        &db.url_through(proxy.addr()),
        &[&LISTEN, flags].concat(),
        &[],
    )
    .await;
    (Env::of(db, server).await, proxy)
}

#[tokio::test]
async fn a_commit_whose_link_is_cut_gets_the_true_answer_or_unknown() {
    let (env, proxy) = behind_proxy(Duration::ZERO, &["--outcome-timeout", "60s"]).await;
    let mut raw = Raw::connect(&env.port_url()).await;
    let pipeline = [
        statement("insert into item values (2)"),
        statement("commit"),
        sync(),
    ]
    .concat();
    let written = "begin; insert into item values (1)";
    for (before, request, arrives, answer, status, items) in [
        (written, query("commit"), true, "C COMMIT", "Z I", &[1][..]),
        (
            written,
            query("commit"),
            false,
            "E ERROR 40001 WORKER_LOST",
            "Z I",
            &[],
        ),
        (
            written,
            pipeline.clone(),
            true,
            "E ERROR TX001 ALREADY_COMMITTED",
            "Z I",
            &[1, 2],
        ),
        (
            written,
            pipeline.clone(),
            false,
            "E ERROR 40001 WORKER_LOST",
            "Z E",
            &[],
        ),
        (
            "begin; select 1",
            pipeline,
            true,
            "E ERROR 08007 OUTCOME_UNKNOWN",
            "Z I",
            &[2],
        ),
        (
            "",
            query("insert into item values (3) -- COMMIT"),
            true,
            "E ERROR 08007 OUTCOME_UNKNOWN",
            "Z I",
            &[3],
        ),
    ] {
        raw.query(before).await;
        let trap = proxy.trap(Moment::Unsent, &[PG_COMMIT, "-- COMMIT"]);
        raw.send(&request).await;
        let mut link = trap.sprung().await;
        if arrives {
            link.until_answered().await;
            txcoord_tests::wait::eventually("it commits", async || env.db.items().await == items)
                .await;
        }
        link.cut();
        let lines = raw.until("Z").await;
        assert!(
            lines[0].starts_with(answer) && lines[1] == status,
            "{answer}: {lines:?}"
        );
        env.db.assert_items(items).await;
        raw.query("rollback; delete from item").await;
    }
}

#[tokio::test]
async fn a_lost_worker_fails_the_block_as_retryable_and_the_client_keeps_its_statements() {
    let env = Env::with_port(&["--enable-kill-worker"]).await;
    let pg = env.pg().await;
    let statement = pg.prepare("insert into item values ($1)").await.unwrap();
    pg.run("set work_mem = '5MB'; commit; begin").await;
    pg.execute(&statement, &[&1]).await.unwrap();
    let id = pg.text("select txcoord.transaction_id()").await;
    env.kill_worker_of(&id, KillMode::Panic).await.unwrap();
    for sql in ["select 1", "select 2", "commit"] {
        assert!(
            pg.fails(sql, "40001")
                .await
                .message()
                .starts_with("WORKER_LOST")
        );
    }
    pg.execute(&statement, &[&2]).await.unwrap();
    assert_eq!(pg.text("show work_mem").await, "5MB");
    env.db.assert_items(&[2]).await;
}
