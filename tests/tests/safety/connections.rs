//! The caps on connections and Sessions.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use txcoord_tests::{
    certificates::{Authority, subject},
    prelude::*,
    wait::PATIENCE,
};

async fn until_closed(mut socket: TcpStream) {
    // A reset closes it as well as an end does.
    let closed = timeout(PATIENCE, socket.read_to_end(&mut Vec::new())).await;
    assert!(closed.is_ok(), "the server left the connection open");
}

#[tokio::test]
async fn connections_over_the_cap_are_closed_and_silent_ones_give_up_their_place() {
    let env = Env::with(&["--max-connections", "3"]).await;
    let scope = env.begin(Required).await;
    scope.insert(1).await;
    let connect = async || TcpStream::connect(env.server.addr()).await.unwrap();
    let (silent, mut halting) = (connect().await, connect().await);
    halting.write_all(b"PRI * HTTP/2.0").await.unwrap();
    until_closed(connect().await).await;
    assert!(env.server.log().contains("raise --max-connections"));

    until_closed(silent).await;
    until_closed(halting).await;
    let newcomer = env.server.client().await;
    assert_eq!(scope.via(&newcomer).commit().await, Ok(Committed));
}

#[tokio::test]
async fn a_tls_handshake_that_stalls_is_ended() {
    let own = Authority::new("ours").issue(subject("txcoord", &["127.0.0.1"]));
    let flags = ["--tls-cert", own.cert.path(), "--tls-key", own.key.path()];
    let db = Database::fresh().await;
    let server = Server::start(&db.url(), &flags, &[]).await;
    let mut halting = TcpStream::connect(server.addr()).await.unwrap();
    halting.write_all(&[22, 3, 1]).await.unwrap();
    until_closed(halting).await;
}

#[tokio::test]
async fn sessions_over_the_cap_are_refused_until_one_closes() {
    let env = Env::with(&["--max-sessions", "2"]).await;
    let (idle, mut busy) = (env.session().await, env.session().await);
    let error = env.try_session().await.over_limit("sessions");
    error.has("retryable", "true").says("--max-sessions");
    let scope = busy.begin(Required).await;
    assert_eq!(busy.commit(&scope).await, Ok(Committed));
    drop(idle);
    let opens = async || env.try_session().await.is_ok();
    eventually("a Session opens", opens).await;
}
