//! What a failure leaves of a transaction, and the modes in which one runs.

use crate::prelude::*;

#[tokio::test]
async fn a_transaction_goes_on_after_a_failed_statement() {
    let env = MariaEnv::start().await;
    let scope = env.begin(Required).await;
    scope.must(insert(1)).await;
    let duplicate = scope.execute("insert into item values (2), (1)").await;
    let key = match env.db.text("select version()").await.as_str() {
        "8.0.15" => "PRIMARY",
        _ => env.db.either("PRIMARY", "item.PRIMARY"),
    };
    duplicate.sql_error("23000").has("constraint", key);
    scope.execute("selct 1").await.sql_error("42000");
    scope.must(insert(3)).await;
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 3]).await;
}

#[tokio::test]
async fn an_error_names_its_constraint() {
    let env = MariaEnv::start().await;
    env.db
        .run(
            "create table t (k int, n int, s varchar(30), constraint once unique (s),
        constraint parent foreign key (k) references item (k), constraint positive check (n > 0));
        insert into t (s) values ('x'' for key ''y')",
        )
        .await;
    let mut cases = vec![("insert into t (k) values (1)", "23000", "parent")];
    let duplicate = "insert into t (s) values ('x'' for key ''y')";
    // This version ignores CHECK, and gives a key's name without its table.
    if env.db.text("select version()").await == "8.0.15" {
        cases.push((duplicate, "23000", "once"));
    } else {
        cases.push((duplicate, "23000", env.db.either("once", "t.once")));
        let sqlstate = env.db.either("23000", "HY000");
        cases.push(("insert into t (n) values (0)", sqlstate, "positive"));
    }
    for (sql, sqlstate, constraint) in cases {
        env.once(Required, sql)
            .await
            .sql_error(sqlstate)
            .has("constraint", constraint);
    }
}

on_both_servers!(a_deadlock_ends_the_whole_transaction_savepoints_and_all);

async fn a_deadlock_ends_the_whole_transaction_savepoints_and_all(launch: Launch) {
    assert_deadlocks_end_it(launch(&["skip_log_bin"]), false).await;
    assert_deadlocks_end_it(launch(&["log_bin = binlog"]), true).await;
}

async fn assert_deadlocks_end_it(server: std::sync::Arc<MariaDb>, has_binlog: bool) {
    for statement in [
        "insert into item values (2)",
        "call add_two()",
        "call swallow()",
    ] {
        let env = MariaEnv::on(server.clone()).await;
        env.db
            .run(
                "create procedure add_two() insert into item values (2);
            create procedure swallow() begin
                declare continue handler for sqlexception do 0;
                insert into item values (2); insert into item values (99);
            end",
            )
            .await;
        let outer = env.begin(Required).await;
        outer.must(insert(1)).await;
        // InnoDB gives up the transaction that has written less.
        let rival = env.db.connect().await;
        rival
            .run(&format!(
                "begin; insert into item select seq from {} and seq > 1",
                numbers(50)
            ))
            .await;
        let nested = outer.child(Nested).await;
        let blocked = nested.execute(statement);
        rival.run("insert into item values (1); rollback").await;
        // In a plain transaction, only the deadlock's error proves that it was a rollback.
        if has_binlog && statement == "call swallow()" {
            blocked.await.refused("OUTCOME_UNKNOWN");
            env.db.until_no_transaction().await;
            env.db.assert_items(&[]).await;
            continue;
        }
        let error = blocked.await.refused("SQL_ERROR");
        error.has_in("sqlstate", "4000");
        let _ = nested.rollback().await;
        outer.execute(insert(3)).await.refused("SQL_ERROR");
        outer.commit().await.refused("UNEXPECTED_ROLLBACK");
        env.db.assert_items(&[]).await;
        env.once(Required, insert(4)).await.unwrap();
    }
}

on_both_servers!(a_run_that_loses_a_deadlock_is_retried);

async fn a_run_that_loses_a_deadlock_is_retried(launch: Launch) {
    let env = MariaEnv::on(launch(&[])).await;
    let rival = env.db.connect().await;
    let rows = numbers(50);
    rival
        .run(&format!(
            "begin; insert into item select seq from {rows} and seq > 1"
        ))
        .await;
    let second = "insert into item values (2)";
    let running = env.send_run(pb::RunRequest {
        program: Some(Required.program([insert(1).step(), second.step()])),
        retry: Some(pb::Retry {
            max_attempts: 3,
            backoff_ms: 2,
        }),
        ..Default::default()
    });
    env.db.until_running(1, second).await;
    rival.run("insert into item values (1); rollback").await;
    assert_eq!(running.await.unwrap().attempts, 2);
    env.db.assert_items(&[1, 2]).await;
}

on_both_servers!(a_lock_wait_timeout_undoes_as_much_as_the_server_is_set_to);

async fn a_lock_wait_timeout_undoes_as_much_as_the_server_is_set_to(launch: Launch) {
    for whole in [false, true] {
        let setting = format!("innodb_rollback_on_timeout = {}", u8::from(whole));
        let env = MariaEnv::on(launch(&[&setting])).await;
        let rival = env.db.connect().await;
        rival.run("begin; insert into item values (2)").await;
        let scope = env.begin(Required).await;
        scope.must(insert(1)).await;
        scope.must("set innodb_lock_wait_timeout = 1").await;
        scope.execute(insert(2)).await.sql_error("HY000");
        if whole {
            scope.execute(insert(3)).await.sql_error("25P02");
            scope.commit().await.refused("UNEXPECTED_ROLLBACK");
            env.db.assert_items(&[]).await;
        } else {
            assert_eq!(scope.commit().await, Ok(Committed));
            env.db.assert_items(&[1]).await;
        }
    }
}

#[tokio::test]
async fn isolation_and_read_only_are_the_databases_own() {
    let env = MariaEnv::with(&["--pool-size", "1"]).await;
    for (key, definition, sees_it) in [
        (1, Required.at(ReadCommitted), true),
        (2, Required.definition(), false),
        (3, Required.at(RepeatableRead).readonly(), false),
    ] {
        let scope = env.begin(definition).await;
        scope.items().await;
        env.db
            .run(&format!("insert into item values ({key})"))
            .await;
        assert_eq!(scope.items().await.contains(&key), sees_it);
        assert_eq!(scope.commit().await, Ok(Committed));
    }
    env.once(Required.readonly(), insert(4))
        .await
        .sql_error("25006");
    env.once(Required, insert(4)).await.unwrap();
}

#[tokio::test]
async fn a_batch_is_all_or_none_with_a_transaction_or_without() {
    let env = MariaEnv::start().await;
    let rows = |keys: [i64; 3]| keys.map(|key| vec![int(key)]);
    for propagation in [Required, Never] {
        let scope = env.begin(propagation).await;
        let error = scope
            .batch(INSERT, rows([1, 2, 1]))
            .await
            .sql_error("23000");
        error.has("statement_index", "2");
        assert_eq!(scope.items().await, [0; 0]);
        scope.rollback().await.unwrap();

        let scope = env.begin(propagation).await;
        let reply = scope.batch(INSERT, rows([1, 2, 3])).await.unwrap();
        assert_eq!(reply.rows_affected, [1, 1, 1]);
        scope.commit().await.unwrap();
        env.db.assert_items(&[1, 2, 3]).await;
        env.db.run("delete from item").await;
    }
}

#[tokio::test]
async fn a_table_without_transactions_keeps_a_write_that_is_rolled_back() {
    let env = MariaEnv::start().await;
    env.db
        .run("create table loose (k int) engine = myisam")
        .await;
    let scope = env.begin(Required).await;
    // With GTIDs on, MySQL refuses the other order.
    scope.must("insert into loose values (1)").await;
    scope.must(insert(1)).await;
    assert_eq!(scope.rollback().await, Ok(RolledBack));
    env.db.assert_items(&[]).await;
    assert_eq!(env.db.number("select count(*) from loose").await, 1);
}

#[tokio::test]
async fn an_ordinary_user_has_temporary_tables_unless_the_server_detaches_xa() {
    let db = MariaDatabase::fresh().await;
    let url = db.ordinary_url_through(db.server().addr()).await;
    // With a second data source it is an XA transaction, whatever the binary log.
    let other = MariaDatabase::fresh().await;
    let second = format!("other={}", other.url());
    let env = MariaEnv::at(db, &format!("own={url}"), &["--database-url", &second]).await;
    let setting = "show global variables like 'xa_detach_on_prepare'";
    let made = env.once(Required, "create temporary table s (k int)").await;
    if env.db.run(setting).await.is_empty() {
        made.unwrap();
    } else {
        made.refused("SQL_ERROR").has("vendor_code", "4091");
    }
    env.once(Required, insert(1)).await.unwrap();
    env.db.assert_items(&[1]).await;
}
