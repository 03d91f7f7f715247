//! Puts the data sources, the coordinator and the gRPC services together, and stops them in order.

use std::{pin::pin, sync::Arc, time::Duration};

use anyhow::{Context, bail};
use tokio::{net::TcpListener, time::timeout};
use tokio_util::sync::CancellationToken;
use tonic::{service::Routes, transport::server::TcpIncoming};
use txcoord_proto::v1::transaction_service_server::TransactionServiceServer;
use txcoord_workers::{self as workers, SourceSettings};

use crate::{
    actor::{Coordinator, CoordinatorHandle},
    edge::{Edge, MAX_MESSAGE_BYTES, TransactionApi},
    model::{Error, Isolation, Policy, Reason, Retry, SourcePolicy},
    node::NodeId,
    sources::Sources,
};

const REMEMBERED_OUTCOMES: usize = 100_000;

/// Longer than a worker takes to cancel a statement or give up its connection.
const ROLLBACK_TIMEOUT: Duration = Duration::from_secs(5);

/// For the last replies to go out. A stream such as a health watch would never end by itself.
const HANG_UP_TIMEOUT: Duration = Duration::from_millis(500);

pub struct Settings {
    pub databases: Vec<Database>,
    pub pool_size: usize,
    pub pool_timeout: Duration,
    pub busy_timeout: Duration,
    pub idle_timeout: Duration,
    pub default_timeout: Duration,
    pub statement_cache_size: usize,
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
}

impl Server {
    pub async fn start(settings: Settings) -> anyhow::Result<Self> {
        let source_settings = SourceSettings {
            pool_size: settings.pool_size,
            statement_cache_size: settings.statement_cache_size,
        };
        let sources = Arc::new(Sources::open(&settings.databases, source_settings).await?);
        let node = NodeId::random();
        let coordinator =
            Coordinator::launch(node, policy(&settings, &sources), Arc::clone(&sources));
        let edge = Arc::new(Edge::new(
            node,
            coordinator.clone(),
            sources,
            settings.idle_timeout,
        ));
        Ok(Self { coordinator, edge })
    }

    pub async fn serve(
        self,
        listener: TcpListener,
        shutdown: impl Future<Output = ()>,
    ) -> anyhow::Result<()> {
        let stop_listening = CancellationToken::new();
        let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
        let router = tonic::transport::Server::builder().add_routes(self.routes().await?);
        let mut serving =
            pin!(router.serve_with_incoming_shutdown(incoming, stop_listening.cancelled()));
        tokio::select! {
            result = &mut serving => return result.context("the gRPC server failed"),
            () = self.coordinator.stopped() => bail!("the coordinator actor stopped"),
            () = shutdown => {}
        }
        stop_listening.cancel();
        let error = Error::new(
            Reason::WorkerLost,
            "the server is shutting down, so what was not yet committed was rolled back",
        );
        let rolling_back = timeout(
            ROLLBACK_TIMEOUT,
            self.coordinator.abort_all(error.retry(Retry::Yes)),
        );
        let _ = rolling_back.await;
        let _ = timeout(HANG_UP_TIMEOUT, serving).await;
        self.coordinator.stop().await;
        Ok(())
    }

    async fn routes(&self) -> anyhow::Result<Routes> {
        let (health, health_service) = tonic_health::server::health_reporter();
        health
            .set_serving::<TransactionServiceServer<TransactionApi>>()
            .await;
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(txcoord_proto::FILE_DESCRIPTOR_SET)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
                .register_encoded_file_descriptor_set(tonic_types::pb::FILE_DESCRIPTOR_SET)
        };
        let transactions = TransactionServiceServer::new(TransactionApi(Arc::clone(&self.edge)))
            .max_decoding_message_size(MAX_MESSAGE_BYTES);
        Ok(Routes::new(transactions)
            .add_service(health_service)
            .add_service(reflection().build_v1()?)
            .add_service(reflection().build_v1alpha()?))
    }
}

fn policy(settings: &Settings, sources: &Sources) -> Policy {
    let source_policy = |source: &workers::DataSource| SourcePolicy {
        pool_size: settings.pool_size,
        default_isolation: match source.default_isolation() {
            workers::Isolation::ReadUncommitted => Isolation::ReadUncommitted,
            workers::Isolation::ReadCommitted => Isolation::ReadCommitted,
            workers::Isolation::RepeatableRead => Isolation::RepeatableRead,
            workers::Isolation::Serializable => Isolation::Serializable,
        },
    };
    Policy {
        busy_timeout: settings.busy_timeout,
        idle_timeout: settings.idle_timeout,
        pool_timeout: settings.pool_timeout,
        default_timeout: settings.default_timeout,
        remembered_outcomes: REMEMBERED_OUTCOMES,
        sources: sources.iter().map(source_policy).collect(),
        emits_events: settings.tracing,
    }
}
