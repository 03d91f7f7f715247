//! `COPY` and large results, and clients that stop in the middle of them.

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use txcoord_tests::{
    postgres::{Pg, Raw, message::*},
    prelude::Env,
    wait::LEEWAY,
};

const MEMORY_BOUND: u64 = 100_000_000;

pub async fn copy_in(
    pg: &Pg,
    sql: &str,
    chunk: Bytes,
    times: usize,
) -> Result<u64, tokio_postgres::Error> {
    let mut sink = std::pin::pin!(pg.copy_in(sql).await?);
    for _ in 0..times {
        sink.send(chunk.clone()).await?;
    }
    sink.finish().await
}

#[tokio::test]
async fn copy_is_part_of_its_transaction_in_either_protocol() {
    let env = Env::with_port(&[]).await;
    let (owner, pg) = (env.pg().await, env.pg().await);
    pg.join(&owner.begin().await).await;
    assert_eq!(
        copy_in(&pg, "copy item from stdin", "1\n2\n".into(), 1)
            .await
            .unwrap(),
        2
    );
    pg.run("commit").await;
    owner.run("rollback").await;
    let failed = copy_in(&pg, "copy item from stdin", "3\n".into(), 2).await;
    txcoord_tests::postgres::refused(failed, "23505");
    let mut raw = Raw::connect(&env.port_url()).await;
    let copy = |ending| {
        [
            query("insert into item values (4); copy item from stdin; copy item to stdout"),
            framed(b'd', b"5\n"),
            ending,
        ]
    };
    assert!(raw.ask(&copy(framed(b'f', b"no\0"))).await[2].starts_with("E ERROR 57014"));
    assert_eq!(
        raw.ask(&copy(framed(b'c', b""))).await[2..],
        [
            "C COPY 1",
            "H 0000010000",
            "d 4",
            "d 5",
            "c",
            "C COPY 2",
            "Z I"
        ]
    );
    env.db.assert_items(&[4, 5]).await;
}

/// `COPY_MEGABYTES` sets the size.
#[tokio::test]
async fn a_large_copy_each_way_takes_little_memory() {
    let megabytes = std::env::var("COPY_MEGABYTES").map_or(300, |text| text.parse().unwrap());
    let env = Env::with_port(&[]).await;
    let pg = env.pg().await;
    pg.run("create unlogged table wide (v text)").await;
    let line = format!("{}\n", "x".repeat(9_999)).repeat(100);
    let copied = copy_in(
        &pg,
        "copy wide from stdin where v = ''",
        line.into(),
        megabytes,
    )
    .await;
    assert_eq!(copied.unwrap(), 0);
    let out = format!(
        "copy (select repeat('x', 9999) from generate_series(1, {megabytes} * 100)) to stdout"
    );
    let chunks = pg.copy_out(&out).await.unwrap();
    let bytes = chunks
        .fold(0, async |sum, chunk| sum + chunk.unwrap().len())
        .await;
    assert_eq!(bytes, megabytes * 1_000_000);
    assert_eq!(
        pg.text("select repeat('x', 150000000)").await.len(),
        150_000_000
    );
    println!(
        "{megabytes} MB each way: {} MB at the peak",
        env.server.peak_rss() / 1_000_000
    );
    assert!(env.server.peak_rss() < MEMORY_BOUND);
}

#[tokio::test]
async fn slow_test_five_million_rows_to_a_slow_reader_take_little_memory() {
    let env = Env::with_port(&["--stall-timeout", LEEWAY]).await;
    let mut raw = Raw::connect(&env.port_url()).await;
    raw.send(&query(
        "select repeat('x', 30), generate_series(1, 5000000)",
    ))
    .await;
    env.db.until_sessions(1, "wait_event = 'ClientWrite'").await;
    // Longer than the stall timeout, which a slow reader must not set off.
    env.db.run("select pg_sleep(3)").await;
    let mut tail = Vec::new();
    while !tail.ends_with(b"Z\0\0\0\x05I") {
        tail.drain(..tail.len().saturating_sub(100));
        tail.reserve(1 << 16);
        assert_ne!(
            tokio::io::AsyncReadExt::read_buf(&mut raw.0, &mut tail)
                .await
                .unwrap(),
            0
        );
    }
    assert!(String::from_utf8_lossy(&tail).contains("SELECT 5000000"));
    println!("{} MB at the peak", env.server.peak_rss() / 1_000_000);
    assert!(env.server.peak_rss() < MEMORY_BOUND);
}

#[tokio::test]
async fn a_client_that_stops_reading_or_copying_is_ended_by_either_timeout() {
    for flag in ["--idle-timeout", "--default-timeout"] {
        let env = Env::with_port(&[flag, "1s"]).await;
        for stuck in [
            "select generate_series(1, 100000000)",
            "copy item from stdin",
        ] {
            let mut raw = Raw::connect(&env.port_url()).await;
            raw.query("begin; insert into item values (1)").await;
            raw.send(&query(stuck)).await;
            env.db.until_no_transaction().await;
            let lines = raw.until("Z").await;
            let [.., error, status] = &lines[..] else {
                panic!("{lines:?}")
            };
            assert!(
                error.starts_with("E ERROR 25P04") && status == "Z E",
                "{flag}, {stuck}: {error}"
            );
        }
        env.db.assert_items(&[]).await;
    }
}

#[tokio::test]
async fn a_client_that_dies_in_a_statement_or_a_copy_leaves_nothing() {
    let env = Env::with_port(&["--pool-size", "1"]).await;
    for (opening, stuck) in [
        ("begin", "select pg_sleep(100)"),
        ("begin", "copy item from stdin"),
        ("", "copy item from stdin"),
    ] {
        let mut raw = Raw::connect(&env.port_url()).await;
        raw.query(opening).await;
        raw.send(&[query(stuck), framed(b'd', b"1\n")].concat())
            .await;
        env.db
            .until_sessions(1, &format!("state = 'active' and query = '{stuck}'"))
            .await;
        drop(raw);
        assert_eq!(env.pg().await.text("select count(*) from item").await, "0");
    }
    let mut raw = Raw::connect(&env.port_url()).await;
    raw.send(
        &[
            query("insert into item select 1 from pg_sleep(0.2)"),
            framed(b'X', b""),
        ]
        .concat(),
    )
    .await;
    drop(raw);
    txcoord_tests::wait::eventually("a goodbye lets it finish", async || {
        env.db.items().await == [1]
    })
    .await;
}
