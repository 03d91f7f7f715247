//! Ordinary OpenTelemetry set-up. Nothing here is special to txcoord.

use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::SpanExporter;
use opentelemetry_sdk::{Resource, trace::SdkTracerProvider};
use tracing::Level;
use tracing_subscriber::{filter::Targets, prelude::*};

/// Exports spans over OTLP/gRPC, if the environment names a collector.
pub fn start() -> anyhow::Result<SdkTracerProvider> {
    let mut provider = SdkTracerProvider::builder()
        .with_resource(Resource::builder().with_service_name("orders").build());
    if std::env::var_os("OTEL_EXPORTER_OTLP_ENDPOINT").is_some() {
        provider = provider.with_batch_exporter(SpanExporter::builder().with_tonic().build()?);
    }
    let provider = provider.build();
    tracing_subscriber::registry()
        .with(Targets::new().with_target("orders", Level::INFO))
        .with(tracing_opentelemetry::layer().with_tracer(provider.tracer("orders")))
        .try_init()?;
    Ok(provider)
}
