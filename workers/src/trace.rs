//! The place in a trace that a message carries to the actor that handles it.

use std::{borrow::Cow, sync::Arc, time::SystemTime};

use opentelemetry::{
    Context, KeyValue,
    trace::{Link, SpanBuilder, SpanContext, SpanKind},
};
use opentelemetry_sdk::trace::{SdkTracer, Span};

use crate::{Sql, WorkerId};

/// Room for the attributes that any span gets, so that the list is allocated once.
const ATTRIBUTES: usize = 16;

/// Where new spans go, and the scope that they are about.
#[derive(Clone, Debug)]
pub struct Trace {
    pub tracer: Arc<SdkTracer>,
    pub parent: Context,
    /// The scope's own span, when a caller's span is the parent instead.
    pub link: Option<SpanContext>,
    pub transaction_id: Arc<str>,
    pub scope_name: Arc<str>,
    /// Where a statement goes: its data source, and whether to a replica of that.
    pub route: Option<(Arc<str>, bool)>,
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
    pub fn start(&self, name: &'static str, attributes: &[KeyValue]) -> Span {
        self.describe(name.into(), attributes.iter().cloned())
            .start_with_context(&*self.tracer, &self.parent)
    }

    pub(crate) fn statement(
        &self,
        sql: &Sql,
        site: &Site,
        worker: WorkerId,
        started: SystemTime,
    ) -> Span {
        let attributes = [
            KeyValue::new("db.system.name", site.system),
            KeyValue::new("db.namespace", Arc::clone(&site.namespace)),
            KeyValue::new("db.operation.name", sql.verb.clone()),
            KeyValue::new("db.query.text", sql.public_text().to_owned()),
            KeyValue::new("server.address", Arc::clone(&site.address)),
            KeyValue::new("server.port", i64::from(site.port)),
            KeyValue::new("tx.worker", worker.to_string()),
        ];
        self.describe(sql.verb.clone().into(), attributes)
            .with_kind(SpanKind::Client)
            .with_start_time(started)
            .start_with_context(&*self.tracer, &self.parent)
    }

    fn describe(
        &self,
        name: Cow<'static, str>,
        own: impl IntoIterator<Item = KeyValue>,
    ) -> SpanBuilder {
        let mut attributes = Vec::with_capacity(ATTRIBUTES);
        if !self.transaction_id.is_empty() {
            attributes.push(KeyValue::new("tx.id", Arc::clone(&self.transaction_id)));
        }
        attributes.push(KeyValue::new("tx.name", Arc::clone(&self.scope_name)));
        if let Some((data_source, is_replica)) = &self.route {
            attributes.push(KeyValue::new("tx.data_source", Arc::clone(data_source)));
            attributes.push(KeyValue::new(
                "tx.route",
                if *is_replica { "replica" } else { "primary" },
            ));
        }
        attributes.extend(own);
        let mut builder = SpanBuilder::from_name(name);
        builder.attributes = Some(attributes);
        builder.links = self.link.clone().map(|link| vec![Link::with_context(link)]);
        builder
    }
}
