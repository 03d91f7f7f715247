//! What MySQL does differently from MariaDB. These tests always run on MySQL.

use crate::prelude::*;

async fn mysql() -> MariaEnv {
    MariaEnv::on(MariaDb::shared_mysql()).await
}

#[tokio::test]
async fn statements_that_cannot_be_prepared_run() {
    let env = mysql().await;
    for sql in [
        "create procedure p(n int) a:begin insert into item values (n); leave a; end;",
        "alter procedure p comment 'a :b; c?'",
        "create function f() returns int return 2",
        "create trigger doubles before insert on item for each row set new.k = new.k * f()",
        "create view v as select 1 k",
        "alter view v as select k from item",
        "create event e on schedule every 1 year disable do begin do 1; do 2; end",
        "call p(21)",
        "drop event e",
        "drop trigger doubles",
        "drop function f",
        "drop procedure p",
        "lock tables item read",
        "unlock tables",
    ] {
        let result = env.once(Never, sql).await;
        result.unwrap_or_else(|error| panic!("{sql}: {error:?}"));
    }
    assert_eq!(env.db.run("select k from v").await, ["42"]);
    let checked = env.once(Never, "check table item").await.unwrap();
    assert_eq!(checked.rows[0].values[3], text("OK"));

    let scope = env.begin(Required).await;
    scope.must("insert ignore into item values (42)").await;
    assert_eq!(
        scope.must("show warnings").await.rows[0].values[1],
        int(1062)
    );
    scope
        .execute("signal sqlstate '45000'")
        .await
        .sql_error("45000");
    let with_parameter = "handler item read `PRIMARY` = (?)".with([int(1)]);
    let refused = scope.execute(with_parameter).await;
    // MySQL 9 objects to the parameter itself.
    if env.db.number("select @@version like '9.%'").await == 1 {
        refused.refused("SQL_ERROR").says("Dynamic parameters");
    } else {
        refused
            .refused("INVALID_REQUEST")
            .says("takes no parameters");
    }
    scope.must(insert(1)).await;
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 42]).await;
}

#[tokio::test]
async fn a_statement_sent_as_text_gives_the_same_values_as_a_prepared_one() {
    let env = mysql().await;
    env.db
        .run(
            "create table t (a int, b bigint unsigned, c float, d double, e decimal(4, 2), f date,
                g time(1), h datetime(2), i timestamp, j year, k bit(9), l json, m blob, n text, o int);
            insert into t values (-1, ~0, 0.1, 1e300, 1.5, '2024-02-29', '-100:00:00.5',
                '2024-02-29 10:00:00.25', '2024-02-29 10:00:00', 2024, 257, '[1]', '1', '2', null)",
        )
        .await;
    let scope = env.begin(Never).await;
    let statements = ["select * from t", "handler t open", "handler t read first"];
    let results = scope.execute_all(statements, false).await.unwrap().results;
    assert_eq!(results[0].rows.len(), 1);
    assert_eq!(results[2].rows, results[0].rows);
}

#[tokio::test]
async fn no_second_statement_runs_behind_one_that_cannot_be_prepared() {
    let env = mysql().await;
    let scope = env.begin(Never).await;
    for mode in ["", "NO_BACKSLASH_ESCAPES"] {
        for sql in [
            "create procedure p() do 0; insert into item values (1)",
            "create procedure p() begin do 0; end; insert into item values (1)",
            "create function f() returns int return 1; insert into item values (1)",
            "create trigger t before delete on item for each row do 0; insert into item values (1)",
            "create event e on schedule every 1 year do do 0; insert into item values (1)",
            "alter view event as select 1; insert into item values (1)",
            "create procedure p() do 0 /*!; insert into item values (1) */",
            "check table item /*!99999 ' */; insert into item values (1) -- ' */",
            "show warnings /*!99999 ' */; insert into item values (1) -- ' */",
            "help '\\'; insert into item values (1) -- \\''",
        ] {
            let statements = [format!("set sql_mode = '{mode}'"), sql.into()];
            let result = scope.execute_all(statements, false).await;
            // Where a backslash escapes, this one is a single statement.
            let is_single = sql.starts_with("help") && mode.is_empty();
            assert_eq!(result.is_ok(), is_single, "{sql}: {result:?}");
        }
    }
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn every_transaction_has_the_roles_that_a_login_has() {
    let db = MariaDatabase::fresh_in(MariaDb::mysql(&["activate_all_roles_on_login"])).await;
    let (name, addr) = (db.name().to_owned(), db.server().addr());
    db.run(&format!(
        "create role reader, `wri``ter,`; create user app; grant reader, `wri``ter,` to app;
         grant select on {name}.* to reader; grant insert on {name}.* to `wri``ter,`"
    ))
    .await;
    let url = format!("mysql://app@{addr}/{name}");
    let env = MariaEnv::at(db, &url, &["--pool-size", "1"]).await;
    for key in [1, 2] {
        let scope = env.begin(Required).await;
        scope.must(insert(key)).await;
        assert!(scope.items().await.contains(&key));
        scope.must("set role reader").await;
        assert_eq!(scope.commit().await, Ok(Committed));
    }
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn migrate_grants_the_ledger_to_a_user_and_creates_none() {
    let db = MariaDatabase::fresh_in(MariaDb::shared_mysql()).await;
    let (name, addr) = (db.name().to_owned(), db.server().addr());
    let user = format!("app_{name}");
    db.run(&format!(
        "create user {user}; grant all on {name}.* to {user}"
    ))
    .await;
    assert!(!db.migrate_for("nobody`s").await.status.success());
    assert_eq!(
        db.run("select user from mysql.user where user like 'nobody%'")
            .await,
        [""; 0]
    );
    let migrated = db.migrate_for(&user).await;
    assert!(migrated.status.success(), "{migrated:?}");

    let env = MariaEnv::at(db, &format!("mysql://{user}@{addr}/{name}"), &[]).await;
    env.once(Required.keyed("k"), insert(1)).await.unwrap();
    assert_eq!(env.outcome_of_key("k").await, Ok(Committed));
}

#[tokio::test]
async fn a_json_parameter_is_json() {
    let env = mysql().await;
    env.db.run("create table t (v json)").await;
    let scope = env.begin(Required).await;
    let document = json(r#"{"b":[1,"🫖"],"a":null}"#);
    scope
        .must("insert into t values (?)".with([document.clone()]))
        .await;
    for (sql, given, expected) in [
        ("select count(*) from t where v = ?", document, int(1)),
        ("select v->'$.b[0]' = ? from t", json("1"), int(1)),
        ("select v->'$.b[1]' = ? from t", json(r#""🫖""#), int(1)),
        ("select v->'$.a' = ? from t", json("null"), int(1)),
        (
            "select json_set('{}', '$.a', ?)",
            json("[true]"),
            json(r#"{"a": [true]}"#),
        ),
        (
            "select json_set('{}', '$.a', ?)",
            text("[true]"),
            json(r#"{"a": "[true]"}"#),
        ),
    ] {
        assert_eq!(scope.value(sql.with([given])).await, expected, "{sql}");
    }
    let malformed = scope.execute("select ?".with([json("{")])).await;
    malformed.refused("SQL_ERROR").says("Invalid JSON");
}
