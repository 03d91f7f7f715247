//! No statement ends a transaction behind the coordinator's back.

use crate::prelude::*;

#[tokio::test]
async fn transaction_control_is_refused_however_it_is_spelled() {
    let env = MariaEnv::start().await;
    let (scope, bare) = (env.begin(Required).await, env.begin(Never).await);
    scope.must(insert(1)).await;
    for sql in [
        "commit",
        "BEGIN WORK",
        "start /* a */ transaction",
        "# a\n-- b\nrollback",
        "savepoint a",
        "release savepoint a",
        "xa end 'a'",
        "/*!commit*/",
        "/*!50000commit*/",
        "/*M!100000 xa */ end 'a'",
        "/*!999999 select */ /*!10000 savepoint a */",
        "/*!999999 /* a */ select */ savepoint a",
        "set autocommit = 0",
        "set @a = (select 1), @@session.`autocommit` := 0",
        "set @a = '\\', autocommit = 0 -- '",
        "set session transaction read write",
        "set tx_isolation = 'READ-UNCOMMITTED'",
        "set statement max_statement_time = 1 for commit",
        "set statement sql_mode = '' for set statement sql_mode = '' for savepoint a",
        "begin not atomic commit; end",
        "if 1 then commit; end if",
        "a: loop commit; leave a; end loop",
        "prepare a from 'commit'",
        "execute immediate 'commit'",
        "select 1; commit",
        "set names latin1",
        "set time_zone = '+01:00'",
    ] {
        for scope in [&scope, &bare] {
            let reason = scope.execute(sql).await.map_err(|error| error.reason);
            assert_eq!(reason, Err("FORBIDDEN_STATEMENT".into()), "{sql}");
        }
    }
    for sql in [
        "select 1; select 2",
        "/* */",
        "load data local infile 'a' into table item",
    ] {
        scope.execute(sql).await.refused("INVALID_REQUEST");
    }
    let smuggled = "create procedure p() do 0; insert into item values (2)";
    bare.execute(smuggled).await.sql_error("42000");
    env.db.assert_items(&[]).await;
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn what_only_looks_like_transaction_control_runs() {
    let env = MariaEnv::start().await;
    let scope = env.begin(Required).await;
    for sql in [
        "select 'it\\'s; commit', \"; commit\" as `; commit`; -- ; commit",
        "select 1 /* ; commit */ /*!50000 + 1 */",
        "(select 1--1)",
        "set @autocommit = @@autocommit",
        env.db.either(
            "set statement max_statement_time = 9 for select k from item for update",
            "select /*+ max_execution_time(9000) */ k from item for update",
        ),
        env.db.either("analyze select 1", "explain select 1"),
        env.db.either(
            "create or replace temporary table t (k int)",
            "create temporary table t (k int)",
        ),
        "insert into t values (1)",
        "drop temporary table t",
    ] {
        scope.must(sql).await;
    }
    assert_eq!(scope.commit().await, Ok(Committed));
}

#[tokio::test]
async fn what_commits_implicitly_runs_only_with_no_transaction() {
    let env = MariaEnv::start().await;
    env.db
        .run("create procedure commits() commit; create procedure alters() create table u (k int)")
        .await;
    for sql in [
        "create table t (k int)",
        "/*!40000 alter table t add j int */",
        env.db.either(
            "set statement max_statement_time = 9 for truncate t",
            "truncate t",
        ),
        "lock tables t write",
        "analyze table t",
        "rename table t to s",
        "drop table s",
        "create procedure p() a:begin declare n int; set n = 1; leave a; end",
        "call commits()",
        "call alters()",
    ] {
        let scope = env.begin(Required).await;
        scope.must(insert(1)).await;
        scope.execute(sql).await.refused("FORBIDDEN_STATEMENT");
        assert_eq!(scope.rollback().await, Ok(RolledBack));
        env.db.assert_items(&[]).await;
        env.once(Never, sql).await.unwrap();
    }
    assert_eq!(env.db.run("show tables").await, ["item", "u"]);
}

#[tokio::test]
async fn a_procedure_that_ends_the_transaction_anyway_makes_the_outcome_unknown() {
    // MySQL cannot prepare XA statements, so a procedure there cannot be given the name.
    let env = MariaEnv::on(MariaDb::mariadb(&["general_log", "log_output = table"])).await;
    let last_xid =
        "select substring(regexp_substr(argument, 'XA START [^;]*'), 10) from mysql.general_log
        where thread_id <> connection_id() and argument like '%XA START%' order by event_time desc limit 1";
    env.db
        .run(
            "create procedure run(a text, b text, c text)
        begin execute immediate a; execute immediate b; execute immediate c; end",
        )
        .await;
    for (key, last) in [
        (1, "do 0"),
        (2, "xa start XID"),
        (3, "signal sqlstate '45000'"),
    ] {
        let scope = env.begin(Required).await;
        scope.must(insert(key)).await;
        let xid = env.db.text(last_xid).await;
        let steps = ["xa end XID", "xa commit XID one phase", last];
        let call = "call run(?, ?, ?)".with(steps.map(|step| text(&step.replace("XID", &xid))));
        scope.execute(call).await.refused("OUTCOME_UNKNOWN");
        assert_ne!(scope.outcome().await, Ok(RolledBack));
    }
    env.db.assert_items(&[1, 2, 3]).await;
}

#[tokio::test]
async fn a_procedure_cannot_drop_a_savepoint_unnoticed() {
    let env = MariaEnv::start().await;
    env.db
        .run(
            "create procedure marks() savepoint own;
        create procedure returns_to_mark() rollback to own;
        create procedure drops() release savepoint txcoord_call",
        )
        .await;
    let scope = env.begin(Required).await;
    scope.must("call marks()").await;
    scope.must(insert(1)).await;
    scope
        .execute("call returns_to_mark()")
        .await
        .sql_error("42000");
    assert_eq!(scope.items().await, [1]);
    scope
        .execute("call drops()")
        .await
        .refused("OUTCOME_UNKNOWN");
    env.db.until_no_transaction().await;
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_transaction_that_a_procedure_leaves_open_is_rolled_back_and_reported() {
    let env = MariaEnv::with(&["--pool-size", "1"]).await;
    env.db
        .run(
            "create procedure opens() begin start transaction; insert into item values (1); end;
        create procedure stops_autocommit() set autocommit = 0",
        )
        .await;
    let scope = env.begin(Never).await;
    scope
        .execute("call opens()")
        .await
        .refused("FORBIDDEN_STATEMENT");
    let statements = ["call stops_autocommit()".statement(), insert(2)];
    scope.execute_all(statements, false).await.unwrap();
    env.db.assert_items(&[2]).await;
}
