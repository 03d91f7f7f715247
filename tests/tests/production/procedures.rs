//! Under the binary log no XA transaction keeps a procedure from committing, so txcoord must.

use crate::prelude::*;

const PROCEDURES: &str = "
    create procedure commits() commit;
    create procedure alters() begin if true then create table u (k int); end if; end;
    create procedure relays() call `commits`();
    create procedure adds(n int) insert into item values (n);
    create procedure gives_up() begin
        declare exit handler for sqlexception begin rollback; resignal; end;
        insert into item values (1);
    end;
    create procedure starts_over() begin rollback; insert into item values (7); end;
    create procedure hides(s text) begin set @s = s; prepare p from @s; execute p; end";

async fn assert_no_procedure_commits_unnoticed(store: Store) {
    store.run(PROCEDURES).await;
    let (_server, client) = serve(&store.url(), &[]).await;
    let writing = async || {
        let scope = client.begin(Required).await;
        scope.must(add(1)).await;
        scope
    };
    for sql in ["call commits()", "call alters", "/*!call relays*/"] {
        let scope = writing().await;
        scope.execute(sql).await.refused("FORBIDDEN_STATEMENT");
        assert_eq!(scope.rollback().await, Ok(RolledBack));
    }
    for sql in ["call gives_up()", "call starts_over()"] {
        let scope = writing().await;
        scope.execute(sql).await.refused("SQL_ERROR");
        scope.commit().await.refused("UNEXPECTED_ROLLBACK");
    }
    store.assert_items(&[]).await;

    let scope = writing().await;
    scope.must("call adds(2)").await;
    scope
        .must("call hides('insert into item values (3)')")
        .await;
    scope.execute("call adds(2)").await.sql_error("23000");
    scope.execute("call missing()").await.sql_error("42000");
    assert_eq!(scope.items().await, [1, 2, 3]);
    assert_eq!(scope.rollback().await, Ok(RolledBack));
    store.assert_items(&[]).await;

    let scope = writing().await;
    scope
        .execute("call hides('create table v (k int)')")
        .await
        .refused("OUTCOME_UNKNOWN");
    assert_ne!(scope.outcome().await, Ok(RolledBack));
    store.assert_items(&[1]).await;
}

#[tokio::test]
async fn no_procedure_commits_unnoticed_on_mariadb() {
    assert_no_procedure_commits_unnoticed(mariadb_with_binlog().await).await;
}

#[tokio::test]
async fn no_procedure_commits_unnoticed_on_mysql() {
    assert_no_procedure_commits_unnoticed(mysql_with_binlog().await).await;
}
