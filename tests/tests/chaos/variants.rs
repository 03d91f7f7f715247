//! The databases and the nodes on which the bank runs.

use std::{collections::BTreeMap, env, time::Instant};

use rand::{SeedableRng, rngs::StdRng};

use crate::{
    audit,
    bank::{Bank, report},
    faults,
    site::Setup::{self, Failover, Maria, MariaWithBinlog, Mysql, Postgres},
    topology::Layout,
};

// `scripts/test-long chaos` takes what follows `on_` as its variant.

#[tokio::test]
async fn keeps_its_money_and_its_word_on_postgres() {
    run(&[Postgres], Layout::SINGLE, 48).await;
}

#[tokio::test]
async fn keeps_its_money_and_its_word_on_mariadb() {
    run(&[Maria], Layout::SINGLE, 8).await;
}

#[tokio::test]
async fn keeps_its_money_and_its_word_on_postgres_and_postgres() {
    run(&[Postgres, Postgres], Layout::SINGLE, 8).await;
}

#[tokio::test]
async fn keeps_its_money_and_its_word_on_postgres_and_mariadb() {
    run(&[Postgres, Maria], Layout::SINGLE, 8).await;
}

#[tokio::test]
async fn keeps_its_money_and_its_word_on_postgres_with_failover() {
    run(&[Failover], Layout::SINGLE, 8).await;
}

#[tokio::test]
async fn keeps_its_money_and_its_word_on_mariadb_with_binlog() {
    run(&[MariaWithBinlog], Layout::SINGLE, 8).await;
}

#[tokio::test]
async fn keeps_its_money_and_its_word_on_mysql() {
    run(&[Mysql], Layout::SINGLE, 8).await;
}

#[tokio::test]
async fn keeps_its_money_and_its_word_on_failover_and_mariadb_with_binlog() {
    run(&[Failover, MariaWithBinlog], Layout::SINGLE, 8).await;
}

#[tokio::test]
async fn keeps_its_money_and_its_word_on_three_nodes() {
    run(&[Postgres, Maria], Layout::CLUSTER, 3).await;
}

#[tokio::test]
async fn keeps_its_money_and_its_word_on_the_port() {
    run(&[Postgres], Layout::SINGLE.through_the_port(), 24).await;
}

#[tokio::test]
async fn keeps_its_money_and_its_word_on_three_threads() {
    run(&[Postgres], Layout::THREADED, 12).await;
}

#[tokio::test]
async fn keeps_its_money_and_its_word_on_the_port_of_three_threads() {
    run(&[Postgres], Layout::THREADED.through_the_port(), 12).await;
}

#[tokio::test]
async fn keeps_its_money_and_its_word_on_the_port_of_three_nodes() {
    run(&[Postgres, Postgres], Layout::CLUSTER.through_the_port(), 3).await;
}

#[tokio::test]
async fn a_rolling_restart_of_three_nodes_fails_no_transaction() {
    let mut rng = StdRng::seed_from_u64(setting("CHAOS_SEED", 1));
    let bank = Bank::open(&[Postgres, Postgres], Layout::CALM_CLUSTER, &mut rng).await;
    let restarting = async {
        let started = Instant::now();
        for node in bank.topology.node_ids() {
            bank.recover_from("its start").await;
            bank.topology.restart_node(&node).await;
        }
        bank.recover_from("the last restart").await;
        let orders = bank.close().await;
        audit::nothing_failed(&orders);
        report(&BTreeMap::new(), &orders, started.elapsed());
    };
    bank.serve_during(restarting, rng).await;
}

/// Without `CHAOS_FAULTS`, it has only a sample of the combinations.
async fn run(setups: &[Setup], layout: Layout, sample: u64) {
    let (seed, count) = (setting("CHAOS_SEED", 1), setting("CHAOS_FAULTS", sample));
    println!("CHAOS_SEED={seed} CHAOS_FAULTS={count} on {setups:?}");
    let mut rng = StdRng::seed_from_u64(seed);
    let mut schedule = faults::schedule(count as usize, setups.len(), layout.nodes, &mut rng);
    if env::var_os("CHAOS_FAULTS").is_none() {
        schedule.truncate(sample as usize);
    }
    let bank = Bank::open(setups, layout, &mut rng).await;
    let of_tellers = StdRng::from_rng(&mut rng);
    bank.serve_during(bank.endure(&schedule, &mut rng), of_tellers)
        .await;
}

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |value| {
        let number = value.parse();
        number.unwrap_or_else(|_| panic!("{name} must be a whole number, not {value:?}"))
    })
}
