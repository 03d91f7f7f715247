//! What GetOutcome says long after, or when its question is refused.

use crate::prelude::*;

#[tokio::test]
async fn an_unknown_outcome_outlasts_other_transactions_and_its_answer_is_logged() {
    let (db, other) = (Database::fresh().await, Database::fresh().await);
    let proxy = Proxy::to(other.cluster().addr(), Duration::ZERO).await;
    let b = format!("b={}", other.url_through(proxy.addr()));
    let flags = [
        "--database-url",
        &b,
        "--remembered-outcomes",
        "3",
        "--outcome-timeout",
        "100ms",
    ];
    let (server, client) = serve(&db.url(), &flags).await;
    let scope = client.begin(Required).await;
    scope.must(put("b", 1)).await;
    let trap = proxy.trap(Moment::Unsent, &[PG_COMMIT]);
    let committing = scope.commit();
    let mut link = trap.sprung().await;
    link.until_answered().await;
    proxy.refuse(true);
    proxy.cut();
    other
        .until_sessions(0, "application_name = 'txcoord-monitor'")
        .await;
    link.cut();
    committing.await.refused("OUTCOME_UNKNOWN");
    let crowd = async || {
        for _ in 0..10 {
            client.once(Required, "select 1").await.unwrap();
        }
    };
    crowd().await;
    proxy.refuse(false);
    eventually("it is known", async || {
        scope.outcome().await == Ok(Committed)
    })
    .await;
    crowd().await;
    assert_eq!(scope.commit().await, Ok(Committed));
    let log = server.log();
    let line = log
        .lines()
        .find(|line| line.contains("final answer"))
        .unwrap();
    assert!(
        line.contains(&scope.info.transaction_id) && line.contains("COMMITTED"),
        "{line}"
    );
}

#[tokio::test]
async fn a_key_is_pending_only_while_an_attempt_holds_it() {
    let env = Env::start().await;
    let (keys, rival) = ("txcoord_ledger.idempotency_keys", env.db.connect().await);
    rival
        .run(&format!(
            "begin; insert into {keys} values ('held', 'other')"
        ))
        .await;
    assert_eq!(env.outcome_of_key("held").await, Ok(Pending));
    assert_eq!(env.outcome_of_key("free").await, Ok(RolledBack));
    rival
        .run(&format!("rollback; begin; lock {keys} in share mode"))
        .await;
    assert_eq!(env.outcome_of_key("free").await, Ok(Outcome::Unknown));
    rival
        .run(&format!(
            "alter table {keys} add check (idempotency_key <> 'free'); commit"
        ))
        .await;
    assert_eq!(env.outcome_of_key("free").await, Ok(Outcome::Unknown));
}
