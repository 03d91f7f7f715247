//! `kill`, `outcome`, `workers`, `in-doubt`, `nodes` and `completions`, and what all commands share.

use std::net::TcpListener;

use txcoord_tests::{
    cluster::closed_address,
    prelude::*,
    store::{Family, Store},
};

use crate::{
    cli::{Cli, Ran, node_of, program},
    monitoring::Port,
};

pub const QUESTIONS: [&[&str]; 7] = [
    &["ps"],
    &["ps", "--watch"],
    &["workers"],
    &["in-doubt"],
    &["nodes"],
    &["kill", "00000000000000ff-1"],
    &["outcome", "00000000000000ff-1"],
];

#[tokio::test]
async fn kill_takes_any_scope_of_a_transaction_and_stops_its_statement() {
    let env = Env::start().await;
    let cli = Cli::of(&env.server);
    env.db.close_gate().await;
    let root = env.begin(Required).await;
    root.insert(1).await;
    let running = root.child(Required).await.execute(WAIT_AT_GATE);
    env.db.until_blocked(1).await;
    let listing = cli.ask(&["ps", "--json"]).await.json();
    let child = listing["scopes"][1]["id"].as_str().unwrap();

    cli.ask(&["kill", child])
        .await
        .exits(0)
        .shows("ROLLED_BACK");
    running.await.refused("SCOPE_ENDED").says("administrator");
    root.commit().await.unwrap_err();
    env.db.until_no_transaction().await;
    env.db.assert_items(&[]).await;
    let ran = cli.ask(&["outcome", &root.info.transaction_id]).await;
    ran.exits(3).shows("ROLLED_BACK: ").shows("administrator");
}

#[tokio::test]
async fn kill_worker_needs_its_flag_and_a_transaction_that_has_a_worker() {
    let closed = Env::start().await;
    let refused = Cli::of(&closed.server)
        .ask(&["kill-worker", "00000000000000ff-1"])
        .await;
    refused.exits(1).says("--enable-kill-worker");

    let env = Env::with(&["--enable-kill-worker"]).await;
    let (cli, scope) = (Cli::of(&env.server), env.begin(Required).await);
    let killing = ["kill-worker", &scope.info.transaction_id];
    cli.ask(&killing).await.exits(1).says("no worker");
    scope.insert(1).await;
    cli.ask(&killing).await.exits(0).shows("killed worker-");
    scope.commit().await.refused("WORKER_LOST");
}

#[tokio::test]
async fn kill_never_claims_to_have_undone_what_has_committed() {
    let env = Env::start().await;
    let cli = Cli::of(&env.server);
    let done = env.begin(Required).await;
    done.insert(1).await;
    done.commit().await.unwrap();
    let ran = cli.ask(&["kill", &done.info.transaction_id]).await;
    ran.exits(6).shows("COMMITTED");

    env.begin(Supports).await.insert(2).await;
    let listing = cli.ask(&["ps", "--json"]).await.json();
    let bare = listing["scopes"][0]["id"].as_str().unwrap();
    cli.ask(&["kill", bare])
        .await
        .exits(0)
        .shows("NO_TRANSACTION");
    env.db.assert_items(&[1, 2]).await;

    cli.ask(&["kill", "what"]).await.exits(1).says("txcoord ps");
    let ran = cli.ask(&["kill", "00000000000000ff-1"]).await;
    ran.exits(1).says("UNKNOWN_SCOPE");
}

#[tokio::test]
async fn outcome_answers_by_id_or_key_in_words_and_in_its_exit_status() {
    let env = Env::start().await;
    let cli = Cli::of(&env.server);
    let scope = env.begin(Required.keyed("k")).await;
    scope.insert(1).await;
    let by_id: &[&str] = &["outcome", &scope.info.transaction_id];
    let by_key: &[&str] = &["outcome", "--key", "k"];
    for args in [by_id, by_key] {
        cli.ask(args).await.exits(4).shows("PENDING");
    }
    scope.commit().await.unwrap();
    for args in [by_id, by_key] {
        cli.ask(args).await.exits(0).shows("COMMITTED");
    }
    let unused = cli.ask(&["outcome", "--key", "j", "--json"]).await;
    assert_eq!(unused.exits(3).json()["outcome"], "OUTCOME_ROLLED_BACK");
    let stranger = cli.ask(&["outcome", "00000000000000ff-1"]).await;
    stranger.exits(4).shows("UNKNOWN");
    cli.ask(&["outcome"]).await.exits(1).says("required");
    cli.ask(&["outcome", "a", "--key", "k"]).await.exits(1);
}

#[tokio::test]
async fn workers_and_nodes_name_the_session_of_each_transaction() {
    let env = Env::start().await;
    let cli = Cli::of(&env.server);
    let scope = env.begin(Required).await;
    let pid = int_of(&scope.value("select pg_backend_pid()").await);
    let busy = format!("primary {pid} {}", scope.info.transaction_id);
    cli.ask(&["workers"]).await.exits(0).shows(&busy);
    scope.commit().await.unwrap();
    let ran = cli.ask(&["workers"]).await;
    ran.shows(&format!("primary {pid} (idle)"));
    let ran = cli.ask(&["nodes"]).await;
    ran.exits(0).shows(&format!("{} serving", node_of(&scope)));
}

#[tokio::test]
async fn a_prepared_branch_is_listed_and_counted_until_recovery_settles_it() {
    let a = Store::shared(Family::Postgres).await;
    let b = Store::shared(Family::Postgres).await;
    let (port, second) = (Port::unused(), format!("b={}", b.url()));
    let server = Server::start(&a.url(), &port.flags(&["--database-url", &second]), &[]).await;
    let (cli, client) = (Cli::of(&server), server.client().await);
    let both = Required.program([insert(1).step(), insert(1).on("b").step()]);
    client.run(both).await.unwrap();
    port.reaches(&[("two_phase_commits_total", 1), ("in_doubt_transactions", 0)])
        .await;

    // Recovery cannot record its decision while this lock is held.
    let (lock, decisions) = (a.connect().await, a.ledger_table("decisions"));
    lock.run(&format!("begin; lock {decisions} in share mode"))
        .await;
    let branch = format!("txcoord:{}:00000000000000ff-1:1", a.ledger_id().await);
    b.prepare_by_hand(&branch, 2).await;
    let ran = cli.until(&["in-doubt"], &branch).await;
    ran.exits(0).shows(&format!("UNKNOWN b {branch}"));
    port.reaches(&[("in_doubt_transactions", 1)]).await;

    lock.run("rollback").await;
    port.reaches(&[("in_doubt_transactions", 0)]).await;
    cli.ask(&["in-doubt"]).await.exits(0).never(&branch);
}

#[tokio::test]
async fn no_command_waits_for_ever_on_a_dead_or_silent_server() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let silent = silent.local_addr().unwrap();
    let endpoints = [
        closed_address().to_string(),
        format!("http://{silent}"),
        format!("https://{silent}"),
    ];
    for endpoint in endpoints {
        let (cli, brief) = (Cli::at(&endpoint), ["--timeout", "50ms"]);
        for args in QUESTIONS {
            let ran = cli.ask(&[args, &brief].concat()).await;
            ran.exits(1).says("no coordinator at").says(&endpoint);
        }
        cli.run(program(&["select 1"]), &brief).await.exits(1);
    }
}

#[tokio::test]
async fn a_closed_pipe_is_no_error_and_a_full_disk_is_no_success() {
    let env = Env::start().await;
    let cli = Cli::of(&env.server);
    for args in [&["ps"][..], &["ps", "-w"], &["completions", "bash"]] {
        let (_, closed) = std::io::pipe().unwrap();
        let ran = Ran::of(cli.command(args).stdout(closed).spawn().unwrap()).await;
        assert_eq!(ran.exits(0).err, "");
    }
    if cfg!(target_os = "linux") {
        let full = std::fs::File::create("/dev/full").unwrap();
        let ran = Ran::of(cli.command(&["ps"]).stdout(full).spawn().unwrap()).await;
        ran.exits(5).says("cannot write");
    }
}

#[tokio::test]
async fn completions_offer_the_commands_and_their_flags() {
    let cli = Cli::at(closed_address());
    for shell in ["bash", "zsh", "fish", "elvish", "powershell"] {
        let ran = cli.ask(&["completions", shell]).await;
        ran.exits(0).shows("in-doubt").shows("token-file");
        ran.shows("pool-size").never("demo-inventory");
    }
    cli.ask(&["completions", "dos"]).await.exits(1).says("bash");
}
