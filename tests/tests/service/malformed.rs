//! A bad request gets an error that names the field, and harms nothing.

use txcoord_tests::prelude::{pb::step::Action, *};

#[track_caller]
fn assert_invalid<T: std::fmt::Debug>(answer: Result<T, CallError>, field: &str) {
    let error = answer.refused("INVALID_REQUEST");
    error.has_in("field", field).has("retryable", "false");
}

#[tokio::test]
async fn a_definition_with_an_unknown_number_or_data_source_is_invalid() {
    let env = Env::start().await;
    let plain = Definition::default;
    for (definition, field) in [
        (
            Definition {
                propagation: 99,
                ..plain()
            },
            "propagation",
        ),
        (
            Definition {
                propagation: -1,
                ..plain()
            },
            "propagation",
        ),
        (
            Definition {
                isolation: 5,
                ..plain()
            },
            "isolation",
        ),
        (Required.data_source("nowhere"), "data_source"),
    ] {
        assert_invalid(env.try_begin(definition.clone()).await, field);
        assert_invalid(env.once(definition.clone(), insert(1)).await, field);
        let steps = [insert(1).step(), catch(definition.program([]))];
        assert_invalid(env.run(Never.program(steps)).await, field);
    }
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_begin_with_no_definition_takes_the_defaults() {
    let env = Env::start().await;
    let scope = env.send_begin(Default::default()).await.unwrap();
    assert_eq!(scope.info.kind(), ScopeKind::New);
}

#[tokio::test]
async fn a_missing_part_is_invalid() {
    let env = Env::start().await;
    assert_invalid(env.send_execute(Default::default()).await, "");
    assert_invalid(env.send_run(Default::default()).await, "program");
    assert_invalid(env.with_handle("").commit().await, "handle");
    let empty_call = Some(Action::Call(Default::default()));
    for (action, field) in [(None, "steps"), (empty_call, "program")] {
        let program = Never.program([insert(1).step(), pb::Step { action }]);
        assert_invalid(env.run(program).await, field);
    }
    let no_subject = env.call(Default::default(), |mut stub, request| async move {
        let request: tonic::Request<pb::GetOutcomeRequest> = request;
        stub.get_outcome(request).await
    });
    assert_invalid(no_subject.await, "");

    let scope = env.begin(Required).await;
    let handle = scope.info.handle.clone();
    let no_statement = pb::QueryRequest {
        handle,
        statement: None,
    };
    let query = env.call(no_statement, |mut stub, request| async move {
        stub.query(request).await
    });
    assert_invalid(query.await, "statement");
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_bad_statement_stops_the_whole_call_and_marks_nothing() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    for (statement, field) in [
        ("".statement(), "sql"),
        ("select 1\0; commit".statement(), "sql"),
        ("select 1; select 2".statement(), "sql"),
        ("copy item from stdin".statement(), "sql"),
        ("COPY (select 1) TO /* out */ STDOUT".statement(), "sql"),
        (insert(2).on("nowhere"), "data_source"),
    ] {
        let refused = scope.execute_all([insert(1), statement], true).await;
        assert_invalid(refused, field);
    }
    scope.insert(3).await;
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[3]).await;
}

#[tokio::test]
async fn the_wrong_number_of_parameters_is_refused_and_leaves_the_connection_usable() {
    let env = Env::with(&["--pool-size", "1"]).await;
    for params in [vec![], vec![int(1), int(2)], vec![int(1); 70_000]] {
        let refused = env.once(Required, INSERT.with(params)).await;
        refused.refused_with_any(&["INVALID_REQUEST", "SQL_ERROR", "LIMIT_EXCEEDED"]);
    }
    env.once(Required, insert(3)).await.unwrap();
    env.db.assert_items(&[3]).await;
}

#[tokio::test]
async fn a_nul_in_a_text_parameter_is_refused_and_never_cut_short() {
    let env = Env::with(&["--pool-size", "1"]).await;
    for value in [text("a\0b"), array([text("a\0b")]), json("\"a\0b\"")] {
        let refused = env.once(Required, "select $1".with([value])).await;
        refused.refused_with_any(&["INVALID_REQUEST", "SQL_ERROR"]);
    }
    env.once(Required, insert(1)).await.unwrap();
}

#[tokio::test]
async fn garbage_is_no_handle_context_or_transaction() {
    let env = Env::start().await;
    let real = env.begin(Required).await.info.handle;
    let same_length = "é".repeat(real.len() / 2);
    for garbage in [
        "x",
        "\0",
        "../..",
        &same_length,
        &real[1..],
        &"f".repeat(100_000),
    ] {
        let reasons = ["UNKNOWN_SCOPE", "INVALID_REQUEST"];
        env.with_handle(garbage)
            .commit()
            .await
            .refused_with_any(&reasons);
        env.send_begin(Required.under(garbage))
            .await
            .refused_with_any(&reasons);
        match env.get_outcome(garbage).await {
            Ok(reply) => assert_eq!(reply.outcome(), Outcome::Unknown),
            refused => drop(refused.refused("INVALID_REQUEST")),
        }
    }
}

#[tokio::test]
async fn names_labels_and_reasons_stay_text() {
    let env = Env::with_variables(&[], &[("RUST_LOG", "txcoord=trace")]).await;
    let odd = "x'\"; commit; --\0\u{1b}[2J\nforged line 日本";
    let root = env.begin(Required.named(odd).labels(&[odd])).await;
    root.insert(1).await;
    let nested = root.child(Nested.named(odd)).await;
    nested.insert(2).await;
    assert_eq!(nested.commit().await, Ok(Pending));
    root.child(Required.named(odd))
        .await
        .rollback_because(odd)
        .await
        .unwrap();
    root.commit()
        .await
        .refused("UNEXPECTED_ROLLBACK")
        .has_in("marked_by", "日本");
    env.db.assert_items(&[]).await;
    let log = env.server.log();
    assert!(
        !log.contains("\nforged") && !log.contains("\u{1b}[2J"),
        "{log}"
    );
}

#[tokio::test]
async fn a_huge_reason_does_not_hide_the_error_that_quotes_it() {
    let env = Env::start().await;
    let root = env.begin(Required).await;
    let joined = root.child(Required).await;
    joined.rollback_because(&"é".repeat(100_000)).await.unwrap();
    root.commit().await.refused("UNEXPECTED_ROLLBACK");
    joined.execute("select 1").await.refused("SCOPE_ENDED");
}
