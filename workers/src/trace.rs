//! The place in a trace that a message carries to the actor that handles it.

use std::sync::Arc;

use opentelemetry::{Context, trace::SpanContext};
use tracing::{Span, field::Empty};
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::{Sql, WorkerId};

/// The `tracing` target of everything that is exported to OpenTelemetry.
pub const SPAN_TARGET: &str = "txcoord::span";

/// Where new spans go, and the scope that they are about.
#[derive(Clone, Debug)]
pub struct Trace {
    pub parent: Context,
    /// The scope's own span, when a caller's span is the parent instead.
    pub link: Option<SpanContext>,
    pub transaction_id: Arc<str>,
    pub scope_name: Arc<str>,
    /// Where a statement goes: its data source, and whether to a replica of that.
    pub route: Option<(Arc<str>, bool)>,
}

/// The database and worker that run a statement.
#[derive(Clone, Debug)]
pub(crate) struct Site {
    pub system: &'static str,
    pub namespace: String,
    pub address: String,
    pub port: u16,
}

impl Trace {
    /// Places `span` in the trace. Its `tracing` parent must be `None`: a `tracing` child would
    /// keep its parent from ending.
    pub fn adopt(&self, span: Span) -> Span {
        // This fails only for a span that is disabled.
        let _ = span.set_parent(self.parent.clone());
        if let Some(link) = &self.link {
            span.add_link(link.clone());
        }
        if !self.transaction_id.is_empty() {
            span.set_attribute("tx.id", Arc::clone(&self.transaction_id));
        }
        span.set_attribute("tx.name", Arc::clone(&self.scope_name));
        if let Some((data_source, is_replica)) = &self.route {
            span.set_attribute("tx.data_source", Arc::clone(data_source));
            span.set_attribute("tx.route", if *is_replica { "replica" } else { "primary" });
        }
        span
    }

    pub(crate) fn statement(&self, sql: &Sql, site: &Site, worker: WorkerId) -> Span {
        self.adopt(tracing::info_span!(
            target: SPAN_TARGET,
            parent: None,
            "statement",
            otel.name = sql.verb,
            otel.kind = "client",
            otel.status_code = Empty,
            db.system.name = site.system,
            db.namespace = site.namespace,
            db.operation.name = sql.verb,
            db.query.text = sql.public_text(),
            server.address = site.address,
            server.port = i64::from(site.port),
            tx.worker = %worker,
        ))
    }
}
