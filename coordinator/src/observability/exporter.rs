//! Sends batches of spans over OTLP, on threads of its own.

use std::{
    sync::{
        Arc, LazyLock, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use hyper_rustls::HttpsConnectorBuilder;
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_otlp::{WithExportConfig, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::{
    Resource,
    error::{OTelSdkError, OTelSdkResult},
    trace::{BatchConfigBuilder, BatchSpanProcessor, Span, SpanData, SpanExporter, SpanProcessor},
};
use prometheus_client::metrics::counter::Counter;
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use tokio::runtime::{self, Runtime};
use tonic::transport::ClientTlsConfig;

use super::environment::{Collector, Protocol, Variable, variable};
use crate::lock;

const WARNING_INTERVAL: Duration = Duration::from_secs(600);
const QUEUED_SPANS: usize = 16_384;
const EXPORT_INTERVAL: Duration = Duration::from_secs(1);

/// One for the process, like the subscriber whose spans it counts.
pub(super) static DROPPED_SPANS: LazyLock<Counter> = LazyLock::new(Counter::default);

/// Applies the limit of the SDK's queue ahead of it, because the SDK does not say what it drops.
#[derive(Debug)]
pub struct Queue {
    batches: BatchSpanProcessor,
    room: Arc<AtomicUsize>,
}

impl Queue {
    pub fn new(collector: &Collector) -> anyhow::Result<Self> {
        let size = variable("OTEL_BSP_MAX_QUEUE_SIZE").and_then(|size| size.parse().ok());
        let size = size.unwrap_or(QUEUED_SPANS);
        let mut config = BatchConfigBuilder::default().with_max_queue_size(size);
        if variable("OTEL_BSP_SCHEDULE_DELAY").is_none() {
            config = config.with_scheduled_delay(EXPORT_INTERVAL);
        }
        let room = Arc::new(AtomicUsize::new(size));
        let exporter = Exporter::new(collector, Arc::clone(&room))?;
        let batches = BatchSpanProcessor::new(exporter, config.build());
        Ok(Self { batches, room })
    }
}

impl SpanProcessor for Queue {
    fn on_start(&self, _: &mut Span, _: &opentelemetry::Context) {}

    fn on_end(&self, span: SpanData) {
        let take_one = |room: usize| room.checked_sub(1);
        match self.room.fetch_update(Relaxed, Relaxed, take_one) {
            Ok(_) => self.batches.on_end(span),
            Err(_) => _ = DROPPED_SPANS.inc(),
        }
    }

    fn force_flush(&self) -> OTelSdkResult {
        self.batches.force_flush()
    }

    fn shutdown_with_timeout(&self, timeout: Duration) -> OTelSdkResult {
        self.batches.shutdown_with_timeout(timeout)
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.batches.set_resource(resource);
    }
}

#[derive(Debug)]
struct Exporter {
    room: Arc<AtomicUsize>,
    otlp: opentelemetry_otlp::SpanExporter,
    /// The SDK's batch thread has no runtime, and the coordinator's must not pay for export.
    runtime: Option<Runtime>,
    timeout: Duration,
    last_warning: Mutex<Option<Instant>>,
}

impl Exporter {
    fn new(collector: &Collector, room: Arc<AtomicUsize>) -> anyhow::Result<Self> {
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
            room,
            otlp,
            runtime: Some(runtime),
            timeout: collector.timeout,
            last_warning: Mutex::new(None),
        })
    }

    fn note_dropped(&self, spans: usize, error: &OTelSdkError) {
        DROPPED_SPANS.inc_by(spans as u64);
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
        let spans = batch.len();
        self.room.fetch_add(spans, Relaxed);
        let runtime = self.runtime.as_ref().ok_or(OTelSdkError::AlreadyShutdown)?;
        runtime
            .block_on(async { tokio::time::timeout(self.timeout, self.otlp.export(batch)).await })
            .unwrap_or(Err(OTelSdkError::Timeout(self.timeout)))
            .inspect_err(|error| self.note_dropped(spans, error))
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
