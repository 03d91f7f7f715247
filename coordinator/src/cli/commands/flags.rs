//! The client commands, their options and their help.

use std::{path::PathBuf, time::Duration};

use clap::{Args, Subcommand};

use crate::cli::{connection::ConnectionFlags, values};

const PS: &str = "\
Examples:
  txcoord ps --watch
  txcoord ps --json | jq '.scopes[] | select(.blockedBy != [])'

Exit status: 0 listed, 1 error, 5 a node did not answer.";

const KILL: &str = "\
Example:
  txcoord kill 5f0c2a9be1d4c377-42

Exit status: 0 rolled back or stopped, 1 error, 4 not known yet, 6 it has committed.";

const OUTCOME: &str = "\
Examples:
  txcoord outcome 5f0c2a9be1d4c377-42
  txcoord outcome --key order-1017

Exit status: 0 committed, 1 error, 3 rolled back, 4 still open or not known.";

const LISTING: &str = "Exit status: 0 listed, 1 error, 5 a node did not answer.";

const RUN: &str = r#"Examples:
  txcoord run transfer.json
  echo '{"steps": [{"statement": {"sql": "select now()"}}]}' | txcoord run -

Exit status: 0 done, 1 not run, 3 rolled back, 4 not known (it may have committed), 6 failed, but work has committed."#;

#[derive(Subcommand)]
pub enum AdminCommand {
    /// Show the open scopes as trees: what each is running, and who blocks it
    #[command(after_help = PS)]
    Ps(PsFlags),
    /// Roll a transaction back
    #[command(after_help = KILL)]
    Kill(KillFlags),
    /// Kill a transaction's workers, to try out a failure. The server needs --enable-kill-worker
    KillWorker(KillWorkerFlags),
    /// Tell how a transaction ended
    #[command(after_help = OUTCOME)]
    Outcome(OutcomeFlags),
    /// List the workers and their database sessions
    #[command(after_help = LISTING)]
    Workers(QuestionFlags),
    /// List the transactions whose commit has not been settled
    #[command(after_help = LISTING)]
    InDoubt(QuestionFlags),
    /// List the nodes of the cluster
    Nodes(QuestionFlags),
    /// Run a program, written in JSON
    #[command(after_help = RUN)]
    Run(RunFlags),
}

/// What every command but `run` takes.
#[derive(Args)]
pub struct QuestionFlags {
    /// Print the server's answer as JSON, on one line
    #[arg(long)]
    pub json: bool,

    /// How long to wait for the answer
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = values::duration)]
    pub timeout: Duration,

    #[command(flatten)]
    pub connection: ConnectionFlags,
}

#[derive(Args)]
pub struct PsFlags {
    /// Keep listing until Ctrl-C
    #[arg(long, short)]
    pub watch: bool,

    /// The pause between the listings of --watch
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = values::duration)]
    #[arg(requires = "watch")]
    pub interval: Duration,

    /// The most scopes from each node, oldest tree first
    #[arg(long, value_name = "N", default_value = "1000", value_parser = values::count(1..=10_000))]
    pub limit: usize,

    #[command(flatten)]
    pub question: QuestionFlags,
}

#[derive(Args)]
pub struct KillFlags {
    /// The transaction, or any scope in it, as `txcoord ps` shows it
    pub id: String,

    #[command(flatten)]
    pub question: QuestionFlags,
}

#[derive(Args)]
pub struct KillWorkerFlags {
    /// The transaction's id
    pub id: String,

    #[command(flatten)]
    pub question: QuestionFlags,
}

#[derive(Args)]
pub struct OutcomeFlags {
    /// The transaction's id
    #[arg(required_unless_present = "key", conflicts_with = "key")]
    pub id: Option<String>,

    /// An idempotency key, in place of an id
    #[arg(long)]
    pub key: Option<String>,

    #[command(flatten)]
    pub question: QuestionFlags,
}

#[derive(Args)]
pub struct RunFlags {
    /// A RunRequest or a bare Program in proto3 JSON, or - for stdin
    pub file: PathBuf,

    /// Print the results as JSON, on one line
    #[arg(long)]
    pub json: bool,

    /// How long to wait for the answer. Giving up cancels what is still running
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = values::duration)]
    pub timeout: Duration,

    #[command(flatten)]
    pub connection: ConnectionFlags,
}
