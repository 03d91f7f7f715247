//! Under the binary log a procedure cannot commit a transaction either.

use crate::prelude::*;

const PROCEDURES: &str = "
    create procedure commits() commit;
    create procedure alters() begin if true then create table u (k int); end if; end;
    create procedure relays() call `commits`();
    create procedure adds(n int) insert into item values (n);
    create procedure hides(s text) begin set @s = s; prepare p from @s; execute p; end";

/// Has a connection before the procedures exist, so that its transactions are plain ones.
async fn serve_before_procedures(store: &Store) -> (Server, Client) {
    let (server, client) = serve(&store.url(), &["--pool-size", "1"]).await;
    client.once(Required, "select 1").await.unwrap();
    store.run(PROCEDURES).await;
    (server, client)
}

async fn writing(client: &Client) -> Scope {
    let scope = client.begin(Required).await;
    scope.must(add(1)).await;
    scope
}

async fn assert_forbidden(client: &Client, sql: &str) -> CallError {
    let scope = writing(client).await;
    let refusal = scope.execute(sql).await.refused("FORBIDDEN_STATEMENT");
    assert_eq!(scope.rollback().await, Ok(RolledBack));
    refusal
}

async fn assert_harmless_calls_run(client: &Client, store: &Store) {
    let scope = writing(client).await;
    scope.must("call adds(2)").await;
    scope.execute("call adds(2)").await.sql_error("23000");
    scope.execute("call missing()").await.sql_error("42000");
    assert_eq!(scope.items().await, [1, 2]);
    assert_eq!(scope.rollback().await, Ok(RolledBack));
    store.assert_items(&[]).await;
}

#[tokio::test]
async fn where_xa_is_not_safe_a_procedure_that_may_commit_is_refused() {
    let store = Store::old_mysql(WITH_BINLOG).await;
    let (_server, client) = serve_before_procedures(&store).await;
    for sql in ["call commits()", "call alters", "/*!call relays*/"] {
        assert_forbidden(&client, sql).await.says("would commit");
    }
    assert_forbidden(&client, "call hides('do 0')")
        .await
        .says("8.0.30");
    assert_harmless_calls_run(&client, &store).await;
}

#[tokio::test]
async fn a_new_procedure_that_may_commit_makes_later_transactions_use_xa() {
    let store = mariadb_with_binlog().await;
    let (_server, client) = serve_before_procedures(&store).await;
    for sql in [
        "set @a = 1, password = 'short'",
        "create temporary sequence s",
    ] {
        assert_forbidden(&client, sql).await;
    }
    assert_harmless_calls_run(&client, &store).await;

    let refusal = writing(&client)
        .await
        .execute("call hides('do 0')")
        .await
        .refused("WORKER_LOST");
    refusal.has("retryable", "true");
    assert_forbidden(&client, "call hides('create table v (k int)')").await;
    store.assert_items(&[]).await;
    let scope = writing(&client).await;
    scope
        .must("call hides('insert into item values (2)')")
        .await;
    assert_eq!(scope.commit().await, Ok(Committed));
    store.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn a_user_who_cannot_read_procedures_calls_them_under_xa_and_commits_durably() {
    let mut store = mariadb_with_binlog().await;
    let name = store.text("select database()").await;
    store.run(PROCEDURES).await;
    store
        .run(&format!(
            "create user app@'127.0.0.1'; grant select, insert, execute on {name}.* to app@'127.0.0.1';
             grant all on {name}_txcoord.* to app@'127.0.0.1'"
        ))
        .await;
    let (_server, client) = serve(&format!("mysql://app@{}/{name}", store.addr()), &[]).await;
    let scope = writing(&client).await;
    scope.must("call adds(2)").await;
    assert_eq!(scope.commit().await, Ok(Committed));
    store.crash();
    store.restart().await;
    store.assert_items(&[1, 2]).await;

    store.run("delete from item").await;
    eventually("it is back", async || {
        client.once(Required, "select 1").await.is_ok()
    })
    .await;
    assert_forbidden(&client, "call commits()").await;
    store.assert_items(&[]).await;
}
