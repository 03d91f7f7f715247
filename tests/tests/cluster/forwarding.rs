//! Calls to a node that does not hold their scope.

use futures_util::future::join_all;
use tokio::{net::TcpListener, time::timeout};
use txcoord_tests::prelude::{pb::execute_request::Target, *};

use crate::nodes::on_postgres;

const FORWARDED_TO: &str = "txcoord-forwarded-to";

/// Where a handle or a context names its node.
const NODE_DIGITS: std::ops::Range<usize> = 8..24;

#[tokio::test]
async fn every_call_on_a_handle_works_through_another_node() {
    let (db, owner, other) = on_postgres(&[]).await;
    let scope = owner.begin(Required).await.via(&other);
    scope.insert(1).await;
    let batch = scope.batch(INSERT, [vec![int(2)], vec![int(3)]]).await;
    assert_eq!(batch.unwrap().rows_affected, [1, 1]);
    scope.savepoint("before").await.unwrap();
    scope.insert(4).await;
    scope.rollback_to("before").await.unwrap();
    scope.release("before").await.unwrap();
    assert_eq!(scope.keep_alive().await, Ok(60_000));
    for _resend in 0..2 {
        scope.execute_numbered(1, [insert(5)], false).await.unwrap();
    }
    db.assert_items(&[]).await;
    for _repeat in 0..2 {
        assert_eq!(scope.commit().await, Ok(Committed));
    }

    let scope = owner.writing(Required, 6).await.via(&other);
    assert_eq!(scope.rollback().await, Ok(RolledBack));
    let scope = owner.writing(Required, 7).await.via(&other);
    scope.set_rollback_only("no").await.unwrap();
    assert_eq!(scope.commit().await, Ok(RolledBack));
    let scope = owner.writing(Required, 8).await.via(&other);
    assert_eq!(scope.fail(checked(&["Mild"])).await, Ok(Committed));
    db.assert_items(&[1, 2, 3, 5, 8]).await;
}

#[tokio::test]
async fn a_context_joins_its_transaction_through_another_node() {
    let (db, owner, other) = on_postgres(&[]).await;
    let root = owner.writing(Required, 1).await;
    let child = root.via(&other).child(Mandatory).await;
    assert_eq!(child.info.transaction_id, root.info.transaction_id);
    child.insert(2).await;
    assert_eq!(child.commit().await, Ok(Pending));
    let run = root.via(&other).run(Mandatory.program([insert(3).step()]));
    assert_eq!(run.await.unwrap().outcome(), Pending);
    let at_once = other.send_execute(pb::ExecuteRequest {
        keep_scope: false,
        target: Some(Target::Begin(RequiresNew.under(&root.info.context))),
        statements: vec![insert(4)],
        commit: true,
        sequence: 0,
    });
    assert_eq!(at_once.await.unwrap().outcome(), Committed);
    assert_eq!(root.items().await, [1, 2, 3, 4]);
    root.rollback().await.unwrap();
    db.assert_items(&[4]).await;
}

#[tokio::test]
async fn an_error_is_the_same_through_any_node() {
    let (_db, owner, other) = on_postgres(&[]).await;
    let long = format!("select '{}'::int", "鍵%\n".repeat(20_000));
    for (sql, reason) in [
        (DIVIDE_BY_ZERO, "SQL_ERROR"),
        (&long, "SQL_ERROR"),
        ("commit", "FORBIDDEN_STATEMENT"),
    ] {
        let near = owner.begin(Supports).await;
        let error = near.execute(sql).await.refused(reason);
        assert_eq!(near.via(&other).execute(sql).await.unwrap_err(), error);
        let mut session = other.session().await;
        assert_eq!(session.execute(&near, sql).await.unwrap_err(), error);
        let error = near.query_all(sql).await.refused(reason);
        assert_eq!(near.via(&other).query_all(sql).await.unwrap_err(), error);
    }
}

#[tokio::test]
async fn a_query_streams_through_and_its_slow_reader_delays_nobody() {
    let (_db, owner, other) = on_postgres(&[]).await;
    let scope = owner.begin(Required).await.via(&other);
    let large = "select repeat('x', 1000) from generate_series(1, 20000)";
    let mut rows = scope.query(large).await.unwrap();
    let first = rows.message().await.unwrap().unwrap();

    let another_caller = other.server.client().await;
    let beside = owner.begin(Required).await.via(&another_caller);
    let above_tonics_limit = beside.value("select repeat('x', 3000000)").await;
    assert_eq!(text_of(&above_tonics_limit).len(), 3_000_000);

    let rest = rows.rest().await.unwrap();
    let count: usize = rest.iter().map(|chunk| chunk.rows.len()).sum();
    assert_eq!(first.rows.len() + count, 20_000);
    assert_eq!(scope.commit().await, Ok(Committed));
}

#[tokio::test]
async fn a_hang_up_cancels_the_statement_on_the_owner() {
    let (db, owner, other) = on_postgres(&[]).await;
    db.close_gate().await;
    let scope = owner.writing(Required, 1).await;
    let waiting = scope.via(&other).execute(WAIT_AT_GATE);
    db.until_blocked(1).await;
    drop(waiting);
    db.until_blocked(0).await;
    scope.commit().await.refused("UNEXPECTED_ROLLBACK");
}

#[tokio::test]
async fn hundreds_of_callers_share_the_link_between_two_nodes() {
    let (_db, owner, other) = on_postgres(&[]).await;
    let root = owner.begin(Required).await;
    let joining = (0..300).map(async |_| {
        let mut session = other.session().await;
        let child = session.begin_under(&root.info.context, Mandatory).await;
        (session, child.unwrap())
    });
    for (session, child) in &mut join_all(joining).await {
        assert_eq!(session.commit(child).await, Ok(Pending));
    }
    assert_eq!(root.commit().await, Ok(Committed));
}

#[tokio::test]
async fn an_altered_handle_or_header_opens_nothing_and_reaches_no_other_address() {
    let (db, owner, other) = on_postgres(&[]).await;
    let outsider = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = outsider.local_addr().unwrap().to_string();
    let scope = owner.writing(Required, 1).await;
    let naming = |node: &str| {
        let mut handle = scope.info.handle.clone();
        assert_eq!(handle[NODE_DIGITS], owner.id);
        handle.replace_range(NODE_DIGITS, node);
        handle
    };
    for node in [&owner, &other] {
        for handle in [naming(&other.id), naming(&address), address.clone()] {
            let commit = node.with_handle(&handle).commit();
            commit.await.refused("UNKNOWN_SCOPE");
        }
        let of_nobody = node.with_handle(&naming("00000000000000ff"));
        of_nobody.execute(insert(2)).await.refused("NODE_LOST");
    }
    // With its own id, a node takes the call for one that was passed on already.
    for claim in [&other.id, &owner.id, &address, ""] {
        let client = other.with_header(FORWARDED_TO, claim);
        let client = client.with_header("txcoord-forwarded-for", &address);
        scope.via(&client).commit().await.refused("UNKNOWN_SCOPE");
    }
    let visit = timeout(Duration::from_millis(100), outsider.accept()).await;
    assert!(visit.is_err(), "{visit:?}");
    assert_eq!(scope.commit().await, Ok(Committed));
    db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_caller_who_claims_to_be_a_node_gets_no_false_outcome() {
    let (_db, node, _) = on_postgres(&[]).await;
    node.once(Required.keyed("k"), insert(1)).await.unwrap();
    let claimant = node.with_header(FORWARDED_TO, &node.id);
    assert_eq!(claimant.outcome_of_key("k").await, Ok(NoTransaction));
}
