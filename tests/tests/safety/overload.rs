//! Too much work is shed, and memory stays flat.

use futures_util::future::join_all;
use txcoord_tests::{prelude::*, session::Operation};

const MIB: u64 = 1 << 20;

fn assert_grew_less_than(env: &Env, before: u64, mebibytes: u64) {
    let growth = env.server.peak_rss().saturating_sub(before) / MIB;
    assert!(growth < mebibytes, "the server grew by {growth} MiB");
}

#[tokio::test]
async fn large_requests_that_cannot_run_yet_are_shed_and_small_ones_still_served() {
    let env = Env::with(&["--pool-size", "1", "--max-message-size", "4MiB"]).await;
    let holder = env.begin(Required).await;
    holder.insert(1).await;
    let before = env.server.peak_rss();
    let large = "select length($1::bytea)".with([bytes(&vec![7; 3 * MIB as usize])]);
    let mut waiting = Vec::new();
    for _ in 0..60 {
        waiting.push(env.server.client().await.once(Required, large.clone()));
    }
    while waiting.len() > 5 {
        let (shed, _, rest) = futures_util::future::select_all(waiting).await;
        shed.over_limit("request_memory").has("retryable", "true");
        waiting = rest;
    }
    assert_grew_less_than(&env, before, 100);
    assert_eq!(holder.commit().await, Ok(Committed));
    join_all(waiting).await;
    env.once(Required, large).await.unwrap();
}

#[tokio::test]
async fn slow_test_waves_of_shed_calls_leave_nothing_behind() {
    let limits = ["--max-waiting-calls", "20", "--remembered-outcomes", "100"];
    let env =
        Env::with(&[&limits[..], &["--pool-size", "1", "--pool-timeout", "50ms"]].concat()).await;
    let holder = env.begin(Required).await;
    holder.insert(1).await;
    let wave = async || {
        // On a slow machine the waves outlast the idle timeout.
        holder.keep_alive().await.unwrap();
        let sql = format!("select '{}'", "x".repeat(10_000));
        let calls = (0..200).map(|_| env.once(Required.named(&sql), sql.as_str()));
        for reply in join_all(calls).await {
            reply.refused_with_any(&["LIMIT_EXCEEDED", "POOL_TIMEOUT"]);
        }
    };
    wave().await;
    let before = env.server.peak_rss();
    for _ in 0..15 {
        wave().await;
    }
    assert_grew_less_than(&env, before, 15);
    assert_eq!(holder.commit().await, Ok(Committed));
}

#[tokio::test]
async fn a_session_that_reads_nothing_is_sent_no_more_than_it_can_take() {
    let env = Env::start().await;
    let mut session = env.session().await;
    let scope = session.begin(Required).await;
    let before = env.server.peak_rss();
    session.send(Operation::Query(pb::QueryRequest {
        handle: scope.info.handle.clone(),
        statement: Some("select generate_series(1, 1e6), repeat('x', 1000)".statement()),
    }));
    env.db.until_sessions(1, "wait_event = 'ClientWrite'").await;
    // Time in which a server that read on would grow.
    env.db.run("select pg_sleep(1)").await;
    assert_grew_less_than(&env, before, 40);
    drop(session);
    env.db.until_no_transaction().await;
}

#[tokio::test]
async fn a_reply_too_old_to_be_remembered_is_refused_and_not_run_again() {
    let env = Env::with(&["--max-message-size", "1MiB"]).await;
    let sql = "insert into item select count(*) from item returning repeat('x', 900000)";
    let mut scopes = Vec::new();
    for _ in 0..20 {
        let scope = env.begin(Never).await;
        scope.execute_numbered(1, [sql], false).await.unwrap();
        scopes.push(scope);
    }
    let resend = |n: usize| scopes[n].execute_numbered(1, [sql], false);
    resend(0).await.over_limit("remembered_replies");
    resend(19).await.unwrap();
    assert_eq!(env.db.items().await.len(), 20);
}
