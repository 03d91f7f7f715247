//! A node gets SIGSTOP, and later SIGCONT.

use txcoord_tests::{
    prelude::*,
    proxy::Held,
    server::Signal,
    store::{Family, Store},
};

use crate::nodes::{InDoubt, SHORT_LEASE, on_postgres, two_nodes, until_sessions_are_listed};

crate::on_each_family! {
    past_its_lease_it_holds_nobody_up_and_contradicts_nothing,
    past_its_lease_it_keeps_to_the_survivors_decisions,
}

async fn past_its_lease_it_holds_nobody_up_and_contradicts_nothing(family: Family) {
    let store = Store::shared(family).await;
    let (owner, other) = two_nodes(&[store.url()], &SHORT_LEASE).await;
    let locking = owner.writing(Required.keyed("locking"), 1).await;
    // Nothing of this one is in the database, so only its own node can stop it.
    let unseen = owner.begin(Required.keyed("unseen")).await;
    let mut session = other.session().await;
    session.execute(&locking, put("a", 2)).await.unwrap();
    until_sessions_are_listed(&store, &owner).await;

    owner.server.signal(Signal::SIGSTOP);
    let direct = unseen.execute_all([put("a", 3)], true);
    let forwarded = locking.via(&other).execute(put("a", 4));
    let relayed = session.start(&locking, put("a", 5));
    let commit = locking.via(&other).commit();
    forwarded.await.refused("NODE_LOST");
    session.reply(relayed).await.refused("NODE_LOST");
    commit.await.refused("OUTCOME_UNKNOWN");
    other.once(Required, put("a", 1)).await.unwrap();
    for key in ["locking", "unseen"] {
        assert_eq!(other.outcome_of_key(key).await, Ok(RolledBack));
    }

    owner.server.signal(Signal::SIGCONT);
    direct.await.refused("NODE_LOST").has("retryable", "true");
    owner.until_it_commits().await;
    for scope in [&locking, &unseen] {
        scope.via(&other).commit().await.refused("NODE_LOST");
        assert_eq!(scope.via(&other).outcome().await, Ok(RolledBack));
    }
    let scope = owner.writing(Required, 6).await;
    assert_eq!(session.commit(&scope).await, Ok(Committed));
    assert_eq!(store.items().await, [1, 6]);
}

async fn past_its_lease_it_keeps_to_the_survivors_decisions(ledger: Family) {
    let mut doubt = InDoubt::start(ledger).await;
    let scopes: Vec<Scope> = doubt
        .commits
        .iter()
        .map(|(scope, _)| scope.clone())
        .collect();
    doubt.owner.server.signal(Signal::SIGSTOP);
    doubt.assert_settled().await;
    doubt.links.drain(..).for_each(Held::resume);
    doubt.owner.server.signal(Signal::SIGCONT);
    let [decided, undecided] = [0, 1].map(|place| scopes[place].via(&doubt.owner));
    assert_eq!(decided.commit().await, Ok(Committed));
    let reasons = ["NODE_LOST", "WORKER_LOST"];
    undecided.commit().await.refused_with_any(&reasons);
    assert_eq!(undecided.outcome().await, Ok(RolledBack));
    doubt.owner.until_it_commits().await;
    doubt
        .survivor
        .until_it_sees(&doubt.owner.id, Some(pb::NodeState::Serving))
        .await;
    doubt.assert_settled().await;
}

#[tokio::test]
async fn within_its_lease_it_loses_nothing() {
    let (db, owner, other) = on_postgres(&["--lease-timeout", "1m"]).await;
    let scope = owner.writing(Required, 1).await.via(&other);
    owner.server.signal(Signal::SIGSTOP);
    let mut commit = scope.commit();
    for _ in 0..10 {
        commit.assert_waits().await;
    }
    owner.server.signal(Signal::SIGCONT);
    assert_eq!(commit.await, Ok(Committed));
    db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_run_that_was_between_attempts_makes_no_more() {
    let (db, owner, other) = on_postgres(&SHORT_LEASE).await;
    db.run(
        "create sequence tries;
         create function conflict_once() returns void language plpgsql as $$ begin
             if nextval('tries') = 1 then raise exception using errcode = '40001'; end if;
         end $$",
    )
    .await;
    let steps = [insert(1).step(), "select conflict_once()::text".step()];
    let run = owner.send_run(pb::RunRequest {
        program: Some(Required.keyed("k").program(steps)),
        // Long enough for the node to have joined again by then.
        retry: Some(pb::Retry {
            max_attempts: 2,
            backoff_ms: 16_000,
        }),
        ..Default::default()
    });
    let has_tried = async || db.text("select is_called::text from tries").await == "true";
    eventually("the first attempt fails", has_tried).await;
    db.until_no_transaction().await;
    assert_eq!(other.outcome_of_key("k").await, Ok(Pending));
    owner.server.signal(Signal::SIGSTOP);
    eventually("the key is given up", async || {
        other.outcome_of_key("k").await == Ok(RolledBack)
    })
    .await;
    owner.server.signal(Signal::SIGCONT);
    run.await.refused_with_any(&["SQL_ERROR", "NODE_LOST"]);
    db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_question_about_a_key_does_not_hold_it_for_the_whole_pause() {
    let store = Store::shared(Family::Maria).await;
    let (paused, other) = two_nodes(&[store.url()], &[]).await;
    let (rival, keys) = (
        store.connect().await,
        store.ledger_table("idempotency_keys"),
    );
    let claim = format!("insert into {keys} (idempotency_key, transaction_id) values ('k', '')");
    rival.run(&format!("begin; {claim}")).await;
    let waiting = "select 1 from information_schema.processlist
                   where db = concat(database(), '_txcoord') and info like 'INSERT%'";
    tokio::select! {
        () = async { while paused.outcome_of_key("k").await == Ok(Pending) {} } => panic!("the key is not held"),
        () = eventually("the question waits", async || !store.run(waiting).await.is_empty()) => {
            paused.server.signal(Signal::SIGSTOP);
        }
    }
    rival.run("rollback").await;
    other.once(Required.keyed("k"), put("a", 1)).await.unwrap();
}
