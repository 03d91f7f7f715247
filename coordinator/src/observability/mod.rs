//! Logs on stderr, spans to an OpenTelemetry collector, and metrics.

mod environment;
mod exporter;
pub mod json;
pub mod metrics;

use std::{
    env,
    io::{self, IsTerminal},
    time::Duration,
};

use opentelemetry::{KeyValue, trace::TracerProvider};
use opentelemetry_sdk::{
    Resource,
    resource::{EnvResourceDetector, ResourceDetector},
    trace::{BatchConfigBuilder, BatchSpanProcessor, SdkTracer, SdkTracerProvider},
};
use tracing::{Subscriber, level_filters::LevelFilter};
use tracing_subscriber::{
    EnvFilter, Layer,
    filter::{FilterExt, filter_fn},
    layer::SubscriberExt,
    registry::LookupSpan,
};

use self::{
    environment::{Collector, variable},
    exporter::Exporter,
};

const QUEUED_SPANS: usize = 16_384;
const EXPORT_INTERVAL: Duration = Duration::from_secs(1);
const FLUSH_LIMIT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub enum LogFormat {
    Text,
    /// One object on each line.
    Json,
}

pub struct Telemetry {
    provider: Option<SdkTracerProvider>,
}

impl Telemetry {
    /// Call once, outside any async runtime.
    pub fn start(log_format: LogFormat) -> anyhow::Result<Self> {
        if matches!(log_format, LogFormat::Json) {
            json::log_panics();
        }
        let provider = Collector::from_environment()?.map(provider).transpose()?;
        tracing::subscriber::set_global_default(
            tracing_subscriber::registry().with(log_layer(log_format)),
        )?;
        Ok(Self { provider })
    }

    /// `None` with export off.
    pub fn tracer(&self) -> Option<SdkTracer> {
        self.provider
            .as_ref()
            .map(|provider| provider.tracer("txcoord"))
    }

    /// Sends the spans that are still queued, unless the collector takes too long.
    pub fn flush(self) {
        if let Some(provider) = self.provider
            && provider.shutdown_with_timeout(FLUSH_LIMIT).is_err()
        {
            tracing::warn!("the trace collector did not take the last spans in time");
        }
    }
}

fn log_layer<S: Subscriber + for<'a> LookupSpan<'a>>(format: LogFormat) -> impl Layer<S> {
    let levels = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into());
    let asked = env::var(EnvFilter::DEFAULT_ENV).unwrap_or_default();
    let (sound, unsound): (Vec<&str>, Vec<&str>) = asked
        .split(',')
        .partition(|directive| levels.parse(directive).is_ok());
    let levels = match format {
        // The filter would complain of them in plain text.
        LogFormat::Json if !unsound.is_empty() => {
            json::log_failure(&format!("RUST_LOG: ignoring {}", unsound.join(",")));
            levels.parse_lossy(sound.join(","))
        }
        _ => levels.parse_lossy(&asked),
    };
    // Libraries' spans are hidden from this layer, or it would format the fields of every one.
    let log_lines = filter_fn(|site| site.is_event()).with_max_level_hint(LevelFilter::TRACE);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        // It would report a closed stderr on stderr, and panic.
        .log_internal_errors(false);
    match format {
        LogFormat::Text => lines
            .with_ansi(io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none())
            .boxed(),
        LogFormat::Json => lines
            .with_writer(|| json::Stderr)
            .json()
            .flatten_event(true)
            .with_current_span(false)
            .with_span_list(false)
            .boxed(),
    }
    .with_filter(log_lines.and(levels))
}

/// The SDK reads the sampler, the span limits and the batch settings from the environment itself.
fn provider(collector: Collector) -> anyhow::Result<SdkTracerProvider> {
    let mut batches = BatchConfigBuilder::default();
    if variable("OTEL_BSP_MAX_QUEUE_SIZE").is_none() {
        batches = batches.with_max_queue_size(QUEUED_SPANS);
    }
    if variable("OTEL_BSP_SCHEDULE_DELAY").is_none() {
        batches = batches.with_scheduled_delay(EXPORT_INTERVAL);
    }
    let processor = BatchSpanProcessor::new(Exporter::new(&collector)?, batches.build());
    Ok(SdkTracerProvider::builder()
        .with_span_processor(processor)
        .with_resource(resource())
        .build())
}

fn resource() -> Resource {
    let attributes = EnvResourceDetector::new().detect();
    let name = variable("OTEL_SERVICE_NAME")
        .or_else(|| Some(attributes.get(&"service.name".into())?.to_string()))
        .unwrap_or_else(|| "txcoord".to_owned());
    let mut resource = Resource::builder().with_service_name(name);
    if attributes.get(&"service.version".into()).is_none() {
        let version = KeyValue::new("service.version", env!("CARGO_PKG_VERSION"));
        resource = resource.with_attribute(version);
    }
    resource.build()
}
