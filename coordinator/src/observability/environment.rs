//! Where the `OTEL_*` variables say that spans should go. No error quotes an endpoint, which may
//! hold a token.

use std::{env, time::Duration};

use anyhow::Context;
use tonic::transport::Uri;

const GRPC_PORT: u16 = 4317;
const SAMPLERS: [&str; 6] = [
    "always_on",
    "always_off",
    "traceidratio",
    "parentbased_always_on",
    "parentbased_always_off",
    "parentbased_traceidratio",
];
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Grpc,
    Http,
}

pub struct Collector {
    pub protocol: Protocol,
    /// Complete: for HTTP it includes the path.
    pub url: String,
    pub timeout: Duration,
    /// A PEM file of the authorities to trust in place of the system's.
    pub certificate: Option<Variable>,
}

pub struct Variable {
    pub name: String,
    pub value: String,
}

impl Collector {
    /// `None` when export is off. A choice that is not supported is ignored, with a warning.
    pub fn from_environment(warnings: &mut Vec<String>) -> anyhow::Result<Option<Self>> {
        if variable("OTEL_SDK_DISABLED").is_some_and(|value| is_true(&value)) {
            return Ok(None);
        }
        let endpoint = otlp_variable("ENDPOINT");
        let mut choose = |variable: Option<Variable>, supported: &[&'static str]| {
            let Variable { name, value } = variable?;
            let find = |word: &str| {
                let is_it = |known: &&str| known.eq_ignore_ascii_case(word.trim());
                supported.iter().copied().find(is_it)
            };
            if value.split(',').any(|word| find(word).is_none()) {
                warnings.push(unsupported(&name, supported));
            }
            value.split(',').find_map(find)
        };
        match choose(named("OTEL_TRACES_EXPORTER"), &["otlp", "none"]) {
            Some("none") => return Ok(None),
            None if endpoint.is_none() => return Ok(None),
            _ => {}
        }
        // The exporter reads this itself, and falls back without a word.
        choose(otlp_variable("COMPRESSION"), &["gzip", "none"]);
        let chosen =
            choose(otlp_variable("PROTOCOL"), &["grpc", "http/protobuf"]).map(|name| match name {
                "grpc" => Protocol::Grpc,
                _ => Protocol::Http,
            });
        // The SDK silently ignores a sampler that it does not know, as it is spelled.
        let sampler = env::var("OTEL_TRACES_SAMPLER").unwrap_or_default();
        if !sampler.is_empty() && !SAMPLERS.contains(&&*sampler) {
            warnings.push(unsupported("OTEL_TRACES_SAMPLER", &SAMPLERS));
        }
        let ratio =
            named("OTEL_TRACES_SAMPLER_ARG").filter(|ratio| ratio.value.parse::<f64>().is_err());
        let limits = ["SCHEDULE_DELAY", "MAX_QUEUE_SIZE", "MAX_EXPORT_BATCH_SIZE"];
        let counts = limits.map(|limit| named(&format!("OTEL_BSP_{limit}")));
        let counts = counts
            .into_iter()
            .chain([otlp_variable("TIMEOUT")])
            .flatten();
        let unreadable = counts
            .filter(|count| count.value.parse::<u32>().is_err())
            .chain(ratio);
        warnings.extend(
            unreadable.map(|Variable { name, .. }| {
                format!("{name}: ignoring what is not a plain number")
            }),
        );
        let (protocol, url) = match (chosen, endpoint) {
            (chosen, Some(endpoint)) => locate(&endpoint, chosen)?,
            (Some(Protocol::Grpc), None) => (Protocol::Grpc, "http://localhost:4317".to_owned()),
            (_, None) => (Protocol::Http, "http://localhost:4318/v1/traces".to_owned()),
        };
        let millis = otlp_variable("TIMEOUT").and_then(|timeout| timeout.value.parse::<u32>().ok());
        let timeout = millis.filter(|millis| *millis > 0).map(u64::from);
        Ok(Some(Self {
            protocol,
            url,
            timeout: timeout.map_or(DEFAULT_TIMEOUT, Duration::from_millis),
            certificate: otlp_variable("CERTIFICATE"),
        }))
    }

    pub fn uses_tls(&self) -> bool {
        self.url.starts_with("https:")
    }
}

fn unsupported(name: &str, supported: &[&str]) -> String {
    let supported = supported.join(", ");
    format!("{name}: ignoring what is not one of {supported}")
}

/// As the OpenTelemetry specification has it, an empty variable is unset.
pub fn variable(name: &str) -> Option<String> {
    let value = env::var(name).ok()?.trim().to_owned();
    (!value.is_empty()).then_some(value)
}

fn named(name: &str) -> Option<Variable> {
    let (name, value) = (name.to_owned(), variable(name)?);
    Some(Variable { name, value })
}

/// The setting for traces, else the one for all signals.
fn otlp_variable(setting: &str) -> Option<Variable> {
    named(&format!("OTEL_EXPORTER_OTLP_TRACES_{setting}"))
        .or_else(|| named(&format!("OTEL_EXPORTER_OTLP_{setting}")))
}

fn is_true(value: &str) -> bool {
    value.eq_ignore_ascii_case("true")
}

fn locate(endpoint: &Variable, chosen: Option<Protocol>) -> anyhow::Result<(Protocol, String)> {
    let Variable { name, value } = endpoint;
    let url = match (value.contains("://"), otlp_variable("INSECURE")) {
        (false, Some(insecure)) if is_true(&insecure.value) => format!("http://{value}"),
        (false, Some(_)) => format!("https://{value}"),
        _ => value.clone(),
    };
    let uri = url.parse::<Uri>().ok();
    let uri = uri
        .filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")))
        .with_context(|| format!("{name}: expected a URL like http://127.0.0.1:4317"))?;

    let protocol = chosen.unwrap_or(match uri.port_u16() {
        Some(GRPC_PORT) => Protocol::Grpc,
        _ => Protocol::Http,
    });
    let mut url = uri.to_string();
    // The endpoint for all signals is a base. The one for traces is used as it is.
    if protocol == Protocol::Http && !name.contains("TRACES") {
        url = format!("{}/v1/traces", url.trim_end_matches('/'));
    }
    Ok((protocol, url))
}
