//! Sequence numbers make a request safe to resend.

use txcoord_tests::prelude::*;

const COUNT: &str = "insert into item select count(*) from item returning k";

#[tokio::test]
async fn a_resend_gets_the_first_answer_and_runs_nothing() {
    let env = Env::start().await;
    for propagation in [Required, Never] {
        env.db.run("delete from item").await;
        let scope = env.begin(propagation).await;
        for (sequence, k) in [(1, 0), (2, 1), (u64::MAX, 2)] {
            let first = scope.execute_numbered(sequence, [COUNT], false).await;
            assert_eq!(first.as_ref().unwrap().results[0].cell(), int(k));
            assert_eq!(
                scope.execute_numbered(sequence, [COUNT], false).await,
                first
            );
        }
        scope.commit().await.unwrap();
        env.db.assert_items(&[0, 1, 2]).await;
    }
}

#[tokio::test]
async fn a_resend_gets_the_first_error() {
    let env = Env::start().await;
    let scope = env.begin(Never).await;
    let send = || scope.execute_numbered(1, [COUNT, DIVIDE_BY_ZERO], false);
    assert_eq!(
        send().await.sql_error("22012"),
        send().await.sql_error("22012")
    );
    env.db.assert_items(&[0]).await;
}

#[tokio::test]
async fn a_resend_collects_the_statement_that_its_caller_hung_up_on() {
    let env = Env::start().await;
    env.db.close_gate().await;
    let scope = env.begin(Required).await;
    let send = || scope.execute_numbered(1, [COUNT, WAIT_AT_GATE], false);
    let lost = send();
    env.db.until_blocked(1).await;
    scope.hang_up(lost).await;
    let (mut second, third) = (send(), send());
    second.assert_waits().await;
    env.db.open_gate().await;
    assert_eq!(second.await.unwrap().results[0].cell(), int(0));
    assert_eq!(third.await.unwrap().results[0].cell(), int(0));
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[0]).await;
}

#[tokio::test]
async fn a_hang_up_does_not_commit_but_the_resend_does() {
    let env = Env::start().await;
    env.db.close_gate().await;
    let scope = env.begin(Required).await;
    let send = || scope.execute_numbered(1, [COUNT, WAIT_AT_GATE], true);
    let lost = send();
    env.db.until_blocked(1).await;
    scope.hang_up(lost).await;
    env.db.open_gate().await;
    env.db.until_sessions(0, "state = 'active'").await;
    assert_eq!(scope.outcome().await, Ok(Pending));
    assert_eq!(send().await.unwrap().outcome(), Committed);
    env.db.assert_items(&[0]).await;
}

#[tokio::test]
async fn a_resend_after_the_commit_gets_the_results_and_the_outcome() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let first = scope.execute_numbered(1, [COUNT], true).await.unwrap();
    assert_eq!(first.outcome(), Committed);
    assert_eq!(scope.execute_numbered(1, [COUNT], true).await, Ok(first));
    env.db.assert_items(&[0]).await;
}

#[tokio::test]
async fn a_batch_shares_the_numbers_and_each_scope_has_its_own() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let batch = |sequence| scope.batch_numbered(sequence, COUNT, [vec![], vec![]]);
    assert_eq!(batch(1).await.unwrap(), batch(1).await.unwrap());
    scope.execute_numbered(2, [COUNT], false).await.unwrap();
    batch(2).await.refused("INVALID_REQUEST");
    let child = scope.child(Required).await;
    child.execute_numbered(2, [COUNT], true).await.unwrap();
    assert_eq!(scope.items().await, [0, 1, 2, 3]);
}

#[tokio::test]
async fn a_misused_number_is_refused_and_marks_nothing() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    scope.execute_numbered(5, [insert(1)], false).await.unwrap();
    for (sequence, k) in [(4, 1), (5, 2)] {
        let misused = scope.execute_numbered(sequence, [insert(k)], false).await;
        misused.refused("INVALID_REQUEST").has("field", "sequence");
    }
    let with_no_handle = env.send_execute(pb::ExecuteRequest {
        keep_scope: false,
        target: Some(pb::execute_request::Target::Begin(Required.under(""))),
        statements: vec![insert(3)],
        commit: true,
        sequence: 1,
    });
    with_no_handle.await.refused("INVALID_REQUEST");
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_rollback_still_cancels_a_numbered_statement() {
    let env = Env::start().await;
    env.db.close_gate().await;
    let scope = env.begin(Required).await;
    let running = scope.execute_numbered(1, [WAIT_AT_GATE], false);
    env.db.until_blocked(1).await;
    assert_eq!(scope.rollback().await, Ok(RolledBack));
    running.await.refused("SCOPE_ENDED");
    env.db.until_no_transaction().await;
}
