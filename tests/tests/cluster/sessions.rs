//! A Session whose scopes are on another node.

use txcoord_tests::{
    prelude::*,
    server::Signal,
    session::{Operation, Reply},
};

use crate::nodes::on_postgres;

#[tokio::test]
async fn every_operation_works_through_another_node_in_the_order_sent() {
    let (db, owner, other) = on_postgres(&[]).await;
    let root = owner.begin(Required).await;
    let mut session = other.session().await;
    let (handle, name) = (|| root.info.handle.clone(), || "point".to_owned());
    let (reason, context) = (String::new, &root.info.context);
    let first = session.start(&root, insert(1));
    let second = session.start(&root, "update item set k = 2".expecting(1));
    for id in [first, second] {
        session.reply(id).await.unwrap();
    }
    for operation in [
        Operation::CreateSavepoint(pb::CreateSavepointRequest {
            handle: handle(),
            name: name(),
        }),
        Operation::ExecuteBatch(pb::ExecuteBatchRequest {
            handle: handle(),
            sql: INSERT.into(),
            param_rows: vec![pb::Row {
                values: vec![int(3)],
            }],
            ..Default::default()
        }),
        Operation::RollbackToSavepoint(pb::RollbackToSavepointRequest {
            handle: handle(),
            name: name(),
        }),
        Operation::ReleaseSavepoint(pb::ReleaseSavepointRequest {
            handle: handle(),
            name: name(),
        }),
        Operation::KeepAlive(pb::KeepAliveRequest { handle: handle() }),
        Operation::Run(pb::RunRequest {
            program: Some(Mandatory.program([insert(4).step()])),
            parent_context: context.clone(),
            retry: None,
            ..Default::default()
        }),
    ] {
        session.ask(operation).await.unwrap();
    }
    let undoings: [&dyn Fn(String) -> Operation; 3] = [
        &|handle| {
            Operation::Rollback(pb::RollbackRequest {
                handle,
                reason: reason(),
            })
        },
        &|handle| {
            Operation::Fail(pb::FailRequest {
                handle,
                failure: Some(unchecked(&["No"])),
            })
        },
        &|handle| {
            Operation::SetRollbackOnly(pb::SetRollbackOnlyRequest {
                handle,
                reason: reason(),
            })
        },
    ];
    for undo in undoings {
        let child = session.begin_under(context, Nested).await.unwrap();
        session.execute(&child, insert(5)).await.unwrap();
        session.ask(undo(child.info.handle.clone())).await.unwrap();
        assert_eq!(child.rollback().await, Ok(RolledBack));
    }

    let statement = Some("select generate_series(1, 50000)".statement());
    let query = session.send(Operation::Query(pb::QueryRequest {
        handle: handle(),
        statement,
    }));
    let mut rows = 0;
    while let Reply::Query(chunk) = session.reply(query).await.unwrap() {
        rows += chunk.rows.len();
        if chunk.rows_affected.is_some() {
            break;
        }
    }
    assert_eq!(rows, 50_000);
    assert_eq!(session.commit(&root).await, Ok(Committed));
    let id = root.info.transaction_id.clone();
    let subject = Some(pb::get_outcome_request::Subject::TransactionId(id));
    let answer = session
        .ask(Operation::GetOutcome(pb::GetOutcomeRequest { subject }))
        .await;
    assert!(matches!(answer, Ok(Reply::GetOutcome(reply)) if reply.outcome() == Committed));
    db.assert_items(&[2, 4]).await;
}

#[tokio::test]
async fn a_cancel_reaches_the_owner() {
    let (db, owner, other) = on_postgres(&[]).await;
    db.close_gate().await;
    let (scope, mut session) = (owner.begin(Required).await, other.session().await);
    let waiting = session.start(&scope, WAIT_AT_GATE);
    db.until_blocked(1).await;
    session.cancel(waiting);
    session.reply(waiting).await.refused("CANCELLED");
    db.until_blocked(0).await;
    session.commit(&scope).await.refused("UNEXPECTED_ROLLBACK");
}

#[tokio::test]
async fn its_scopes_roll_back_when_it_is_dropped_or_its_node_is_killed() {
    let (db, owner, mut other) = on_postgres(&[]).await;
    for is_killed in [false, true] {
        let root = owner.begin(Required).await;
        let mut session = other.session().await;
        let child = session.begin_under(&root.info.context, Mandatory).await;
        session.execute(&child.unwrap(), insert(1)).await.unwrap();
        match is_killed {
            true => _ = other.server.stop(Signal::SIGKILL).await,
            false => drop(session),
        }
        root.commit().await.refused("UNEXPECTED_ROLLBACK");
    }
    db.assert_items(&[]).await;
}

#[tokio::test]
async fn it_outlives_the_owner_of_one_of_its_scopes() {
    let (db, mut owner, other) = on_postgres(&[]).await;
    db.close_gate().await;
    let (far, mut session) = (owner.begin(Required).await, other.session().await);
    let near = session.begin(Required).await;
    let waiting = session.start(&far, WAIT_AT_GATE);
    db.until_blocked(1).await;
    owner.server.stop(Signal::SIGKILL).await;
    session.reply(waiting).await.refused("NODE_LOST");
    session.execute(&far, insert(1)).await.refused("NODE_LOST");
    session.commit(&far).await.refused("OUTCOME_UNKNOWN");
    session.execute(&near, insert(2)).await.unwrap();
    assert_eq!(session.commit(&near).await, Ok(Committed));
    db.assert_items(&[2]).await;
}
