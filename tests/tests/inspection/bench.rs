//! `txcoord bench` does the work that it counts. Its speed is for `scripts/bench` to show.

use txcoord_tests::prelude::*;

use crate::cli::Cli;

#[tokio::test]
async fn each_mode_and_workload_commits_exactly_what_it_reports() {
    let env = Env::start().await;
    let mut pgbench = tokio::process::Command::new(env.db.cluster().program("pgbench"));
    let made = pgbench
        .args(["-i", "-s", "2", &env.db.url()])
        .output()
        .await;
    assert!(made.unwrap().status.success());
    let mut committed = 0;
    for mode in ["run", "keyed", "early", "interactive"] {
        for workload in ["tpcb", "nested"] {
            let flags = format!(
                "bench --json --clients 3 --duration 200ms --mode {mode} --workload {workload}"
            );
            let ran = Cli::of(&env.server)
                .ask(&Vec::from_iter(flags.split(' ')))
                .await;
            let report: serde_json::Value = serde_json::from_str(&ran.exits(0).out).unwrap();
            assert_eq!(
                (&report["scale"], &report["failed"]),
                (&2.into(), &0.into())
            );
            assert!(report["p50_ms"].as_f64() <= report["p99_ms"].as_f64());
            committed += report["transactions"].as_i64().unwrap();
            assert_eq!(
                env.db.number("select count(*) from pgbench_history").await,
                committed
            );
        }
    }
    let moved = env
        .db
        .number("select sum(delta) from pgbench_history")
        .await;
    for balances in [
        "abalance) from pgbench_accounts",
        "tbalance) from pgbench_tellers",
        "bbalance) from pgbench_branches",
    ] {
        assert_eq!(
            env.db.number(&format!("select sum({balances}")).await,
            moved
        );
    }
    let in_words = Cli::of(&env.server)
        .ask(&["bench", "--duration", "1500ms"])
        .await;
    in_words
        .exits(0)
        .shows("throughput")
        .shows("p99")
        .says("tps");
}

#[tokio::test]
async fn missing_tables_say_how_to_make_them() {
    let env = Env::start().await;
    Cli::of(&env.server)
        .ask(&["bench"])
        .await
        .exits(1)
        .says("pgbench -i");
}
