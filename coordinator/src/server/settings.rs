//! The server's options. To add one, add a field here: the command line gives each its flag, its
//! environment variable and its key in the config file.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::Args;

use super::values;
use crate::{frontend::auth::AuthFiles, observability::LogFormat, sources::DatabaseUrl};

#[derive(Args)]
pub struct ServeFlags {
    /// A data source, as postgres://USER:PASSWORD@HOST:PORT/DATABASE or mysql://... Repeat it for
    /// more. The first holds the ledger. Without NAME it is called primary
    #[arg(long, value_name = "[NAME=]URL", value_parser = values::database_url)]
    pub database_url: Vec<DatabaseUrl>,

    /// A streaming replica of the PostgreSQL data source NAME, for read-only transactions. Repeat it
    /// for more
    #[arg(long, value_name = "[NAME=]URL", value_parser = values::database_url)]
    pub replica_url: Vec<DatabaseUrl>,

    #[command(flatten)]
    pub server: ServerFlags,
}

/// What `serve` and `dev` share.
#[derive(Args, Clone)]
pub struct ServerFlags {
    /// A TOML file of options
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// Where to serve gRPC. Port 0 takes a free one
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:50051")]
    #[arg(value_parser = values::listen_address)]
    pub listen: SocketAddr,

    /// Where to take PostgreSQL's drivers [default: nowhere for serve, 127.0.0.1:6543 for dev]
    #[arg(long, value_name = "HOST:PORT", value_parser = values::listen_address)]
    pub postgres_listen: Option<SocketAddr>,

    /// The most worker connections to each database
    #[arg(long, value_name = "N", default_value = "10", value_parser = values::count(1..=10_000))]
    pub pool_size: usize,

    /// How many of those are kept for transactions whose callers hold one already
    #[arg(long, value_name = "N", default_value = "1", value_parser = values::count(0..=10_000))]
    pub pool_headroom: usize,

    /// How many threads to work on. The first has the coordinator, and any others serve the clients
    #[arg(long, value_name = "N", default_value = "1", value_parser = values::count(1..=64))]
    pub threads: usize,

    /// How long a transaction waits for a connection before POOL_TIMEOUT
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = values::duration)]
    pub pool_timeout: Duration,

    /// How long a database connection is used before it is replaced, between transactions
    #[arg(long, value_name = "DURATION", default_value = "30m", value_parser = values::duration)]
    pub connection_lifetime: Duration,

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

    /// How long to go on as usual after SIGTERM, while not ready, so that load balancers can notice
    #[arg(long, value_name = "DURATION", value_parser = values::duration_or_zero)]
    pub drain_delay: Option<Duration>,

    /// How long open transactions may go on after SIGTERM
    #[arg(long, value_name = "DURATION", default_value = "20s", value_parser = values::duration)]
    pub drain_timeout: Duration,

    /// How long a link to the database may carry nothing, while that is not working, before it counts as lost
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = values::duration)]
    pub stall_timeout: Duration,

    /// How long to ask the database about a commit whose answer was lost, before OUTCOME_UNKNOWN
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = values::duration)]
    pub outcome_timeout: Duration,

    /// How far behind a replica may be, and still get new transactions
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = values::duration)]
    pub max_replica_lag: Duration,

    /// How long the ledger keeps an idempotency key, or the decision of a two-phase commit
    #[arg(long, value_name = "DURATION", default_value = "7d", value_parser = values::duration)]
    pub ledger_retention: Duration,

    /// The largest request, and the largest results of one
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = values::size)]
    pub max_message_size: usize,

    /// The most scopes open at once
    #[arg(long, value_name = "N", default_value = "200000", value_parser = values::count(1..=100_000_000))]
    pub max_open_scopes: usize,

    /// The most calls waiting at once, beyond which new work is refused
    #[arg(long, value_name = "N", default_value = "10000", value_parser = values::count(1..=100_000_000))]
    pub max_waiting_calls: usize,

    /// The most connections to the gRPC port, and to the PostgreSQL port, beyond which new ones are closed
    #[arg(long, value_name = "N", default_value = "20000", value_parser = values::count(1..=100_000_000))]
    pub max_connections: usize,

    /// The most Session streams open at once, idle or not
    #[arg(long, value_name = "N", default_value = "20000", value_parser = values::count(1..=100_000_000))]
    pub max_sessions: usize,

    /// How many ended scopes are remembered, for repeats and GetOutcome
    #[arg(long, value_name = "N", default_value = "100000", value_parser = values::count(1..=100_000_000))]
    pub remembered_outcomes: usize,

    /// Serve TLS with this PEM certificate chain
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub tls_cert: Option<PathBuf>,

    /// The PEM key of --tls-cert
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub tls_key: Option<PathBuf>,

    /// Admit only callers with a certificate from this PEM authority
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub tls_client_ca: Option<PathBuf>,

    /// Admit only callers with a bearer token from this TOML file
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub tokens_file: Option<PathBuf>,

    /// Listen beyond loopback with neither tokens nor client certificates
    #[arg(long)]
    pub allow_unauthenticated: bool,

    /// Share the work with the other servers on the same ledger
    #[arg(long)]
    pub cluster: bool,

    /// Where the other nodes reach this one [default: the listen address]
    #[arg(long, value_name = "HOST:PORT", value_parser = values::advertised_address)]
    pub advertise_address: Option<String>,

    /// How long a node may go without reaching the ledger before it counts as dead
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = values::duration)]
    pub lease_timeout: Duration,

    /// The PEM authority of the other nodes' --tls-cert
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub cluster_tls_ca: Option<PathBuf>,

    /// The name in the other nodes' certificates [default: the host that each advertises]
    #[arg(long, value_name = "NAME")]
    pub cluster_tls_name: Option<String>,

    /// Where to serve /metrics, /readyz and /livez over plain HTTP [default: nowhere]
    #[arg(long, value_name = "HOST:PORT", value_parser = values::listen_address)]
    pub metrics_listen: Option<SocketAddr>,

    /// The form of log lines: text or json
    #[arg(long, value_name = "FORMAT", default_value = "text", value_parser = values::log_format)]
    pub log_format: LogFormat,

    /// Export SQL text as it was written, without replacing its literals by ?
    #[arg(long)]
    pub trace_sql_literals: bool,

    /// Allow the KillWorker admin call, for chaos tests
    #[arg(long)]
    pub enable_kill_worker: bool,
}

impl ServerFlags {
    pub(super) fn auth_files(&self) -> AuthFiles {
        AuthFiles {
            tokens_file: self.tokens_file.clone(),
            tls_cert: self.tls_cert.clone(),
            tls_key: self.tls_key.clone(),
            tls_client_ca: self.tls_client_ca.clone(),
            cluster_tls_ca: self.cluster_tls_ca.clone(),
            cluster_tls_name: self.cluster_tls_name.clone(),
        }
    }
}
