//! Named savepoints, on the same stack as NESTED.

use txcoord_tests::prelude::*;

#[tokio::test]
async fn rolling_back_keeps_the_savepoint_and_forgets_later_ones() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    scope.insert(1).await;
    scope.savepoint("a").await.unwrap();
    for key in [2, 3] {
        scope.insert(key).await;
        scope.savepoint("b").await.unwrap();
        scope.rollback_to("a").await.unwrap();
        scope.rollback_to("b").await.refused("INVALID_REQUEST");
    }
    scope.insert(4).await;
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 4]).await;
}

#[tokio::test]
async fn releasing_keeps_the_work_and_forgets_later_savepoints() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    for (name, key) in [("a", 1), ("b", 2)] {
        scope.savepoint(name).await.unwrap();
        scope.insert(key).await;
    }
    scope.release("a").await.unwrap();
    for name in ["a", "b"] {
        scope.rollback_to(name).await.refused("INVALID_REQUEST");
        scope.release(name).await.refused("INVALID_REQUEST");
    }
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn a_name_used_again_hides_the_older_savepoint_until_released() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    for key in [1, 2] {
        scope.savepoint("a").await.unwrap();
        scope.insert(key).await;
    }
    scope.rollback_to("a").await.unwrap();
    assert_eq!(scope.items().await, [1]);
    scope.release("a").await.unwrap();
    scope.rollback_to("a").await.unwrap();
    assert!(scope.items().await.is_empty());
}

#[tokio::test]
async fn any_text_is_a_name() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    // PostgreSQL would cut the last two to the same 63 bytes.
    let long = "x".repeat(100);
    let names = [
        "\"; commit; --",
        "日本\0",
        "A",
        "a",
        &format!("{long}1"),
        &format!("{long}2"),
    ];
    for (name, key) in names.iter().zip(0..) {
        scope.savepoint(name).await.unwrap();
        scope.insert(key).await;
    }
    for (kept, name) in names.iter().enumerate().rev() {
        scope.rollback_to(name).await.unwrap();
        assert_eq!(scope.items().await.len(), kept);
    }
}

#[tokio::test]
async fn rolling_back_clears_errors_and_marks_made_inside() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    scope.insert(1).await;
    scope.savepoint("a").await.unwrap();
    scope.execute(insert(1)).await.sql_error("23505");
    scope.savepoint("b").await.refused("ROLLBACK_ONLY");
    scope.rollback_to("a").await.unwrap();
    scope.child(Required).await.rollback().await.unwrap();
    scope.rollback_to("a").await.unwrap();
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn releasing_does_not_clear_a_mark() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    scope.savepoint("a").await.unwrap();
    let joined = scope.child(Required).await;
    joined.insert(1).await;
    joined.rollback().await.unwrap();
    scope.release("a").await.unwrap();
    scope.commit().await.refused("UNEXPECTED_ROLLBACK");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_savepoint_is_private_to_its_scope_and_needs_a_transaction() {
    let env = Env::start().await;
    let root = env.begin(Required).await;
    root.savepoint("a").await.unwrap();
    let joined = root.child(Required).await;
    joined.rollback_to("a").await.refused("INVALID_REQUEST");
    joined.release("a").await.refused("INVALID_REQUEST");
    let plain = root.child(NotSupported).await;
    plain
        .savepoint("a")
        .await
        .refused("ILLEGAL_TRANSACTION_STATE");
}

#[tokio::test]
async fn named_savepoints_and_nested_scopes_undo_each_other() {
    let env = Env::start().await;
    let root = env.begin(Required).await;
    root.savepoint("a").await.unwrap();
    root.run(Nested.program([insert(1).step()])).await.unwrap();
    root.rollback_to("a").await.unwrap();
    for (key, commits) in [(2, false), (4, true)] {
        let nested = root.child(Nested).await;
        nested.insert(key).await;
        nested.savepoint("a").await.unwrap();
        nested.insert(key + 1).await;
        let ended = if commits {
            nested.commit()
        } else {
            nested.rollback()
        };
        ended.await.unwrap();
    }
    assert_eq!(root.commit().await, Ok(Committed));
    env.db.assert_items(&[4, 5]).await;
}

#[tokio::test]
async fn create_and_release_wait_for_open_children_but_rolling_back_ends_them() {
    let env = Env::with(&["--busy-timeout", "100ms"]).await;
    env.db.close_gate().await;
    let root = env.begin(Required).await;
    root.insert(1).await;
    root.savepoint("a").await.unwrap();
    let child = root.child(Required.named("inventory")).await;
    child.insert(2).await;
    root.savepoint("b")
        .await
        .refused("SCOPE_BUSY")
        .says("inventory");
    root.release("a")
        .await
        .refused("SCOPE_BUSY")
        .says("inventory");

    let running = child.execute(WAIT_AT_GATE);
    env.db.until_blocked(1).await;
    root.rollback_to("a").await.unwrap();
    running.await.refused("SCOPE_ENDED");
    child.commit().await.refused("SCOPE_ENDED");
    assert_eq!(root.commit().await, Ok(Committed));
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_named_savepoint_keeps_siblings_out_until_its_scope_ends() {
    let env = Env::start().await;
    let root = env.begin(Required).await;
    let (owner, sibling) = (root.child(Required).await, root.child(Required).await);
    owner.savepoint("a").await.unwrap();
    owner.insert(1).await;
    let mut waiting = sibling.execute(insert(2));
    waiting.assert_waits().await;
    owner.rollback_to("a").await.unwrap();
    owner.commit().await.unwrap();
    waiting.await.unwrap();
    sibling.commit().await.unwrap();
    assert_eq!(root.commit().await, Ok(Committed));
    env.db.assert_items(&[2]).await;
}

#[tokio::test]
async fn a_joined_scope_that_rolls_back_with_a_savepoint_open_still_marks_the_transaction() {
    let env = Env::start().await;
    let root = env.begin(Required).await;
    let joined = root.child(Required).await;
    joined.insert(1).await;
    joined.savepoint("a").await.unwrap();
    assert_eq!(joined.rollback().await, Ok(RolledBack));
    root.commit().await.refused("UNEXPECTED_ROLLBACK");
    env.db.assert_items(&[]).await;
}
