//! Commit, Rollback, Fail, SetRollbackOnly and GetOutcome.

use txcoord_tests::prelude::*;

/// A root that has inserted 1, and its open child that has inserted 2.
async fn root_and_child(env: &Env, mode: Propagation) -> (Scope, Scope) {
    env.db.run("delete from item").await;
    let root = env.begin(Required.named("orders")).await;
    root.insert(1).await;
    let child = root.child(mode.named("inventory")).await;
    child.insert(2).await;
    (root, child)
}

async fn mark_from_below(scope: &Scope) {
    let marker = scope.child(Required.named("payments")).await;
    assert_eq!(
        marker.rollback_because("card declined").await,
        Ok(RolledBack)
    );
}

#[track_caller]
fn assert_blames_the_marker(error: CallError) {
    error
        .has("marked_by", "payments")
        .has_in("cause", "card declined");
    error.says("payments");
}

#[tokio::test]
async fn commit_answers_by_the_kind_of_scope() {
    let env = Env::start().await;
    for (mode, outcome, visible) in [
        (RequiresNew, Committed, &[2][..]),
        (Nested, Pending, &[]),
        (Required, Pending, &[]),
        (NotSupported, NoTransaction, &[2]),
    ] {
        let (root, child) = root_and_child(&env, mode).await;
        assert_eq!(child.commit().await, Ok(outcome));
        env.db.assert_items(visible).await;
        assert_eq!(root.commit().await, Ok(Committed));
        env.db.assert_items(&[1, 2]).await;
    }
}

#[tokio::test]
async fn rollback_and_a_commit_after_set_rollback_only_answer_by_the_kind_of_scope() {
    let env = Env::start().await;
    for by_mark in [false, true] {
        for (mode, outcome, rows) in [
            (RequiresNew, RolledBack, &[1][..]),
            (Nested, RolledBack, &[1]),
            (Required, RolledBack, &[]),
            (NotSupported, NoTransaction, &[1, 2]),
        ] {
            let (root, child) = root_and_child(&env, mode).await;
            let ended = if by_mark {
                child.set_rollback_only("no stock").await.unwrap();
                child.commit()
            } else {
                child.rollback_because("no stock")
            };
            assert_eq!(ended.await, Ok(outcome), "{mode:?}");
            if mode == Required {
                let error = root.commit().await.refused("UNEXPECTED_ROLLBACK");
                error
                    .has("marked_by", "inventory")
                    .has_in("cause", "no stock");
            } else {
                assert_eq!(root.commit().await, Ok(Committed));
            }
            env.db.assert_items(rows).await;
        }
    }
}

#[tokio::test]
async fn a_joined_commit_on_a_marked_transaction_is_pending_and_the_first_mark_is_blamed() {
    let env = Env::start().await;
    let (root, joined) = root_and_child(&env, Required).await;
    mark_from_below(&joined).await;
    joined.insert(3).await;
    assert_eq!(joined.commit().await, Ok(Pending));
    let later = root.child(Required.named("shipping")).await;
    assert_eq!(later.rollback_because("no van").await, Ok(RolledBack));
    assert_blames_the_marker(root.commit().await.refused("UNEXPECTED_ROLLBACK"));
    env.db.until_no_transaction().await;
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_savepoint_clears_a_mark_made_inside_it_however_it_ends() {
    let env = Env::start().await;
    for commits in [true, false] {
        let (root, nested) = root_and_child(&env, Nested).await;
        mark_from_below(&nested).await;
        if commits {
            assert_blames_the_marker(nested.commit().await.refused("UNEXPECTED_ROLLBACK"));
        } else {
            assert_eq!(nested.rollback().await, Ok(RolledBack));
        }
        assert_eq!(root.commit().await, Ok(Committed));
        env.db.assert_items(&[1]).await;
    }
}

#[tokio::test]
async fn nested_is_refused_on_a_marked_transaction() {
    let env = Env::start().await;
    let root = env.begin(Required).await;
    mark_from_below(&root).await;
    assert_blames_the_marker(root.try_child(Nested).await.refused("ROLLBACK_ONLY"));
}

#[tokio::test]
async fn set_rollback_only_marks_its_own_scope_and_not_yet_the_transaction() {
    let env = Env::start().await;
    let root = env.begin(Required).await;
    root.set_rollback_only("dry run").await.unwrap();
    let nested = root.child(Nested).await;
    nested.insert(1).await;
    assert_eq!(nested.commit().await, Ok(Pending));
    assert_eq!(root.commit().await, Ok(RolledBack));
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn fail_applies_the_rule_that_names_the_nearest_type() {
    let env = Env::start().await;
    let types = ["OutOfStock", "Business", "Error"];
    let rules: [(&[&str], &[&str], bool, Outcome); 9] = [
        (&[], &[], false, RolledBack),
        (&[], &[], true, Committed),
        (&["Error"], &[], true, RolledBack),
        (&[], &["Error"], false, Committed),
        (&["Business"], &["OutOfStock"], false, Committed),
        (&["OutOfStock"], &["Business"], true, RolledBack),
        (&["Business"], &["Business"], true, RolledBack),
        (&["Error", "OutOfStock"], &["Business"], true, RolledBack),
        (&[], &["Stock", "business", "x.Error"], false, RolledBack),
    ];
    for (rollback_for, no_rollback_for, is_checked, outcome) in rules {
        let definition = Required
            .rollback_for(rollback_for)
            .no_rollback_for(no_rollback_for);
        let scope = env.begin(definition.clone()).await;
        scope.insert(1).await;
        let failure = pb::Failure {
            checked: is_checked,
            ..unchecked(&types)
        };
        assert_eq!(scope.fail(failure).await, Ok(outcome), "{definition:?}");
        let kept = env.db.run("delete from item returning k").await.len();
        assert_eq!(kept, usize::from(outcome == Committed), "{definition:?}");
    }
}

#[tokio::test]
async fn a_fail_that_acts_as_commit_has_commits_errors() {
    let env = Env::start().await;
    let (root, joined) = root_and_child(&env, Required).await;
    assert_eq!(
        joined.fail(unchecked(&["OutOfStock"])).await,
        Ok(RolledBack)
    );
    let error = root
        .fail(checked(&["Payment"]))
        .await
        .refused("UNEXPECTED_ROLLBACK");
    error
        .has("marked_by", "inventory")
        .has_in("cause", "OutOfStock");
    env.db.assert_items(&[]).await;
}

async fn assert_repeats(scope: &Scope, first: Result<Outcome, CallError>) {
    assert_eq!(scope.commit().await, first);
    assert_eq!(scope.rollback().await, first);
    assert_eq!(scope.fail(unchecked(&["Late"])).await, first);
}

#[tokio::test]
async fn any_second_ending_gets_the_first_answer_and_changes_nothing() {
    let env = Env::start().await;
    for mode in [Required, Nested, RequiresNew, NotSupported] {
        let (root, child) = root_and_child(&env, mode).await;
        assert_repeats(&child, child.commit().await).await;
        assert_eq!(root.commit().await, Ok(Committed));
        assert_repeats(&root, Ok(Committed)).await;
        env.db.assert_items(&[1, 2]).await;
    }
    let (root, child) = root_and_child(&env, Required).await;
    assert_repeats(&child, child.rollback().await).await;
    let error = root.commit().await.refused("UNEXPECTED_ROLLBACK");
    assert_repeats(&root, Err(error)).await;
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn an_ended_scope_says_how_and_why_it_ended() {
    let env = Env::start().await;
    let (root, child) = root_and_child(&env, Nested).await;
    child.rollback_because("coupon expired").await.unwrap();
    let error = child.execute(insert(3)).await.refused("SCOPE_ENDED");
    error.says("coupon expired");
    root.commit().await.unwrap();
    root.execute(insert(3))
        .await
        .refused("SCOPE_ENDED")
        .says("commit");
    root.set_rollback_only("").await.refused("SCOPE_ENDED");
    root.keep_alive().await.refused("SCOPE_ENDED");
    root.savepoint("a").await.refused("SCOPE_ENDED");
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_swallowed_sql_error_fails_later_statements_and_the_commit() {
    let env = Env::start().await;
    let root = env.begin(Required.named("orders")).await;
    root.insert(1).await;
    root.execute(insert(1)).await.sql_error("23505");
    for later in [insert(2), "select 'never prepared'".statement()] {
        root.execute(later)
            .await
            .sql_error("25P02")
            .says("item_pkey");
    }
    root.try_child(Nested).await.refused("ROLLBACK_ONLY");
    let error = root.commit().await.refused("UNEXPECTED_ROLLBACK");
    error.has("marked_by", "orders").says("item_pkey");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_statement_that_does_not_parse_marks_the_transaction_even_as_its_first() {
    let env = Env::start().await;
    let root = env.begin(Required).await;
    root.execute("select from where").await.sql_error("42601");
    root.execute(insert(1)).await.sql_error("25P02");
    root.commit().await.refused("UNEXPECTED_ROLLBACK");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_savepoint_rollback_recovers_from_a_sql_error() {
    let env = Env::start().await;
    let root = env.begin(Required).await;
    for (key, failing) in [(1, "select from nowhere"), (2, DIVIDE_BY_ZERO)] {
        let nested = root.child(Nested).await;
        nested.execute(failing).await.refused("SQL_ERROR");
        nested.commit().await.refused("UNEXPECTED_ROLLBACK");
        root.insert(key).await;
    }
    assert_eq!(root.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn a_commit_that_the_database_refuses_is_a_sql_error_and_rolled_back() {
    let env = Env::with(&["--pool-size", "1"]).await;
    env.db
        .run("create table late (k int constraint once unique initially deferred)")
        .await;
    let duplicate = "insert into late values (1), (1)";
    let root = env.begin(Required).await;
    root.insert(1).await;
    root.must(duplicate).await;
    let error = root.commit().await.sql_error("23505");
    error.has("constraint", "once");
    assert_repeats(&root, Err(error)).await;
    assert_eq!(root.outcome().await, Ok(RolledBack));
    env.db.assert_items(&[]).await;

    for mode in [Required, Never] {
        env.once(mode, duplicate).await.sql_error("23505");
    }
    let run = env.run(Required.program([duplicate.step()])).await;
    run.sql_error("23505").has("outcome", "ROLLED_BACK");
}

#[tokio::test]
async fn get_outcome_follows_a_transaction_through_its_life() {
    let env = Env::start().await;
    let (root, child) = root_and_child(&env, RequiresNew).await;
    assert_eq!(child.outcome().await, Ok(Pending));
    child.commit().await.unwrap();
    assert_eq!(child.outcome().await, Ok(Committed));
    assert_eq!(root.outcome().await, Ok(Pending));
    root.rollback_because("customer left").await.unwrap();
    let reply = env.get_outcome(&root.info.transaction_id).await.unwrap();
    assert_eq!(reply.outcome(), RolledBack);
    assert!(reply.reason.contains("customer left"), "{reply:?}");
}

#[tokio::test]
async fn get_outcome_does_not_guess_about_another_servers_transaction() {
    let env = Env::start().await;
    let elsewhere = Server::start(&env.db.url(), &[], &[]).await;
    let foreign = elsewhere.client().await.begin(Required).await;
    foreign.commit().await.unwrap();
    env.begin(Required).await.rollback().await.unwrap();
    let reply = env.get_outcome(&foreign.info.transaction_id).await.unwrap();
    assert_eq!(reply.outcome(), Outcome::Unknown);
    assert!(!reply.reason.is_empty());
}
