//! The `nodes` table as the first cluster stored it. The fixtures must never be edited or made again.

use serde_json::{Value as Json, json};
use txcoord_tests::{
    cluster::closed_address,
    prelude::*,
    store::{Family, Store},
};

use crate::nodes::{Node, SHORT_LEASE, report_of};

const STORED_NODE: &str = "8c9521609c68f20b";

crate::on_each_family! {
    a_stored_node_is_listed_and_its_sessions_are_ended,
    a_report_has_every_field_of_the_stored_one,
}

/// With the stored node's report. That node is live, at an address where nothing listens.
async fn load(family: Family) -> (Store, Json) {
    let store = Store::shared(family).await;
    let fixtures = match family {
        Family::Postgres => [
            include_str!("../../fixtures/ledger-two-phase-postgres.sql"),
            include_str!("../../fixtures/ledger-nodes-postgres.sql"),
        ]
        .concat(),
        Family::Maria => {
            let name = store.run("select database()").await.remove(0);
            [
                &format!("create database {name}_txcoord; use {name}_txcoord;\n"),
                include_str!("../../fixtures/ledger-two-phase-mariadb.sql"),
                include_str!("../../fixtures/ledger-nodes-mariadb.sql"),
            ]
            .concat()
        }
    };
    store.connect().await.run(fixtures.trim_end()).await;
    let (nodes, address) = (store.ledger_table("nodes"), closed_address());
    store
        .run(&format!(
            "update {nodes} set expires_at = '2999-01-01', address = '{address}'"
        ))
        .await;
    let report = store.run(&format!("select report from {nodes}")).await;
    (store, serde_json::from_str(&report[0]).unwrap())
}

/// How the first cluster described a session: its id, when it started, and its server's life.
fn describe_session(family: Family) -> &'static str {
    match family {
        Family::Postgres => {
            "select concat_ws('|', pid, extract(epoch from backend_start),
                 concat(extract(epoch from pg_postmaster_start_time()), '/',
                        (select extract(epoch from stats_reset) from pg_stat_archiver)))
             from pg_stat_activity where pid = pg_backend_pid()"
        }
        Family::Maria => {
            "select concat_ws('|', id, concat(uuid(), ' ', host), concat(@@server_id, '/', unix_timestamp() -
                 (select cast(variable_value as signed) from information_schema.global_status where variable_name = 'Uptime')))
             from information_schema.processlist where id = connection_id()"
        }
    }
}

async fn a_stored_node_is_listed_and_its_sessions_are_ended(family: Family) {
    let (store, mut report) = load(family).await;
    let node = Node::start(&[store.url()], &SHORT_LEASE).await;
    let listed = node.list_nodes().await.unwrap();
    let stored = listed.iter().find(|node| node.id == STORED_NODE).unwrap();
    assert_eq!(stored.version, "0.1.0");
    assert_eq!(stored.state(), pb::NodeState::Draining);

    let session = store.connect().await;
    let facts = session.run(describe_session(family)).await.remove(0);
    let facts: Vec<&str> = facts.split('|').collect();
    session.run("begin; insert into item values (1)").await;
    let described = &mut report["sessions"][0][1];
    described["id"] = json!(facts[0].parse::<u64>().unwrap());
    (described["started"], described["server_life"]) = (json!(facts[1]), json!(facts[2]));
    report["from_a_later_release"] = json!([1]);
    let nodes = store.ledger_table("nodes");
    store.run(&format!(
        "update {nodes} set expires_at = '2001-01-01', report = '{report}' where node_id = '{STORED_NODE}'"
    ))
    .await;
    node.until_it_sees(STORED_NODE, None).await;
    node.once(Required, put("a", 1)).await.unwrap();
}

async fn a_report_has_every_field_of_the_stored_one(family: Family) {
    let ((store, stored), b) = (load(family).await, Database::fresh().await);
    let node = Node::start(&[store.url(), b.url()], &[]).await;
    b.close_gate().await;
    let _waiting = node
        .writing(Required, 1)
        .await
        .execute(WAIT_AT_GATE.on("b"));
    let has_bonds = async || !report_of(&store, &node).await["bonds"][0].is_null();
    eventually("the node reports its wait", has_bonds).await;
    assert_covers(&report_of(&store, &node).await, &stored);
}

fn assert_covers(new: &Json, old: &Json) {
    match old {
        Json::Object(fields) => fields
            .iter()
            .for_each(|(name, old)| assert_covers(&new[name], old)),
        Json::Array(items) => items
            .iter()
            .enumerate()
            .for_each(|(place, old)| assert_covers(&new[place], old)),
        _ => assert_eq!(
            std::mem::discriminant(new),
            std::mem::discriminant(old),
            "{new} for {old}"
        ),
    }
}
