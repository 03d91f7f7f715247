//! `AdminService`, and what a worker's death does to its transaction and to others.

use txcoord_tests::{prelude::*, server::ORDERED_PANIC};

const ENABLED: &str = "--enable-kill-worker";
const MODES: [KillMode; 2] = [KillMode::Stop, KillMode::Panic];

#[tokio::test]
async fn it_is_off_by_default() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    scope.insert(1).await;
    let kill = env.kill_worker_of(&scope.info.transaction_id, KillMode::Stop);
    kill.await.refused("PERMISSION_DENIED").says(ENABLED);
    assert_eq!(scope.commit().await, Ok(Committed));
}

#[tokio::test]
async fn the_listing_shows_each_workers_transaction_and_database_session() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let pid = int_of(&scope.value("select pg_backend_pid()").await);
    let mut busy = env.list_workers().await.unwrap();
    busy.retain(|worker| worker.busy);
    let expected = pb::Worker {
        id: busy[0].id.clone(),
        data_source: "primary".into(),
        transaction_id: scope.info.transaction_id.clone(),
        busy: true,
        session_id: pid as u64,
        node: scope.info.transaction_id[..16].into(),
        replica: false,
    };
    assert_eq!(busy, [expected]);
    scope.commit().await.unwrap();
    let idle = |worker: &pb::Worker| !worker.busy && worker.transaction_id.is_empty();
    let all_idle = async || env.list_workers().await.unwrap().iter().all(idle);
    eventually("every worker is idle", all_idle).await;
}

#[tokio::test]
async fn a_killed_workers_transaction_is_lost_whole_and_others_go_on() {
    for mode in MODES {
        let env = Env::with(&[ENABLED]).await;
        let (victim, other) = (env.begin(Required).await, env.begin(Required).await);
        victim.insert(1).await;
        other.insert(2).await;
        let nested = victim.child(Nested).await;
        let independent = nested.child(RequiresNew).await;
        independent.insert(3).await;
        let killed = env.kill_worker_of(&victim.info.transaction_id, mode).await;
        assert_eq!(killed.unwrap().len(), 1);

        // Waits for the victim's lock.
        other.insert(1).await;
        assert_eq!(independent.commit().await, Ok(Committed));
        assert_eq!(other.commit().await, Ok(Committed));
        nested.execute(insert(4)).await.refused("WORKER_LOST");
        victim.execute(insert(5)).await.refused("WORKER_LOST");
        let error = victim.commit().await.refused("WORKER_LOST");
        error.has("retryable", "true");
        assert_eq!(victim.outcome().await, Ok(RolledBack));
        env.db.assert_items(&[1, 2, 3]).await;
        let panicked = env.server.log().contains(ORDERED_PANIC);
        assert_eq!(panicked, mode == KillMode::Panic);
    }
}

#[tokio::test]
async fn a_kill_ends_the_running_statement_in_the_database_and_serves_the_next_waiter() {
    let env = Env::with(&[ENABLED, "--pool-size", "1"]).await;
    env.db.close_gate().await;
    for (key, mode) in (1..).zip(MODES) {
        let victim = env.begin(Required).await;
        victim.insert(key).await;
        let running = victim.execute(WAIT_AT_GATE);
        env.db.until_blocked(1).await;
        let next = env.once(Required, insert(key));
        let kill = env.kill_worker_of(&victim.info.transaction_id, mode);
        kill.await.unwrap();
        running.await.refused("WORKER_LOST");
        next.await.unwrap();
    }
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn killing_an_idle_worker_fails_no_caller() {
    let env = Env::with(&[ENABLED, "--pool-size", "1"]).await;
    for key in 0..20 {
        env.once(Required, insert(key)).await.unwrap();
        let worker = env.list_workers().await.unwrap().remove(0);
        let killed = env.kill_worker(&worker.id, MODES[key as usize % 2]).await;
        assert_eq!(killed, Ok(vec![worker.id]));
    }
    assert_eq!(env.db.items().await.len(), 20);
}

#[tokio::test]
async fn a_kill_with_no_such_target_kills_nothing() {
    let env = Env::with(&[ENABLED]).await;
    env.once(Required, "select 1").await.unwrap();
    let unused = env.begin(Required).await.info.transaction_id;
    for target in ["nobody", &unused] {
        assert_eq!(env.kill_worker(target, KillMode::Stop).await, Ok(vec![]));
        assert_eq!(env.kill_worker_of(target, KillMode::Stop).await, Ok(vec![]));
    }
    let aimless = env.send_kill(None, KillMode::Stop).await;
    aimless.refused("INVALID_REQUEST");
    // An idle worker's transaction id is empty too.
    let empty = env.kill_worker_of("", KillMode::Stop).await;
    empty.refused("INVALID_REQUEST");
}
