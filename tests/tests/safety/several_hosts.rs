//! A URL with several hosts: which one is chosen, and that all connections stay with it.

use std::{collections::BTreeSet, net::SocketAddr};

use tokio::net::TcpListener;
use txcoord_tests::{
    cluster::{Cluster, closed_address},
    prelude::*,
    proxy::Proxy,
    server::refusal,
};

use super::start_up::setting;

const PORT: &str = "show port";

pub fn url(db: &Database, hosts: &[SocketAddr], query: &str) -> String {
    let hosts: Vec<String> = hosts.iter().map(ToString::to_string).collect();
    let own = db.cluster().addr().to_string();
    format!("{}?{query}", db.url().replace(&own, &hosts.join(",")))
}

async fn port_of(url: &str) -> u16 {
    setting(url, &[], PORT).await.parse().unwrap()
}

#[tokio::test]
async fn target_session_attrs_chooses_the_server() {
    let db = Database::fresh_in(Cluster::dedicated(&[])).await;
    let replica = db.cluster().replica();
    let (primary, standby, closed) = (db.cluster().addr(), replica.addr(), closed_address());
    for (hosts, target, chosen) in [
        ([standby, primary], "", primary),
        ([standby, primary], "any", primary),
        ([closed, standby], "any", standby),
        ([standby, primary], "read-write", primary),
        ([standby, primary], "primary", primary),
        ([primary, standby], "read-only", standby),
        ([primary, standby], "standby", standby),
        ([primary, standby], "prefer-standby", standby),
        ([primary, closed], "prefer-standby", primary),
    ] {
        let url = url(&db, &hosts, &format!("target_session_attrs={target}"));
        assert_eq!(port_of(&url).await, chosen.port(), "{target}");
    }

    // A primary may be read-only too.
    let read_only = "options=-c%20default_transaction_read_only%3Don&target_session_attrs";
    for target in ["primary", "read-only"] {
        let url = url(&db, &[primary, standby], &format!("{read_only}={target}"));
        assert_eq!(port_of(&url).await, primary.port(), "{target}");
    }
    let line = refusal(
        &url(&db, &[closed, primary], &format!("{read_only}=read-write")),
        &[],
        &[],
    )
    .await;
    assert!(
        line.contains(&format!("{closed}: Connection refused")),
        "{line}"
    );
    assert!(
        line.contains(&format!("{primary}: it is read-only")),
        "{line}"
    );

    // A replica's URL takes the first host that answers.
    let flags = ["--replica-url", &url(&db, &[closed, standby, primary], "")];
    let server = Server::start(&db.url(), &flags, &[]).await;
    let client = server.client().await;
    eventually("the replica is in use", async || {
        let port = client.once(Required.readonly(), PORT).await.unwrap().cell();
        text_of(&port) == standby.port().to_string()
    })
    .await;
}

#[tokio::test]
async fn hosts_addresses_and_ports_may_be_lists_in_the_query() {
    let db = Database::fresh().await;
    let (port, closed) = (db.cluster().addr().port(), closed_address().port());
    for query in [
        format!("host=127.0.0.1,localhost&port={closed},{port}"),
        format!("host=/nowhere,127.0.0.1&port={port}"),
        format!("host=a.invalid,b.invalid&hostaddr=127.0.0.1,127.0.0.1&port={closed},{port}"),
        format!("hostaddr=127.0.0.1&port={port}&connect_timeout=0"),
    ] {
        assert_eq!(port_of(&url(&db, &[], &query)).await, port, "{query}");
    }
}

#[tokio::test]
async fn a_silent_host_costs_one_timeout_and_is_then_left_alone() {
    let db = Database::fresh().await;
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let hosts = [silent.local_addr().unwrap(), db.cluster().addr()];
    let server = Server::start(&url(&db, &hosts, "connect_timeout=2"), &[], &[]).await;
    let env = Env::of(db, server).await;
    env.once(Required.keyed("k"), insert(1)).await.unwrap();
    let silent = silent.into_std().unwrap();
    assert_eq!(silent.incoming().take(9).map_while(Result::ok).count(), 1);
}

#[tokio::test]
async fn a_refused_login_ends_the_search_and_a_server_that_is_not_serving_does_not() {
    let db = Database::fresh().await;
    let other = Cluster::dedicated(&["hot_standby = off"]);
    let line = refusal(
        &url(&db, &[other.addr(), db.cluster().addr()], ""),
        &[],
        &[],
    )
    .await;
    assert!(
        line.contains(&format!("{}: password authentication failed", other.addr())),
        "{line}"
    );

    let data = Database::fresh_in(other.clone())
        .await
        .text("show data_directory")
        .await;
    other.stop();
    std::fs::write(format!("{data}/standby.signal"), "").unwrap();
    other.start();
    let url = url(&db, &[other.addr(), db.cluster().addr()], "");
    assert_eq!(port_of(&url).await, db.cluster().addr().port());
}

/// Two ways to one database, and a server that may take either.
async fn two_ways(db: &Database, query: &str) -> ([Proxy; 2], Server) {
    let to = || Proxy::to(db.cluster().addr(), Duration::ZERO);
    let ways = [to().await, to().await];
    let url = url(db, &[ways[0].addr(), ways[1].addr()], query);
    (ways, Server::start(&url, &[], &[]).await)
}

/// The ways that four workers' connections take.
async fn ways_taken(ways: &[Proxy; 2], client: &Client) -> Vec<usize> {
    let mut scopes = Vec::new();
    for _ in 0..4 {
        let scope = client.begin(Required).await;
        scope.must("select 1").await;
        scopes.push(scope);
    }
    (0..2)
        .filter(|way| ways[*way].take_round_trips() > 0)
        .collect()
}

#[tokio::test]
async fn load_balancing_picks_one_host_for_all_of_a_servers_connections() {
    let db = Database::fresh().await;
    let mut seen = BTreeSet::new();
    for _ in 0..40 {
        let (ways, server) = two_ways(&db, "load_balance_hosts=random").await;
        let taken = ways_taken(&ways, &server.client().await).await;
        assert_eq!(taken.len(), 1);
        seen.extend(taken);
        if seen.len() == 2 {
            break;
        }
    }
    assert_eq!(seen.len(), 2);
}

#[tokio::test]
async fn connections_stay_with_the_second_host_when_the_first_returns() {
    let db = Database::fresh().await;
    let (ways, server) = two_ways(&db, "").await;
    let client = server.client().await;
    assert_eq!(ways_taken(&ways, &client).await, [0]);
    ways[0].refuse(true);
    ways[0].cut();
    eventually("the second host is in use", async || {
        client.once(Required, PORT).await.is_ok()
    })
    .await;
    ways[0].refuse(false);
    ways[0].take_round_trips();
    assert_eq!(ways_taken(&ways, &client).await, [1]);
}

#[tokio::test]
async fn a_read_only_fallback_does_not_wait_for_a_silent_host_each_time() {
    let db = Database::fresh().await;
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let hosts = [db.cluster().addr(), silent.local_addr().unwrap()];
    let query = "connect_timeout=2&options=-c%20default_transaction_read_only%3Don";
    assert_eq!(port_of(&url(&db, &hosts, query)).await, hosts[0].port());
    let silent = silent.into_std().unwrap();
    assert_eq!(silent.incoming().take(9).map_while(Result::ok).count(), 1);
}
