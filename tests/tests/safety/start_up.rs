//! URLs work as people write them, and a bad one stops the server with one line and no secret.

use tokio::net::TcpListener;
use txcoord_tests::{cluster::closed_address, prelude::*, server::refusal};

pub async fn setting(url: &str, variables: &[(&str, &str)], sql: &str) -> String {
    let server = Server::start(url, &[], variables).await;
    let result = server.client().await.once(Required, sql).await;
    text_of(&result.unwrap().cell()).to_owned()
}

#[tokio::test]
async fn a_password_may_be_escaped_in_the_url_or_come_from_the_environment() {
    let db = Database::fresh().await;
    let (addr, name) = (db.cluster().addr(), db.name());
    let (password, escaped) = ("p@ss:/?#&= %+é", "p%40ss%3A%2F%3F%23%26%3D%20%25+%C3%A9");
    db.run(&format!("create role {name} login password '{password}'"))
        .await;
    for url in [
        format!("postgresql://{name}:{escaped}@{addr}/{name}"),
        format!("shop=postgres://{name}:{escaped}@{addr}/{name}?sslmode=disable"),
        format!("postgres://{addr}/{name}?user={name}&password={escaped}"),
        format!(" postgres://{name}:{escaped}@{addr}/{name}\r\n"),
    ] {
        assert_eq!(setting(&url, &[], "select current_user").await, name);
    }
    let bare = format!("postgres://{name}@{addr}/{name}");
    let user = setting(&bare, &[("PGPASSWORD", password)], "select current_user").await;
    assert_eq!(user, name);
}

#[tokio::test]
async fn other_parameters_survive_beside_the_tls_ones() {
    let db = Database::fresh().await;
    let url = db.url() + "?sslmode=allow&options=-c%20work_mem%3D7MB&connect_timeout=3";
    assert_eq!(setting(&url, &[], "show work_mem").await, "7MB");
}

#[tokio::test]
async fn a_database_that_cannot_be_used_is_one_line_that_names_the_cause() {
    let db = Database::fresh().await;
    let (addr, secret) = (db.cluster().addr(), db.cluster().password());
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let silent = silent.local_addr().unwrap();
    let closed = closed_address();
    let mistakes = [
        (
            format!("postgres://postgres:hunter2@{addr}/postgres"),
            "password authentication failed",
        ),
        (format!("postgres://postgres@{addr}/postgres"), "password"),
        (
            format!("postgres://postgres:{secret}@{addr}/nowhere"),
            "nowhere",
        ),
        (format!("postgres://app:hunter2@{closed}/shop"), "refused"),
        (
            format!("postgres://app:hunter2@{silent}/shop?connect_timeout=1"),
            &*silent.to_string(),
        ),
        (db.url() + "?sslmode=strict", "sslmode"),
        (db.url() + "?ssl_mode=require", "ssl_mode"),
        (db.url() + "?channel_binding=always", "channel_binding"),
        (format!("postgres://app:hunter2@{closed}x/shop"), "port"),
        (format!("oracle://app:hunter2@{closed}/shop"), "postgres://"),
    ]
    .map(|(url, cause)| (url, cause.to_owned()));
    for (url, cause) in mistakes {
        let line = refusal(&url, &[], &[]).await;
        assert!(line.contains(&cause), "no {cause} in {line}");
        assert!(
            !line.contains("hunter2") && !line.contains(secret),
            "{line}"
        );
    }
}

#[tokio::test]
async fn a_limit_that_makes_no_sense_is_refused_by_name() {
    let db = Database::fresh().await;
    for flags in [
        ["--max-message-size", "64 elephants"],
        ["--max-message-size", "0"],
        ["--max-message-size", "99999999999999MiB"],
        ["--max-open-scopes", "0"],
        ["--max-waiting-calls", "0"],
        ["--pool-headroom", "many"],
        ["--ledger-retention", "7"],
    ] {
        let line = refusal(&db.url(), &flags, &[]).await;
        assert!(line.contains(flags[0]), "{line}");
    }
}
