//! The gRPC port: its transport settings and its services.

use std::{sync::Arc, time::Duration};

use tonic::{service::Routes, transport::Server};
use tonic_health::{
    pb::health_server::HealthServer,
    server::{HealthReporter, HealthService},
};
use txcoord_proto::{
    packed::transaction_service_server::TransactionServiceServer,
    v1::admin_service_server::AdminServiceServer,
};

use crate::{
    cluster::CONNECTION_WINDOW,
    frontend::grpc::{AdminApi, Grpc, TransactionApi},
};

/// A peer that answers no ping is dropped, which rolls back its sessions and cancels its calls.
const PING_INTERVAL: Duration = Duration::from_secs(10);

/// Beyond this many hang-ups at once a connection is closed, and another node's carries many callers.
const MAX_EARLY_HANG_UPS: usize = 4_096;

/// For health and reflection, whose requests hold a name. They need no token, and the gate does not
/// count their bytes.
const MAX_OPEN_REQUEST_BYTES: usize = 64 * 1024;

pub fn transport() -> Server {
    Server::builder()
        .initial_connection_window_size(CONNECTION_WINDOW)
        .http2_max_pending_accept_reset_streams(Some(MAX_EARLY_HANG_UPS))
        .http2_keepalive_interval(Some(PING_INTERVAL))
        .http2_keepalive_timeout(Some(PING_INTERVAL * 2))
}

pub fn routes(grpc: &Arc<Grpc>, health: &HealthReporter) -> anyhow::Result<Routes> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(txcoord_proto::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_types::pb::FILE_DESCRIPTOR_SET)
    };
    // The gate enforces the size limit, with a better error than tonic's.
    let transactions = TransactionServiceServer::new(TransactionApi(Arc::clone(grpc)))
        .max_decoding_message_size(usize::MAX);
    let health = HealthServer::new(HealthService::from_health_reporter(health.clone()));
    let (v1, v1alpha) = (reflection().build_v1()?, reflection().build_v1alpha()?);
    Ok(Routes::new(transactions)
        .add_service(AdminServiceServer::new(AdminApi(Arc::clone(grpc))))
        .add_service(health.max_decoding_message_size(MAX_OPEN_REQUEST_BYTES))
        .add_service(v1.max_decoding_message_size(MAX_OPEN_REQUEST_BYTES))
        .add_service(v1alpha.max_decoding_message_size(MAX_OPEN_REQUEST_BYTES)))
}
