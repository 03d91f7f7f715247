//! `txcoord serve`, and the steps that `txcoord dev` shares with it.

use std::{io::ErrorKind, net::SocketAddr};

use anyhow::{anyhow, bail, ensure};
use tokio::net::TcpListener;

use super::{DatabaseUrl, ServeFlags, ServerFlags, console, signals::Signals};
use crate::server::{Database, Server, Settings};

pub async fn run(flags: ServeFlags, tracing: bool) -> anyhow::Result<()> {
    let signals = Signals::listen()?;
    let settings = settings(&flags.server, databases(flags.database_url)?, tracing);
    let listener = bind(flags.server.listen).await?;
    match start(settings, &listener, &signals).await? {
        Some(server) => serve(server, listener, &signals).await,
        None => Ok(()),
    }
}

pub fn settings(flags: &ServerFlags, databases: Vec<Database>, tracing: bool) -> Settings {
    Settings {
        databases,
        pool_size: flags.pool_size,
        pool_timeout: flags.pool_timeout,
        busy_timeout: flags.busy_timeout,
        idle_timeout: flags.idle_timeout,
        default_timeout: flags.default_timeout,
        statement_cache_size: flags.statement_cache_size,
        tracing,
    }
}

pub async fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::AddrInUse => "the port is already in use".to_owned(),
            _ => error.to_string(),
        };
        anyhow!("cannot listen on {address}: {cause}; choose another address with --listen")
    })
}

/// Checks the databases and announces the server. `None` means that a signal came first.
pub async fn start(
    settings: Settings,
    listener: &TcpListener,
    signals: &Signals,
) -> anyhow::Result<Option<Server>> {
    let started = signals.stop.run_until_cancelled(Server::start(settings));
    let server = started.await.transpose()?;
    if server.is_some() {
        console::print(&format!("txcoord listening on {}", listener.local_addr()?));
    }
    Ok(server)
}

pub async fn serve(server: Server, listener: TcpListener, signals: &Signals) -> anyhow::Result<()> {
    let serving = server.serve(listener, signals.stop.clone().cancelled_owned());
    match signals.hurry.run_until_cancelled(serving).await {
        Some(served) => served,
        None => bail!("stopped by a second signal, without waiting for running calls"),
    }
}

fn databases(urls: Vec<DatabaseUrl>) -> anyhow::Result<Vec<Database>> {
    ensure!(
        !urls.is_empty(),
        "no database: set --database-url, TXCOORD_DATABASE_URL or database_url in the --config \
         file, or run `txcoord dev` for a private one"
    );
    let mut databases: Vec<Database> = Vec::new();
    for DatabaseUrl { name, url } in urls {
        ensure!(
            databases.iter().all(|earlier| earlier.name != name),
            "more than one database is called {name}; name each with --database-url NAME=URL"
        );
        databases.push(Database { name, url });
    }
    Ok(databases)
}
