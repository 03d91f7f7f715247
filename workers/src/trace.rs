//! The place in a trace that a message carries to the actor that handles it.

use std::{
    sync::{Arc, Mutex},
    time::SystemTime,
};

use opentelemetry::{
    Context, KeyValue,
    trace::{Link, SpanBuilder, SpanContext, SpanKind, TraceContextExt},
};
use opentelemetry_sdk::trace::{SdkTracer, Span};
use rustc_hash::FxHashSet;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::{Sql, WorkerId, lock};

const MAX_NAMES: usize = 1_000;
const MAX_NAME_BYTES: usize = 128;
const MAX_QUERY_BYTES: usize = 8 * 1024;

/// Bounds the span names made from callers' text, since trace stores index every name.
#[derive(Debug, Default)]
pub struct SpanNames(Mutex<FxHashSet<String>>);

impl SpanNames {
    /// The name, cut to length. `None` if it is new and there is no room for more.
    pub fn admit(&self, name: &str) -> Option<String> {
        let (name, mut known) = (cut(name, MAX_NAME_BYTES), lock(&self.0));
        let is_admitted =
            known.contains(name) || (known.len() < MAX_NAMES && known.insert(name.to_owned()));
        is_admitted.then(|| name.to_owned())
    }
}

/// Statements' spans come from the SDK, because a `tracing` span cannot be backdated to the start
/// of a shared round trip.
#[derive(Debug)]
pub struct StatementTracer {
    sdk: SdkTracer,
    keeps_literals: bool,
    summaries: SpanNames,
    /// Bounded too: any word can come first in a statement that the database then refuses.
    verbs: SpanNames,
}

impl StatementTracer {
    pub fn new(sdk: SdkTracer, keeps_literals: bool) -> Self {
        Self {
            sdk,
            keeps_literals,
            summaries: SpanNames::default(),
            verbs: SpanNames::default(),
        }
    }

    pub fn query_text(&self, sql: &Sql) -> KeyValue {
        let text = match self.keeps_literals || sql.sensitive {
            true => sql.public_text(),
            false => &sql.without_literals(MAX_QUERY_BYTES),
        };
        KeyValue::new("db.query.text", cut(text, MAX_QUERY_BYTES).to_owned())
    }

    fn name(&self, sql: &Sql) -> String {
        let summary = |table| format!("{} {}", sql.verb, cut(table, MAX_NAME_BYTES));
        sql.table()
            .and_then(|table| self.summaries.admit(&summary(table)))
            .or_else(|| self.verbs.admit(&sql.verb))
            .unwrap_or_else(|| "SQL".into())
    }
}

fn cut(text: &str, bytes: usize) -> &str {
    let end = (0..=bytes.min(text.len())).rfind(|end| text.is_char_boundary(*end));
    &text[..end.unwrap_or(0)]
}

/// Where new spans go, and the scope that they are about.
#[derive(Clone, Debug)]
pub struct Trace {
    pub tracer: Arc<StatementTracer>,
    pub parent: Context,
    /// The scope's own span, when a caller's span is the parent instead.
    pub link: Option<SpanContext>,
    pub transaction_id: Arc<str>,
    pub scope_name: Arc<str>,
    /// Where a statement goes: its data source, and whether to a replica of that.
    pub route: Option<(Arc<str>, bool)>,
    /// The `pool.acquire` span, which lasts until the worker has a connection.
    pub acquiring: Option<tracing::Span>,
}

/// The database and worker that run a statement.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Site {
    pub system: &'static str,
    pub namespace: Arc<str>,
    pub address: Arc<str>,
    pub port: u16,
}

impl Trace {
    /// The span ends when it is dropped.
    pub fn start(&self, name: &'static str, attributes: &[KeyValue]) -> tracing::Span {
        // A `tracing` parent would stay open until its last child ended.
        let span = tracing::info_span!(parent: None, "tx", otel.name = name);
        let _ = span.set_parent(self.parent.clone());
        if let Some(link) = &self.link {
            span.add_link(link.clone());
        }
        // Not as fields, which cannot hold an array.
        let attributes = self.attributes().chain(attributes.iter().cloned());
        span.context().span().set_attributes(attributes);
        span
    }

    pub(crate) fn statement(
        &self,
        sql: &Sql,
        system: &'static str,
        site: &Site,
        worker: WorkerId,
        started: SystemTime,
    ) -> Span {
        let name = self.tracer.name(sql);
        let own = [
            KeyValue::new("db.system.name", system),
            KeyValue::new("db.namespace", Arc::clone(&site.namespace)),
            KeyValue::new("db.operation.name", sql.verb.clone()),
            KeyValue::new("db.query.summary", name.clone()),
            self.tracer.query_text(sql),
            KeyValue::new("server.address", Arc::clone(&site.address)),
            KeyValue::new("server.port", i64::from(site.port)),
            KeyValue::new("tx.worker", worker.to_string()),
        ];
        let mut builder = SpanBuilder::from_name(name);
        builder.links = self.link.clone().map(|link| vec![Link::with_context(link)]);
        builder
            .with_attributes(self.attributes().chain(own))
            .with_kind(SpanKind::Client)
            .with_start_time(started)
            .start_with_context(&self.tracer.sdk, &self.parent)
    }

    fn attributes(&self) -> impl Iterator<Item = KeyValue> {
        let id = (!self.transaction_id.is_empty())
            .then(|| KeyValue::new("tx.id", Arc::clone(&self.transaction_id)));
        let name = KeyValue::new("tx.name", Arc::clone(&self.scope_name));
        let route = self.route.iter().flat_map(|(data_source, is_replica)| {
            [
                KeyValue::new("tx.data_source", Arc::clone(data_source)),
                KeyValue::new("tx.route", if *is_replica { "replica" } else { "primary" }),
            ]
        });
        id.into_iter().chain([name]).chain(route)
    }
}
