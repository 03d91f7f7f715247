//! URLs, TLS and logging in.

use txcoord_tests::{
    certificates::{Authority, subject},
    proxy::{Moment, Proxy},
    server::refusal,
};

use crate::prelude::*;

async fn is_encrypted(url: &str) -> bool {
    let server = Server::start(url, &[], &[]).await;
    let cipher = "show session status like 'ssl_cipher'";
    let cipher = server.client().await.once(Required, cipher).await;
    cipher.unwrap().rows[0].values[1] != text("")
}

async fn assert_refused(url: &str, named: &str) {
    let line = refusal(url, &[], &[]).await;
    assert!(line.contains(named), "no {named} in {line}");
    assert!(!line.contains("hunter2"), "{line}");
}

#[tokio::test]
async fn a_wrong_url_is_refused_in_one_line_with_no_secret() {
    let db = MariaDatabase::fresh().await;
    let server = format!("mysql://admin:hunter2@{}", db.server().addr());
    for (rest, named) in [
        ("/mysql", "Access denied"),
        ("", "must name a database"),
        (",127.0.0.1:1/d", "must name one host"),
        ("/d?hunter2=hunter2", "unknown parameter"),
        ("/d?ssl-mode=hunter2", "ssl-mode must be"),
        ("/d?ssl-mode=VERIFY_CA", "needs a root certificate"),
        ("/d?ssl-cert=a", "go together"),
        ("/d?connect_timeout=soon", "connect_timeout"),
        ("/d?sslmode=required", "SSL"),
    ] {
        assert_refused(&format!("{server}{rest}"), named).await;
    }
}

#[tokio::test]
async fn a_server_with_no_tls_is_reached_by_default_and_by_its_socket() {
    let db = MariaDatabase::fresh().await;
    assert!(!is_encrypted(&db.url()).await);
    db.run("create user nearby@localhost; grant all on *.* to nearby@localhost")
        .await;
    let socket = db.text("select @@socket").await;
    assert!(!is_encrypted(&format!("mysql://nearby@/{}?socket={socket}", db.name())).await);
}

#[tokio::test]
async fn a_connection_that_stalls_as_it_opens_leaves_no_session() {
    let db = MariaDatabase::fresh().await;
    let proxy = Proxy::to(db.server().addr(), Duration::ZERO).await;
    let url = db.url_through(proxy.addr());
    let env = MariaEnv::at(db, &url, &[]).await;
    let trap = proxy.trap(Moment::Unsent, &["commit_marks"]);
    let working = env.once(Required, insert(1));
    let held = trap.sprung().await;
    let sessions = format!(
        "select count(*) from information_schema.processlist where host like '%:{}'",
        held.port()
    );
    assert_eq!(env.db.number(&sessions).await, 1);

    working.await.refused("WORKER_LOST");
    let is_gone = async || env.db.number(&sessions).await == 0;
    eventually("the session is ended", is_gone).await;
    env.once(Required, insert(2)).await.unwrap();
    env.db.assert_items(&[2]).await;
}

#[tokio::test]
async fn each_ssl_mode_checks_what_mysql_says_it_does() {
    let (authority, other) = (Authority::new("ours"), Authority::new("other"));
    let identity = authority.issue(subject("database", &["localhost"]));
    let (ca, other_ca) = (authority.cert.path(), other.cert.path());
    let server = MariaDb::dedicated(&[
        &format!("ssl_cert = {}", identity.cert.path()),
        &format!("ssl_key = {}", identity.key.path()),
        &format!("ssl_ca = {ca}"),
    ]);
    let db = MariaDatabase::fresh_in(server).await;
    let (by_address, by_name) = (db.url(), db.url().replace("127.0.0.1", "localhost"));
    assert!(!is_encrypted(&format!("{by_address}?ssl-mode=DISABLED")).await);
    for url in [
        by_address.clone(),
        format!("{by_address}?ssl-mode=REQUIRED"),
        format!("{by_name}?ssl-mode=VERIFY_IDENTITY&ssl-ca={ca}"),
        format!("{by_address}?ssl-mode=VERIFY_CA&ssl-ca={ca}"),
    ] {
        assert!(is_encrypted(&url).await);
    }
    for query in [
        format!("ssl-mode=VERIFY_IDENTITY&ssl-ca={ca}"),
        format!("ssl-mode=VERIFY_CA&ssl-ca={other_ca}"),
        format!("ssl-ca={other_ca}"),
    ] {
        assert_refused(&format!("{by_address}?{query}"), "certificate").await;
    }

    db.run("alter user current_user() require x509").await;
    assert_refused(&by_address, "Access denied").await;
    let client = authority.issue(subject("client", &[]));
    let (cert, key) = (client.cert.path(), client.key.path());
    assert!(is_encrypted(&format!("{by_address}?ssl-cert={cert}&ssl-key={key}")).await);
}
