//! Nothing that one transaction does to its session reaches the next.

use crate::prelude::*;

const STATE: &str = "select connection_id(), @a, @b, @@sql_mode, @@foreign_key_checks, @@time_zone,
    @@character_set_results, @@autocommit, database(), current_role(),
    /*M! @@tx_isolation, @@tx_read_only, */ /*!80000 @@transaction_isolation, @@transaction_read_only, */
    is_used_lock('hygiene'), last_insert_id()";

#[tokio::test]
async fn a_session_is_as_new_after_a_commit_a_rollback_or_no_transaction() {
    let env = MariaEnv::with(&["--pool-size", "1"]).await;
    env.db
        .run(
            "create role hygiene; grant all on *.* to hygiene; grant hygiene to current_user;
        create table t (id serial);
        create function sly() returns int begin set @b = get_lock('hygiene', 0); return 1; end;
        create procedure unsettle() begin
            prepare s from 'select 1'; set time_zone = '+05:00', character_set_results = latin1;
            set session transaction isolation level read uncommitted;
        end",
        )
        .await;
    let new = env.once(Required, STATE).await.unwrap();
    for (propagation, commit) in [(Required, true), (Required, false), (Never, true)] {
        let scope = env.begin(propagation).await;
        let statements = [
            "set @a = 1, sql_mode = 'ANSI', foreign_key_checks = 0",
            "select sly()",
            "insert into t values ()",
            "create temporary table item (shadow int)",
            "handler t open",
            "call unsettle()",
            "set role hygiene",
            "use mysql",
        ];
        scope.execute_all(statements, commit).await.unwrap();
        if !commit {
            scope.rollback().await.unwrap();
        }
        assert_eq!(env.once(Required, STATE).await.unwrap(), new);
        env.once(Required, "select k from item").await.unwrap();
        for sql in ["handler t read first", "deallocate prepare s"] {
            env.once(Required, sql).await.refused("SQL_ERROR");
        }
    }
}

#[tokio::test]
async fn a_statement_follows_a_change_of_database_or_table() {
    let env = MariaEnv::start().await;
    let scope = env.begin(Never).await;
    let statements = [
        "select * from item",
        "alter table item add j text",
        "select * from item",
        "select database()",
        "use mysql",
        "select database()",
    ];
    let results = scope.execute_all(statements, false).await.unwrap().results;
    assert_eq!(results[2].heading(), [("k", "int"), ("j", "text")]);
    assert_eq!(results[5].cell(), text("mysql"));
}

#[tokio::test]
async fn an_idle_connection_that_dies_ends_its_transaction_and_is_replaced() {
    let env = MariaEnv::with(&["--pool-size", "1"]).await;
    let scope = env.begin(Required).await;
    scope.must(insert(1)).await;
    let session = int_of(&scope.value("select connection_id()").await);
    env.db.run(&format!("kill {session}")).await;
    eventually("the loss is seen", async || {
        scope.outcome().await == Ok(RolledBack)
    })
    .await;
    env.once(Required, insert(2)).await.unwrap();
    env.db.assert_items(&[2]).await;
}
