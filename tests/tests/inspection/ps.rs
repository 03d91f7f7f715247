//! `txcoord ps`.

use tokio::{
    io::{AsyncBufReadExt, BufReader},
    time::timeout,
};
use txcoord_tests::{prelude::*, proxy::Proxy, wait::PATIENCE};

use crate::cli::{Cli, Ran, TRACE, traced};

#[tokio::test]
async fn a_tree_shows_each_scopes_state_worker_statement_blocker_and_trace() {
    let env = Env::start().await;
    let holder = env.begin(Required.named("holder")).await;
    holder.insert(1).await;
    let pid = int_of(&holder.value("select pg_backend_pid()").await);
    let order = traced(&env).begin(Required.named("order")).await;
    let stock = order.child(Nested.named("stock")).await;
    let audit = stock.child(RequiresNew.named("audit")).await;
    let _waiting = audit.execute(insert(1));

    let cli = Cli::of(&env.server);
    let holder_id = &holder.info.transaction_id;
    let ran = cli.until(&["ps"], "waiting for lock").await;
    ran.exits(0)
        .shows(&format!(
            "idle {holder_id} new transaction, from 127.0.0.1:"
        ))
        .shows(&format!("on primary, session {pid} order"))
        .shows(&format!("calling {}", order.info.transaction_id))
        .shows(&format!("trace {TRACE} └─ stock"))
        .shows("└─ audit")
        .shows("suspended")
        .shows(&format!("sql: {INSERT} blocked by {holder_id} (holder)"));

    let listing = cli.ask(&["ps", "--json"]).await.json();
    let scopes = listing["scopes"].as_array().unwrap();
    let names: Vec<_> = scopes.iter().map(|scope| &scope["name"]).collect();
    assert_eq!(names, ["holder", "order", "stock", "audit"]);
    assert_eq!(scopes[3]["parentId"], scopes[2]["id"]);
    assert_eq!(scopes[3]["blockedBy"][0]["scopeId"], **holder_id);
    assert_eq!(scopes[0]["rollbackOnly"], false);
}

#[tokio::test]
async fn waits_for_an_outsider_a_sibling_and_a_worker_are_told_apart() {
    let env = Env::with(&[
        "--pool-size",
        "1",
        "--pool-headroom",
        "0",
        "--busy-timeout",
        "1m",
    ])
    .await;
    env.db.close_gate().await;
    let outsider = env.db.number("select pg_backend_pid()").await;
    let root = env.begin(Required.named("root")).await;
    let first = root.child(Required.named("first")).await;
    let second = root.child(Required.named("second")).await;
    let _running = first.execute(WAIT_AT_GATE);
    env.db.until_blocked(1).await;
    let _queued = (second.execute("select 1"), env.once(Required, "select 2"));

    let cli = Cli::of(&env.server);
    cli.until(&["ps"], "waiting for scope")
        .await
        .shows("(first)");
    cli.until(&["ps"], "waiting for worker").await;
    let blocker = format!("blocked by session {outsider} of primary");
    cli.until(&["ps"], &blocker).await.shows("├─ first");
}

#[tokio::test]
async fn long_names_deep_trees_and_long_statements_fit_eighty_columns() {
    let env = Env::start().await;
    env.db.close_gate().await;
    let mut scope = env.begin(Required.named(&"n".repeat(200))).await;
    for _ in 0..30 {
        scope = scope.child(Required.named(&"deep".repeat(20))).await;
    }
    let _running = scope.execute(format!("{WAIT_AT_GATE} /* {} */", "x".repeat(2000)));
    let narrow = Cli::of(&env.server).with("COLUMNS", "80");
    let ran = narrow.until(&["ps"], "waiting for lock").await;
    let widest = ran.out.lines().map(|line| line.chars().count()).max();
    assert_eq!(widest, Some(80), "{}", ran.out);
    assert_eq!(ran.out.matches("└─ deep").count(), 30, "{}", ran.out);
    ran.shows(&scope.info.transaction_id);
}

#[tokio::test]
async fn a_listing_that_is_cut_short_says_so() {
    let env = Env::start().await;
    for name in ["oldest", "middle", "newest"] {
        env.begin(Required.named(name)).await;
    }
    let cli = Cli::of(&env.server);
    let ran = cli.ask(&["ps", "--limit", "2"]).await;
    ran.exits(0).says("2 of 3").shows("middle").never("newest");
    cli.ask(&["ps", "--limit", "3"]).await.never("warning");
    cli.ask(&["ps", "--limit", "0"])
        .await
        .exits(1)
        .says("--limit");
}

#[tokio::test]
async fn watch_follows_changes_outlasts_a_lost_link_and_ends_with_its_reader() {
    let env = Env::start().await;
    let proxy = Proxy::to(env.server.addr(), Duration::ZERO).await;
    let args = ["ps", "--watch", "--json", "--interval", "20ms"];
    let mut child = Cli::at(proxy.addr()).command(&args).spawn().unwrap();
    let mut frames = BufReader::new(child.stdout.take().unwrap()).lines();
    for name in ["before", "after"] {
        env.begin(Required.named(name)).await;
        let seen = async { while !frames.next_line().await.unwrap().unwrap().contains(name) {} };
        timeout(PATIENCE, seen).await.unwrap();
        proxy.cut();
    }
    drop(frames);
    Ran::of(child).await.exits(0);
}
