//! `txcoord check`, and the same warnings from `serve`.

use txcoord_tests::{cluster::closed_address, server::finish};

use crate::prelude::*;

/// Its exit code and its lines.
async fn check(urls: &[String], flags: &[&str]) -> (i32, Vec<String>) {
    let mut args = vec!["check"];
    args.extend(urls.iter().flat_map(|url| ["--database-url", url]));
    let output = finish(&[&args, flags].concat(), &[]).await;
    let text = String::from_utf8(output.stdout).unwrap();
    (
        output.status.code().unwrap(),
        text.lines().map(str::to_owned).collect(),
    )
}

fn assert_has(lines: &[String], start: &str, words: &str) {
    let has = |line: &String| line.starts_with(start) && line.contains(words);
    assert!(
        lines.iter().any(has),
        "no `{start} … {words}` in {lines:#?}"
    );
}

#[tokio::test]
async fn a_sound_database_passes_once_it_has_a_ledger() {
    let db = Database::fresh_in(Cluster::dedicated(&["fsync = on", "full_page_writes = on"])).await;
    let (code, lines) = check(&[db.url()], &[]).await;
    assert_has(&lines, "warn  primary  ledger:", "txcoord migrate");
    assert_eq!(code, 2);
    assert_eq!(
        db.text("select to_regnamespace('txcoord_ledger')").await,
        "NULL"
    );

    let (server, _) = serve(&db.url(), &[]).await;
    assert!(!server.log().contains("WARN"), "{}", server.log());
    let (code, lines) = check(&[db.url()], &[]).await;
    for topic in [
        "version",
        "pooler",
        "durability",
        "two-phase commit",
        "grants",
        "ledger",
        "connections",
    ] {
        assert_has(&lines, &format!("ok    primary  {topic}:"), "");
    }
    assert_eq!(code, 0, "{lines:#?}");
}

#[tokio::test]
async fn each_weakness_has_a_line_with_its_remedy_and_serve_logs_the_same() {
    let settings = ["synchronous_commit = off", "max_prepared_transactions = 0"];
    let (db, mysql) = (
        Database::fresh_in(Cluster::dedicated(&settings)).await,
        Store::old_mysql(&["default_time_zone = '+03:00'"]).await,
    );
    let _replica = db.cluster().replica();
    eventually("it follows", async || {
        db.number("select count(*) from pg_stat_replication").await == 1
    })
    .await;
    db.run("revoke execute on function pg_blocking_pids from public")
        .await;
    mysql
        .run(
            "create database shop; create table shop.notes (k int) engine = MyISAM;
             create user app@'127.0.0.1' with max_user_connections 5; grant all on shop.* to app@'127.0.0.1'",
        )
        .await;
    let urls = [
        modest_role(&db, "connection limit 8").await,
        format!("b=mysql://app@{}/shop", mysql.addr()),
    ];
    let (server, _) = serve(&urls[0], &["--database-url", &urls[1]]).await;
    let log = server.log();
    drop(server);
    let (code, lines) = check(&urls, &[]).await;
    for (source, topic, words) in [
        ("primary", "durability", "set synchronous_commit = on"),
        ("primary", "failover", "set synchronous_standby_names"),
        (
            "primary",
            "two-phase commit",
            "max_prepared_transactions is 0",
        ),
        ("primary", "grants", "pg_blocking_pids"),
        (
            "primary",
            "connections",
            "raise the role's CONNECTION LIMIT",
        ),
        ("b", "durability", "innodb_flush_log_at_trx_commit is 2"),
        ("b", "durability", "sync_binlog is 0"),
        ("b", "two-phase commit", "upgrade to 8.0.30"),
        ("b", "grants", "GRANT PROCESS"),
        ("b", "time zone", "set time_zone in the URL to +03:00"),
        ("b", "tables", "MyISAM"),
        ("b", "lost commits", "txcoord migrate"),
        ("b", "connections", "raise max_user_connections"),
    ] {
        assert_has(&lines, &format!("warn  {source}  {topic}:"), words);
        assert!(log.contains(words), "no {words} in {log}");
    }
    assert_eq!(code, 2);
}

#[tokio::test]
async fn a_database_that_is_down_fails_and_hides_no_other() {
    let db = Database::fresh().await;
    let urls = [
        format!("postgres://app:hunter2@{}/shop", closed_address()),
        format!("b={}", db.url()),
    ];
    let (code, lines) = check(&urls, &["--replica-url", &format!("b={}", db.url())]).await;
    assert_has(&lines, "FAIL  primary  connection:", "cannot connect");
    assert_has(&lines, "ok    b  version:", "PostgreSQL");
    assert_has(&lines, "warn  b  replica:", "not a standby");
    assert!(!lines.concat().contains("hunter2"));
    assert_eq!(code, 1);
}
