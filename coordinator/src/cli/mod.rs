//! The command line.
//!
//! To add a flag, add a field here. [`crate::config`] gives every flag of `serve` and `dev` its
//! environment variable and its key in the config file.

pub mod console;
pub mod serve;
pub mod signals;
pub mod usage;
mod values;

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::{Args, Parser, Subcommand};

pub use self::values::DatabaseUrl;

const SOURCES: &str = "\
Each option comes from its flag, else its TXCOORD_* variable, else the --config file, else its
default. In the file, --pool-size 20 is `pool_size = 20`. Durations look like 200ms, 30s or 5m.

Logs go to stderr, filtered by RUST_LOG. Set OTEL_EXPORTER_OTLP_ENDPOINT to export traces; the
other standard OTEL_* variables apply.";

/// Spring's transaction semantics over gRPC, for services in any language
#[derive(Parser)]
#[command(name = "txcoord", version, max_term_width = 100)]
#[command(after_help = "To see it work: txcoord dev --demo")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the coordinator on your PostgreSQL
    #[command(after_help = SOURCES)]
    Serve(ServeFlags),
    /// Run a private PostgreSQL and the coordinator on it, with nothing to configure
    #[command(after_help = SOURCES)]
    Dev(DevFlags),
    /// Play the shop demo against a running coordinator, in the schema txcoord_demo
    Demo(DemoFlags),
    /// The demo's second process
    #[command(name = crate::demo::INVENTORY_COMMAND, hide = true)]
    DemoInventory(DemoFlags),
}

#[derive(Args)]
pub struct ServeFlags {
    /// The database, as postgres://USER:PASSWORD@HOST:PORT/DATABASE. Without NAME it is called
    /// primary
    #[arg(long, value_name = "[NAME=]URL", value_parser = values::database_url)]
    pub database_url: Vec<DatabaseUrl>,

    #[command(flatten)]
    pub server: ServerFlags,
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
    #[arg(value_parser = values::endpoint)]
    pub endpoint: String,
}

/// What `serve` and `dev` share.
#[derive(Args)]
pub struct ServerFlags {
    /// A TOML file of options
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// Where to serve gRPC. Port 0 takes a free one
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:50051")]
    #[arg(value_parser = values::listen_address)]
    pub listen: SocketAddr,

    /// The most worker connections to each database
    #[arg(long, value_name = "N", default_value = "10", value_parser = values::count(1..=10_000))]
    pub pool_size: usize,

    /// How long a transaction waits for a connection before POOL_TIMEOUT
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = values::duration)]
    pub pool_timeout: Duration,

    /// How long a call waits for another scope before SCOPE_BUSY
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = values::duration)]
    pub busy_timeout: Duration,

    /// How long a tree of scopes may go without a request before it is rolled back
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = values::duration)]
    pub idle_timeout: Duration,

    /// The timeout of a transaction whose definition names none
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = values::duration)]
    pub default_timeout: Duration,

    /// The most prepared statements kept on each connection
    #[arg(long, value_name = "N", default_value = "256", value_parser = values::count(1..=100_000))]
    pub statement_cache_size: usize,
}
