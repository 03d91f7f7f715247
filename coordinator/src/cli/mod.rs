//! The command line. Nothing else imports it.
//!
//! - `serve`, `dev`, `check`, `migrate`: run a server, or prepare for one. `config`: their options.
//! - `commands`: `ps` and the other commands that call a server. `bench`, `demo`: programs that use one.
//! - `entry`: starts the command that was asked for.

mod bench;
mod check;
mod commands;
mod completions;
mod config;
mod connection;
mod console;
mod demo;
mod dev;
mod entry;
mod migrate;
mod serve;
mod signals;
mod table;
mod usage;

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

pub use self::entry::main;
use self::{bench::BenchFlags, commands::AdminCommand};
use crate::{
    server::{ServeFlags, ServerFlags, values},
    sources::DatabaseUrl,
};

const SOURCES: &str = "\
Each option comes from its flag, else its TXCOORD_* variable, else the --config file, else its
default. In the file, --pool-size 20 is `pool_size = 20`. Durations look like 200ms, 30s or 5m.

Logs go to stderr, filtered by RUST_LOG. Set OTEL_EXPORTER_OTLP_ENDPOINT to export traces; the
other standard OTEL_* variables apply.";

/// Transactions that span services and databases, through PostgreSQL drivers or gRPC
#[derive(Parser)]
#[command(name = "txcoord", version, max_term_width = 100)]
#[command(after_help = "To see it work: txcoord dev --demo")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the coordinator on your databases
    #[command(after_help = SOURCES)]
    Serve(ServeFlags),
    /// Run a private PostgreSQL and the coordinator on it, with nothing to configure
    #[command(after_help = SOURCES)]
    Dev(DevFlags),
    /// Say what in the databases weakens a guarantee or blocks a feature. Takes serve's options
    Check(ServeFlags),
    /// Create or upgrade the ledger, as a database user who may
    Migrate(MigrateFlags),
    #[command(flatten)]
    Admin(AdminCommand),
    /// Measure a running coordinator with pgbench's TPC-B transaction
    #[command(after_help = bench::EXAMPLES)]
    Bench(BenchFlags),
    /// Print a script that completes txcoord's commands in a shell
    #[command(after_help = completions::EXAMPLES)]
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
    /// Play the shop demo against a running coordinator, in the schema txcoord_demo
    Demo(DemoFlags),
    /// The demo's second process
    #[command(name = crate::cli::demo::INVENTORY_COMMAND, hide = true)]
    DemoInventory,
}

#[derive(Args)]
pub struct MigrateFlags {
    /// A TOML file of options
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// The primary database. Any after the first are ignored
    #[arg(long, value_name = "[NAME=]URL", value_parser = values::database_url)]
    pub database_url: Vec<DatabaseUrl>,

    /// The database user that `txcoord serve` connects as, if that is another
    #[arg(long, value_name = "ROLE")]
    pub grant_to: Option<String>,
}

#[derive(Args)]
pub struct DevFlags {
    /// Play the shop demo, then keep serving
    #[arg(long)]
    pub demo: bool,

    /// Where the data is kept between runs [default: ~/.local/share/txcoord/dev, or
    /// /var/lib/txcoord/dev for root]
    #[arg(long, value_name = "DIR", value_parser = values::path())]
    pub data_dir: Option<PathBuf>,

    /// The folder that holds initdb and postgres [default: search PATH, then the usual places]
    #[arg(long, value_name = "DIR", value_parser = values::path())]
    pub pg_bin: Option<PathBuf>,

    #[command(flatten)]
    pub server: ServerFlags,
}

#[derive(Args)]
pub struct DemoFlags {
    /// The coordinator's address
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:50051")]
    #[arg(value_parser = values::plain_endpoint)]
    pub endpoint: String,

    /// The coordinator's PostgreSQL port, for the second service, which otherwise uses gRPC
    #[arg(long, value_name = "URL")]
    pub postgres_url: Option<String>,
}
