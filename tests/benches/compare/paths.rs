//! The programs that make the load.

use std::{ffi::OsString, fs, path::PathBuf};

use tempfile::TempDir;
use tokio::process::Command;
use txcoord_tests::{
    cluster::Cluster,
    database::Database,
    server::{Server, binary},
};

use crate::spring::Application;

const SCALE: &str = "20";

/// TPC-B, in one round trip.
const PIPELINED: &str = r"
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
END;
\endpipeline
";

#[derive(Clone, Copy)]
pub enum Load {
    Tpcb,
    Pipelined,
    /// pgbench's `-S`.
    Select,
    /// What costs the database least.
    Trivial,
}

#[derive(Clone, Copy)]
pub struct Figures {
    pub tps: f64,
    pub transactions: f64,
}

pub enum Path {
    Pgbench(PathBuf, Vec<OsString>),
    Txcoord(String),
    Spring(Application),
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
    }

    pub fn path(&self, load: Load, clients: u32, url: &str) -> Path {
        let script = |name: &str, text: &str| {
            let script = self.scripts.path().join(name);
            fs::write(&script, text).expect("write the script");
            vec!["-s".into(), SCALE.into(), "-f".into(), script.into()]
        };
        let mut args = match load {
            Load::Tpcb => Vec::new(),
            Load::Pipelined => script("pipelined.sql", PIPELINED),
            Load::Select => vec!["-S".into()],
            Load::Trivial => script("trivial.sql", "SELECT 1;"),
        };
        // A thread of pgbench polls all its sockets at every step, so many would take a core.
        let threads = (clients / 10).max(2).min(clients);
        args.extend([
            format!("--client={clients}").into(),
            format!("--jobs={threads}").into(),
            url.into(),
        ]);
        Path::Pgbench(self.program.clone(), args)
    }
}

impl Path {
    pub fn txcoord(server: &Server, flags: &str) -> Self {
        Self::Txcoord(format!(
            "bench --json --endpoint {} {flags}",
            server.endpoint()
        ))
    }

    pub async fn measure(&mut self, seconds: u64) -> Figures {
        match self {
            Self::Pgbench(program, args) => {
                let flags = format!("-n -M prepared -T {seconds}");
                let report =
                    output_of(Command::new(program).args(flags.split(' ')).args(args)).await;
                let number_after = |label| {
                    let (_, rest) = report.split_once(label)?;
                    rest.split_whitespace().next()?.parse().ok()
                };
                Figures {
                    tps: number_after("tps = ").expect("pgbench gives its tps"),
                    transactions: number_after("processed: ").expect("pgbench gives its count"),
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
                }
            }
            Self::Spring(application) => application.measure(seconds).await,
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
