//! Sends batches of spans over OTLP, on threads of its own.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use hyper_rustls::HttpsConnectorBuilder;
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_otlp::{WithExportConfig, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::{
    Resource,
    error::{OTelSdkError, OTelSdkResult},
    trace::{SpanData, SpanExporter},
};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use tokio::runtime::{self, Runtime};
use tonic::transport::ClientTlsConfig;

use super::environment::{Collector, Protocol, Variable};
use crate::lock;

const WARNING_INTERVAL: Duration = Duration::from_secs(600);

#[derive(Debug)]
pub struct Exporter {
    otlp: opentelemetry_otlp::SpanExporter,
    /// The SDK's batch thread has no runtime, and the coordinator's must not pay for export.
    runtime: Option<Runtime>,
    timeout: Duration,
    last_warning: Mutex<Option<Instant>>,
}

impl Exporter {
    pub fn new(collector: &Collector) -> anyhow::Result<Self> {
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("otlp-export")
            .enable_all()
            .build()?;
        let otlp = {
            let _inside = runtime.enter();
            otlp_exporter(collector).context("cannot set up trace export")?
        };
        Ok(Self {
            otlp,
            runtime: Some(runtime),
            timeout: collector.timeout,
            last_warning: Mutex::new(None),
        })
    }

    fn warn(&self, error: &OTelSdkError) {
        let mut last = lock(&self.last_warning);
        if last.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!(%error, "dropping spans until the trace collector takes them");
        }
    }
}

impl SpanExporter for Exporter {
    /// Blocks, which is safe on the SDK's batch thread: it does nothing else.
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let runtime = self.runtime.as_ref().ok_or(OTelSdkError::AlreadyShutdown)?;
        runtime
            .block_on(async { tokio::time::timeout(self.timeout, self.otlp.export(batch)).await })
            .unwrap_or(Err(OTelSdkError::Timeout(self.timeout)))
            .inspect_err(|error| self.warn(error))
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.otlp.set_resource(resource);
    }
}

impl Drop for Exporter {
    fn drop(&mut self) {
        // A plain drop would wait for a DNS lookup that hangs.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// The library reads the headers and the compression from the environment itself.
fn otlp_exporter(collector: &Collector) -> anyhow::Result<opentelemetry_otlp::SpanExporter> {
    let authorities = match collector.uses_tls() {
        true => authorities(collector.certificate.as_ref())?,
        false => RootCertStore::empty(),
    };
    let builder = opentelemetry_otlp::SpanExporter::builder();
    let exporter = match collector.protocol {
        Protocol::Grpc => {
            let mut builder = builder.with_tonic();
            if collector.uses_tls() {
                let tls = ClientTlsConfig::new().trust_anchors(authorities.roots);
                builder = builder.with_tls_config(tls);
            }
            builder
                .with_endpoint(&collector.url)
                .with_timeout(collector.timeout)
                .build()
        }
        Protocol::Http => {
            #[allow(
                deprecated,
                reason = "the other provider, aws-lc, is a far heavier build"
            )]
            let ring = Arc::new(rustls::crypto::ring::default_provider());
            let tls = ClientConfig::builder_with_provider(ring)
                .with_safe_default_protocol_versions()?
                .with_root_certificates(authorities)
                .with_no_client_auth();
            let connector = HttpsConnectorBuilder::new()
                .with_tls_config(tls)
                .https_or_http()
                .enable_http1()
                .build();
            builder
                .with_http()
                .with_protocol(opentelemetry_otlp::Protocol::HttpBinary)
                .with_http_client(HyperClient::new(connector, collector.timeout, None))
                .with_endpoint(&collector.url)
                .with_timeout(collector.timeout)
                .build()
        }
    };
    Ok(exporter?)
}

fn authorities(file: Option<&Variable>) -> anyhow::Result<RootCertStore> {
    let certificates = match file {
        Some(Variable { name, value }) => CertificateDer::pem_file_iter(value)
            .and_then(Iterator::collect)
            .with_context(|| format!("{name}: cannot read {value}"))?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates);
    ensure!(
        !store.is_empty(),
        "no certificate authority to trust; name a PEM file in OTEL_EXPORTER_OTLP_CERTIFICATE"
    );
    Ok(store)
}
