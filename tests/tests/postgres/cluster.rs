//! A client on one node, in a scope that another owns.

use std::{
    pin::pin,
    sync::atomic::{AtomicUsize, Ordering},
};

use bytes::Bytes;
use futures_util::SinkExt;
use tokio_postgres::NoTls;
use txcoord_tests::{
    certificates::Saved,
    postgres::{LISTEN, Pg, refused},
    prelude::*,
    server::Signal,
};

use crate::{copy::copy_in, login::TOKENS};

async fn node(db: &Database, flags: &[&str]) -> Server {
    Server::start(
        &db.url(),
        &[&LISTEN[..], &["--cluster"], flags].concat(),
        &[],
    )
    .await
}

async fn client(node: &Server) -> Pg {
    Pg::connect(&node.postgres_url("primary")).await
}

#[tokio::test]
async fn a_client_joins_through_any_node_with_its_statements_settings_and_token() {
    let (db, tokens) = (Database::fresh().await, Saved::new(TOKENS));
    let flags = ["--tokens-file", tokens.path()];
    let nodes = [node(&db, &flags).await, node(&db, &flags).await];
    let url = |node: &Server| {
        format!(
            "postgres://orders:orders-0123456789abcdef@{}/primary",
            node.postgres_addr()
        )
    };
    let (owner, pg) = (
        Pg::connect(&url(&nodes[0])).await,
        Pg::connect(&url(&nodes[1])).await,
    );
    pg.run("set work_mem = '5MB'").await;
    let insert = pg
        .prepare("insert into item values ($1) returning k")
        .await
        .unwrap();
    let context = owner.begin().await;
    pg.join(&context).await;
    let scope_id = pg.text("select txcoord.scope_id()").await;
    pg.query(&insert, &[&1]).await.unwrap();
    pg.run("savepoint a").await;
    assert_eq!(
        refused(pg.query(&insert, &[&1]).await, "23505").constraint(),
        Some("item_pkey")
    );
    pg.run("rollback to a; set app.x = 'y'; do $$ begin raise notice 'hello'; end $$")
        .await;
    assert_eq!(pg.take_asides(), ["hello"]);
    assert_eq!(pg.text("show work_mem").await, "5MB");
    assert_eq!(
        copy_in(
            &pg,
            "copy item from stdin where k = 0",
            "7\n".repeat(50_000).into(),
            20
        )
        .await
        .unwrap(),
        0
    );
    assert_eq!(
        pg.run("select repeat('x', 1000), generate_series(1, 20000)")
            .await
            .len(),
        20_000
    );
    pg.run("commit").await;
    pg.begin_under(&context, "REQUIRES_NEW").await;
    pg.run("insert into item values (2); commit").await;
    db.assert_items(&[2]).await;
    owner.run("commit").await;
    db.assert_items(&[1, 2]).await;
    assert_eq!(pg.text("show app.x").await, "y");
    assert_eq!(
        pg.text(&format!("select txcoord.outcome(scope_id => '{scope_id}')"))
            .await,
        "COMMITTED"
    );
}

#[tokio::test]
async fn a_cancel_through_a_third_node_stops_the_statement() {
    let db = Database::fresh().await;
    let nodes = [
        node(&db, &[]).await,
        node(&db, &[]).await,
        node(&db, &[]).await,
    ];
    let (owner, pg) = (client(&nodes[0]).await, client(&nodes[1]).await);
    pg.join(&owner.begin().await).await;
    db.close_gate().await;
    let cancelling = async {
        db.until_blocked(1).await;
        let third = tokio::net::TcpStream::connect(nodes[2].postgres_addr())
            .await
            .unwrap();
        pg.cancel_token()
            .cancel_query_raw(third, NoTls)
            .await
            .unwrap();
    };
    tokio::join!(pg.fails(WAIT_AT_GATE, "57014"), cancelling);
}

#[tokio::test]
async fn a_cancel_passes_copy_data_that_the_database_is_not_reading() {
    let db = Database::fresh().await;
    db.run(&format!(
        "create table slow (line text);
         create function wait() returns trigger language plpgsql as $$ begin execute '{WAIT_AT_GATE}'; return null; end $$;
         create trigger t before insert on slow for each statement execute function wait()"
    ))
    .await;
    let nodes = [node(&db, &[]).await, node(&db, &[]).await];
    let (owner, pg) = (client(&nodes[0]).await, client(&nodes[1]).await);
    pg.join(&owner.begin().await).await;
    db.close_gate().await;
    let parts = AtomicUsize::new(0);
    let cancelling = async {
        db.until_blocked(1).await;
        let mut before = 0;
        eventually("no more data goes", async || {
            let sent = parts.load(Ordering::Relaxed);
            std::mem::replace(&mut before, sent) == sent && sent > 0
        })
        .await;
        pg.cancel_token().cancel_query(NoTls).await.unwrap();
    };
    let copying = async {
        let mut sink = pin!(pg.copy_in::<_, Bytes>("copy slow from stdin").await?);
        for _ in 0..1_000 {
            sink.send("x\n".repeat(50_000).into()).await?;
            parts.fetch_add(1, Ordering::Relaxed);
        }
        sink.finish().await
    };
    refused(tokio::join!(copying, cancelling).0, "57014");
}

#[tokio::test]
async fn the_death_of_either_node_rolls_the_work_back() {
    let db = Database::fresh().await;
    for victim in [0, 1] {
        let mut nodes = [node(&db, &[]).await, node(&db, &[]).await];
        let (owner, pg) = (client(&nodes[0]).await, client(&nodes[1]).await);
        pg.join(&owner.begin().await).await;
        pg.insert(1).await;
        nodes[victim].stop(Signal::SIGKILL).await;
        if victim == 0 {
            for sql in ["select 1", "commit"] {
                assert!(
                    pg.fails(sql, "40001")
                        .await
                        .message()
                        .starts_with("NODE_LOST")
                );
            }
            pg.run("select 1").await;
        } else {
            owner.fails("commit", "25P02").await;
        }
        db.until_no_transaction().await;
        db.assert_items(&[]).await;
    }
}
