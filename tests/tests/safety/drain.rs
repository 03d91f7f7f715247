//! SIGTERM: no new roots, a grace period for open trees, and a rollback of the rest.

use tonic_health::pb::health_check_response::ServingStatus;
use txcoord_tests::{prelude::*, server::Signal};

/// Longer than a test waits, so that an exit shows that the drain ended by itself.
const PATIENT: &[&str] = &["--drain-timeout", "10m"];

async fn start_draining(env: &Env) {
    env.server.signal(Signal::SIGTERM);
    eventually("health says NOT_SERVING", async || {
        env.health_of("").await.unwrap() == ServingStatus::NotServing
    })
    .await;
}

#[tokio::test]
async fn open_trees_finish_while_new_roots_are_refused() {
    let mut env = Env::with(PATIENT).await;
    let root = env.begin(Required).await;
    root.insert(1).await;
    start_draining(&env).await;
    for propagation in [Required, Supports] {
        let refused = env.once(propagation, insert(9)).await;
        refused.refused("SHUTTING_DOWN").has("retryable", "true");
    }
    // A callee may have to connect first.
    let callee = root.via(&env.server.client().await);
    for (k, propagation) in [(2, Required), (3, RequiresNew)] {
        callee
            .run(propagation.program([insert(k).step()]))
            .await
            .unwrap();
    }
    assert_eq!(root.commit().await, Ok(Committed));
    assert!(env.server.exit().await.success());
    env.db.assert_items(&[1, 2, 3]).await;
}

#[tokio::test]
async fn a_running_program_gets_its_answer_before_the_exit() {
    let mut env = Env::with(PATIENT).await;
    env.db.close_gate().await;
    let run = env.run(Required.program([insert(1).step(), WAIT_AT_GATE.step()]));
    env.db.until_blocked(1).await;
    start_draining(&env).await;
    env.db.open_gate().await;
    assert_eq!(run.await.unwrap().outcome(), Committed);
    assert!(env.server.exit().await.success());
}

#[tokio::test]
async fn what_outlasts_the_grace_period_is_rolled_back() {
    let mut env = Env::with(&["--drain-timeout", "300ms"]).await;
    env.db.close_gate().await;
    env.begin(Required).await.insert(1).await;
    let run = env.run(Required.program([insert(2).step(), WAIT_AT_GATE.step()]));
    env.db.until_blocked(1).await;
    env.server.signal(Signal::SIGINT);
    run.await
        .refused("WORKER_LOST")
        .has("outcome", "ROLLED_BACK");
    assert!(env.server.exit().await.success());
    env.db.until_no_transaction().await;
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn idle_sessions_and_connections_do_not_hold_up_the_exit() {
    let mut env = Env::with(PATIENT).await;
    let _silent = tokio::net::TcpStream::connect(env.server.addr())
        .await
        .unwrap();
    let mut session = env.session().await;
    let scope = session.begin(Required).await;
    start_draining(&env).await;
    session.execute(&scope, insert(1)).await.unwrap();
    assert_eq!(session.commit(&scope).await, Ok(Committed));
    assert!(env.server.exit().await.success());
    env.db.assert_items(&[1]).await;
}
