//! Callers' text never drives a terminal.

use serde_json::json;
use txcoord_tests::prelude::*;

use crate::cli::{Cli, program};

const HOSTILE: &str = "a\x1b[2J\x07\r\x08\x7f\u{9b}\u{85}\u{202e}\u{2066}\u{200f}\u{61c}\u{2028}z";

#[track_caller]
fn assert_inert(output: &str) {
    let mut drivers = HOSTILE.chars().filter(|c| !c.is_ascii_graphic());
    assert_eq!(drivers.find(|c| output.contains(*c)), None, "{output:?}");
    assert!(output.contains("[2J"), "the text is missing: {output}");
}

#[tokio::test]
async fn names_and_sql_are_inert_in_listings_and_logs_and_whole_in_json() {
    for format in ["text", "json"] {
        let env = Env::with(&["--log-format", format]).await;
        let cli = Cli::of(&env.server);
        let holder = env.begin(Required.named(HOSTILE)).await;
        holder.insert(1).await;
        let sql = format!("insert into item /* {HOSTILE} */ values (1)");
        let _waiting = env.once(Required, sql);
        assert_inert(&cli.until(&["ps"], "blocked by").await.out);
        let ran = cli.ask(&["ps", "--json"]).await;
        assert_inert(&ran.out);
        assert_eq!(ran.json()["scopes"][0]["name"], HOSTILE);
        cli.ask(&["kill", &holder.info.transaction_id])
            .await
            .exits(0);
        assert_inert(&env.server.log());
    }
}

#[tokio::test]
async fn values_columns_reasons_and_errors_are_inert() {
    let env = Env::start().await;
    let cli = Cli::of(&env.server);
    let mut values = program(&[&format!(
        r#"select '{HOSTILE}' "{HOSTILE}", array['{HOSTILE}']"#
    )]);
    values["steps"][0]["statement"]["name"] = HOSTILE.into();
    let failing = program(&[&format!("select '{HOSTILE}'::int")]);
    let caught = json!({"steps": [{"call": {"program": failing, "continueOnError": true}}]});
    for program in [values, failing, caught, json!({HOSTILE: 1})] {
        for flags in [&[][..], &["--json"]] {
            let ran = cli.run(&program, flags).await;
            assert_inert(&(ran.out + &ran.err));
        }
    }
    let scope = env.begin(Required).await;
    scope.rollback_because(HOSTILE).await.unwrap();
    assert_inert(&cli.ask(&["outcome", &scope.info.transaction_id]).await.out);
}
