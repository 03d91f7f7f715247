//! The `Session` stream: the same operations as the calls, in order and side by side.

use txcoord_tests::{
    prelude::*,
    session::{Operation, Reply},
};

/// Sends the operation of a name, and gives the reply of the same name.
macro_rules! ask {
    ($session:ident, $name:ident, $request:ident { $($field:ident: $value:expr),* }) => {{
        #[allow(clippy::needless_update)]
        let request = pb::$request { $($field: $value,)* ..Default::default() };
        match $session.ask(Operation::$name(request)).await {
            Ok(Reply::$name(reply)) => reply,
            other => panic!("{} got {other:?}", stringify!($name)),
        }
    }};
}

fn query(scope: &Scope, sql: &str) -> Operation {
    let (handle, statement) = (scope.info.handle.clone(), Some(sql.statement()));
    Operation::Query(pb::QueryRequest { handle, statement })
}

#[tokio::test]
async fn it_carries_statements_and_savepoints() {
    let env = Env::start().await;
    let mut s = env.session().await;
    let scope = s.begin(Required).await;
    let handle = || scope.info.handle.clone();
    s.execute(&scope, insert(1)).await.unwrap();
    ask!(
        s,
        CreateSavepoint,
        CreateSavepointRequest {
            handle: handle(),
            name: "a".into()
        }
    );
    s.execute(&scope, insert(1)).await.sql_error("23505");
    ask!(
        s,
        RollbackToSavepoint,
        RollbackToSavepointRequest {
            handle: handle(),
            name: "a".into()
        }
    );
    ask!(
        s,
        ReleaseSavepoint,
        ReleaseSavepointRequest {
            handle: handle(),
            name: "a".into()
        }
    );
    scope.release("a").await.refused("INVALID_REQUEST");
    let rows = [2, 3].map(|k| pb::Row {
        values: vec![int(k)],
    });
    let batch = ask!(
        s,
        ExecuteBatch,
        ExecuteBatchRequest {
            handle: handle(),
            sql: INSERT.into(),
            param_rows: rows.into()
        }
    );
    assert_eq!(batch.rows_affected, [1, 1]);
    let alive = ask!(s, KeepAlive, KeepAliveRequest { handle: handle() });
    assert_eq!(alive.idle_timeout_ms, 60_000);
    assert_eq!(s.commit(&scope).await, Ok(Committed));
    let subject = pb::get_outcome_request::Subject::TransactionId(scope.info.transaction_id);
    let known = ask!(
        s,
        GetOutcome,
        GetOutcomeRequest {
            subject: Some(subject)
        }
    );
    assert_eq!(known.outcome(), Committed);
    env.db.assert_items(&[1, 2, 3]).await;
}

#[tokio::test]
async fn it_carries_every_ending_and_run() {
    let env = Env::start().await;
    let mut s = env.session().await;
    let mut scopes = Vec::new();
    for k in 0..3 {
        let scope = s.begin(Required).await;
        s.execute(&scope, insert(k)).await.unwrap();
        scopes.push(scope);
    }
    let handle = |k: usize| scopes[k].info.handle.clone();
    let rolled_back = ask!(s, Rollback, RollbackRequest { handle: handle(0) });
    assert_eq!(rolled_back.outcome(), RolledBack);
    let failed = ask!(
        s,
        Fail,
        FailRequest {
            handle: handle(1),
            failure: Some(checked(&["E"]))
        }
    );
    assert_eq!(failed.outcome(), Committed);
    ask!(
        s,
        SetRollbackOnly,
        SetRollbackOnlyRequest { handle: handle(2) }
    );
    assert_eq!(s.commit(&scopes[2]).await, Ok(RolledBack));
    let run = ask!(
        s,
        Run,
        RunRequest {
            program: Some(Required.program([insert(4).step()]))
        }
    );
    assert_eq!(run.outcome(), Committed);
    env.db.assert_items(&[1, 4]).await;
}

#[tokio::test]
async fn a_query_answers_many_times_up_to_its_count_or_its_error() {
    let env = Env::start().await;
    let mut session = env.session().await;
    let scope = session.begin(Supports).await;
    let id = session.send(query(
        &scope,
        "select repeat('x', 99) from generate_series(1, 30000)",
    ));
    let (mut messages, mut rows, mut count) = (0, 0, None);
    while count.is_none() {
        let Ok(Reply::Query(part)) = session.reply(id).await else {
            panic!("no rows");
        };
        (messages, rows, count) = (messages + 1, rows + part.rows.len(), part.rows_affected);
    }
    assert_eq!((rows, count, messages > 1), (30_000, Some(30_000), true));

    let id = session.send(query(&scope, DIVIDE_BY_ZERO));
    let mut reply = session.reply(id).await;
    if reply.is_ok() {
        reply = session.reply(id).await;
    }
    reply.sql_error("22012");
}

#[tokio::test]
async fn operations_start_in_order_and_run_side_by_side() {
    let env = Env::with(&["--busy-timeout", "50s"]).await;
    env.db.run("create table turn (n serial, k int)").await;
    env.db.close_gate().await;
    let mut session = env.session().await;
    let (slow, quick) = (session.begin(Required).await, session.begin(Required).await);
    let blocked = session.start(&slow, WAIT_AT_GATE);
    for k in 1..=100 {
        session.start(&quick, "insert into turn (k) values ($1)".with([int(k)]));
    }
    assert_eq!(session.commit(&quick).await, Ok(Committed));
    let in_order = "select count(*) from turn where n = k";
    assert_eq!(env.db.number(in_order).await, 100);
    env.db.open_gate().await;
    session.reply(blocked).await.unwrap();
}

#[tokio::test]
async fn cancel_stops_one_operation_and_marks_its_transaction() {
    let env = Env::start().await;
    env.db.close_gate().await;
    let mut session = env.session().await;
    let (scope, other) = (session.begin(Required).await, session.begin(Required).await);
    let cancelled = session.start(&scope, WAIT_AT_GATE);
    let spared = session.start(&other, WAIT_AT_GATE);
    env.db.until_blocked(2).await;
    session.cancel(cancelled);
    session.reply(cancelled).await.refused("CANCELLED");
    env.db.until_blocked(1).await;
    // These find nothing running, and get no answer.
    session.cancel(cancelled);
    session.cancel(999);
    session.commit(&scope).await.refused("UNEXPECTED_ROLLBACK");
    env.db.open_gate().await;
    session.reply(spared).await.unwrap();
    session.half_close();
    assert_eq!(session.message().await, Ok(None));
}

#[tokio::test]
async fn an_empty_operation_is_refused_and_the_stream_goes_on() {
    let env = Env::start().await;
    let mut session = env.session().await;
    session.send_as(77, None);
    session.reply(77).await.refused("INVALID_REQUEST");
    let scope = session.begin(Required).await;
    assert_eq!(session.commit(&scope).await, Ok(Committed));
}

#[tokio::test]
async fn an_id_that_is_still_running_is_refused_and_runs_nothing() {
    let env = Env::start().await;
    env.db.close_gate().await;
    let mut session = env.session().await;
    let scope = session.begin(Required).await;
    let id = session.start(&scope, WAIT_AT_GATE);
    let program = Some(Required.program([insert(1).step()]));
    let run = pb::RunRequest {
        program,
        ..Default::default()
    };
    session.send_as(id, Some(Operation::Run(run)));
    session.reply(id).await.refused("INVALID_REQUEST");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_commit_sent_right_behind_a_request_waits_for_all_of_it() {
    let env = Env::start().await;
    let mut s = env.session().await;
    for (sequence, key) in [(0, 10), (1, 20)] {
        let scope = s.begin(Required).await;
        let handle = scope.info.handle.clone();
        let first = "insert into item values ($1) returning k + 1 as next"
            .with([int(key)])
            .called("first");
        let execute = s.send(Operation::Execute(pb::ExecuteRequest {
            keep_scope: false,
            target: Some(pb::execute_request::Target::Handle(handle.clone())),
            statements: vec![first, INSERT.with([result_ref("first", "next")])],
            sequence,
            commit: false,
        }));
        let commit = s.send(Operation::Commit(pb::CommitRequest { handle }));
        s.reply(execute).await.unwrap();
        s.reply(commit).await.unwrap();
    }
    env.db.assert_items(&[10, 11, 20, 21]).await;
}
