//! Callers in parallel: no write is lost or undone unreported.

use futures_util::future::join_all;
use txcoord_tests::prelude::*;

const IMPATIENT: &[&str] = &["--busy-timeout", "100ms"];
/// Outlasts every deadline, so that a call which ends did not end by waiting it out.
const PATIENT: &[&str] = &["--busy-timeout", "50s"];

#[tokio::test]
async fn joined_scopes_side_by_side_take_turns_on_one_connection() {
    let env = Env::with(&["--pool-size", "1"]).await;
    let root = env.begin(Required).await;
    join_all((0..20).map(async |key| {
        let joined = root.child(Required).await;
        joined.insert(key).await;
        assert_eq!(joined.value("select $1".with([int(key)])).await, int(key));
        assert_eq!(joined.commit().await, Ok(Pending));
    }))
    .await;
    assert_eq!(root.commit().await, Ok(Committed));
    assert_eq!(env.db.items().await, Vec::from_iter(0..20));
}

#[tokio::test]
async fn a_blocked_statement_delays_no_other_transaction() {
    let env = Env::start().await;
    env.db.close_gate().await;
    let blocked = env.once(Required, WAIT_AT_GATE);
    env.db.until_blocked(1).await;
    env.once(Required, insert(1)).await.unwrap();
    env.db.open_gate().await;
    blocked.await.unwrap();
}

#[tokio::test]
async fn outsiders_of_an_open_savepoint_are_told_who_blocks_them() {
    let env = Env::with(IMPATIENT).await;
    let root = env.begin(Required).await;
    let sibling = root.child(Required).await;
    let nested = root.child(Nested.named("discount")).await;
    for outsider in [&root, &sibling] {
        outsider
            .execute(insert(1))
            .await
            .refused("SCOPE_BUSY")
            .says("discount");
    }
    root.try_child(Nested)
        .await
        .refused("SCOPE_BUSY")
        .says("discount");
    let descendant = nested.child(Required).await;
    descendant.insert(2).await;
    for scope in [descendant, nested, sibling] {
        assert_eq!(scope.commit().await, Ok(Pending));
    }
    assert_eq!(root.commit().await, Ok(Committed));
    env.db.assert_items(&[2]).await;
}

#[tokio::test]
async fn a_savepoint_rollback_does_not_undo_a_siblings_write() {
    let env = Env::with(PATIENT).await;
    let root = env.begin(Required).await;
    let sibling = root.child(Required).await;
    sibling.insert(1).await;
    let nested = root.child(Nested).await;
    nested.insert(2).await;
    let mut waiting = sibling.execute(insert(3));
    waiting.assert_waits().await;
    assert_eq!(nested.rollback().await, Ok(RolledBack));
    waiting.await.unwrap();
    sibling.commit().await.unwrap();
    assert_eq!(root.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 3]).await;
}

#[tokio::test]
async fn a_savepoint_rollback_does_not_clear_a_siblings_mark() {
    let env = Env::with(PATIENT).await;
    let root = env.begin(Required).await;
    let sibling = root.child(Required.named("payments")).await;
    sibling.insert(1).await;
    let nested = root.child(Nested).await;
    nested.insert(2).await;
    nested
        .child(Required.named("inside"))
        .await
        .rollback()
        .await
        .unwrap();
    assert_eq!(sibling.rollback().await, Ok(RolledBack));
    assert_eq!(nested.rollback().await, Ok(RolledBack));
    root.commit()
        .await
        .refused("UNEXPECTED_ROLLBACK")
        .has("marked_by", "payments");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_savepoint_opened_behind_a_siblings_failing_statement_does_not_hide_the_failure() {
    let env = Env::with(PATIENT).await;
    env.db.close_gate().await;
    let root = env.begin(Required).await;
    root.insert(1).await;
    let sibling = root.child(Required).await;
    let failing = sibling.execute_all([WAIT_AT_GATE, DIVIDE_BY_ZERO], false);
    env.db.until_blocked(1).await;
    let nested = root.try_child(Nested);
    env.db.open_gate().await;
    failing.await.sql_error("22012");
    match nested.await {
        Ok(nested) => assert_eq!(nested.rollback().await, Ok(RolledBack)),
        refused => drop(refused.refused("ROLLBACK_ONLY")),
    }
    sibling.commit().await.unwrap();
    root.commit().await.refused("UNEXPECTED_ROLLBACK");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn racing_savepoints_keep_exactly_the_writes_that_were_not_rolled_back() {
    let env = Env::with(PATIENT).await;
    let root = env.begin(Required).await;
    join_all((0..30).map(async |key| {
        let scope = root
            .child(if key % 3 == 0 { Required } else { Nested })
            .await;
        scope.insert(key).await;
        let ended = if key % 3 == 1 {
            scope.rollback()
        } else {
            scope.commit()
        };
        ended.await.unwrap();
    }))
    .await;
    assert_eq!(root.commit().await, Ok(Committed));
    let kept: Vec<i64> = (0..30).filter(|key| key % 3 != 1).collect();
    env.db.assert_items(&kept).await;
}

#[tokio::test]
async fn a_suspended_scope_is_busy_while_its_siblings_and_new_children_go_on() {
    let env = Env::with(IMPATIENT).await;
    for mode in [RequiresNew, NotSupported] {
        let root = env.begin(Required).await;
        let (suspended, sibling) = (root.child(Required).await, root.child(Required).await);
        let audit = suspended.child(mode.named("audit")).await;
        suspended
            .execute(insert(1))
            .await
            .refused("SCOPE_BUSY")
            .says("audit");
        sibling.insert(2).await;
        let further = suspended.child(Required).await;
        assert_eq!(further.info.kind(), ScopeKind::Joined);
        further.insert(3).await;
        audit.commit().await.unwrap();
        assert_eq!(suspended.items().await, [2, 3]);
        root.rollback().await.unwrap();
    }
}

#[tokio::test]
async fn a_suspended_scope_resumes_when_its_last_independent_child_ends() {
    let env = Env::with(PATIENT).await;
    let root = env.begin(Required).await;
    let (first, second) = (
        root.child(RequiresNew).await,
        root.child(NotSupported).await,
    );
    let mut waiting = root.execute(insert(1));
    first.rollback().await.unwrap();
    waiting.assert_waits().await;
    second.commit().await.unwrap();
    waiting.await.unwrap();
}

#[tokio::test]
async fn a_scope_with_no_transaction_is_never_suspended() {
    let env = Env::with(IMPATIENT).await;
    let plain = env.begin(Supports).await;
    let child = plain.child(RequiresNew).await;
    plain.insert(1).await;
    child.insert(2).await;
    assert_eq!(plain.commit().await, Ok(NoTransaction));
    assert_eq!(child.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn commit_waits_for_open_children_that_share_the_transaction() {
    let env = Env::with(PATIENT).await;
    for (mode, key) in [(Required, 1), (Nested, 2)] {
        let root = env.begin(Required).await;
        let child = root.child(mode).await;
        let mut commit = root.commit();
        commit.assert_waits().await;
        child.insert(key).await;
        assert_eq!(child.commit().await, Ok(Pending));
        assert_eq!(commit.await, Ok(Committed));
    }
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn a_waiting_commit_learns_that_the_child_rolled_back() {
    let env = Env::with(PATIENT).await;
    let root = env.begin(Required).await;
    let child = root.child(Required).await;
    child.insert(1).await;
    let mut commit = root.commit();
    commit.assert_waits().await;
    child.rollback().await.unwrap();
    commit.await.refused("UNEXPECTED_ROLLBACK");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_commit_that_waited_in_vain_names_the_child_and_leaves_the_scope_open() {
    let env = Env::with(IMPATIENT).await;
    let root = env.begin(Required).await;
    let child = root.child(Required.named("inventory")).await;
    child.insert(1).await;
    root.commit().await.refused("SCOPE_BUSY").says("inventory");
    root.fail(checked(&["Payment"])).await.refused("SCOPE_BUSY");
    env.db.assert_items(&[]).await;
    child.commit().await.unwrap();
    assert_eq!(root.commit().await, Ok(Committed));
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn commit_does_not_overtake_its_scopes_running_statement() {
    let env = Env::with(PATIENT).await;
    env.db.close_gate().await;
    let root = env.begin(Required).await;
    root.insert(1).await;
    let running = root.execute_all([WAIT_AT_GATE.expecting(0)], false);
    env.db.until_blocked(1).await;
    let mut commit = root.commit();
    commit.assert_waits().await;
    env.db.open_gate().await;
    running.await.refused("ROW_COUNT_MISMATCH");
    commit.await.refused("UNEXPECTED_ROLLBACK");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn racing_endings_all_get_the_one_true_answer() {
    let env = Env::start().await;
    for key in 0..20 {
        let scope = env.begin(Required).await;
        scope.insert(key).await;
        let end = |turn: i64| {
            if turn % 2 == 0 {
                scope.commit()
            } else {
                scope.rollback()
            }
        };
        let answers = join_all((key..key + 4).map(end)).await;
        let is_there = env.db.items().await.contains(&key);
        let truth = if is_there { Committed } else { RolledBack };
        assert_eq!(answers, vec![Ok(truth); 4]);
    }
}

#[tokio::test]
async fn rollback_cancels_the_running_statement_and_ends_sharing_descendants_only() {
    let env = Env::with(PATIENT).await;
    env.db.close_gate().await;
    let root = env.begin(Required).await;
    root.insert(1).await;
    let nested = root.child(Nested).await;
    let independent = nested.child(RequiresNew).await;
    independent.insert(2).await;
    let joined = nested.child(Required).await;
    let running = joined.execute(WAIT_AT_GATE);
    env.db.until_blocked(1).await;
    let queued = root.execute(insert(3));

    assert_eq!(root.rollback_because("customer left").await, Ok(RolledBack));
    running.await.refused("SCOPE_ENDED");
    queued.await.refused("SCOPE_ENDED");
    env.db.until_blocked(0).await;
    joined
        .commit()
        .await
        .refused("SCOPE_ENDED")
        .says("customer left");
    assert_eq!(nested.rollback().await, Ok(RolledBack));
    independent.insert(4).await;
    assert_eq!(independent.commit().await, Ok(Committed));
    env.db.assert_items(&[2, 4]).await;
}

#[tokio::test]
async fn a_savepoint_rollback_cancels_its_statement_and_the_transaction_goes_on() {
    let env = Env::with(PATIENT).await;
    env.db.close_gate().await;
    let root = env.begin(Required).await;
    root.insert(1).await;
    let nested = root.child(Nested).await;
    nested.insert(2).await;
    let running = nested.child(Required).await.execute(WAIT_AT_GATE);
    env.db.until_blocked(1).await;
    assert_eq!(nested.rollback().await, Ok(RolledBack));
    running.await.refused("SCOPE_ENDED");
    root.insert(3).await;
    assert_eq!(root.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 3]).await;
}

#[tokio::test]
async fn a_joined_rollback_cancels_its_own_statement() {
    let env = Env::with(PATIENT).await;
    env.db.close_gate().await;
    let root = env.begin(Required).await;
    let joined = root.child(Required).await;
    let running = joined.execute(WAIT_AT_GATE);
    env.db.until_blocked(1).await;
    assert_eq!(joined.rollback().await, Ok(RolledBack));
    running.await.refused("SCOPE_ENDED");
    root.commit().await.refused("UNEXPECTED_ROLLBACK");
}
