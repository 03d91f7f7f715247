//! Logs on stderr, spans to an OpenTelemetry collector, and metrics.

mod environment;
mod exporter;
pub mod json;
pub mod metrics;
mod recorder;

use std::{
    env,
    io::{self, IsTerminal},
    time::Duration,
};

use opentelemetry::{KeyValue, trace::TracerProvider};
use opentelemetry_sdk::{
    Resource,
    resource::{EnvResourceDetector, ResourceDetector},
    trace::{SdkTracer, SdkTracerProvider},
};
use tracing::{Subscriber, level_filters::LevelFilter, subscriber::set_global_default};
use tracing_subscriber::{
    EnvFilter, Layer,
    filter::{FilterExt, Targets, filter_fn},
    layer::SubscriberExt,
    registry::LookupSpan,
};

pub use self::recorder::Recorder;
use self::{
    environment::{Collector, variable},
    exporter::Queue,
};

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
    pub fn start(log_format: LogFormat, recorder: Option<Recorder>) -> anyhow::Result<Self> {
        if matches!(log_format, LogFormat::Json) {
            json::log_panics();
        }
        // The log can be set up only once it is known whether spans are exported.
        let mut warnings = Vec::new();
        let queue = Collector::from_environment(&mut warnings)
            .and_then(|collector| collector.as_ref().map(Queue::new).transpose())
            .unwrap_or_else(|error| {
                warnings.push(format!("{error:#}; no traces are exported"));
                None
            });
        let provider = (queue.is_some() || recorder.is_some()).then(|| provider(queue, recorder));
        let log = tracing_subscriber::registry().with(log_layer(log_format));
        match &provider {
            Some(provider) => set_global_default(log.with(span_layer(provider)))?,
            // No layer takes spans, so each is disabled where it is made.
            None => set_global_default(log)?,
        }
        for warning in warnings {
            tracing::warn!("{warning}");
        }
        Ok(Self { provider })
    }

    /// `None` with export off.
    pub fn tracer(&self) -> Option<SdkTracer> {
        Some(self.provider.as_ref()?.tracer("txcoord"))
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

/// Exports txcoord's own spans with the log lines in them, whatever `RUST_LOG` says.
fn span_layer<S: Subscriber + for<'a> LookupSpan<'a>>(
    provider: &SdkTracerProvider,
) -> impl Layer<S> + use<S> {
    let own = ["txcoord::", "txcoord_workers::"].map(|target| (target, LevelFilter::DEBUG));
    tracing_opentelemetry::layer()
        .with_tracer(provider.tracer("txcoord"))
        .with_context_activation(false)
        .with_location(false)
        .with_target(false)
        .with_threads(false)
        .with_tracked_inactivity(false)
        .with_filter(Targets::new().with_targets(own))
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
    // Spans are hidden from this layer, or it would format their fields into each line.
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
fn provider(queue: Option<Queue>, recorder: Option<Recorder>) -> SdkTracerProvider {
    let mut builder = SdkTracerProvider::builder().with_resource(resource());
    if let Some(queue) = queue {
        builder = builder.with_span_processor(queue);
    }
    if let Some(recorder) = recorder {
        builder = builder.with_span_processor(recorder);
    }
    builder.build()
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
