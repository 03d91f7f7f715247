//! The programs that make the load.

use std::{ffi::OsString, fs, path::PathBuf};

use tempfile::TempDir;
use tokio::process::Command;
use txcoord_tests::{
    cluster::Cluster,
    database::Database,
    server::{Server, binary},
};

const SCALE: &str = "20";

/// TPC-B's statements, in a pipeline that is still open.
const STATEMENTS: &str = r"
\set aid random(1, 100000 * :scale)
\set bid random(1, 1 * :scale)
\set tid random(1, 10 * :scale)
\set delta random(-5000, 5000)
\startpipeline
BEGIN;
UPDATE pgbench_accounts SET abalance = abalance + :delta WHERE aid = :aid;
SELECT abalance FROM pgbench_accounts WHERE aid = :aid;
UPDATE pgbench_tellers SET tbalance = tbalance + :delta WHERE tid = :tid;
UPDATE pgbench_branches SET bbalance = bbalance + :delta WHERE bid = :bid;
INSERT INTO pgbench_history (tid, bid, aid, delta, mtime) VALUES (:tid, :bid, :aid, :delta, CURRENT_TIMESTAMP);
";

const COMMIT_AT_ONCE: &str = r"END;
\endpipeline
";

/// Learns and marks the transaction's id, then commits and resets the session, as a worker does.
const COMMIT_AS_A_RUN: &str = r"SELECT txid_current_if_assigned(), setval('bench_mark', txid_current_if_assigned());
\endpipeline
\startpipeline
END;
RESET ALL;
SET SESSION AUTHORIZATION DEFAULT;
RESET ROLE;
CLOSE ALL;
UNLISTEN *;
DISCARD TEMP;
DISCARD SEQUENCES;
SELECT pg_advisory_unlock_all();
\endpipeline
";

#[derive(Clone, Copy)]
pub struct Figures {
    pub tps: f64,
    pub transactions: f64,
    /// The median and the 99th percentile.
    pub latencies_ms: Option<(f64, f64)>,
}

pub enum Path {
    Pgbench(PathBuf, Vec<OsString>),
    Txcoord(String),
}

pub struct Pgbench {
    program: PathBuf,
    scripts: TempDir,
}

impl Pgbench {
    pub fn new(cluster: &Cluster) -> Self {
        Self {
            program: cluster.program("pgbench"),
            scripts: TempDir::new().expect("make a folder"),
        }
    }

    pub async fn initialize(&self, db: &Database) {
        output_of(Command::new(&self.program).args(["-i", "-q", "-s", SCALE, &db.url()])).await;
        db.run("create sequence bench_mark").await;
    }

    pub fn sequential(&self, url: &str) -> Path {
        Path::Pgbench(self.program.clone(), vec![url.into()])
    }

    pub fn pipelined(&self, url: &str) -> Path {
        self.scripted("pipelined.sql", COMMIT_AT_ONCE, url)
    }

    /// The most that a Run could reach if the coordinator cost nothing.
    pub fn like_a_run(&self, url: &str) -> Path {
        self.scripted("like_a_run.sql", COMMIT_AS_A_RUN, url)
    }

    fn scripted(&self, file: &str, ending: &str, url: &str) -> Path {
        let script = self.scripts.path().join(file);
        fs::write(&script, [STATEMENTS, ending].concat()).expect("write the script");
        Path::Pgbench(
            self.program.clone(),
            vec![
                "-s".into(),
                SCALE.into(),
                "-f".into(),
                script.into(),
                url.into(),
            ],
        )
    }
}

impl Path {
    pub fn txcoord(server: &Server, flags: &str) -> Self {
        Self::Txcoord(format!(
            "bench --json --endpoint {} {flags}",
            server.endpoint()
        ))
    }

    pub async fn measure(&self, seconds: u64) -> Figures {
        match self {
            Self::Pgbench(program, args) => {
                let flags = format!("-n -M prepared -c 8 -j 2 -T {seconds}");
                let report =
                    output_of(Command::new(program).args(flags.split(' ')).args(args)).await;
                let number_after = |label| {
                    let (_, rest) = report.split_once(label)?;
                    rest.split_whitespace().next()?.parse().ok()
                };
                Figures {
                    tps: number_after("tps = ").expect("pgbench gives its tps"),
                    transactions: number_after("processed: ").expect("pgbench gives its count"),
                    latencies_ms: None,
                }
            }
            Self::Txcoord(flags) => {
                let flags = format!("{flags} --duration {seconds}s");
                let report = output_of(Command::new(binary()).args(flags.split_whitespace())).await;
                let report: serde_json::Value =
                    serde_json::from_str(&report).expect("a JSON report");
                let number = |key: &str| report[key].as_f64().expect("a number");
                assert_eq!(number("failed"), 0.0, "{report}");
                Figures {
                    tps: number("tps"),
                    transactions: number("transactions"),
                    latencies_ms: Some((number("p50_ms"), number("p99_ms"))),
                }
            }
        }
    }
}

async fn output_of(command: &mut Command) -> String {
    let output = command
        .kill_on_drop(true)
        .output()
        .await
        .expect("start the program");
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8_lossy(&output.stdout).into_owned()
}
