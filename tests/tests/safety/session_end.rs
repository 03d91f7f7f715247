//! The scopes that were opened on a `Session` end with it, and never by a commit.

use txcoord_tests::{prelude::*, proxy::Proxy, session::Operation};

#[tokio::test]
async fn a_drop_cancels_and_rolls_back_every_scope_opened_on_it() {
    let env = Env::start().await;
    env.db.close_gate().await;
    let mut session = env.session().await;
    let (idle, busy) = (session.begin(Required).await, session.begin(Required).await);
    idle.insert(1).await;
    session.start(&busy, WAIT_AT_GATE);
    let opening = Operation::Execute(pb::ExecuteRequest {
        target: Some(pb::execute_request::Target::Begin(Required.under(""))),
        statements: vec![insert(2)],
        ..Default::default()
    });
    session.ask(opening).await.unwrap();
    session.send(Operation::Run(pb::RunRequest {
        program: Some(Required.program([insert(3).step(), WAIT_AT_GATE.step()])),
        ..Default::default()
    }));
    env.db.until_blocked(2).await;
    drop(session);
    env.db.until_no_transaction().await;
    idle.commit().await.refused("SCOPE_ENDED");
    assert_eq!(busy.outcome().await, Ok(RolledBack));
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_cut_connection_frees_its_locks() {
    let env = Env::start().await;
    let proxy = Proxy::to(env.server.addr(), Duration::ZERO).await;
    let client = Client::connect(&format!("http://{}", proxy.addr())).await;
    let mut session = client.session().await;
    let scope = session.begin(Required).await;
    session.execute(&scope, insert(1)).await.unwrap();
    proxy.cut();
    env.db.run("insert into item values (1)").await;
    scope.via(&env).commit().await.refused("SCOPE_ENDED");
}

#[tokio::test]
async fn a_half_close_lets_running_operations_finish_and_then_rolls_back() {
    let env = Env::start().await;
    env.db.close_gate().await;
    let mut session = env.session().await;
    let (left, ended) = (session.begin(Required).await, session.begin(Required).await);
    left.insert(1).await;
    ended.insert(2).await;
    session.start(&ended, WAIT_AT_GATE);
    let handle = ended.info.handle.clone();
    let commit = session.send(Operation::Commit(pb::CommitRequest { handle }));
    session.half_close();
    env.db.until_blocked(1).await;
    env.db.open_gate().await;
    session.reply(commit).await.unwrap();
    env.db.until_no_transaction().await;
    left.commit().await.refused("SCOPE_ENDED");
    env.db.assert_items(&[2]).await;
}

#[tokio::test]
async fn a_dead_callees_half_done_work_never_commits() {
    let env = Env::start().await;
    for (propagation, survives) in [(Required, false), (Nested, true), (RequiresNew, true)] {
        let caller = env.begin(Required).await;
        let mut session = env.session().await;
        let callee = session.begin_under(&caller.info.context, propagation).await;
        callee.unwrap().insert(1).await;
        drop(session);
        match survives {
            true => assert_eq!(caller.commit().await, Ok(Committed)),
            false => drop(caller.commit().await.refused("UNEXPECTED_ROLLBACK")),
        }
        env.db.assert_items(&[]).await;
    }
}

#[tokio::test]
async fn a_scope_opened_elsewhere_outlives_a_session_that_used_it() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let mut session = env.session().await;
    session.execute(&scope, insert(1)).await.unwrap();
    session.half_close();
    assert_eq!(session.message().await, Ok(None));
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_drop_in_the_middle_of_a_begin_leaks_no_scope() {
    let env = Env::with(&["--max-open-scopes", "20"]).await;
    for _ in 0..20 {
        let mut session = env.session().await;
        let ids = [(); 10].map(|()| session.send(Operation::Begin(Required.under(""))));
        let _ = session.reply(ids[0]).await;
    }
    for _ in 0..20 {
        let opens = async || env.try_begin(Required).await.is_ok();
        eventually("every place is free again", opens).await;
    }
}
