//! A read-only transaction commits no write.

use txcoord_tests::prelude::*;

#[tokio::test]
async fn read_only_is_enforced_by_the_database_for_the_whole_transaction() {
    let env = Env::start().await;
    let root = env.begin(Required.readonly()).await;
    assert!(root.items().await.is_empty());
    root.run(RequiresNew.program([insert(1).step()]))
        .await
        .unwrap();
    let joined = root.child(Required).await;
    joined.execute(insert(2)).await.sql_error("25006");
    assert_eq!(root.rollback().await, Ok(RolledBack));
    let first_statement = env.once(Required.readonly(), insert(3)).await;
    first_statement.sql_error("25006");
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_read_only_transaction_commits_no_write_whatever_it_tries() {
    let env = Env::start().await;
    for escape in [
        "select set_config('transaction_read_only', 'off', true)",
        "select set_config('transaction_read_only', null, false)",
        "do $$ begin reset transaction_read_only; end $$",
        "set U&\"transaction\\005fread_only\" = off",
        "set session characteristics as transaction read write",
        "reset all",
    ] {
        for cover_up in [
            "select 1",
            "select set_config('transaction_read_only', 'on', true)",
        ] {
            let statements = [escape.statement(), insert(1), cover_up.statement()];
            let scope = env.begin(Required.readonly()).await;
            let mut was_refused = false;
            for statement in statements.clone() {
                was_refused |= scope.execute(statement).await.is_err();
            }
            was_refused |= scope.commit().await.is_err();
            assert!(was_refused, "{escape}");

            let program = Required.readonly().program(statements.map(Sql::step));
            env.run(program).await.expect_err(escape);
            env.db.assert_items(&[]).await;
        }
    }
}

#[tokio::test]
async fn a_read_only_transaction_that_escapes_into_ddl_does_not_commit() {
    let env = Env::start().await;
    let scope = env.begin(Required.readonly()).await;
    let escape = "do $$ begin perform set_config('transaction_read_only', null, true); create schema escaped; end $$";
    // PostgreSQL 16 refuses the statement itself.
    let _ = scope.execute(escape).await;
    assert!(scope.commit().await.is_err());
    assert_eq!(
        env.db
            .number("select count(*) from pg_namespace where nspname = 'escaped'")
            .await,
        0
    );
}

#[tokio::test]
async fn a_read_only_transaction_that_asks_for_its_id_really_commits() {
    let env = Env::start().await;
    let scope = env.begin(Required.readonly()).await;
    let id = int_of(&scope.value("select txid_current()").await);
    assert_eq!(scope.commit().await.unwrap(), Committed);
    assert_eq!(
        env.db.text(&format!("select txid_status({id})")).await,
        "committed"
    );
}
