//! A deadline, a hang-up or a shutdown cancels work in the database and never commits it.

use tonic::Code;
use txcoord_tests::{call::Call, prelude::*, proxy::Proxy, server::Signal, wait::LEEWAY_MS};

const ONE_CONNECTION: &[&str] = &["--pool-size", "1"];

/// A transaction that has inserted 1, on a server whose gate is closed.
async fn writer_before_the_gate(env: &Env) -> Scope {
    env.db.close_gate().await;
    let scope = env.begin(Required).await;
    scope.insert(1).await;
    scope
}

async fn hang_up_once_blocked<T>(env: &Env, call: Call<T>) {
    env.db.until_blocked(1).await;
    drop(call);
    env.db.until_blocked(0).await;
}

async fn assert_nothing_committed_and_the_connection_is_back(env: &Env) {
    env.db.open_gate().await;
    env.once(Required, insert(9)).await.unwrap();
    env.db.assert_items(&[9]).await;
}

#[tokio::test]
async fn a_deadline_cancels_the_statement_and_marks_the_transaction() {
    let env = Env::with(ONE_CONNECTION).await;
    let scope = writer_before_the_gate(&env).await;
    let hurried = scope.via(&env.with_deadline(Duration::from_millis(LEEWAY_MS.into())));
    let call = hurried.execute(WAIT_AT_GATE);
    env.db.until_blocked(1).await;
    let code = call.await.unwrap_err().code;
    assert!(matches!(code, Code::DeadlineExceeded | Code::Cancelled));
    env.db.until_blocked(0).await;
    scope.commit().await.refused("UNEXPECTED_ROLLBACK");
    assert_nothing_committed_and_the_connection_is_back(&env).await;
}

#[tokio::test]
async fn a_hang_up_cancels_the_statement_and_marks_the_transaction() {
    let env = Env::with(ONE_CONNECTION).await;
    let scope = writer_before_the_gate(&env).await;
    hang_up_once_blocked(&env, scope.execute(WAIT_AT_GATE)).await;
    scope.commit().await.refused("UNEXPECTED_ROLLBACK");
    assert_nothing_committed_and_the_connection_is_back(&env).await;
}

#[tokio::test]
async fn a_hang_up_marks_the_transaction_even_if_the_statement_survives_the_cancel() {
    let env = Env::with(ONE_CONNECTION).await;
    let scope = writer_before_the_gate(&env).await;
    let stubborn = "do $$ begin perform pg_advisory_xact_lock_shared(4242);
                    exception when query_canceled then insert into item values (2); end $$";
    hang_up_once_blocked(&env, scope.execute(stubborn)).await;
    scope.commit().await.refused("UNEXPECTED_ROLLBACK");
    assert_nothing_committed_and_the_connection_is_back(&env).await;
}

#[tokio::test]
async fn a_hang_up_cancels_a_statement_that_is_blocked_while_being_prepared() {
    let env = Env::with(ONE_CONNECTION).await;
    env.db.run("create table locked ()").await;
    let locker = env.db.connect().await;
    locker.run("begin; lock table locked").await;
    let scope = writer_before_the_gate(&env).await;
    hang_up_once_blocked(&env, scope.execute("select from locked")).await;
    scope.commit().await.refused("UNEXPECTED_ROLLBACK");
    assert_nothing_committed_and_the_connection_is_back(&env).await;
}

#[tokio::test]
async fn a_cut_connection_cancels_its_statement_and_never_commits() {
    let env = Env::with(ONE_CONNECTION).await;
    let scope = writer_before_the_gate(&env).await;
    let link = Proxy::to(env.server.addr(), Duration::ZERO).await;
    let remote = Client::connect(&format!("http://{}", link.addr())).await;
    let call = scope.via(&remote).execute_all([WAIT_AT_GATE], true);
    env.db.until_blocked(1).await;
    link.cut();
    call.await.unwrap_err();
    env.db.until_blocked(0).await;
    assert_eq!(scope.rollback().await, Ok(RolledBack));
    assert_nothing_committed_and_the_connection_is_back(&env).await;
}

#[tokio::test]
async fn a_hang_up_rolls_back_the_scopes_that_the_call_opened() {
    let env = Env::with(ONE_CONNECTION).await;
    env.db.close_gate().await;
    for mode in [Required, Never] {
        hang_up_once_blocked(&env, env.once(mode, WAIT_AT_GATE)).await;
    }
    let lenient = Required.no_rollback_for(&["SQL_ERROR"]);
    let child = Nested.program([WAIT_AT_GATE.step()]);
    let program = lenient.program([insert(1).step(), catch(child), insert(2).step()]);
    hang_up_once_blocked(&env, env.run(program)).await;
    assert_nothing_committed_and_the_connection_is_back(&env).await;
}

#[tokio::test]
async fn a_hang_up_of_a_joined_run_marks_its_callers_transaction() {
    let env = Env::with(ONE_CONNECTION).await;
    let scope = writer_before_the_gate(&env).await;
    let program = Required.program([insert(2).step(), WAIT_AT_GATE.step()]);
    hang_up_once_blocked(&env, scope.run(program)).await;
    scope.commit().await.refused("UNEXPECTED_ROLLBACK");
    assert_nothing_committed_and_the_connection_is_back(&env).await;
}

#[tokio::test]
async fn a_savepoint_rollback_clears_the_mark_of_a_hang_up_inside_it() {
    let env = Env::start().await;
    let root = writer_before_the_gate(&env).await;
    let nested = root.child(Nested).await;
    hang_up_once_blocked(&env, nested.execute(WAIT_AT_GATE)).await;
    assert_eq!(nested.rollback().await, Ok(RolledBack));
    assert_eq!(root.commit().await, Ok(Committed));
    env.db.assert_items(&[1]).await;
}

async fn abandon<T: std::fmt::Debug>(mut call: Call<T>, bystander: &Scope) {
    call.assert_waits().await;
    bystander.hang_up(call).await;
}

#[tokio::test]
async fn an_abandoned_commit_does_not_happen_when_its_blocker_leaves() {
    let env = Env::start().await;
    let root = env.begin(Required).await;
    let child = root.child(Required).await;
    child.insert(1).await;
    abandon(root.commit(), &child).await;
    child.commit().await.unwrap();
    assert_eq!(root.rollback().await, Ok(RolledBack));
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn an_abandoned_statement_that_was_still_waiting_never_runs() {
    let env = Env::start().await;
    let root = env.begin(Required).await;
    let nested = root.child(Nested).await;
    abandon(root.execute(insert(1)), &nested).await;
    nested.commit().await.unwrap();
    assert!(root.items().await.is_empty());
}

#[tokio::test]
async fn a_hang_up_during_commit_leaves_the_true_outcome_to_be_asked_for() {
    let env = Env::start().await;
    env.db
        .run(
            "create function gate() returns trigger language plpgsql
              as $$ begin perform pg_advisory_xact_lock_shared(4242); return null; end $$;
              create constraint trigger gate after insert on item initially deferred
              for each row execute function gate()",
        )
        .await;
    let scope = writer_before_the_gate(&env).await;
    let commit = scope.commit();
    env.db.until_blocked(1).await;
    assert_eq!(scope.outcome().await, Ok(Pending));
    drop(commit);
    env.db.open_gate().await;
    eventually("it is decided", async || {
        scope.outcome().await != Ok(Pending)
    })
    .await;
    let is_there = env.db.items().await == [1];
    let truth = if is_there { Committed } else { RolledBack };
    assert_eq!(scope.outcome().await, Ok(truth));
}

#[tokio::test]
async fn a_killed_server_commits_nothing() {
    let mut env = Env::start().await;
    env.begin(Required).await.insert(1).await;
    env.server.stop(Signal::SIGKILL).await;
    env.db.until_no_transaction().await;
    env.db.assert_items(&[]).await;
}
