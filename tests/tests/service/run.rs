//! Run: a whole tree of scopes in one call.

use futures_util::future::join_all;
use txcoord_tests::{
    call::Call,
    prelude::{pb::step_result, *},
};

fn names(reply: &pb::RunResponse) -> Vec<&str> {
    reply.results.iter().map(|step| &*step.name).collect()
}

fn rows(reply: &pb::RunResponse, index: usize) -> &pb::ResultSet {
    match &reply.results[index].result {
        Some(step_result::Result::ResultSet(result)) => result,
        other => panic!("not a result set: {other:?}"),
    }
}

fn caught(reply: &pb::RunResponse, index: usize) -> &pb::Error {
    match &reply.results[index].result {
        Some(step_result::Result::Error(error)) => error,
        other => panic!("not an error: {other:?}"),
    }
}

fn retrying(
    env: &Env,
    context: &str,
    attempts: u32,
    program: pb::Program,
) -> Call<pb::RunResponse> {
    env.send_run(pb::RunRequest {
        program: Some(program),
        parent_context: context.to_owned(),
        retry: Some(pb::Retry {
            max_attempts: attempts,
            backoff_ms: 2,
        }),
        ..Default::default()
    })
}

/// A step that raises `sqlstate` on its first `times` runs, counted by the sequence `tries`.
async fn flaky(env: &Env, sqlstate: &str, times: u32) -> pb::Step {
    env.db
        .run("drop sequence if exists tries; create sequence tries; delete from item")
        .await;
    let raise = format!("if nextval('tries') <= {times} then raise sqlstate '{sqlstate}'; end if");
    format!("do $$ begin {raise}; end $$").step()
}

#[tokio::test]
async fn results_come_in_the_order_they_happened_children_included() {
    let env = Env::start().await;
    let discount = Nested
        .named("discount")
        .program([insert(3).called("try").step(), insert(1).step()]);
    let program = Required.program([
        insert(1).called("order").step(),
        call(Mandatory.program([insert(2).called("stock").step()])),
        catch(discount),
        "select k from item order by k".called("read").step(),
    ]);
    let reply = env.run(program).await.unwrap();
    assert_eq!(names(&reply), ["order", "stock", "try", "discount", "read"]);
    let error = caught(&reply, 3);
    assert_eq!(
        (&*error.reason, &*error.metadata["sqlstate"]),
        ("SQL_ERROR", "23505")
    );
    assert!(error.message.contains("duplicate key"), "{error:?}");
    assert_eq!(rows(&reply, 4).first_column(), [int(1), int(2)]);
    assert_eq!((reply.outcome(), reply.attempts), (Committed, 1));
    let outcome = env.get_outcome(&reply.transaction_id).await.unwrap();
    assert_eq!(outcome.outcome(), Committed);
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn an_uncaught_error_ends_every_enclosing_program_but_not_a_committed_child() {
    let env = Env::start().await;
    let failure = pb::Failure {
        message: "none left".into(),
        ..unchecked(&["OutOfStock", "Business"])
    };
    let program = Required.program([
        insert(1).step(),
        call(RequiresNew.program([insert(2).step()])),
        call(Nested.program([raise(failure)])),
        call(RequiresNew.program([insert(3).step()])),
    ]);
    let error = env.run(program).await.refused("PROGRAM_FAILED");
    error.has("type", "OutOfStock").says("none left");
    error.has("outcome", "ROLLED_BACK").has("attempts", "1");
    let outcome = env.get_outcome(error.get("transaction_id")).await.unwrap();
    assert_eq!(outcome.outcome(), RolledBack);
    env.db.assert_items(&[2]).await;
}

#[tokio::test]
async fn a_failed_run_says_what_became_of_its_work() {
    let env = Env::start().await;
    let parent = env.begin(Required).await;
    for (mode, key, outcome) in [
        (RequiresNew, 1, "COMMITTED"),
        (NotSupported, 2, "NO_TRANSACTION"),
        (Required, 3, "PENDING"),
    ] {
        let program = mode.program([insert(key).step(), raise(checked(&["Payment"]))]);
        let error = parent.run(program).await.refused("PROGRAM_FAILED");
        error.has("outcome", outcome).has("retryable", "false");
    }
    env.db.assert_items(&[1, 2]).await;
    assert_eq!(parent.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 2, 3]).await;
}

#[tokio::test]
async fn catching_a_joined_childs_error_does_not_save_the_transaction() {
    let env = Env::start().await;
    let child = Required
        .named("inventory")
        .program([raise(unchecked(&["OutOfStock"]))]);
    let failed = env
        .run(Required.program([catch(child), insert(1).step()]))
        .await;
    let error = failed.refused("UNEXPECTED_ROLLBACK");
    error
        .has("marked_by", "inventory")
        .has("outcome", "ROLLED_BACK");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn rollback_rules_match_txcoords_own_errors_by_reason() {
    let env = Env::start().await;
    let lenient = Required.no_rollback_for(&["ILLEGAL_TRANSACTION_STATE"]);
    let program = lenient.program([insert(1).step(), call(Never.program([]))]);
    let error = env.run(program).await.refused("ILLEGAL_TRANSACTION_STATE");
    error.has("outcome", "COMMITTED");

    let hopeless = Required.no_rollback_for(&["SQL_ERROR"]);
    let program = hopeless.program([insert(2).step(), insert(1).step()]);
    env.run(program)
        .await
        .refused("UNEXPECTED_ROLLBACK")
        .has("outcome", "ROLLED_BACK");
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_marked_program_runs_to_its_end_and_rolls_back_without_an_error() {
    let env = Env::start().await;
    let program = Required.program([mark_rollback_only("dry run"), insert(1).step()]);
    let reply = env.run(program).await.unwrap();
    assert_eq!(
        (reply.outcome(), rows(&reply, 0).rows_affected),
        (RolledBack, 1)
    );
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_run_joins_its_callers_transaction() {
    let env = Env::start().await;
    let parent = env.begin(Required).await;
    let reply = parent
        .run(Mandatory.program([insert(1).step()]))
        .await
        .unwrap();
    assert_eq!(reply.outcome(), Pending);
    assert_eq!(reply.transaction_id, parent.info.transaction_id);
    assert_eq!(parent.items().await, [1]);
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_result_reference_carries_a_first_row_cell_across_scopes() {
    let env = Env::start().await;
    let source = "select n, null::int as nothing from generate_series(7, 9) n";
    let child = RequiresNew.program(["insert into item values ($1) returning k + 1 as next"
        .with([result_ref("source", "n")])
        .called("child")
        .step()]);
    let both = array([result_ref("child", "next"), result_ref("source", "nothing")]);
    let program = Required.program([
        source.called("source").step(),
        call(child),
        INSERT.with([result_ref("child", "next")]).step(),
        "select $1::int[]".with([both]).step(),
    ]);
    let reply = env.run(program).await.unwrap();
    assert_eq!(rows(&reply, 3).cell(), array([int(8), null()]));
    env.db.assert_items(&[7, 8]).await;
}

#[tokio::test]
async fn a_reference_to_nothing_is_invalid_and_rolls_the_run_back() {
    let env = Env::start().await;
    for (statement, column) in [
        ("empty", "k"),
        ("one", "other"),
        ("unknown", "k"),
        ("later", "k"),
    ] {
        let program = Required.program([
            "select k from item".called("empty").step(),
            "insert into item values (1) returning k"
                .called("one")
                .step(),
            "select $1::int"
                .with([result_ref(statement, column)])
                .step(),
            "select 1 as k".called("later").step(),
        ]);
        env.run(program)
            .await
            .refused("INVALID_REQUEST")
            .says(statement);
    }
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_serialization_failure_or_deadlock_is_retried_from_the_start() {
    let env = Env::start().await;
    for sqlstate in ["40001", "40P01"] {
        let child = Required.program([flaky(&env, sqlstate, 2).await]);
        let program = Required.program([insert(1).step(), call(child)]);
        let reply = retrying(&env, "", 3, program).await.unwrap();
        assert_eq!((reply.outcome(), reply.attempts), (Committed, 3));
        assert_eq!(reply.results.len(), 2, "only the last attempt's results");
        env.db.assert_items(&[1]).await;
    }
}

#[tokio::test]
async fn a_row_count_mismatch_is_retried() {
    let env = Env::start().await;
    env.db.run("create sequence tries").await;
    let program = Required.program(["select where nextval('tries') > 1".expecting(1).step()]);
    assert_eq!(retrying(&env, "", 5, program).await.unwrap().attempts, 2);
}

#[tokio::test]
async fn retries_stop_at_the_limit_and_at_errors_that_would_only_recur() {
    let env = Env::start().await;
    for (sqlstate, limit, attempts, retryable) in [
        ("40001", 3, "3", "true"),
        ("40001", 0, "1", "true"),
        ("23505", 3, "1", "false"),
    ] {
        let program = Required.program([insert(1).step(), flaky(&env, sqlstate, 99).await]);
        let error = retrying(&env, "", limit, program).await.sql_error(sqlstate);
        error.has("attempts", attempts).has("retryable", retryable);
        assert_eq!(env.db.text("select last_value from tries").await, attempts);
        env.db.assert_items(&[]).await;
    }
}

#[tokio::test]
async fn a_program_that_does_not_own_its_transaction_is_not_retried() {
    let env = Env::start().await;
    for mode in [Required, Nested, NotSupported] {
        let program = mode.program([flaky(&env, "40001", 1).await]);
        let parent = env.begin(Required).await;
        let failed = retrying(&env, &parent.info.context, 3, program).await;
        failed.sql_error("40001").has("attempts", "1");
        parent.rollback().await.unwrap();
    }
}

#[tokio::test]
async fn a_program_that_committed_despite_an_error_is_not_retried() {
    let env = Env::start().await;
    let child = RequiresNew.program([flaky(&env, "40001", 1).await]);
    let program = Required
        .no_rollback_for(&["SQL_ERROR"])
        .program([insert(1).step(), call(child)]);
    let error = retrying(&env, "", 3, program).await.sql_error("40001");
    error
        .has("outcome", "COMMITTED")
        .has("attempts", "1")
        .has("retryable", "false");
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn contending_serializable_increments_all_land_once() {
    let env = Env::start().await;
    env.db.run("insert into item values (0)").await;
    let program = Required.at(Serializable).program([
        "select k + 1 as next from item".called("read").step(),
        "update item set k = $1"
            .with([result_ref("read", "next")])
            .step(),
    ]);
    for reply in join_all((0..8).map(|_| retrying(&env, "", 10, program.clone()))).await {
        assert_eq!(reply.unwrap().outcome(), Committed);
    }
    env.db.assert_items(&[8]).await;
}
