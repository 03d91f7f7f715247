//! An OTLP trace receiver.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use axum::{Router, body::Bytes, routing::post};
use opentelemetry_proto::tonic::{
    collector::trace::v1::{
        ExportTraceServiceRequest, ExportTraceServiceResponse,
        trace_service_server::{TraceService, TraceServiceServer},
    },
    common::v1::{AnyValue, KeyValue, any_value::Value},
    trace::v1::{self as otlp, status::StatusCode},
};
use prost::Message;
use tokio::task::JoinHandle;
use tonic::{
    Request, Response, Status,
    service::Routes,
    transport::{Server, server::TcpIncoming},
};

#[derive(Clone, Copy, Debug)]
pub enum Protocol {
    Grpc,
    Http,
}

impl Protocol {
    /// The value for `OTEL_EXPORTER_OTLP_PROTOCOL`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Grpc => "grpc",
            Self::Http => "http/protobuf",
        }
    }
}

/// Speaks one protocol only, so that a test knows which the server used.
pub struct Collector {
    addr: SocketAddr,
    inbox: Inbox,
    task: JoinHandle<Result<(), tonic::transport::Error>>,
}

impl Collector {
    pub fn start(protocol: Protocol) -> Self {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).expect("bind");
        let addr = incoming.local_addr().expect("a bound address");
        let inbox = Inbox::default();
        let receiver = inbox.clone();
        let routes = match protocol {
            Protocol::Grpc => Routes::new(TraceServiceServer::new(receiver)),
            Protocol::Http => {
                let receive = move |body: Bytes| async move {
                    receiver.put(Message::decode(body).expect("an OTLP request"));
                };
                Router::new().route("/v1/traces", post(receive)).into()
            }
        };
        let server = Server::builder().accept_http1(true).add_routes(routes);
        let task = tokio::spawn(server.serve_with_incoming(incoming));
        Self { addr, inbox, task }
    }

    /// The value for `OTEL_EXPORTER_OTLP_ENDPOINT`.
    pub fn endpoint(&self) -> String {
        format!("http://{}", self.addr)
    }

    /// Every span received so far, in the order they started.
    pub fn spans(&self) -> Vec<Span> {
        let mut spans = Vec::new();
        for group in self.inbox.all().iter().flat_map(|r| &r.resource_spans) {
            let resource = group.resource.iter().flat_map(|r| &r.attributes);
            let resource = attributes(resource);
            let received = group.scope_spans.iter().flat_map(|scope| &scope.spans);
            spans.extend(received.map(|span| Span::new(span, &resource)));
        }
        spans.sort_by_key(|span| span.start_ns);
        spans
    }

    /// Every field of everything received, for looking for secrets.
    pub fn dump(&self) -> String {
        format!("{:?}", self.inbox.all())
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        self.task.abort();
    }
}

#[derive(Clone, Default)]
struct Inbox(Arc<Mutex<Vec<ExportTraceServiceRequest>>>);

impl Inbox {
    fn put(&self, request: ExportTraceServiceRequest) {
        self.0.lock().expect("an unpoisoned inbox").push(request);
    }

    fn all(&self) -> Vec<ExportTraceServiceRequest> {
        self.0.lock().expect("an unpoisoned inbox").clone()
    }
}

#[tonic::async_trait]
impl TraceService for Inbox {
    async fn export(
        &self,
        request: Request<ExportTraceServiceRequest>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        self.put(request.into_inner());
        Ok(Response::new(ExportTraceServiceResponse::default()))
    }
}

/// Ids are in hex. Attributes are text, with arrays joined by commas.
#[derive(Clone, Debug)]
pub struct Span {
    pub name: String,
    pub trace_id: String,
    pub id: String,
    /// Empty for a root.
    pub parent_id: String,
    pub start_ns: u64,
    pub end_ns: u64,
    pub is_error: bool,
    pub attributes: BTreeMap<String, String>,
    pub resource: BTreeMap<String, String>,
    /// Each one's name and attributes.
    pub events: Vec<(String, BTreeMap<String, String>)>,
}

impl Span {
    fn new(span: &otlp::Span, resource: &BTreeMap<String, String>) -> Self {
        let event = |event: &otlp::span::Event| (event.name.clone(), attributes(&event.attributes));
        Self {
            name: span.name.clone(),
            trace_id: hex::encode(&span.trace_id),
            id: hex::encode(&span.span_id),
            parent_id: hex::encode(&span.parent_span_id),
            start_ns: span.start_time_unix_nano,
            end_ns: span.end_time_unix_nano,
            is_error: span.status.iter().any(|s| s.code() == StatusCode::Error),
            attributes: attributes(&span.attributes),
            resource: resource.clone(),
            events: span.events.iter().map(event).collect(),
        }
    }

    /// An attribute, empty when absent.
    pub fn get(&self, key: &str) -> &str {
        self.attributes.get(key).map_or("", String::as_str)
    }
}

fn attributes<'a>(pairs: impl IntoIterator<Item = &'a KeyValue>) -> BTreeMap<String, String> {
    let entry = |pair: &KeyValue| Some((pair.key.clone(), render(pair.value.as_ref()?)));
    pairs.into_iter().filter_map(entry).collect()
}

fn render(value: &AnyValue) -> String {
    match &value.value {
        Some(Value::StringValue(text)) => text.clone(),
        Some(Value::BoolValue(flag)) => flag.to_string(),
        Some(Value::IntValue(number)) => number.to_string(),
        Some(Value::ArrayValue(array)) => {
            let parts: Vec<String> = array.values.iter().map(render).collect();
            parts.join(",")
        }
        other => format!("{other:?}"),
    }
}
