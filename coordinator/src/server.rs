//! Puts the data sources, the coordinator and the gRPC services together, and stops them in order.

use std::{pin::pin, sync::Arc, time::Duration};

use anyhow::{Context, bail};
use tokio::{net::TcpListener, time::timeout};
use tokio_util::sync::CancellationToken;
use tonic::{service::Routes, transport::server::TcpIncoming};
use tonic_health::{ServingStatus, server::HealthReporter};
use txcoord_proto::v1::{
    admin_service_server::AdminServiceServer,
    transaction_service_server::{self, TransactionServiceServer},
};
use txcoord_workers::{self as workers, SourceSettings};

use crate::{
    access::{self, TokenTable},
    actor::{Coordinator, CoordinatorHandle, Services},
    cli::ServerFlags,
    edge::{AdminApi, Edge, Gate, TransactionApi},
    ledger::Ledger,
    model::{Error, Isolation, Policy, Reason, Retry, SourcePolicy},
    node::NodeId,
    recovery::Recovery,
    replicas,
    sources::{Source, Sources},
};

/// A peer that answers no ping is dropped, which rolls back its sessions and cancels its calls.
const PING_INTERVAL: Duration = Duration::from_secs(10);

/// Longer than a worker takes to cancel a statement or give up its connection.
const ROLLBACK_TIMEOUT: Duration = Duration::from_secs(5);

/// For the last replies to go out. A stream such as a health watch would never end by itself.
const HANG_UP_TIMEOUT: Duration = Duration::from_millis(500);

const MAX_PRUNE_INTERVAL: Duration = Duration::from_secs(600);

pub struct Settings {
    pub databases: Vec<Database>,
    /// Each under the name of the database that it follows.
    pub replicas: Vec<Database>,
    pub flags: ServerFlags,
    /// Spans are exported.
    pub tracing: bool,
}

pub struct Database {
    pub name: String,
    pub url: String,
}

/// Runs on one actix thread, so a request changes threads nowhere on its way to the database.
pub struct Server {
    coordinator: CoordinatorHandle,
    edge: Arc<Edge>,
    builder: tonic::transport::Server,
    tokens: Option<TokenTable>,
    drain_timeout: Duration,
}

impl Server {
    pub async fn start(settings: Settings) -> anyhow::Result<Self> {
        let Settings {
            databases,
            replicas,
            flags,
            tracing,
        } = settings;
        let names: Vec<&str> = databases
            .iter()
            .map(|database| database.name.as_str())
            .collect();
        let tokens = flags
            .tokens_file
            .as_deref()
            .map(|path| TokenTable::read(path, &names))
            .transpose()?;
        let builder = transport(&flags)?;
        let source_settings = SourceSettings {
            pool_size: flags.pool_size,
            statement_cache_size: flags.statement_cache_size,
            stall_timeout: flags.stall_timeout,
        };
        let sources = Arc::new(Sources::open(&databases, &replicas, source_settings).await?);

        let ledger = Arc::new(Ledger::new(Arc::clone(&sources)));
        if let Err(error) = ledger.ensure_ready().await {
            tracing::warn!(
                "idempotency keys and writes to several data sources are refused until the ledger works ({error}); an administrator can run `txcoord migrate`"
            );
        }

        let node = NodeId::random();
        let recovery = Arc::new(Recovery::new(
            node,
            Arc::clone(&sources),
            Arc::clone(&ledger),
        ));
        recovery.start();
        let policy = policy(&flags, &sources, tracing);
        let services = Arc::new(Services {
            node,
            sources,
            ledger,
            recovery,
            outcome_timeout: flags.outcome_timeout,
        });
        actix::spawn(keep_pruned(Arc::clone(&services), flags.ledger_retention));
        let coordinator = Coordinator::launch(policy, Arc::clone(&services));
        replicas::watch(&services.sources, flags.max_replica_lag, &coordinator);
        let edge = Arc::new(Edge::new(coordinator.clone(), &services, &flags));
        Ok(Self {
            coordinator,
            edge,
            builder,
            tokens,
            drain_timeout: flags.drain_timeout,
        })
    }

    pub async fn serve(
        self,
        listener: TcpListener,
        shutdown: impl Future<Output = ()>,
    ) -> anyhow::Result<()> {
        let Self {
            coordinator,
            edge,
            builder,
            tokens,
            drain_timeout,
        } = self;
        let health = HealthReporter::new();
        report(&health, ServingStatus::Serving).await;
        let gate = Gate::new(routes(&edge, &health)?.prepare(), &edge, tokens);
        let stop_listening = CancellationToken::new();
        let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
        let mut serving =
            pin!(builder.serve_with_incoming_shutdown(gate, incoming, stop_listening.cancelled()));

        // Callers need the port to finish what is open, so it is served all through the drain.
        let draining = async {
            shutdown.await;
            report(&health, ServingStatus::NotServing).await;
            if timeout(drain_timeout, coordinator.drain()).await.is_err() {
                let error = Error::new(
                    Reason::WorkerLost,
                    "the server is shutting down, so what was not yet committed was rolled back",
                );
                let _ = timeout(
                    ROLLBACK_TIMEOUT,
                    coordinator.abort_all(error.retry(Retry::Yes)),
                )
                .await;
            }
        };
        tokio::select! {
            result = &mut serving => return result.context("the gRPC server failed"),
            () = coordinator.stopped() => bail!("the coordinator actor stopped"),
            () = draining => {}
        }
        stop_listening.cancel();
        let _ = timeout(HANG_UP_TIMEOUT, serving).await;
        coordinator.stop().await;
        Ok(())
    }
}

/// Deletes from the ledger what is older than `retention`, for as long as the server runs.
async fn keep_pruned(services: Arc<Services>, retention: Duration) {
    loop {
        if services.ledger.is_ready()
            && let Err(error) = services
                .ledger
                .prune_keys(retention)
                .await
                .and(services.recovery.prune(retention).await)
        {
            tracing::warn!("cannot prune the ledger: {error}");
        }
        tokio::time::sleep((retention / 2).min(MAX_PRUNE_INTERVAL)).await;
    }
}

fn transport(flags: &ServerFlags) -> anyhow::Result<tonic::transport::Server> {
    let builder = tonic::transport::Server::builder()
        .http2_keepalive_interval(Some(PING_INTERVAL))
        .http2_keepalive_timeout(Some(PING_INTERVAL * 2));
    match access::server_tls(
        flags.tls_cert.as_deref(),
        flags.tls_key.as_deref(),
        flags.tls_client_ca.as_deref(),
    )? {
        Some(tls) => builder
            .tls_config(tls)
            .context("cannot use --tls-cert with --tls-key"),
        None => Ok(builder),
    }
}

async fn report(health: &HealthReporter, status: ServingStatus) {
    for service in ["", transaction_service_server::SERVICE_NAME] {
        health.set_service_status(service, status).await;
    }
}

fn routes(edge: &Arc<Edge>, health: &HealthReporter) -> anyhow::Result<Routes> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(txcoord_proto::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_types::pb::FILE_DESCRIPTOR_SET)
    };
    // The gate enforces the size limit, with a better error than tonic's.
    let transactions = TransactionServiceServer::new(TransactionApi(Arc::clone(edge)))
        .max_decoding_message_size(usize::MAX);
    Ok(Routes::new(transactions)
        .add_service(AdminServiceServer::new(AdminApi(Arc::clone(edge))))
        .add_service(tonic_health::pb::health_server::HealthServer::new(
            tonic_health::server::HealthService::from_health_reporter(health.clone()),
        ))
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?))
}

fn policy(flags: &ServerFlags, sources: &Sources, tracing: bool) -> Policy {
    let source_policy = |(_, source): (_, &Source)| SourcePolicy {
        replica_of: source.replica_of,
        pool_size: flags.pool_size,
        headroom: flags.pool_headroom,
        default_isolation: match source.default_isolation {
            workers::Isolation::ReadUncommitted => Isolation::ReadUncommitted,
            workers::Isolation::ReadCommitted => Isolation::ReadCommitted,
            workers::Isolation::RepeatableRead => Isolation::RepeatableRead,
            workers::Isolation::Serializable => Isolation::Serializable,
        },
    };
    Policy {
        busy_timeout: flags.busy_timeout,
        idle_timeout: flags.idle_timeout,
        pool_timeout: flags.pool_timeout,
        default_timeout: flags.default_timeout,
        remembered_outcomes: flags.remembered_outcomes,
        max_open_scopes: flags.max_open_scopes,
        max_waiting_calls: flags.max_waiting_calls,
        sources: sources.iter().map(source_policy).collect(),
        emits_events: tracing,
    }
}
