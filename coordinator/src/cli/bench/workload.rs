//! pgbench's TPC-B transaction, through the Rust client.

use anyhow::{Context, ensure};
use clap::ValueEnum;
use serde::Serialize;
use txcoord_client::{Client, Definition, Propagation, Result, Statement};

const ACCOUNTS_PER_BRANCH: i64 = 100_000;
const TELLERS_PER_BRANCH: i64 = 10;

#[derive(Clone, Copy, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// One Run for each transaction
    Run,
    /// The same, with an idempotency key
    Keyed,
    /// The same, with the commit in its only round trip
    Early,
    /// Waits for each statement's reply before it sends the next
    Interactive,
}

#[derive(Clone, Copy, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Workload {
    /// pgbench's five statements in one scope
    Tpcb,
    /// `SELECT 1` in a transaction, which costs the database least
    Trivial,
    /// pgbench's five, with a joined, a REQUIRES_NEW and a NESTED scope for the last three
    Nested,
}

/// Reads the scale as pgbench does.
pub(super) async fn read_scale(client: &Client) -> anyhow::Result<i64> {
    const HINT: &str = "make the tables with `pgbench -i` in the server's primary database";
    let count = client.sql("SELECT count(*) FROM pgbench_branches");
    let scale: i64 = match count.fetch_one().await {
        Err(error) if error.sqlstate() == Some("42P01") => return Err(error).context(HINT),
        counted => counted?.get(0)?,
    };
    ensure!(scale > 0, "pgbench_branches is empty; {HINT}");
    Ok(scale)
}

pub(super) struct Transfer<'a> {
    client: &'a Client,
    account: [Statement; 2],
    teller: Statement,
    branch: Statement,
    history: Statement,
}

impl<'a> Transfer<'a> {
    pub fn random(client: &'a Client, scale: i64) -> Self {
        let [aid, tid, bid] = [ACCOUNTS_PER_BRANCH, TELLERS_PER_BRANCH, 1]
            .map(|per_branch| rand::random_range(1..=per_branch * scale));
        let delta: i64 = rand::random_range(-5000..=5000);
        Self {
            client,
            account: [
                client.sql("UPDATE pgbench_accounts SET abalance = abalance + $1 WHERE aid = $2").bind(delta).bind(aid),
                client.sql("SELECT abalance FROM pgbench_accounts WHERE aid = $1").bind(aid),
            ],
            teller: client.sql("UPDATE pgbench_tellers SET tbalance = tbalance + $1 WHERE tid = $2").bind(delta).bind(tid),
            branch: client.sql("UPDATE pgbench_branches SET bbalance = bbalance + $1 WHERE bid = $2").bind(delta).bind(bid),
            history: client
                .sql("INSERT INTO pgbench_history (tid, bid, aid, delta, mtime) VALUES ($1, $2, $3, $4, CURRENT_TIMESTAMP)")
                .bind(tid)
                .bind(bid)
                .bind(aid)
                .bind(delta),
        }
    }

    pub async fn send(self, mode: Mode, workload: Workload) -> Result<()> {
        let Self {
            client,
            account: [update, select],
            teller,
            branch,
            history,
        } = self;
        let (own, children) = match workload {
            Workload::Tpcb => (vec![update, select, teller, branch, history], Vec::new()),
            Workload::Trivial => (vec![client.sql("SELECT 1")], Vec::new()),
            Workload::Nested => (
                vec![update, select],
                vec![
                    (Propagation::Required, teller),
                    (Propagation::RequiresNew, history),
                    (Propagation::Nested, branch),
                ],
            ),
        };
        match mode {
            Mode::Run | Mode::Keyed | Mode::Early => {
                let keyed = || {
                    Definition::from("bench")
                        .idempotency_key(format!("bench-{:032x}", rand::random::<u128>()))
                };
                let mut program = match mode {
                    Mode::Keyed => client.program(keyed()),
                    Mode::Early => client.program(keyed()).commit_early(),
                    _ => client.program("bench"),
                };
                for statement in own {
                    program = program.statement(statement);
                }
                for (propagation, statement) in children {
                    program = program.call(client.program(propagation).statement(statement));
                }
                program.run().await.map(drop)
            }
            Mode::Interactive => {
                let body = async || {
                    for statement in own {
                        statement.execute().await?;
                    }
                    for (propagation, statement) in children {
                        let child = client.transaction(propagation);
                        child.run(|| statement.execute()).await?;
                    }
                    Ok(())
                };
                client.transaction("bench").run(body).await
            }
        }
    }
}
