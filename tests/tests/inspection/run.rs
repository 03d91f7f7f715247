//! `txcoord run`.

use serde_json::json;
use txcoord_tests::{
    cluster::closed_address,
    prelude::*,
    proxy::{Moment, Proxy},
};

use crate::cli::{Cli, Ran, program};

/// A program whose child adds item 1, and which then adds item 2.
fn calling(key: &str, child_definition: serde_json::Value) -> serde_json::Value {
    let mut child = program(&["insert into item values (1)"]);
    child["definition"] = child_definition;
    let mut root = program(&["insert into item values (2)"]);
    root["definition"] = json!({"idempotencyKey": key});
    let steps = root["steps"].as_array_mut().unwrap();
    steps.insert(0, json!({"call": {"program": child}}));
    root
}

#[tokio::test]
async fn results_are_printed_as_tables_or_as_proto3_json() {
    let env = Env::start().await;
    let cli = Cli::of(&env.server);
    let request = json!({"program": {"steps": [
        {"statement": {"sql": INSERT, "params": [{"int_value": 7}], "expectRows": "1"}},
        {"call": {"continueOnError": true, "program": {
            "definition": {"name": "child", "propagation": "PROPAGATION_NESTED"},
            "steps": [{"statement": {"sql": DIVIDE_BY_ZERO}}]}}},
        {"statement": {"name": "read", "sql": r"select k, null n, '\x00ff'::bytea b, array[1.50] a from item"}},
    ]}});
    let ran = cli.run(request, &[]).await;
    ran.exits(0)
        .shows("(1 row affected) -- child caught SQL_ERROR")
        .shows(r"-- read k n b a 7 NULL \x00ff [1.50] (1 row) COMMITTED");
    env.db.assert_items(&[7]).await;

    let read = program(&["select k, repeat('x', 5000000) from item"]);
    let reply = cli.run(&read, &["--json"]).await.exits(0).json();
    let row = &reply["results"][0]["resultSet"]["rows"][0];
    assert_eq!(row["values"][0], json!({"intValue": "7"}));
    assert_eq!(reply["outcome"], "OUTCOME_COMMITTED");
    assert!(cli.run(&read, &[]).await.exits(0).out.len() > 5_000_000);
}

#[tokio::test]
async fn a_file_is_read_as_editors_save_it_and_never_guessed_at() {
    let env = Env::start().await;
    let (cli, file) = (
        Cli::of(&env.server),
        tempfile::NamedTempFile::new().unwrap(),
    );
    let run = async |bytes: Vec<u8>| {
        std::fs::write(&file, bytes).unwrap();
        cli.ask(&["run", file.path().to_str().unwrap()]).await
    };
    let text = format!("\u{feff}{}\r\n", program(&["select 'é' e"]));
    let utf16 = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [utf16, text.clone().into_bytes()] {
        run(bytes).await.exits(0).shows("e é");
    }
    let latin1 = text.chars().skip(1).map(|c| c as u8).collect();
    run(latin1).await.exits(1).says("save it as UTF-8");
}

#[tokio::test]
async fn a_mistake_in_the_file_is_named_by_its_place_before_any_connection() {
    let cli = Cli::at(closed_address());
    let mistakes = [
        ("", "it is empty"),
        ("[]", "not a JSON object"),
        ("{\n\"steps\": [,]}", "line 2 column 11"),
        ("{} {}", "trailing characters"),
        (r#"{"step": []}"#, "'step' at line 1"),
        (
            r#"{"steps": [{}, {"statement": {"sql": 1}}]}"#,
            "steps[1].statement.sql",
        ),
        (
            r#"{"program": {"definition": {"propagation": "NESTED"}}}"#,
            "program.definition.propagation",
        ),
    ];
    for (text, place) in mistakes {
        cli.run(text, &[])
            .await
            .exits(1)
            .says("stdin: ")
            .says(place);
    }
    let deep = r#"{"steps": [{"call": {"program": "#.repeat(1000) + "{}" + &"}}]}".repeat(1000);
    cli.run(deep, &[]).await.exits(1).says("recursion limit");
    let missing = cli.ask(&["run", "no-such.json"]).await;
    missing.exits(1).says("cannot read no-such.json");
}

#[tokio::test]
async fn the_exit_status_tells_whether_a_failed_programs_work_has_stayed() {
    let env = Env::start().await;
    let cli = Cli::of(&env.server);
    let failing =
        |key: i64| program(&[&format!("insert into item values ({key})"), DIVIDE_BY_ZERO]);
    let ran = cli.run(failing(1), &[]).await;
    ran.exits(3).shows("ROLLED_BACK").says("statement_index: 1");
    let reply = cli.run(failing(1), &["--json"]).await.exits(3).json();
    assert_eq!(reply["error"]["metadata"]["sqlstate"], "22012");
    let mut marked = failing(1);
    marked["steps"][1] = json!({"setRollbackOnly": "a dry run"});
    cli.run(marked, &[]).await.exits(3).shows("ROLLED_BACK");
    let refused = cli.run(program(&["commit"]), &[]).await;
    refused.exits(1).says("FORBIDDEN_STATEMENT");

    let mut checked = failing(2);
    checked["steps"][1] = json!({"fail": {"types": ["Declined"], "checked": true}});
    cli.run(checked, &[]).await.exits(6).shows("COMMITTED");
    let mut bare = failing(3);
    bare["definition"] = json!({"propagation": "PROPAGATION_NEVER"});
    cli.run(bare, &[]).await.exits(6).shows("NO_TRANSACTION");

    let mut keyed = program(&["insert into item values (4)"]);
    keyed["definition"] = json!({"idempotencyKey": "k"});
    let first = cli.run(&keyed, &["--json"]).await.exits(0).json();
    let committed = format!("COMMITTED {}", first["transactionId"].as_str().unwrap());
    let again = cli.run(&keyed, &[]).await;
    again.exits(6).shows(&committed).says("ALREADY_COMMITTED");
    env.db.assert_items(&[2, 3, 4]).await;
}

#[tokio::test]
async fn a_childs_committed_key_does_not_pass_for_the_programs_outcome() {
    let env = Env::start().await;
    let cli = Cli::of(&env.server);
    let keyed = json!({"propagation": "PROPAGATION_REQUIRES_NEW", "idempotencyKey": "child", "name": "audit"});
    let first = calling("first", keyed.clone());
    let reply = cli.run(&first, &["--json"]).await.exits(0).json();
    let committed = format!("COMMITTED {}", reply["transactionId"].as_str().unwrap());
    cli.run(&first, &[]).await.exits(6).shows(&committed);
    let joined = calling("first", json!({}));
    cli.run(joined, &[]).await.exits(6).shows(&committed);

    let second = calling("second", keyed.clone());
    let reply = cli.run(second, &["--json"]).await.exits(3).json();
    assert_eq!(reply["error"]["reason"], "UNEXPECTED_ROLLBACK");
    assert_eq!(reply["error"]["metadata"]["marked_by"], "audit");
    cli.ask(&["outcome", "--key=second"]).await.exits(3);

    let mut keyless = calling("", keyed);
    let ran = cli.run(&keyless, &[]).await;
    ran.exits(3).says("UNEXPECTED_ROLLBACK");
    keyless["definition"] = json!({"noRollbackFor": ["ALREADY_COMMITTED"]});
    let reply = cli.run(keyless, &["--json"]).await.exits(6).json();
    assert_eq!(reply["error"]["reason"], "ALREADY_COMMITTED");
    assert_eq!(reply["error"]["metadata"]["child"], "audit");
    assert_eq!(reply["transactionId"], "");
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn a_childs_doubt_does_not_pass_for_the_programs_outcome() {
    let db = Database::fresh().await;
    let proxy = Proxy::to(db.cluster().addr(), Duration::ZERO).await;
    let server = Server::start(&db.url_through(proxy.addr()), &[], &[]).await;
    let trap = proxy.trap(Moment::Sent, &["31337"]);
    let mut bare = calling("", json!({"propagation": "PROPAGATION_NOT_SUPPORTED"}));
    bare["steps"][0]["call"]["program"]["steps"][0]["statement"] =
        json!({"sql": INSERT, "params": [{"intValue": 31337}]});
    bare["steps"].as_array_mut().unwrap().reverse();
    let running = Cli::of(&server).start_run(bare, &[]).await;
    drop(trap.sprung().await);
    let ran = Ran::of(running).await;
    ran.exits(4).shows("ROLLED_BACK").says("a child's work");
    assert!(!db.items().await.contains(&2));
}

#[tokio::test]
async fn a_lost_or_late_reply_is_unknown_and_never_a_rollback() {
    let env = Env::start().await;
    let proxy = Proxy::to(env.server.addr(), Duration::ZERO).await;
    let cli = Cli::at(proxy.addr());
    for (key, timeout) in [(1, "1m"), (2, "3s")] {
        let mut keyed = program(&[&format!("insert into item values ({key})")]);
        keyed["definition"] = json!({"idempotencyKey": format!("k{key}")});
        let trap = proxy.trap(Moment::Sent, &["insert into"]);
        let child = cli.start_run(keyed, &["--timeout", timeout]).await;
        let held = trap.sprung().await;
        eventually("it commits", async || env.db.items().await.contains(&key)).await;
        let _withheld = (key == 2).then_some(held);

        let (ran, by_key) = (Ran::of(child).await, format!("--key=k{key}"));
        ran.exits(4).shows("UNKNOWN").never("ROLLED").says(&by_key);
        cli.ask(&["outcome", &by_key]).await.exits(0);
    }
}
