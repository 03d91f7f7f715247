//! The `txcoord.*` functions, in the forms that drivers send.

use tokio_postgres::types::Type;
use txcoord_tests::{postgres::refused, prelude::*};

#[tokio::test]
async fn arguments_are_literals_or_parameters_by_position_or_name() {
    let env = Env::with_port(&[]).await;
    let (owner, pg) = (env.pg().await, env.pg().await);
    let context = owner.begin().await;
    for call in [
        format!("/* a */ SELECT TxCoord . join ( '{context}' ) -- b"),
        format!("select \"txcoord\".join(parent => ('{context}'::varchar))::text as c;"),
        format!(
            "select txcoord.scope(cast($${context}$$ as text), null, E'a\\'b', 0, array['x', 'y']::text[]) c"
        ),
        format!(
            "select txcoord.scope(labels := '{{a,\"b c\"}}', require_primary => true, parent => '{context}')"
        ),
    ] {
        pg.run("begin").await;
        pg.run(&call).await;
        assert_eq!(pg.text("select txcoord.kind()").await, "joined", "{call}");
        pg.run("commit").await;
    }
    let sql = "select txcoord.scope($1, $2, timeout_ms => $3, labels => $4, require_primary => $5) as \"Its\"";
    let inferred = pg.prepare(sql).await.unwrap();
    assert_eq!(
        inferred.params(),
        [
            Type::TEXT,
            Type::TEXT,
            Type::INT8,
            Type::TEXT_ARRAY,
            Type::BOOL
        ]
    );
    assert_eq!(inferred.columns()[0].name(), "Its");
    pg.run("begin").await;
    let row = pg
        .query_one(
            &inferred,
            &[&context, &"nested", &None::<i64>, &vec!["a"], &true],
        )
        .await;
    assert_eq!(row.unwrap().get::<_, &str>(0).len(), context.len());
    assert_eq!(pg.text("select txcoord.kind()").await, "savepoint");
    let id = "select txcoord.transaction_id()";
    assert_eq!(pg.text(id).await, owner.text(id).await);
    assert_ne!(
        pg.text(id).await,
        pg.text("select txcoord.scope_id()").await
    );
}

#[tokio::test]
async fn a_call_in_any_other_position_is_refused_with_the_right_form() {
    let env = Env::with_port(&[]).await;
    let pg = env.pg().await;
    for sql in [
        "select 1, txcoord.context()",
        "select * from txcoord.context()",
        "select txcoord.context() from item",
        "select txcoord.join('a' || 'b')",
        "select txcoord.join(mother => 'a')",
        "insert into item values (1); select lower(txcoord.kind())",
    ] {
        assert!(
            pg.fails(sql, "0A000")
                .await
                .message()
                .contains(": SELECT txcoord."),
            "{sql}"
        );
    }
    assert_eq!(
        pg.text("select 'txcoord.context()'").await,
        "txcoord.context()"
    );
    pg.fails("select txcoord.context()", "25000").await;
    pg.fails(
        "select txcoord.scope(); insert into item values (1)",
        "25000",
    )
    .await;
    assert_eq!(pg.text("select txcoord.transaction_id()").await, "NULL");
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn once_a_join_has_failed_nothing_revives_the_block() {
    let env = Env::with_port(&[]).await;
    let (pg, owner) = (env.pg().await, env.pg().await);
    let late = format!("select 1; select txcoord.join('{}')", owner.begin().await);
    for (join, sqlstate) in [
        ("select txcoord.join('')", "25000"),
        ("select txcoord.join(null)", "25000"),
        ("select txcoord.join('nonsense')", "25000"),
        ("select txcoord.scope(propagation => 'sometimes')", "22023"),
        ("select txcoord.join(lower('a'))", "0A000"),
        (&late, "25000"),
    ] {
        pg.run("begin; savepoint a").await;
        pg.fails(join, sqlstate).await;
        for sql in ["rollback to a", "insert into item values (1)"] {
            pg.fails(sql, sqlstate).await;
        }
        pg.run("select txcoord.kind()").await;
        pg.fails("commit", sqlstate).await;
    }
    pg.run("begin; savepoint a").await;
    refused(pg.prepare("select txcoord.join($1), 1").await, "0A000");
    pg.fails("rollback to a", "0A000").await;
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn set_show_savepoint_and_parse_may_come_before_a_join() {
    let env = Env::with_port(&[]).await;
    let (owner, pg) = (env.pg().await, env.pg().await);
    let context = owner.begin().await;
    pg.run("begin; set local app.a = 'kept'; savepoint one; set local app.a = 'undone'")
        .await;
    assert_eq!(pg.text("show app.a").await, "undone");
    let insert = pg.prepare("insert into item values ($1)").await.unwrap();
    pg.run(&format!("select txcoord.join('{context}')")).await;
    pg.execute(&insert, &[&1]).await.unwrap();
    pg.run("rollback to one").await;
    pg.execute(&insert, &[&2]).await.unwrap();
    pg.run("commit").await;
    assert_eq!(owner.text("show app.a").await, "kept");
    owner.run("commit").await;
    env.db.assert_items(&[2]).await;
}

#[tokio::test]
async fn a_key_commits_once_and_outcomes_answer_even_in_a_failed_block() {
    let env = Env::with_port(&[]).await;
    let pg = env.pg().await;
    let keyed = "begin; select txcoord.scope(idempotency_key => 'k')";
    let of_key = "select txcoord.outcome(idempotency_key => 'k')";
    assert_eq!(pg.text(of_key).await, "ROLLED_BACK");
    pg.run(keyed).await;
    let of_id = format!(
        "select txcoord.outcome('{}')",
        pg.text("select txcoord.transaction_id()").await
    );
    assert_eq!(
        [pg.text(of_key).await, pg.text(&of_id).await],
        ["PENDING"; 2]
    );
    pg.run("insert into item values (1); commit").await;
    pg.run(keyed).await;
    assert!(
        pg.fails("insert into item values (2)", "TX001")
            .await
            .message()
            .starts_with("ALREADY_COMMITTED")
    );
    assert_eq!(
        [pg.text(of_key).await, pg.text(&of_id).await],
        ["COMMITTED"; 2]
    );
    assert_eq!(
        pg.text("select txcoord.outcome('nonsense')").await,
        "UNKNOWN"
    );
    pg.fails("commit", "TX001").await;
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_scope_is_committed_only_if_its_own_work_was_kept() {
    let env = Env::with_port(&[]).await;
    let (owner, middle, pg) = (env.pg().await, env.pg().await, env.pg().await);
    let call = async |context: &str| {
        pg.join(context).await;
        let id = pg.text("select txcoord.scope_id()").await;
        pg.run("select 1; commit").await;
        id
    };
    let context = owner.begin().await;
    let mut scopes = vec![(call(&context).await, Committed)];
    owner.run("savepoint a; savepoint b").await;
    scopes.push((call(&context).await, RolledBack));
    owner.run("release b; rollback to a").await;
    scopes.push((call(&context).await, Committed));
    for (ending, outcome) in [("rollback", RolledBack), ("commit", Committed)] {
        scopes.push((
            call(&middle.begin_under(&context, "NESTED").await).await,
            outcome,
        ));
        middle.run(ending).await;
    }
    assert_eq!(env.outcome_of_scope(&scopes[0].0).await, Ok(Pending));
    owner.run("commit").await;
    for (id, outcome) in scopes {
        assert_eq!(env.outcome_of_scope(&id).await, Ok(outcome), "{id}");
        let said = pg
            .text(&format!("select txcoord.outcome(scope_id => '{id}')"))
            .await;
        assert_eq!(format!("OUTCOME_{said}"), outcome.as_str_name());
    }
    let root = env.begin(Required).await;
    let callee = root.child(Required).await;
    callee.commit().await.unwrap();
    root.rollback().await.unwrap();
    assert_eq!(
        env.outcome_of_scope(&callee.info.scope_id).await,
        Ok(RolledBack)
    );
}

#[tokio::test]
async fn only_read_is_true_until_a_statement_may_have_written() {
    let env = Env::with_port(&[]).await;
    let pg = env.pg().await;
    for (sql, only_read) in [
        (
            "set local work_mem = 99; (select 'delete' from item for update)",
            "true",
        ),
        ("select 1; insert into item values (1)", "false"),
        ("with gone as (delete from item) select 1", "false"),
        ("do 'begin end'", "false"),
    ] {
        pg.run(&format!("begin; {sql}")).await;
        assert_eq!(
            pg.text("select txcoord.only_read()").await,
            only_read,
            "{sql}"
        );
        pg.run("rollback").await;
    }
}
