//! `txcoord dev`: a private PostgreSQL, and the coordinator on it.

mod account;
mod binaries;
mod data_dir;
mod postmaster;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::Context;
use opentelemetry_sdk::trace::SdkTracer;
use tokio::net::TcpListener;

use self::{data_dir::DevDatabase, postmaster::Postmaster};
use crate::{
    cli::{
        DatabaseUrl, DemoFlags, DevFlags, console, demo, serve,
        signals::{OnHangUp, Signals},
    },
    observability::Recorder,
    server::{Listeners, Settings},
};

/// Beyond the pool: the coordinator's side connections, psql and the developer's own programs.
const SPARE_CONNECTIONS: usize = 100;

const POSTGRES_PORT: u16 = 6543;

pub async fn run(
    mut flags: DevFlags,
    tracer: Option<SdkTracer>,
    recorder: Option<Recorder>,
) -> anyhow::Result<()> {
    let signals = Signals::listen(OnHangUp::StopInTerminal)?;
    let mut listeners = serve::bind(&flags.server).await?;
    if listeners.postgres.is_none() {
        let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
        let bound = match bind(POSTGRES_PORT).await {
            Err(_) => bind(0).await,
            bound => bound,
        };
        let bound = bound.context("cannot open the PostgreSQL port")?;
        flags.server.postgres_listen = bound.local_addr().ok();
        listeners.postgres = Some(bound);
    }
    let data_dir = match &flags.data_dir {
        Some(dir) => dir.clone(),
        None => data_dir::default_data_dir()?,
    };
    let opening = DevDatabase::open(&data_dir, flags.pg_bin.as_deref(), &signals.stop);
    let Some(cluster) = opening.await? else {
        return Ok(());
    };
    let connections = flags.server.pool_size + SPARE_CONNECTIONS;
    let Some(mut postmaster) = Postmaster::start(&cluster, connections, &signals.stop).await?
    else {
        return Ok(());
    };

    let url = cluster.url(postmaster.port());
    let served = tokio::select! {
        served = coordinate(&flags, tracer, recorder, &cluster, &url, listeners, &signals) => served,
        failure = postmaster.exited() => Err(failure),
    };
    let stopped = postmaster.stop().await;
    served.and(stopped)
}

/// Serves until a signal comes and the coordinator has drained.
async fn coordinate(
    flags: &DevFlags,
    tracer: Option<SdkTracer>,
    recorder: Option<Recorder>,
    cluster: &DevDatabase,
    url: &str,
    listeners: Listeners,
    signals: &Signals,
) -> anyhow::Result<()> {
    let primary = DatabaseUrl {
        name: "primary".to_owned(),
        url: url.to_owned(),
    };
    let settings = Settings {
        flags: flags.server.clone(),
        databases: vec![primary],
        replicas: Vec::new(),
        read_options: serve::read_options,
        tracer,
    };
    let Some(server) = serve::start(settings, &listeners, signals).await? else {
        return Ok(());
    };
    console::print(&format!("database: {url}"));
    console::print(&format!("data: {}", cluster.data_dir().display()));
    let mut postgres_url = None;
    if let Some(listener) = &listeners.postgres {
        let address = dialable(listener.local_addr()?);
        let user = match flags.server.tokens_file {
            Some(_) => "SERVICE:TOKEN",
            None => "dev",
        };
        let url = postgres_url.insert(format!("postgres://{user}@{address}/primary"));
        console::print(&format!("try: psql {url}"));
    }

    let endpoint = format!("http://{}", dialable(listeners.grpc.local_addr()?));
    let serving = async {
        let _ends_the_demo = signals.stop.clone().drop_guard();
        serve::serve(server, listeners, signals).await
    };
    let playing = async {
        let Some(recorder) = &recorder else {
            return Ok(());
        };
        let addresses = DemoFlags {
            endpoint,
            postgres_url,
        };
        let demo = demo::play(&addresses, Some(recorder));
        match signals.stop.run_until_cancelled(demo).await {
            Some(Ok(())) => {
                console::print("\nStill serving. Ctrl-C stops it, and the data is kept.")
            }
            Some(Err(error)) if !signals.stop.is_cancelled() => {
                signals.stop.cancel();
                return Err(error).context("the demo failed");
            }
            Some(Err(_)) | None => {}
        }
        Ok(())
    };
    let (served, played) = tokio::join!(serving, playing);
    served.and(played)
}

/// The address at which this machine reaches a listener.
fn dialable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(match address {
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        });
    }
    address
}
