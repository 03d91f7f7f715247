//! A Session whose responses are not being read still acts on its requests, in bounded memory.

use txcoord_tests::{prelude::*, session::Operation};

const MIB: u64 = 1 << 20;

/// `front` has the Session, and `owner` its scopes.
async fn requests_are_acted_on(db: &Database, owner: &Client, front: &Server) {
    let mut session = front.client().await.session().await;
    let (reader, writer) = (owner.begin(Required).await, owner.begin(Required).await);
    let query = session.send(Operation::Query(pb::QueryRequest {
        handle: reader.info.handle.clone(),
        statement: Some("select generate_series(1, 1e7), repeat('x', 1000)".statement()),
    }));
    // The database also waits now and then before every buffer on the way is full.
    let mut waits_in_a_row = 0;
    eventually("the rows back up", async || {
        let waiting = db.sessions("wait_event = 'ClientWrite'").await;
        waits_in_a_row = (waits_in_a_row + 1) * waiting;
        waits_in_a_row > 150
    })
    .await;

    session.start(&writer, insert(1));
    let handle = writer.info.handle.clone();
    let commit = session.send(Operation::Commit(pb::CommitRequest { handle }));
    eventually("it commits", async || db.items().await == [1]).await;
    session.cancel(query);
    let still_running = "state = 'active' and query like 'select generate_series%'";
    db.until_sessions(0, still_running).await;

    session.reply(commit).await.unwrap();
    let mut reply = session.reply(query).await;
    while reply.is_ok() {
        reply = session.reply(query).await;
    }
    reply.refused("CANCELLED");
}

#[tokio::test]
async fn an_unread_query_holds_up_neither_its_cancel_nor_other_operations() {
    let env = Env::start().await;
    requests_are_acted_on(&env.db, &env, &env.server).await;
}

#[tokio::test]
async fn nor_does_one_that_is_relayed_from_another_node() {
    let owner = Env::with(&["--cluster"]).await;
    let front = Server::start(&owner.db.url(), &["--cluster"], &[]).await;
    requests_are_acted_on(&owner.db, &owner, &front).await;
}

#[tokio::test]
async fn unread_results_end_the_session_before_they_fill_the_memory() {
    let env = Env::with(&["--max-message-size", "2MiB", "--busy-timeout", "50s"]).await;
    let mut session = env.session().await;
    let scope = session.begin(Required).await;
    scope.insert(1).await;
    let before = env.server.peak_rss();
    let ids: Vec<u64> = (0..300)
        .map(|_| session.start(&scope, "select repeat('x', 1000000)"))
        .collect();
    env.db.until_no_transaction().await;
    assert!(env.server.peak_rss() - before < 120 * MIB);
    session.reply(ids[0]).await.unwrap();
    session.reply(ids[299]).await.over_limit("unread_responses");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_flood_of_small_requests_waits_for_its_reader_and_loses_nothing() {
    let env = Env::start().await;
    let mut session = env.session().await;
    for id in 1..=60_000 {
        session.send_as(id, None);
    }
    // Time in which the outbox fills.
    env.db.run("select pg_sleep(3)").await;
    for id in 1..=60_000 {
        session.reply(id).await.refused("INVALID_REQUEST");
    }
}
