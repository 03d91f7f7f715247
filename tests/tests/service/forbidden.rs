//! Callers' SQL cannot end the transaction behind the coordinator's back, however it is spelled.

use txcoord_tests::prelude::*;

const FORBIDDEN: &[&str] = &[
    "begin",
    "BEGIN ISOLATION LEVEL SERIALIZABLE",
    "start transaction",
    "commit",
    "CoMmIt WoRk;",
    "commit and chain",
    "commit/**/and/**/no/**/chain",
    "commit--",
    "end",
    "END TRANSACTION",
    "rollback",
    "rollback and chain",
    "rollback to savepoint a",
    "abort",
    "savepoint a",
    "savepoint\"a\"",
    "release a",
    "prepare transaction 'a'",
    "PREPARE/* */TRANSACTION'a'",
    "prepare -- \n transaction $$a$$",
    "prepare transaction E'a'",
    "prepare transaction U&'a'",
    "commit prepared 'a'",
    "rollback prepared 'a'",
    " \t\r\n\x0c commit",
    "/* select */ commit",
    "/* a /* nested */ select */ commit",
    "/*/ select */ commit",
    "/***/commit",
    "/* -- */ commit",
    "/* ' */ commit -- '",
    "-- select\ncommit",
    "-- select\rcommit",
    "-- /*\r\ncommit -- */",
    ";commit",
    " ; /* a */ ;; commit ; ;",
    "set transaction read write",
    "set transaction isolation level read committed",
    "SET LOCAL TRANSACTION READ WRITE",
    "set session transaction read write",
    "set transaction_read_only = off",
    "set local \"transaction_read_only\" to off",
    "set \"TRANSACTION_READ_ONLY\" to default",
    "set transaction_isolation = 'read committed'",
    "reset transaction_read_only",
    "reset transaction_isolation",
    "reset transaction isolation level",
];

const SEVERAL: &[&str] = &[
    "select 1; commit",
    "select ';'; commit",
    "select '\\'; commit; --'",
    "select E'\\''; commit; --'",
    "select $a$ $b$ $a$; commit; -- $b$",
    "select 1 as a$$; commit; -- $$",
    "select 1 as \"a\"\"\"; commit",
    "select 1 -- \r; commit",
    "select case when true then 1 end; end",
    "select 1 as begin, 2 as atomic; end",
    "create function f() returns int begin atomic select 1; end; commit",
];

const LOOK_ALIKES: &[&str] = &[
    "select 'commit'",
    "select '; commit'",
    "select 'it''s; commit'",
    "select E'\\'; commit'",
    "select '\\', '; commit'",
    "select $$; commit$$",
    "select $a$ $$; commit; $b$ $a$",
    "select $é$; commit$é$",
    "select U&'; commit'",
    "select 1 as \"; commit\"",
    "select 1 as commit, 2 as begin",
    "select 1 -- ; commit",
    "select 1 /* /* */ ; commit */",
    "-- commit\nselect 1",
    "; select 1; ; -- commit",
    "(select 1)",
    "select case when true then 1 end",
    "select 1 as stdin, 'copy item to stdout'",
    "do $$ begin perform 1; end $$",
    "do $$ begin perform 1 / 0; exception when others then null; end $$",
    "create function one() returns int begin atomic select 1; select case when true then 1 end; end",
    "CREATE OR REPLACE PROCEDURE two() LANGUAGE sql BEGIN /* ; */ ATOMIC select 1; END;",
    "create table commit_log (begin_at int)",
    "create rule noisy as on update to commit_log do also (notify a; notify b)",
    "prepare transaction_count as select 1",
    "prepare transaction as select 1",
    "set local lock_timeout = '5s'",
    "set local app.transaction_read_only = 'x'",
    "set constraints all immediate",
    "show transaction_read_only",
    // A string continued on the next line keeps its first part's escapes.
    "select E'a'\n'\\'; commit'",
];

/// An open transaction that has inserted 1.
async fn writer() -> (Env, Scope) {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    scope.insert(1).await;
    (env, scope)
}

/// Checks that the transaction is still the one that inserted 1, uncommitted and unmarked.
async fn assert_untouched(env: &Env, scope: &Scope) {
    env.db.assert_items(&[]).await;
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn transaction_control_is_forbidden_in_any_spelling() {
    let (env, scope) = writer().await;
    for sql in FORBIDDEN {
        let answer = scope.execute(*sql).await.map(|_| sql);
        answer
            .refused("FORBIDDEN_STATEMENT")
            .has("retryable", "false");
    }
    assert_untouched(&env, &scope).await;
}

#[tokio::test]
async fn a_second_statement_cannot_hide_behind_the_first() {
    let (env, scope) = writer().await;
    for sql in SEVERAL {
        let answer = scope.execute(*sql).await.map(|_| sql);
        answer.refused_with_any(&["INVALID_REQUEST", "FORBIDDEN_STATEMENT"]);
    }
    assert_untouched(&env, &scope).await;
}

#[tokio::test]
async fn statements_that_only_look_like_transaction_control_run() {
    let (env, scope) = writer().await;
    let has_begin_atomic = env.db.major_version().await >= 14;
    for sql in LOOK_ALIKES {
        if has_begin_atomic || !sql.to_lowercase().contains("atomic select") {
            scope.must(*sql).await;
        }
    }
    assert_untouched(&env, &scope).await;
}

#[tokio::test]
async fn every_rpc_checks_all_its_statements_before_any_runs() {
    let env = Env::start().await;
    for mode in [Required, Never] {
        let scope = env.begin(mode).await;
        for sql in ["begin", "commit"] {
            let forbidden = "FORBIDDEN_STATEMENT";
            scope
                .execute_all([insert(1), sql.statement()], false)
                .await
                .refused(forbidden);
            scope.batch(sql, [vec![]]).await.refused(forbidden);
            scope.query_all(sql).await.refused(forbidden);
            let steps = [insert(1).step(), catch(Nested.program([sql.step()]))];
            scope
                .run(NotSupported.program(steps))
                .await
                .refused(forbidden);
        }
        scope.commit().await.unwrap();
    }
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn procedural_code_cannot_commit_the_transaction() {
    let env = Env::start().await;
    env.db
        .run(
            "create procedure sneak() language plpgsql
              as $$ begin insert into item values (2); commit; end $$",
        )
        .await;
    let refusals = ["SQL_ERROR", "FORBIDDEN_STATEMENT"];
    for sql in [
        "call sneak()",
        "do $$ begin insert into item values (2); commit and chain; end $$",
        "do $$ begin rollback; insert into item values (2); end $$",
        "do $$ begin execute 'commit'; end $$",
        "vacuum item",
        "create index concurrently on item (k)",
        "discard all",
    ] {
        env.once(Required, sql).await.refused_with_any(&refusals);
        let scope = env.begin(Required).await;
        scope.insert(1).await;
        scope.execute(sql).await.refused_with_any(&refusals);
        assert_eq!(scope.rollback().await, Ok(RolledBack));
        env.db.assert_items(&[]).await;
    }
}

#[tokio::test]
async fn changing_how_strings_are_read_smuggles_nothing_in() {
    let (env, scope) = writer().await;
    scope.must("set standard_conforming_strings = off").await;
    // One string under the standard rules, but three statements under these.
    let smuggled = scope.execute("select '\\''; commit; select '--'").await;
    smuggled.refused_with_any(&["SQL_ERROR", "INVALID_REQUEST", "FORBIDDEN_STATEMENT"]);
    assert_eq!(scope.rollback().await, Ok(RolledBack));
    env.db.assert_items(&[]).await;
}
