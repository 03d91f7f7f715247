//! A server that lacks something it needs, while callers keep coming.

use futures_util::future::join_all;
use tokio::net::TcpStream;
use txcoord_tests::prelude::*;

use crate::process::{BINARY, Process, txcoord, txcoord_at};

#[tokio::test]
async fn out_of_file_descriptors_it_says_so_once_and_open_transactions_go_on() {
    const LIMIT: usize = 64;
    let db = Database::fresh().await;
    let limited = format!(r#"ulimit -n {LIMIT} && exec "$0" "$@""#);
    let args = ["-c", &limited, BINARY, "serve", "--database-url", &db.url()];
    let mut server = Process::spawn(&mut txcoord_at("sh", &args));
    let scope = server.client().await.begin(Required).await;
    scope.insert(1).await;

    let endpoint = server.endpoint().await;
    let mut crowd = Vec::new();
    for _ in 0..LIMIT {
        let address = endpoint.trim_start_matches("http://");
        crowd.push(TcpStream::connect(address).await.unwrap());
    }
    let warnings = |server: &Process| server.stderr().matches("Too many open files").count();
    eventually("it warns", async || warnings(&server) > 0).await;
    assert_eq!(scope.commit().await, Ok(Committed));

    drop(crowd);
    let newcomer = server.client().await;
    newcomer.once(Required, insert(2)).await.unwrap();
    db.assert_items(&[1, 2]).await;
    assert_eq!(server.stderr().matches("cannot accept").count(), 1);
}

#[tokio::test]
async fn callers_of_a_ledger_that_has_never_answered_do_not_wait_for_it_one_by_one() {
    const CALLERS: i64 = 20;
    let db = Database::fresh().await;
    let mut migrate = Process::spawn(&mut txcoord(&["migrate", "--database-url", &db.url()]));
    assert!(migrate.exit().await.success());
    let holder = db.connect().await;
    holder
        .run("begin; lock txcoord_ledger.__diesel_schema_migrations")
        .await;
    let mut server = Process::spawn(&mut txcoord(&["serve", "--database-url", &db.url()]));
    let client = server.client().await;

    for answer in join_all((0..CALLERS).map(|_| client.outcome_of_key("k"))).await {
        assert_eq!(answer, Ok(Outcome::Unknown));
    }
    // Each attempt has left a session behind the lock.
    assert!(db.sessions("wait_event_type = 'Lock'").await < CALLERS / 2);
    holder.run("rollback").await;
    assert_eq!(client.outcome_of_key("k").await, Ok(RolledBack));
}
