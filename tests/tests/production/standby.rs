//! With a synchronous standby, a commit counts only once the standby has it.

use std::sync::Arc;

use crate::prelude::*;

const WAITS_FOR_STANDBY: &str = "wait_event = 'SyncRep'";

struct Rig {
    env: Env,
    standby: Arc<Cluster>,
    proxy: Proxy,
}

impl Rig {
    async fn start(flags: &[&str]) -> Self {
        let mut db = Database::fresh_in(Cluster::dedicated(&[])).await;
        let standby = db.synchronous_standby().await;
        let proxy = Proxy::to(db.cluster().addr(), Duration::ZERO).await;
        let flags = [&["--outcome-timeout", "500ms"], flags].concat();
        let server = Server::start(&db.url_through(proxy.addr()), &flags, &[]).await;
        let env = Env::of(db, server).await;
        Self {
            env,
            standby,
            proxy,
        }
    }

    async fn writing(&self, definition: impl Define) -> Scope {
        let scope = self.env.begin(definition).await;
        scope.insert(1).await;
        scope
    }

    async fn cancel_the_wait(&self) {
        let db = &self.env.db;
        db.until_sessions(1, WAITS_FOR_STANDBY).await;
        db.run(&format!(
            "select pg_cancel_backend(pid) from pg_stat_activity where {WAITS_FOR_STANDBY}"
        ))
        .await;
    }

    /// The standby must be running. Gives the database on it.
    async fn fail_over(&self) -> Database {
        self.env.db.cluster().crash();
        self.standby.promote();
        self.proxy.redirect(self.standby.addr());
        self.env.db.on(&self.standby).await
    }
}

async fn until_outcome(scope: &Scope, outcome: Outcome) {
    eventually("the outcome is known", async || {
        scope.outcome().await != Ok(Outcome::Unknown)
    })
    .await;
    assert_eq!(scope.outcome().await, Ok(outcome));
}

#[tokio::test]
async fn a_commit_that_times_out_is_unknown_until_the_standby_has_it() {
    let rig = Rig::start(&["--default-timeout", "3s"]).await;
    let scope = rig.writing(Required).await;
    rig.standby.stop();
    scope
        .commit()
        .await
        .refused("OUTCOME_UNKNOWN")
        .says("standby");
    rig.env.db.assert_items(&[1]).await;
    assert_eq!(scope.outcome().await, Ok(Outcome::Unknown));
    rig.standby.start();
    until_outcome(&scope, Committed).await;
}

#[tokio::test]
async fn a_commit_that_was_only_local_is_rolled_back_by_a_failover() {
    let rig = Rig::start(&[]).await;
    let scope = rig.writing(Required).await;
    scope.must("set client_min_messages = error").await;
    rig.standby.stop();
    let committing = scope.commit();
    rig.cancel_the_wait().await;
    committing.await.refused("OUTCOME_UNKNOWN");
    rig.env.db.cluster().crash();
    rig.standby.start();
    rig.standby.promote();
    rig.proxy.redirect(rig.standby.addr());
    until_outcome(&scope, RolledBack).await;
    rig.env.db.on(&rig.standby).await.assert_items(&[]).await;
}

#[tokio::test]
async fn an_early_commit_that_was_only_local_is_unknown_until_the_standby_has_it() {
    let rig = Rig::start(&[]).await;
    let program = |k: i64| Required.keyed(&k.to_string()).program([insert(k).step()]);
    rig.env.run_early(program(1)).await.unwrap();
    rig.standby.stop();
    let running = rig.env.run_early(program(2));
    rig.cancel_the_wait().await;
    let unknown = running.await.refused("OUTCOME_UNKNOWN");
    let outcome = async || {
        rig.env
            .get_outcome(unknown.get("transaction_id"))
            .await
            .unwrap()
            .outcome()
    };
    assert_eq!(outcome().await, Outcome::Unknown);
    rig.standby.start();
    eventually("it is replicated", async || outcome().await == Committed).await;
}

#[tokio::test]
async fn a_key_whose_session_the_monitor_ended_counts_only_once_it_is_replicated() {
    let rig = Rig::start(&[]).await;
    let (env, keyed) = (&rig.env, || Required.keyed("order-1"));
    let scope = rig.writing(keyed()).await;
    rig.standby.stop();
    let committing = scope.commit();
    env.db.until_sessions(1, WAITS_FOR_STANDBY).await;
    rig.proxy.cut();
    committing.await.refused("OUTCOME_UNKNOWN");
    eventually("it commits locally", async || env.db.items().await == [1]).await;
    let (by_id, by_key, again) = (
        scope.outcome(),
        env.outcome_of_key("order-1"),
        env.once(keyed(), add(2)),
    );
    assert_eq!(by_id.await, Ok(Outcome::Unknown));
    assert_eq!(by_key.await, Ok(Outcome::Unknown));
    again.await.refused("WORKER_LOST").says("same key");
    env.db
        .until_sessions(
            0,
            &format!("{WAITS_FOR_STANDBY} and application_name = 'txcoord-ledger'"),
        )
        .await;

    rig.standby.start();
    until_outcome(&scope, Committed).await;
    env.once(keyed(), add(2)).await.refused("ALREADY_COMMITTED");
}

#[tokio::test]
async fn a_statement_with_no_transaction_that_was_only_local_is_unknown() {
    let rig = Rig::start(&["--default-timeout", "3s"]).await;
    rig.standby.stop();
    let adding = rig.env.once(Never, add(1));
    rig.cancel_the_wait().await;
    adding.await.refused("OUTCOME_UNKNOWN");
    let quietly =
        "insert into item select 2 from set_config('client_min_messages', 'error', false)";
    rig.env
        .once(Never, quietly)
        .await
        .refused("OUTCOME_UNKNOWN");
}

#[tokio::test]
async fn a_prepare_or_a_decision_that_was_only_local_commits_nothing() {
    let other = Database::fresh().await;
    let rig = Rig::start(&["--database-url", &format!("b={}", other.url())]).await;
    let scope = rig.writing(Required).await;
    scope.must(put("b", 1)).await;
    rig.standby.stop();
    let committing = scope.commit();
    rig.cancel_the_wait().await;
    committing.await.refused("WORKER_LOST").says("standby");
    rig.standby.start();

    let scope = rig.writing(Required).await;
    scope.must(put("b", 1)).await;
    let trap = rig.proxy.trap(Moment::Unsent, &["PREPARE TRANSACTION"]);
    let committing = scope.commit();
    let mut link = trap.sprung().await;
    link.until_answered().await;
    let is_prepared = "select count(*) from pg_prepared_xacts";
    eventually("it is prepared", async || {
        rig.env.db.number(is_prepared).await == 1
    })
    .await;
    rig.env.db.until_sessions(0, WAITS_FOR_STANDBY).await;
    rig.standby.stop();
    link.resume();
    rig.cancel_the_wait().await;
    committing.await.refused("OUTCOME_UNKNOWN");
    other.assert_items(&[]).await;
    rig.standby.start();
    until_outcome(&scope, Committed).await;
    eventually("both commit", async || {
        other.items().await == [1] && rig.env.db.items().await == [1]
    })
    .await;
}

#[tokio::test]
async fn a_lost_commit_that_the_promoted_standby_has_is_never_called_a_rollback() {
    for (propagation, outcome) in [(Required, Committed), (Nested, Outcome::Unknown)] {
        let mut rig = Rig::start(&[]).await;
        // The standby's latest checkpoint is then older than the primary's, and ended a shutdown.
        for _ in 0..2 {
            rig.env.db.cluster().stop();
            rig.env.db.cluster().start();
        }
        rig.env.db.reconnect().await;
        let scope = rig.env.begin(Required).await;
        let inner = scope.child(propagation).await;
        inner.insert(1).await;
        inner.commit().await.unwrap();
        let trap = rig.proxy.trap(Moment::Unsent, &[PG_COMMIT]);
        let committing = scope.commit();
        let mut link = trap.sprung().await;
        link.until_answered().await;
        let promoted = rig.fail_over().await;
        link.cut();
        if let Err(error) = committing.await {
            assert_eq!(error.reason, "OUTCOME_UNKNOWN");
        }
        promoted.assert_items(&[1]).await;
        eventually("the last word is said", async || {
            let reply = rig
                .env
                .get_outcome(&scope.info.transaction_id)
                .await
                .unwrap();
            reply.outcome() != Outcome::Unknown || reply.reason.contains("reused")
        })
        .await;
        assert_eq!(scope.outcome().await, Ok(outcome));
    }
}

#[tokio::test]
async fn another_cluster_at_the_address_proves_nothing() {
    let (db, other) = (Database::fresh().await, Cluster::dedicated(&[]));
    let admin = Database::fresh_in(other.clone()).await;
    admin.run(&format!("create database {}", db.name())).await;
    admin
        .run(&format!(
            "alter role postgres password '{}'",
            db.cluster().password()
        ))
        .await;
    let proxy = Proxy::to(db.cluster().addr(), Duration::ZERO).await;
    let (_server, client) = serve(&db.url_through(proxy.addr()), &[]).await;
    let scope = client.begin(Required).await;
    scope.insert(1).await;
    let trap = proxy.trap(Moment::Unsent, &[PG_COMMIT]);
    let committing = scope.commit();
    let mut link = trap.sprung().await;
    link.until_answered().await;
    proxy.redirect(other.addr());
    proxy.cut();
    client.until_ready(true).await;
    let monitors =
        "select count(*) from pg_stat_activity where application_name = 'txcoord-monitor'";
    eventually("the monitor has moved", async || {
        admin.number(monitors).await > 0
    })
    .await;
    link.cut();
    committing
        .await
        .refused("OUTCOME_UNKNOWN")
        .says("another database");
}
