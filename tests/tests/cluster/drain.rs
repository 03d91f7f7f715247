//! A node gets SIGTERM.

use txcoord_tests::{
    prelude::{pb::NodeState::Draining, *},
    server::Signal,
};

use crate::nodes::{Node, on_postgres};

const PATIENT: [&str; 2] = ["--drain-timeout", "1m"];

#[tokio::test]
async fn it_finishes_what_is_open_hands_new_work_on_and_leaves_the_ledger() {
    let (db, mut leaving, other) = on_postgres(&PATIENT).await;
    let open = leaving.writing(Required, 1).await.via(&other);
    leaving.server.signal(Signal::SIGTERM);
    other.until_it_sees(&leaving.id, Some(Draining)).await;
    let handed_on = leaving.writing(Required, 2).await;
    assert!(handed_on.info.transaction_id.starts_with(&other.id));
    leaving.once(Required, insert(3)).await.unwrap();
    leaving
        .run(Required.program([insert(4).step()]))
        .await
        .unwrap();
    assert_eq!(open.commit().await, Ok(Committed));
    assert!(leaving.server.exit().await.success());
    assert_eq!(
        db.run("select node_id from txcoord_ledger.nodes").await,
        [&*other.id]
    );
    assert_eq!(handed_on.via(&other).commit().await, Ok(Committed));
    db.assert_items(&[1, 2, 3, 4]).await;
}

#[tokio::test]
async fn it_waits_for_relayed_scopes_and_meanwhile_sends_sessions_elsewhere() {
    let (db, mut leaving, owner) = on_postgres(&PATIENT).await;
    let root = owner.begin(Required).await;
    let mut session = leaving.session().await;
    let child = session
        .begin_under(&root.info.context, Mandatory)
        .await
        .unwrap();
    leaving.server.signal(Signal::SIGTERM);
    owner.until_it_sees(&leaving.id, Some(Draining)).await;
    session
        .begin_under("", Required)
        .await
        .refused("SHUTTING_DOWN");
    session.execute(&child, insert(1)).await.unwrap();
    assert_eq!(session.commit(&child).await, Ok(Pending));
    assert!(leaving.server.exit().await.success());
    assert_eq!(root.commit().await, Ok(Committed));
    db.assert_items(&[1]).await;
}

#[tokio::test]
async fn with_every_node_draining_new_work_is_refused_until_another_joins() {
    let (db, first, second) = on_postgres(&PATIENT).await;
    for node in [&first, &second] {
        node.begin(Required).await;
        node.server.signal(Signal::SIGTERM);
        first.until_it_sees(&node.id, Some(Draining)).await;
    }
    first.try_begin(Required).await.refused("SHUTTING_DOWN");
    let new = Node::start(&[db.url()], &[]).await;
    let scope = first.begin(Required).await;
    assert!(scope.info.transaction_id.starts_with(&new.id));
}

#[tokio::test]
async fn during_its_drain_delay_it_is_not_ready_and_works_as_usual() {
    let (_db, leaving, _other) = on_postgres(&["--drain-delay", "1m"]).await;
    leaving.until_ready(true).await;
    leaving.server.signal(Signal::SIGTERM);
    leaving.until_ready(false).await;
    let mut session = leaving.session().await;
    for scope in [session.begin(Required).await, leaving.begin(Required).await] {
        assert!(scope.info.transaction_id.starts_with(&leaving.id));
        assert_eq!(scope.commit().await, Ok(Committed));
    }
}
