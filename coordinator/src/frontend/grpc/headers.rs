//! Reads a call's metadata, and writes it again for the node that the call is passed to.

use std::sync::Arc;

use opentelemetry::{
    Context,
    propagation::{Extractor, TextMapPropagator},
    trace::{SpanContext, TraceContextExt},
};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tonic::Request;

use super::{Call, Grpc, gate::caller_of};
use crate::{
    model::{Error, NodeId},
    service::Caller,
};

/// The node that a forwarded call is meant for. It grants nothing, so it needs no proof.
const FORWARDED_TO: &str = "txcoord-forwarded-to";

/// The first caller's address, for listings only.
const FORWARDED_FOR: &str = "txcoord-forwarded-for";

/// The metadata key of the error that tells a node that another now has its peer's address.
pub(super) const MISADDRESSED: &str = "answered_by";

impl Grpc {
    pub(in crate::frontend) fn accept<T>(
        self: &Arc<Self>,
        request: Request<T>,
    ) -> Result<(Call, T), Error> {
        let metadata = request.metadata();
        let header = |name| metadata.get(name).and_then(|value| value.to_str().ok());
        let here = self.service.shared.node;
        let forwarded_to = header(FORWARDED_TO);
        if forwarded_to.is_some_and(|node| NodeId::parse(node) != Some(here)) {
            return Err(Error::unknown_scope().with(MISADDRESSED, here));
        }
        let caller = Caller {
            service: Arc::clone(&self.service),
            principal: caller_of(&request)?,
            address: forwarded_to
                .and_then(|_| header(FORWARDED_FOR)?.parse().ok())
                .or_else(|| request.remote_addr()),
            span: header("traceparent")
                .and_then(|parent| parse_traceparent(parent, header("tracestate"))),
            session: None,
        };
        let call = Call {
            grpc: Arc::clone(self),
            caller,
            authorization: metadata.get("authorization").cloned(),
            is_forwarded: forwarded_to.is_some(),
        };
        Ok((call, request.into_inner()))
    }
}

pub(super) fn forwarded<T>(call: &Call, node: NodeId, message: T) -> Request<T> {
    let mut request = Request::new(message);
    let (address, span) = (call.caller.address, call.caller.span.as_ref());
    let texts = [
        (FORWARDED_TO, Some(node.to_string())),
        (FORWARDED_FOR, address.map(|address| address.to_string())),
        ("traceparent", span.map(traceparent)),
        ("tracestate", span.map(|span| span.trace_state().header())),
    ];
    for (name, text) in texts {
        let text = text.filter(|text| !text.is_empty());
        if let Some(value) = text.and_then(|text| text.parse().ok()) {
            request.metadata_mut().insert(name, value);
        }
    }
    if let Some(value) = call.authorization.clone() {
        request.metadata_mut().insert("authorization", value);
    }
    request
}

pub fn traceparent(span: &SpanContext) -> String {
    let (trace, parent, flags) = (span.trace_id(), span.span_id(), span.trace_flags());
    format!("00-{trace}-{parent}-{flags:02x}")
}

/// A malformed one counts as none, as W3C asks.
pub fn parse_traceparent(parent: &str, state: Option<&str>) -> Option<SpanContext> {
    let context = TraceContextPropagator::new()
        .extract_with_context(&Context::new(), &Headers { parent, state });
    Some(context.span().span_context().clone()).filter(SpanContext::is_valid)
}

struct Headers<'a> {
    parent: &'a str,
    state: Option<&'a str>,
}

impl Extractor for Headers<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        if key == "traceparent" {
            Some(self.parent)
        } else {
            self.state
        }
    }

    fn keys(&self) -> Vec<&str> {
        vec!["traceparent", "tracestate"]
    }
}
