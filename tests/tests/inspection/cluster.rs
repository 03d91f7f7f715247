//! Any node answers the commands for all.

use txcoord_tests::{prelude::*, server::Signal};

use crate::{
    cli::{Cli, node_of, program},
    monitoring::Port,
};

/// The lease outlasts the test, so that a paused node stays a member.
const CLUSTER: [&str; 3] = ["--cluster", "--lease-timeout", "2m"];

#[tokio::test]
async fn a_blocker_on_another_node_is_named_and_can_be_killed() {
    let there = Env::with(&CLUSTER).await;
    let port = Port::unused();
    let here = Server::start(&there.db.url(), &port.flags(&CLUSTER), &[]).await;
    let (cli, client) = (Cli::of(&here), here.client().await);
    let holder = there.begin(Required.named("holder")).await;
    holder.via(&client).insert(1).await;
    port.reaches(&[("forwarded_calls_total", 1), ("cluster_nodes", 2)])
        .await;
    let waiter = client.begin(Required.named("waiter")).await;
    let waiting = waiter.execute(insert(1));

    let id = &holder.info.transaction_id;
    let blocked = format!("blocked by {id} (holder)");
    cli.until(&["ps"], &blocked).await.exits(0);
    Cli::of(&there.server).until(&["ps"], &blocked).await;
    let workers = cli.ask(&["workers"]).await;
    workers
        .exits(0)
        .shows(id)
        .shows(&waiter.info.transaction_id);
    let nodes = cli.ask(&["nodes"]).await;
    for (scope, server) in [(&holder, &there.server), (&waiter, &here)] {
        nodes.shows(&format!("{} serving", node_of(scope)));
        nodes.shows(&server.addr().to_string());
    }
    cli.ask(&["in-doubt"]).await.exits(0);

    let joining = serde_json::json!({
        "parentContext": holder.info.context,
        "program": program(&["insert into item values (2)"]),
    });
    let joined = cli.run(joining, &[]).await;
    joined.exits(0).shows(&format!("PENDING {id}"));
    cli.ask(&["outcome", id]).await.exits(4).shows("PENDING");
    cli.ask(&["kill", id]).await.exits(0).shows("ROLLED_BACK");
    cli.ask(&["outcome", id]).await.exits(3);
    waiting.await.unwrap();
    waiter.commit().await.unwrap();
    there.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_silent_node_is_named_and_does_not_hold_up_the_listing() {
    let silent = Env::with(&CLUSTER).await;
    let here = Server::start(&silent.db.url(), &CLUSTER, &[]).await;
    let unseen = silent.begin(Required.named("unseen")).await;
    here.client().await.begin(Required.named("local")).await;
    silent.server.signal(Signal::SIGSTOP);

    let cli = Cli::of(&here);
    let killing = ["kill", &unseen.info.transaction_id, "--timeout", "3s"];
    let (ps, workers, in_doubt, kill) = tokio::join!(
        cli.ask(&["ps"]),
        cli.ask(&["workers"]),
        cli.ask(&["in-doubt"]),
        cli.ask(&killing),
    );
    let warning = format!("node {} did not answer", node_of(&unseen));
    for ran in [&ps, &workers, &in_doubt] {
        ran.exits(5).says(&warning);
    }
    ps.shows("local").never("unseen");
    kill.exits(4).shows("UNKNOWN");
}
