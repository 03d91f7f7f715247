//! An OTLP receiver that only counts, so that it takes little of the CPU that is being measured.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use axum::{Router, body::Bytes, extract::DefaultBodyLimit, routing::post};
use prost::Message;
use tonic::transport::{Server, server::TcpIncoming};

#[derive(Message)]
struct Request {
    #[prost(message, repeated, tag = "1")]
    resources: Vec<ResourceSpans>,
}

#[derive(Message)]
struct ResourceSpans {
    #[prost(message, repeated, tag = "2")]
    scopes: Vec<ScopeSpans>,
}

#[derive(Message)]
struct ScopeSpans {
    #[prost(bytes = "bytes", repeated, tag = "2")]
    spans: Vec<Bytes>,
}

pub struct SpanSink {
    addr: SocketAddr,
    spans: Arc<AtomicUsize>,
}

impl SpanSink {
    pub fn start() -> Self {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).expect("bind");
        let sink = Self {
            addr: incoming.local_addr().expect("a bound address"),
            spans: Arc::default(),
        };
        let spans = Arc::clone(&sink.spans);
        let count = move |body: Bytes| async move {
            let request = Request::decode(body).expect("an OTLP request");
            let scopes = request
                .resources
                .iter()
                .flat_map(|resource| &resource.scopes);
            spans.fetch_add(
                scopes.map(|scope| scope.spans.len()).sum(),
                Ordering::Relaxed,
            );
        };
        let router = Router::new()
            .route("/v1/traces", post(count))
            .layer(DefaultBodyLimit::disable());
        tokio::spawn(
            Server::builder()
                .accept_http1(true)
                .add_routes(router.into())
                .serve_with_incoming(incoming),
        );
        sink
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.addr)
    }

    pub fn spans(&self) -> usize {
        self.spans.load(Ordering::Relaxed)
    }
}
