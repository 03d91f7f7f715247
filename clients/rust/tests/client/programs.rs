//! The builder for Run.

use txcoord_tests::proxy::Moment;

use crate::fixture::*;

fn inserting(definition: impl Into<Definition>, key: i64) -> Program {
    program(definition).statement(sql("insert into item values ($1)").bind(key))
}

#[tokio::test]
async fn a_program_passes_values_on_and_reports_caught_errors() {
    with_client(&[], async |env| {
        let risky = inserting(Definition::from(Nested).name("risky"), 2).fail("Boom", "on purpose");
        let report = program("whole")
            .statement(sql("select 7 as k").name("pick"))
            .try_call(risky)
            .call(inserting(Nested, 3).set_rollback_only("no"))
            .statement(sql("insert into item values ($1)").bind(Value::result_of("pick", "k")))
            .run()
            .await?;
        assert_eq!((report.outcome, report.attempts), (Outcome::Committed, 1));
        assert_eq!(report.result("pick")?.rows()[0].get::<i32>("k")?, 7);
        refused(report.result("risky"), Reason::ProgramFailed);
        refused(report.result("absent"), Reason::UnexpectedResult);
        let kept = inserting("kept", 8)
            .fail("Soft", "")
            .no_rollback_for("Soft");
        refused(kept.run().await, Reason::ProgramFailed);
        env.db.assert_items(&[7, 8]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_program_joins_the_current_scope_or_is_retried_by_the_server() {
    with_client(&[], async |env| {
        let report = scope(Required, async || {
            set_rollback_only("undo")?;
            inserting(Mandatory, 1).run().await
        });
        assert_eq!(report.await?.outcome, Outcome::Pending);
        env.db.assert_items(&[]).await;
        let stale = program("stale").statement(sql("delete from item").expect_rows(1));
        let error = refused(
            stale.run_with_retry(Retry::attempts(3)).await,
            Reason::RowCountMismatch,
        );
        assert_eq!(error.metadata("attempts"), Some("3"));
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_lost_program_is_resent_only_under_a_key() {
    let env = Env::start().await;
    let (proxy, builder) = behind_proxy(&env).await;
    let client = builder.build().unwrap();
    let cases = [
        (1, "", Moment::Unsent, Some(Reason::OutcomeUnknown)),
        (2, "a", Moment::Unsent, None),
        (3, "b", Moment::Sent, Some(Reason::AlreadyCommitted)),
    ];
    for (row, key, moment, expected) in cases {
        let trap = proxy.trap(moment, &["insert"]);
        let work = client.as_current(inserting(Definition::new().idempotency_key(key), row).run());
        let (result, ()) = tokio::join!(work, async {
            let _held = trap.sprung().await;
            if moment == Moment::Sent {
                eventually("it commits", async || env.db.items().await.contains(&row)).await;
            }
        });
        assert_eq!(result.err().map(|error| error.reason()), expected);
    }
    env.db.assert_items(&[2, 3]).await;
}

#[tokio::test]
async fn a_program_inside_a_scope_is_not_retried() {
    with_client(&[], async |_| {
        let losing = program(RequiresNew).statement(sql("select 1").expect_rows(2));
        let work = scope(Required, || losing.run_with_retry(Retry::attempts(3)));
        let error = refused(work.await, Reason::RowCountMismatch);
        assert_eq!(error.metadata("attempts"), Some("1"));
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_childs_key_is_not_taken_for_that_of_a_resent_program() {
    let env = Env::start().await;
    let (proxy, builder) = behind_proxy(&env).await;
    let client = builder.build().unwrap();
    let child = Definition::from(RequiresNew).idempotency_key("child");
    let whole = inserting(Definition::new().idempotency_key("whole"), 2)
        .call(inserting(child, 1))
        .statement(sql(WAIT_AT_GATE));
    env.db.close_gate().await;
    let (result, ()) = tokio::join!(client.as_current(whole.run()), async {
        env.db.until_blocked(1).await;
        proxy.cut();
    });
    assert!(!refused(result, Reason::UnexpectedRollback).is_retryable());
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_resent_program_that_fails_and_commits_gives_its_own_error() {
    let env = Env::start().await;
    let (proxy, builder) = behind_proxy(&env).await;
    let client = builder.build().unwrap();
    let trap = proxy.trap(Moment::Unsent, &["insert"]);
    let soft = inserting(Definition::new().idempotency_key("k"), 1)
        .fail("Soft", "")
        .no_rollback_for("Soft");
    let (result, ()) = tokio::join!(client.as_current(soft.run()), async {
        drop(trap.sprung().await);
    });
    let error = refused(result, Reason::ProgramFailed);
    assert_eq!(error.metadata("outcome"), Some("COMMITTED"));
    env.db.assert_items(&[1]).await;
}
