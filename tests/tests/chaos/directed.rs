//! One fault each, placed exactly.

use std::sync::Arc;

use futures_util::future::join_all;
use txcoord_tests::{
    call::Call,
    cluster::Cluster,
    prelude::*,
    proxy::{Held, Moment, PG_COMMIT, Proxy},
    store::Family,
    wait::LEEWAY,
};

use crate::{
    dialect::{CANCEL, patterns},
    faults::Step,
    site::off_thread,
};

/// Longer than any test waits, so that OUTCOME_UNKNOWN is never a slow machine's doing.
const KEEP_ASKING: [&str; 2] = ["--outcome-timeout", "60s"];

/// A server that reaches its database through a proxy.
struct Rig {
    env: Env,
    proxy: Proxy,
    cluster: Arc<Cluster>,
}

impl Rig {
    async fn start(cluster: Arc<Cluster>, flags: &[&str]) -> Self {
        let db = Database::fresh_in(cluster.clone()).await;
        let proxy = Proxy::to(cluster.addr(), Duration::ZERO).await;
        let server = Server::start(&db.url_through(proxy.addr()), flags, &[]).await;
        Self {
            env: Env::of(db, server).await,
            proxy,
            cluster,
        }
    }

    async fn write(&self, key: i64) -> Scope {
        let scope = self.env.begin(Required).await;
        scope.insert(key).await;
        scope
    }

    /// Holds the scope's COMMIT, or if it `arrives`, the database's answer.
    async fn hold_commit(&self, scope: &Scope, arrives: bool) -> (Call<Outcome>, Held) {
        let trap = self.proxy.trap(Moment::Unsent, &[PG_COMMIT]);
        let commit = scope.commit();
        let mut link = trap.sprung().await;
        if arrives {
            link.until_answered().await;
        }
        (commit, link)
    }

    async fn stop_database(&self, how: fn(&Cluster)) {
        off_thread(&self.cluster, how).await;
    }

    async fn start_database(&mut self) {
        off_thread(&self.cluster, Cluster::start).await;
        self.env.db.reconnect().await;
    }

    /// Leaves a commit that never arrived in doubt, and the server cut off from a database in which
    /// a stranger has since committed under the same id.
    async fn lose_id_to_a_stranger(&mut self) -> (Scope, Call<Outcome>) {
        // The id is given out again only if none of its log was written, which is up to chance.
        for _ in 0..10 {
            let scope = self.write(1).await;
            let id = int_of(&scope.value("select txid_current()").await);
            let (commit, link) = self.hold_commit(&scope, false).await;
            self.proxy.refuse(true);
            self.stop_database(Cluster::crash).await;
            link.cut();
            self.start_database().await;
            let db = &self.env.db;
            // The checkpoint of a later crash shows only the ids that reached the log.
            let stranger = "create temporary table t () on commit drop; select txid_current()";
            while db.number(stranger).await < id {}
            if db.text(&format!("select txid_status({id})")).await == "committed" {
                return (scope, commit);
            }
            self.proxy.refuse(false);
            commit.await.refused("WORKER_LOST");
        }
        panic!("the database never reused an id");
    }
}

fn slow_to_log() -> Arc<Cluster> {
    Cluster::dedicated(&["wal_writer_delay = 10s", "bgwriter_delay = 10s"])
}

#[tokio::test]
async fn a_commit_whose_answer_is_lost_is_committed() {
    let rig = Rig::start(Cluster::shared(), &KEEP_ASKING).await;
    let scope = rig.write(1).await;
    let (commit, link) = rig.hold_commit(&scope, true).await;
    link.cut();
    assert_eq!(commit.await, Ok(Committed));
    assert_eq!(scope.outcome().await, Ok(Committed));
    rig.env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_commit_that_never_arrives_is_rolled_back() {
    let rig = Rig::start(Cluster::shared(), &KEEP_ASKING).await;
    let scope = rig.write(1).await;
    let (commit, link) = rig.hold_commit(&scope, false).await;
    link.cut();
    commit.await.refused("WORKER_LOST").has("retryable", "true");
    assert_eq!(scope.outcome().await, Ok(RolledBack));
    rig.env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_commit_on_a_stalled_link_gets_the_true_answer_and_cannot_land_after_it() {
    let flags = [KEEP_ASKING, ["--stall-timeout", "2s"]].concat();
    let rig = Rig::start(Cluster::shared(), &flags).await;
    let (commit, _link) = rig.hold_commit(&rig.write(1).await, true).await;
    assert_eq!(commit.await, Ok(Committed));

    let (commit, mut link) = rig.hold_commit(&rig.write(2).await, false).await;
    commit.await.refused("WORKER_LOST");
    link.until_answered().await;
    rig.env.db.until_no_transaction().await;
    rig.env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn an_outcome_is_unknown_while_the_database_is_down_and_settled_once_it_is_back() {
    let mut rig = Rig::start(Cluster::dedicated(&[]), &["--outcome-timeout", "200ms"]).await;
    let [crash, stop]: [fn(&Cluster); 2] = [Cluster::crash, Cluster::stop];
    let cases = [(crash, true), (crash, false), (stop, true), (stop, false)];
    for (key, (how, arrives)) in (1..).zip(cases) {
        let scope = rig.write(key).await;
        let (commit, link) = rig.hold_commit(&scope, arrives).await;
        rig.stop_database(how).await;
        link.cut();
        let error = commit.await.refused("OUTCOME_UNKNOWN");
        error.has("transaction_id", &scope.info.transaction_id);
        error.has("retryable", "false");
        assert_eq!(scope.outcome().await, Ok(Outcome::Unknown));

        rig.start_database().await;
        let is_settled = async || scope.outcome().await != Ok(Outcome::Unknown);
        eventually("the outcome is known", is_settled).await;
        let truth = if arrives { Committed } else { RolledBack };
        assert_eq!(scope.outcome().await, Ok(truth));
    }
    rig.env.db.assert_items(&[1, 3]).await;
}

#[tokio::test]
async fn a_strangers_commit_under_an_id_reused_after_a_crash_is_not_taken_for_ours() {
    let mut rig = Rig::start(slow_to_log(), &KEEP_ASKING).await;
    let (scope, commit) = rig.lose_id_to_a_stranger().await;
    rig.proxy.refuse(false);
    commit.await.refused("OUTCOME_UNKNOWN").says("reused");
    assert_eq!(scope.outcome().await, Ok(Outcome::Unknown));
    rig.env.db.assert_items(&[]).await;
}

async fn assert_a_reused_id_is_unknowable_after(stopping: fn(&Cluster)) {
    let mut rig = Rig::start(slow_to_log(), &KEEP_ASKING).await;
    let (scope, commit) = rig.lose_id_to_a_stranger().await;
    rig.stop_database(stopping).await;
    rig.start_database().await;
    rig.proxy.refuse(false);
    commit.await.refused("OUTCOME_UNKNOWN").says("reused");
    assert_eq!(scope.outcome().await, Ok(Outcome::Unknown));
}

#[tokio::test]
async fn a_reused_id_is_not_taken_for_ours_after_a_further_restart() {
    assert_a_reused_id_is_unknowable_after(Cluster::stop).await;
}

#[tokio::test]
async fn a_reused_id_is_not_taken_for_ours_after_a_second_crash() {
    assert_a_reused_id_is_unknowable_after(Cluster::crash).await;
}

#[tokio::test]
async fn a_commit_that_was_kept_is_known_after_any_number_of_unseen_crashes() {
    let mut rig = Rig::start(Cluster::dedicated(&[]), &KEEP_ASKING).await;
    let (commit, link) = rig.hold_commit(&rig.write(1).await, true).await;
    rig.proxy.refuse(true);
    link.cut();
    for _ in 0..2 {
        rig.stop_database(Cluster::crash).await;
        rig.start_database().await;
        rig.env.db.run("checkpoint").await;
    }
    rig.proxy.refuse(false);
    assert_eq!(commit.await, Ok(Committed));
}

#[tokio::test]
async fn a_lost_commit_that_wrote_only_to_a_foreign_table_is_not_called_a_rollback() {
    let rig = Rig::start(Cluster::shared(), &KEEP_ASKING).await;
    let db = &rig.env.db;
    db.run(&db.as_foreign_table()).await;
    let scope = rig.env.begin(Required).await;
    scope.must("insert into far values (1)").await;
    let (commit, link) = rig.hold_commit(&scope, true).await;
    link.cut();
    commit.await.refused("OUTCOME_UNKNOWN");
    db.assert_items(&[1]).await;
}

#[tokio::test]
async fn the_stall_timeout_covers_a_rollback_to_a_savepoint() {
    let rig = Rig::start(Cluster::shared(), &["--stall-timeout", LEEWAY]).await;
    let scope = rig.write(1).await;
    scope.savepoint("mark").await.expect("set a savepoint");
    scope.insert(2).await;
    let trap = rig
        .proxy
        .trap(Moment::Sent, &patterns(Family::Postgres, Step::RollbackTo));
    let undoing = scope.rollback_to("mark");
    trap.sprung().await.stall().await;
    undoing.await.refused("WORKER_LOST").says("for 2s");
}

#[tokio::test]
async fn service_resumes_after_a_database_restart_and_stale_connections_fail_no_caller() {
    let mut rig = Rig::start(Cluster::dedicated(&[]), &[]).await;
    let mut keys = 0..;
    for restart in [None, Some(Cluster::stop as fn(&_)), Some(Cluster::crash)] {
        if let Some(how) = restart {
            rig.stop_database(how).await;
            rig.start_database().await;
        }
        // Open side by side, so that each takes a connection of its own.
        let writers = keys.by_ref().take(6).map(|key| rig.write(key));
        for scope in join_all(writers).await {
            assert_eq!(scope.commit().await, Ok(Committed));
        }
        assert_eq!(rig.env.outcome_of_key("unused").await, Ok(RolledBack));
    }
    rig.env.db.assert_items(&Vec::from_iter(0..18)).await;
}

#[tokio::test]
async fn a_late_cancel_never_hits_the_next_user_of_the_connection() {
    let flags = ["--pool-size", "1", "--pool-headroom", "0"];
    let Rig { env, proxy, .. } = Rig::start(Cluster::shared(), &flags).await;
    for propagation in [Required, NotSupported] {
        env.db.close_gate().await;
        let first = env.once(propagation, WAIT_AT_GATE);
        env.db.until_blocked(1).await;
        let trap = proxy.trap(Moment::Unsent, &[CANCEL]);
        drop(first);
        let mut cancel = trap.sprung().await;
        // The statement ends by itself, with its cancel still on the way.
        env.db.open_gate().await;
        env.db.until_blocked(0).await;

        env.db.close_gate().await;
        let next = env.once(Required, WAIT_AT_GATE);
        env.db.until_blocked(1).await;
        cancel.until_answered().await;
        env.db.open_gate().await;
        assert_eq!(next.await.expect("it is not cancelled").cell(), int(1));
    }
}
