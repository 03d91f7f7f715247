//! Puts the data sources, the coordinator and the services together, and stops them in order.
//!
//! - `settings`, `values`: the options. `startup`: making the parts. `checkup`: warnings about the databases.
//! - `threads`: where the front ends run.
//! - `readiness`, `replicas`, `lease`, `reload`: what it keeps doing while it serves.

pub mod checkup;
mod lease;
mod readiness;
mod reload;
mod replicas;
mod settings;
mod startup;
mod threads;
pub mod values;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, bail};
use opentelemetry_sdk::trace::SdkTracer;
use tokio::{
    net::TcpListener,
    sync::Notify,
    time::{Instant, sleep, timeout, timeout_at},
};
use tokio_util::sync::CancellationToken;
use txcoord_workers::StatementTracer;

use self::{lease::Lease, readiness::Readiness, reload::Reloader, threads::FrontEndThreads};
pub use self::{
    settings::{ServeFlags, ServerFlags},
    startup::source_settings,
};
use crate::{
    actor::{Coordinator, CoordinatorHandle},
    frontend::{
        accept,
        auth::{Callers, Certificates},
        grpc::{Gate, Grpc, Handshakes, port},
        http,
        postgres::{PostgresPort, add_peer_services},
    },
    model::{Error, Reason, Retry},
    service::Service,
    sources::DatabaseUrl,
};

/// Longer than a worker takes to cancel a statement or give up its connection.
const ROLLBACK_TIMEOUT: Duration = Duration::from_secs(5);

/// For the last replies to go out. A stream such as a health watch would never end by itself.
const HANG_UP_TIMEOUT: Duration = Duration::from_millis(500);

pub struct Settings {
    pub databases: Vec<DatabaseUrl>,
    /// Each under the name of the database that it follows.
    pub replicas: Vec<DatabaseUrl>,
    pub flags: ServerFlags,
    /// Reads the options again, on SIGHUP.
    pub read_options: fn() -> anyhow::Result<ServeFlags>,
    /// `None` with export off.
    pub tracer: Option<SdkTracer>,
}

pub struct Listeners {
    pub grpc: TcpListener,
    pub postgres: Option<TcpListener>,
}

pub struct Server {
    coordinator: CoordinatorHandle,
    service: Arc<Service>,
    handshakes: Handshakes,
    gate: Gate,
    postgres: Arc<PostgresPort>,
    readiness: Readiness,
    lease: Option<Lease>,
    flags: ServerFlags,
}

impl Server {
    pub async fn start(
        settings: Settings,
        listening_on: SocketAddr,
        metrics_listener: Option<TcpListener>,
        reload_requests: Arc<Notify>,
    ) -> anyhow::Result<Self> {
        let flags = &settings.flags;
        let names = settings.databases.iter().map(|url| url.name.clone());
        let callers = Arc::new(Callers::read(&flags.auth_files(), names.collect())?);
        let certificates = Certificates::read(&flags.auth_files(), flags.cluster)?.map(Arc::new);
        let services =
            startup::start_services(&settings, listening_on, certificates.clone()).await?;
        let handshakes = Handshakes {
            max_connections: flags.max_connections,
            refused: services.metrics.refused_connections.clone(),
            certificates: certificates.clone(),
        };
        let reloader = Reloader {
            read_options: settings.read_options,
            files: flags.auth_files(),
            urls: [&settings.databases[..], &settings.replicas].concat(),
            sources: Arc::clone(&services.sources),
            callers: Arc::clone(&callers),
            certificates: certificates.clone(),
        };
        actix::spawn(reloader.serve(reload_requests));
        let coordinator = Coordinator::launch(
            startup::policy(flags, &services.sources, settings.tracer.is_some()),
            Arc::clone(&services),
            settings
                .tracer
                .map(|sdk| StatementTracer::new(sdk, flags.trace_sql_literals)),
        );
        coordinator.spawn_until_stopped(Arc::clone(&services.recovery).run());
        let pruning = startup::keep_pruned(Arc::clone(&services), flags.ledger_retention);
        coordinator.spawn_until_stopped(pruning);
        startup::examine_sources(&services, &coordinator, flags).await;
        replicas::watch(&services.sources, flags.max_replica_lag, &coordinator);
        let service = Arc::new(Service::new(
            coordinator.clone(),
            Arc::clone(&services),
            flags.idle_timeout,
            flags.max_message_size,
        ));
        let grpc = Arc::new(Grpc::new(
            Arc::clone(&service),
            Arc::clone(&callers),
            flags.max_sessions,
            flags.enable_kill_worker,
        ));
        let readiness = Readiness::start(Arc::clone(&services), &coordinator).await;
        let postgres = Arc::new(PostgresPort::new(
            Arc::clone(&service),
            callers,
            certificates,
            Arc::clone(&grpc),
            flags.max_connections,
        ));
        let routes = add_peer_services(port::routes(&grpc, &readiness.health)?, &postgres);
        let gate = Gate::new(routes.prepare(), &grpc);
        let mut lease = None;
        if let Some(cluster) = &services.cluster {
            let sources = Arc::clone(&services.sources);
            let joining = Lease::take(Arc::clone(cluster), sources, coordinator.clone());
            lease = Some(joining.await.context("cannot join the cluster")?);
            tracing::info!("joined the cluster as node {}", services.node);
        }
        if let Some(listener) = metrics_listener {
            actix::spawn(http::serve(listener, services, coordinator.clone()));
        }
        Ok(Self {
            coordinator,
            service,
            handshakes,
            gate,
            postgres,
            readiness,
            lease,
            flags: settings.flags,
        })
    }

    pub async fn serve(
        mut self,
        Listeners {
            grpc: listener,
            postgres,
        }: Listeners,
        stopping: CancellationToken,
    ) -> anyhow::Result<()> {
        let threads =
            FrontEndThreads::start(self.flags.threads).context("cannot start --threads")?;
        if let Some(listener) = postgres {
            threads.spawn(listener, |listener| {
                Arc::clone(&self.postgres).serve(listener)
            })?;
        }
        let Some(lease) = self.lease.take() else {
            return self.serve_until_drained(&threads, listener, stopping).await;
        };
        let served = tokio::select! {
            served = self.serve_until_drained(&threads, listener, stopping) => served,
            () = lease.keep() => Ok(()),
        };
        lease.give_up().await;
        served
    }

    async fn serve_until_drained(
        self,
        threads: &FrontEndThreads,
        listener: TcpListener,
        stopping: CancellationToken,
    ) -> anyhow::Result<()> {
        let (coordinator, service, flags) = (&self.coordinator, &self.service, &self.flags);
        let stop_listening = CancellationToken::new();
        let stopped = stop_listening.clone().cancelled_owned();
        let serving = threads.spawn(listener, |listener| {
            let incoming = self.handshakes.complete(accept::connections(listener));
            port::transport().serve_with_incoming_shutdown(self.gate, incoming, stopped)
        })?;

        // Callers need the port to finish what is open, so it is served all through the drain.
        let draining = async {
            self.readiness.follow(coordinator, &stopping).await;
            sleep(flags.drain_delay.unwrap_or_default()).await;
            let deadline = Instant::now() + flags.drain_timeout;
            if timeout_at(deadline, service.drain()).await.is_err() {
                let message =
                    "the server is shutting down, so what was not yet committed was rolled back";
                let error = Error::new(Reason::WorkerLost, message).retry(Retry::Yes);
                let _ = timeout(ROLLBACK_TIMEOUT, coordinator.abort_all(error)).await;
            }
            stop_listening.cancel();
            self.postgres.shut_down();
            // Calls that were already on their way may still have to be passed on.
            sleep(HANG_UP_TIMEOUT).await;
            let _ = timeout_at(deadline, service.busy.wait()).await;
        };
        tokio::select! {
            result = serving => result?.context("the gRPC server failed")?,
            () = coordinator.stopped() => bail!("the coordinator actor stopped"),
            () = draining => {}
        }
        // The gRPC port may have closed first, before the other's clients have been told.
        let _ = timeout(HANG_UP_TIMEOUT, self.postgres.until_empty()).await;
        coordinator.stop().await;
        Ok(())
    }
}
