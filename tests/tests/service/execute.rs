//! Execute: results, errors, `expect_rows`, and opening or committing in the same call.

use txcoord_tests::prelude::{pb::execute_request::Target, *};

fn opening(begin: pb::BeginRequest, statements: &[Statement], commit: bool) -> pb::ExecuteRequest {
    pb::ExecuteRequest {
        keep_scope: false,
        sequence: 0,
        target: Some(Target::Begin(begin)),
        statements: statements.to_vec(),
        commit,
    }
}

#[tokio::test]
async fn each_statement_gets_its_columns_rows_and_count() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let statements = [
        "insert into item values (1), (2), (3)",
        "delete from item where k > 1 returning k as gone",
        "select k, array['a'] as tags from item where false",
        "create table other ()",
    ];
    let reply = scope.execute_all(statements, false).await.unwrap();
    assert_eq!((&reply.scope, reply.outcome), (&None, 0));
    let counts: Vec<u64> = reply.results.iter().map(|r| r.rows_affected).collect();
    assert_eq!(counts, [3, 2, 0, 0]);
    assert_eq!(reply.results[0].heading(), []);
    assert_eq!(reply.results[1].heading(), [("gone", "int4")]);
    assert_eq!(reply.results[1].first_column(), [int(2), int(3)]);
    assert_eq!(
        reply.results[2].heading(),
        [("k", "int4"), ("tags", "_text")]
    );
    assert!(reply.results[2].rows.is_empty());
}

#[tokio::test]
async fn a_sql_error_carries_the_databases_diagnosis() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let failed = scope
        .execute_all([insert(7), insert(8), insert(7)], false)
        .await;
    let error = failed.sql_error("23505");
    error
        .has("constraint", "item_pkey")
        .has_in("detail", "(k)=(7)");
    error.has("statement_index", "2").has("retryable", "false");
    error.says("duplicate key");
}

#[tokio::test]
async fn a_huge_or_foreign_error_message_still_reaches_the_caller() {
    let env = Env::start().await;
    let raise = "do $$ begin raise E'größe\\n\\r%', repeat('é', 100000)
                 using detail = repeat('日', 100000); end $$";
    env.once(Required, raise)
        .await
        .sql_error("P0001")
        .says("größe");
}

#[tokio::test]
async fn nothing_runs_after_the_statement_that_fails() {
    let env = Env::start().await;
    env.db.run("create sequence ran").await;
    // A sequence moves even in a transaction that rolls back.
    let after = "select nextval('ran')".statement();
    for mode in [Required, Never] {
        for failing in [
            DIVIDE_BY_ZERO.statement(),
            "select from nowhere".statement(),
            "select 1".expecting(2),
        ] {
            let request = opening(mode.under(""), &[failing, after.clone()], true);
            let failed = env.send_execute(request).await;
            failed.refused_with_any(&["SQL_ERROR", "ROW_COUNT_MISMATCH"]);
            let moved = env.db.text("select is_called from ran").await;
            assert_eq!(moved, "f", "{mode:?}");
        }
    }
}

#[tokio::test]
async fn a_statement_may_use_what_an_earlier_one_in_the_call_created() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let statements = [
        "create type mood as enum ('calm')".statement(),
        "create table note (m mood)".statement(),
        "insert into note values ($1) returning m"
            .with([text("calm")])
            .called("note"),
        "select $1::mood".with([result_ref("note", "m")]),
    ];
    let reply = scope.execute_all(statements, true).await.unwrap();
    assert_eq!(reply.results[3].cell(), text("calm"));
}

#[tokio::test]
async fn a_row_count_mismatch_marks_the_transaction() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    scope.must(insert(1).expecting(1)).await;
    scope.must("select * from item".expecting(1)).await;
    scope
        .must("delete from item where k = 2".expecting(0))
        .await;
    let stale = scope.execute("update item set k = 3".expecting(0)).await;
    let error = stale.refused("ROW_COUNT_MISMATCH");
    error
        .has("expected", "0")
        .has("actual", "1")
        .has("retryable", "true");
    scope.commit().await.refused("UNEXPECTED_ROLLBACK");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn one_call_opens_a_scope_and_another_commits_it() {
    let env = Env::start().await;
    let request = opening(Required.under(""), &[insert(1)], false);
    let opened = env.send_execute(request).await.unwrap();
    assert_eq!(opened.outcome(), Outcome::Unspecified);
    let scope = env.adopt(opened.scope.unwrap());
    assert_eq!(scope.info.kind(), ScopeKind::New);

    let request = opening(Mandatory.under(&scope.info.context), &[insert(2)], true);
    assert_eq!(env.send_execute(request).await.unwrap().outcome(), Pending);
    env.db.assert_items(&[]).await;

    let reply = scope.execute_all([insert(3)], true).await.unwrap();
    assert_eq!(reply.outcome(), Committed);
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 2, 3]).await;
}

#[tokio::test]
async fn a_failed_call_rolls_back_the_scope_that_it_opened() {
    let env = Env::with(&["--pool-size", "1"]).await;
    for commit in [false, true] {
        for failing in [insert(1), insert(2).expecting(2)] {
            let request = opening(Required.under(""), &[insert(1), failing], commit);
            let failed = env.send_execute(request).await;
            failed.refused_with_any(&["SQL_ERROR", "ROW_COUNT_MISMATCH"]);
            env.db.until_no_transaction().await;
            env.db.assert_items(&[]).await;
        }
    }
    let root = env.begin(Required).await;
    let request = opening(
        Nested.under(&root.info.context),
        &[insert(1), insert(1)],
        false,
    );
    env.send_execute(request).await.sql_error("23505");
    root.insert(2).await;
    assert_eq!(root.commit().await, Ok(Committed));
    env.db.assert_items(&[2]).await;
}

#[tokio::test]
async fn a_failed_call_leaves_a_scope_that_it_did_not_open_for_its_owner_to_end() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let failed = scope.execute_all([insert(1), insert(1)], true).await;
    failed.sql_error("23505");
    assert_eq!(scope.outcome().await, Ok(Pending));
    assert_eq!(scope.rollback().await, Ok(RolledBack));
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_commit_in_the_same_call_honours_marks() {
    let env = Env::start().await;
    let own = env.begin(Required).await;
    own.set_rollback_only("dry run").await.unwrap();
    let reply = own.execute_all([insert(1)], true).await.unwrap();
    assert_eq!(reply.outcome(), RolledBack);

    let marked = env.begin(Required).await;
    marked.child(Required).await.rollback().await.unwrap();
    let failed = marked.execute_all([insert(2)], true).await;
    failed.refused("UNEXPECTED_ROLLBACK");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_statement_goes_to_its_own_data_source_or_else_its_scopes() {
    let env = Env::start().await;
    let scope = env.begin(Required.data_source("primary")).await;
    scope.insert(1).await;
    scope.must(insert(2).on("primary")).await;
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn a_sql_error_names_its_table_and_column() {
    let env = Env::start().await;
    let refusal = env.once(Required, "insert into item values (null)").await;
    refusal
        .sql_error("23502")
        .has("table", "item")
        .has("column", "k");
}

#[tokio::test]
async fn a_kept_scope_outlives_the_failure_of_the_statement_that_opened_it() {
    let env = Env::start().await;
    let request = pb::ExecuteRequest {
        keep_scope: true,
        ..opening(Required.under(""), &[insert(1), insert(1)], true)
    };
    let reply = env.send_execute(request).await.unwrap();
    assert_eq!(reply.error.unwrap().metadata["sqlstate"], "23505");
    let opened = reply.scope.unwrap();
    assert_eq!(opened.database, "postgresql");
    assert_eq!(env.adopt(opened).rollback().await, Ok(RolledBack));
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_text_that_may_be_split_gives_a_result_for_each_statement_and_no_control() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let script = |sql: &str| Statement {
        split: true,
        ..sql.statement()
    };
    let two = script("insert into item values (1); select ';' -- ; select 2");
    let results = scope.execute_all([two], false).await.unwrap().results;
    assert_eq!((results.len(), results[1].cell()), (2, text(";")));
    let with_commit = scope.execute(script("insert into item values (2); commit"));
    with_commit.await.refused("FORBIDDEN_STATEMENT");
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn session_state_comes_with_a_warning_that_names_the_remedy() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    for (sql, remedy) in [
        ("set search_path to north", "SET LOCAL"),
        ("select set_config('a.b', '1', false)", "SET LOCAL"),
        ("select pg_try_advisory_lock(7)", "pg_advisory_xact_lock"),
        ("listen a", "PostgreSQL port"),
        ("create temp table t ()", "ON COMMIT DROP"),
    ] {
        let warnings = scope.must(sql).await.warnings;
        assert!(warnings.concat().contains(remedy), "{sql}: {warnings:?}");
    }
    for sql in [
        "set local search_path to north",
        "select set_config('a.b', '1', true)",
        "select pg_advisory_xact_lock(7)",
        "update public.item set k = 1",
    ] {
        assert_eq!(scope.must(sql).await.warnings, [""; 0], "{sql}");
    }
}
