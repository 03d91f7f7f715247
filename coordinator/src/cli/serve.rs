//! `txcoord serve`, and the steps that `txcoord dev` shares with it.

use std::{io::ErrorKind, net::SocketAddr, sync::Arc};

use anyhow::{anyhow, bail, ensure};
use opentelemetry_sdk::trace::SdkTracer;
use tokio::net::TcpListener;

use super::{
    Command, DatabaseUrl, ServeFlags, ServerFlags, config, console,
    signals::{OnHangUp, Signals},
};
use crate::server::{Listeners, Server, Settings};

pub async fn run(flags: ServeFlags, tracer: Option<SdkTracer>) -> anyhow::Result<()> {
    let signals = Signals::listen(OnHangUp::Reload)?;
    check_databases(&flags.database_url)?;
    let listeners = bind(&flags.server).await?;
    let settings = Settings {
        flags: flags.server,
        databases: flags.database_url,
        replicas: flags.replica_url,
        read_options,
        tracer,
    };
    match start(settings, &listeners, &signals).await? {
        Some(server) => serve(server, listeners, &signals).await,
        None => Ok(()),
    }
}

pub async fn bind(flags: &ServerFlags) -> anyhow::Result<Listeners> {
    let grpc = listen_guarded(flags, flags.listen, "--listen").await?;
    let postgres = match flags.postgres_listen {
        Some(address) => Some(listen_guarded(flags, address, "--postgres-listen").await?),
        None => None,
    };
    Ok(Listeners { grpc, postgres })
}

async fn listen_guarded(
    flags: &ServerFlags,
    address: SocketAddr,
    flag: &str,
) -> anyhow::Result<TcpListener> {
    if !address.ip().to_canonical().is_loopback() {
        ensure!(
            flags.tokens_file.is_some()
                || flags.tls_client_ca.is_some()
                || flags.allow_unauthenticated,
            "anyone who can reach {address} could run SQL; set --tokens-file or --tls-client-ca, or else --allow-unauthenticated"
        );
        if flags.tokens_file.is_some() && flags.tls_cert.is_none() && address == flags.listen {
            tracing::warn!(
                "tokens will cross the network in the clear; set --tls-cert and --tls-key"
            );
        }
    }
    listen(address, flag).await
}

async fn listen(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::AddrInUse => "the port is already in use".to_owned(),
            _ => error.to_string(),
        };
        anyhow!("cannot listen on {address}: {cause}; choose another address with {flag}")
    })
}

/// Checks the databases and announces the server. `None` means that a signal came first.
pub async fn start(
    settings: Settings,
    Listeners {
        grpc: listener,
        postgres,
    }: &Listeners,
    signals: &Signals,
) -> anyhow::Result<Option<Server>> {
    let metrics = match settings.flags.metrics_listen {
        Some(address) => Some(listen(address, "--metrics-listen").await?),
        None => None,
    };
    let metrics_address = metrics.as_ref().map(TcpListener::local_addr).transpose()?;
    let reload = Arc::clone(&signals.reload);
    let starting = Server::start(settings, listener.local_addr()?, metrics, reload);
    let started = signals.stop.run_until_cancelled(starting);
    let server = started.await.transpose()?;
    if server.is_some() {
        console::print(&format!("txcoord listening on {}", listener.local_addr()?));
        if let Some(address) = metrics_address {
            console::print(&format!("metrics at http://{address}/metrics"));
        }
        if let Some(listener) = postgres {
            console::print(&format!("PostgreSQL port on {}", listener.local_addr()?));
        }
    }
    Ok(server)
}

pub async fn serve(server: Server, listeners: Listeners, signals: &Signals) -> anyhow::Result<()> {
    let serving = server.serve(listeners, signals.stop.clone());
    match signals.hurry.run_until_cancelled(serving).await {
        Some(served) => served,
        None => bail!("stopped by a second signal, without waiting for running calls"),
    }
}

pub fn check_databases(urls: &[DatabaseUrl]) -> anyhow::Result<()> {
    ensure!(
        !urls.is_empty(),
        "no database: set --database-url, TXCOORD_DATABASE_URL or database_url in the --config \
         file, or run `txcoord dev` for a private one"
    );
    for (index, DatabaseUrl { name, .. }) in urls.iter().enumerate() {
        ensure!(
            urls[..index].iter().all(|earlier| earlier.name != *name),
            "more than one database is called {name}; name each with --database-url NAME=URL"
        );
    }
    Ok(())
}

pub fn read_options() -> anyhow::Result<ServeFlags> {
    match config::load()?.command {
        Command::Serve(flags) => Ok(flags),
        Command::Dev(flags) => Ok(ServeFlags {
            database_url: Vec::new(),
            replica_url: Vec::new(),
            server: flags.server,
        }),
        _ => bail!("the command line no longer starts a server"),
    }
}
