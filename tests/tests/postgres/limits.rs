//! Oversized and unfinished messages, and many clients.

use futures_util::future::join_all;
use txcoord_tests::{
    postgres::{Pg, Raw, message::*, refused},
    prelude::Env,
};

#[tokio::test]
async fn a_bad_or_oversized_message_is_refused_from_its_header() {
    let env = Env::with_port(&["--max-message-size", "1MiB"]).await;
    let old = framed(0, &[0, 2, 0, 0]).split_off(1);
    for (first, sqlstate) in [
        (&b"GET / HTTP/1.1\r\n"[..], "08P01"),
        (b"\0\0\x30\0", "08P01"),
        (&old, "0A000"),
    ] {
        let mut raw = Raw::open(env.server.postgres_addr()).await;
        raw.send(first).await;
        assert!(
            raw.until("Z")
                .await
                .concat()
                .starts_with(&format!("E FATAL {sqlstate}"))
        );
    }
    for (header, sqlstate) in [
        (b"Q\x7f\0\0\0", "54000"),
        (b"Q\xff\0\0\0", "08P01"),
        (b"S\0\x01\0\0", "08P01"),
        (b"?\0\0\0\x04", "08P01"),
    ] {
        let mut raw = Raw::connect(&env.port_url()).await;
        raw.query("begin; insert into item values (1)").await;
        raw.send(header).await;
        assert!(
            raw.until("Z")
                .await
                .concat()
                .starts_with(&format!("E FATAL {sqlstate}"))
        );
    }
    env.db.until_no_transaction().await;
    let mut raw = Raw::connect(&env.port_url()).await;
    let long = format!("select '{}'", "x".repeat(900_000));
    let parses: Vec<_> = (0..5)
        .map(|name| parse(&name.to_string(), &long))
        .chain([sync()])
        .collect();
    assert!(
        raw.ask(&parses)
            .await
            .concat()
            .contains("54000 LIMIT_EXCEEDED")
    );
}

#[tokio::test]
async fn what_is_begun_and_never_finished_is_ended() {
    let env = Env::with_port(&[]).await;
    let addr = env.server.postgres_addr();
    let mut clients = [
        Raw::open(addr).await,
        Raw::open(addr).await,
        Raw::connect(&env.port_url()).await,
    ];
    clients[1].send(b"\0\0\0\x20\0\x03").await;
    clients[2].send(b"Q\0\0\0\x20sel").await;
    let idle = env.pg().await;
    let ends = join_all(clients.iter_mut().map(|raw| raw.until("Z"))).await;
    assert!(ends[2].concat().starts_with("E FATAL 08P01"), "{ends:?}");
    idle.run("select 1").await;
}

#[tokio::test]
async fn a_client_beyond_the_limit_is_told_so() {
    let env = Env::with_port(&["--max-connections", "2"]).await;
    let _clients = [env.pg().await, env.pg().await];
    refused(Pg::try_connect(&env.port_url()).await.map(drop), "53300");
}

#[tokio::test]
async fn slow_test_five_thousand_idle_clients_take_little_memory() {
    use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
    let (_, most) = getrlimit(RLIMIT_NOFILE).unwrap();
    setrlimit(RLIMIT_NOFILE, most, most).unwrap();
    let (env, mut clients) = (Env::with_port(&[]).await, Vec::new());
    for _ in 0..5_000 {
        let mut raw = Raw::connect(&env.port_url()).await;
        assert_eq!(
            raw.ask(&[
                parse("a", "select 1"),
                bind("", "a", &[]),
                execute("", 0),
                sync()
            ])
            .await[2],
            "D 1"
        );
        clients.push(raw);
    }
    println!("{} MB at the peak", env.server.peak_rss() / 1_000_000);
    assert!(env.server.peak_rss() < 100_000_000);
}

#[tokio::test]
async fn a_callee_logs_in_and_joins_while_its_callers_hold_every_connection() {
    let env = Env::with_port(&["--pool-size", "2", "--pool-timeout", "5s"]).await;
    let (outer, inner) = (env.pg().await, env.pg().await);
    let context = outer
        .text("begin; select 1; select txcoord.context()")
        .await;
    let context = inner.begin_under(&context, "REQUIRES_NEW").await;
    inner.insert(1).await;
    let callee =
        txcoord_tests::postgres::Pg::connect(&(env.port_url() + "?application_name=new")).await;
    callee.run("set extra_float_digits = 3").await;
    callee.join(&context).await;
    callee.run("insert into item values (2); commit").await;
    inner.run("commit").await;
    env.db.assert_items(&[1, 2]).await;
}
