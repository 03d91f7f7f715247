//! The plain HTTP port: metrics, and probes that work whatever the gRPC port's TLS.

use std::{collections::BTreeSet, sync::Arc};

use axum::{Router, extract::State, response::IntoResponse, routing::get};
use http::{StatusCode, header::CONTENT_TYPE};
use tokio::net::TcpListener;
use tonic::transport::Server;

use super::accept;
use crate::actor::{CoordinatorHandle, Services, inspect::GetCensus};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Shared = State<(Arc<Services>, CoordinatorHandle)>;

pub async fn serve(listener: TcpListener, services: Arc<Services>, coordinator: CoordinatorHandle) {
    let router = Router::new()
        .route("/metrics", get(metrics))
        .route("/readyz", get(readiness))
        .route("/livez", get(async || "alive\n"))
        .with_state((services, coordinator));
    let server = Server::builder()
        .accept_http1(true)
        .add_routes(router.into());
    let incoming = accept::connections(listener);
    if let Err(error) = server.serve_with_incoming(incoming).await {
        tracing::error!("the metrics server failed: {error}");
    }
}

async fn metrics(State((services, coordinator)): Shared) -> Result<impl IntoResponse, StatusCode> {
    let census = coordinator.ask(GetCensus).await;
    let census = census.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)?;
    let doubts = services.recovery.doubts().into_iter();
    let in_doubt: BTreeSet<String> = doubts.map(|doubt| doubt.transaction_id).collect();
    let nodes = services.cluster.as_ref().map_or(1, |cluster| {
        let members = cluster.members();
        members.iter().filter(|member| member.is_live).count()
    });
    services.metrics.in_doubt.set(in_doubt.len() as i64);
    services.metrics.cluster_nodes.set(nodes as i64);
    let text = services.metrics.render(&census);
    Ok(([(CONTENT_TYPE, OPEN_METRICS)], text))
}

async fn readiness(State((services, _)): Shared) -> impl IntoResponse {
    match services.metrics.ready.get() {
        1 => (StatusCode::OK, "ready\n"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
    }
}
