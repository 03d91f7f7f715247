//! Routing, against a real streaming replica.

use std::sync::Arc;

use txcoord_tests::{
    cluster::{Cluster, closed_address},
    collector::{Collector, Protocol},
    prelude::*,
    server::Signal,
};

const IS_REPLICA: &str = "select pg_is_in_recovery()";

struct Replicated {
    env: Env,
    replica: Arc<Cluster>,
}

impl Replicated {
    async fn start(flags: &[&str], variables: &[(&str, &str)]) -> Self {
        let db = Database::fresh_in(Cluster::dedicated(&[])).await;
        let replica = db.cluster().replica();
        let url = db.url_through(replica.addr());
        let server = Server::start(
            &db.url(),
            &[&["--replica-url", &url], flags].concat(),
            variables,
        )
        .await;
        let replicated = Self {
            env: Env::of(db, server).await,
            replica,
        };
        replicated.until_routed_to_replica(true).await;
        replicated
    }

    async fn uses_replica(&self, definition: Definition) -> bool {
        self.env.once(definition, IS_REPLICA).await.unwrap().cell() == boolean(true)
    }

    async fn until_routed_to_replica(&self, expected: bool) {
        eventually("the route changes", async || {
            self.uses_replica(Required.readonly()).await == expected
        })
        .await;
    }
}

#[tokio::test]
async fn only_a_read_only_transaction_that_does_not_insist_goes_to_the_replica() {
    let collector = Collector::start(Protocol::Http);
    let mut stage = Replicated::start(
        &["--max-replica-lag", "1m"],
        &[("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.endpoint())],
    )
    .await;
    let insisting = Definition {
        require_primary: true,
        ..Required.readonly()
    };
    assert!(
        stage
            .uses_replica(Required.readonly().at(RepeatableRead).named("replica"))
            .await
    );
    for definition in [
        Required.definition(),
        insisting,
        Required.readonly().at(Serializable),
        Supports.readonly(),
    ] {
        assert!(!stage.uses_replica(definition.named("primary")).await);
    }
    let writer = stage.env.begin(Required).await;
    for (propagation, on_replica) in [(Required, false), (RequiresNew, true)] {
        let child = writer.child(propagation.readonly()).await;
        assert_eq!(child.value(IS_REPLICA).await, boolean(on_replica));
        child.commit().await.unwrap();
    }
    writer.commit().await.unwrap();

    assert!(stage.env.server.stop(Signal::SIGTERM).await.success());
    let mut spans = collector.spans();
    spans.retain(|span| {
        !span.get("tx.name").is_empty()
            && (span.name.starts_with("SELECT") || span.name == "tx.commit")
    });
    assert_eq!(spans.len(), 9);
    for span in spans {
        assert_eq!(span.get("tx.route"), span.get("tx.name"), "{span:?}");
    }
}

#[tokio::test]
async fn a_replica_that_falls_behind_is_left_until_it_catches_up() {
    let stage = Replicated::start(&[], &[]).await;
    let on_replica = stage.env.db.connect_through(stage.replica.addr()).await;
    on_replica.run("select pg_wal_replay_pause()").await;
    let is_paused = match stage.env.db.major_version().await {
        ..14 => "select pg_is_wal_replay_paused()",
        _ => "select pg_get_wal_replay_pause_state() = 'paused'",
    };
    eventually("replay pauses", async || {
        on_replica.run(is_paused).await == ["t"]
    })
    .await;
    stage.env.once(Required, insert(1)).await.unwrap();
    let count = async || {
        stage
            .env
            .once(Required.readonly(), "select count(*) from item")
            .await
            .unwrap()
            .cell()
    };
    eventually("a reader sees the write", async || count().await == int(1)).await;
    assert!(!stage.uses_replica(Required.readonly()).await);
    on_replica.run("select pg_wal_replay_resume()").await;
    stage.until_routed_to_replica(true).await;
    assert_eq!(count().await, int(1));
}

#[tokio::test]
async fn a_dead_replica_fails_only_the_transactions_that_were_on_it() {
    let stage = Replicated::start(&["--max-replica-lag", "1m"], &[]).await;
    let open = stage.env.begin(Required.readonly()).await;
    assert_eq!(open.value(IS_REPLICA).await, boolean(true));
    stage.replica.crash();
    assert!(!stage.uses_replica(Required.readonly()).await);
    open.execute(IS_REPLICA).await.refused("WORKER_LOST");
    stage.replica.start();
    stage.until_routed_to_replica(true).await;
}

#[tokio::test]
async fn a_server_that_is_no_replica_or_is_down_is_never_used_and_stops_no_start() {
    let (db, stranger) = (Database::fresh().await, Database::fresh().await);
    stranger.run("insert into item values (1)").await;
    let down = db.url_through(closed_address());
    let server = Server::start(
        &db.url(),
        &["--replica-url", &stranger.url(), "--replica-url", &down],
        &[],
    )
    .await;
    eventually("both are ruled out", async || {
        server.log().matches("is not in use").count() == 2
    })
    .await;
    assert!(server.log().contains("does not follow"));
    assert_eq!(
        server
            .client()
            .await
            .begin(Required.readonly())
            .await
            .items()
            .await,
        [0; 0]
    );
}
