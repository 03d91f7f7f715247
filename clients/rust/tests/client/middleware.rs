//! One transaction and one trace across real tonic and axum servers.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use axum::{Router, body::Body, extract::Path, http::StatusCode, routing::get};
use hyper_util::{client::legacy, rt::TokioExecutor};
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::{
    error::OTelSdkResult,
    trace::{SdkTracerProvider, SpanData, SpanExporter},
};
use tonic::{
    Request, Response, Status,
    transport::{Endpoint, Server, server::TcpIncoming},
};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse,
    health_client::HealthClient,
    health_server::{Health, HealthServer},
};
use tower::{Layer, Service};
use tracing::Instrument;
use tracing_subscriber::layer::SubscriberExt;
use txcoord_client::middleware::{
    AcceptLayer, Propagate, PropagateLayer, accept, outgoing_headers,
};
use txcoord_tests::collector::{Collector, Protocol};

use crate::fixture::*;

#[transactional(name = "http")]
async fn handle(key: i64, log: &Log) -> Result<()> {
    log.watch("callee")?;
    insert(key).await
}

async fn serve_http(env: &Env, log: &Log, accepts: bool) -> SocketAddr {
    let (client, log) = (Client::new(env.server.endpoint()).unwrap(), log.clone());
    let layer = AcceptLayer::new(&client);
    let handler = move |Path(key): Path<i64>| async move {
        let handled = client
            .as_current(handle(key, &log))
            .instrument(tracing::info_span!("handler"));
        handled.await.map_err(|_| StatusCode::CONFLICT)
    };
    let router = Router::new().route("/{key}", get(handler));
    let router = if accepts { router.layer(layer) } else { router };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, router).into_future());
    address
}

async fn call_http(address: SocketAddr, key: i64, contexts: &[&[u8]]) -> StatusCode {
    let mut request = http::Request::get(format!("http://{address}/{key}"));
    for context in contexts {
        request = request.header("txcoord-context", *context);
    }
    let mut client =
        PropagateLayer::new().layer(legacy::Client::builder(TokioExecutor::new()).build_http());
    client
        .call(request.body(Body::empty()).unwrap())
        .await
        .unwrap()
        .status()
}

/// Any gRPC service will do. This one writes, and then calls the HTTP server.
struct Relay(SocketAddr);

#[tonic::async_trait]
impl Health for Relay {
    type WatchStream = futures_util::stream::Empty<Result<HealthCheckResponse, Status>>;

    #[transactional(name = "grpc", propagation = Mandatory)]
    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        let key = request.get_ref().service.parse().unwrap();
        insert(key).await?;
        assert_eq!(call_http(self.0, key + 1, &[]).await, StatusCode::OK);
        Ok(Response::new(HealthCheckResponse::default()))
    }

    async fn watch(
        &self,
        _: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        Ok(Response::new(futures_util::stream::empty()))
    }
}

async fn call_both(env: &Env, log: &Log, key: i64) -> Result<()> {
    let relay = HealthServer::new(Relay(serve_http(env, log, true).await));
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let endpoint =
        Endpoint::from_shared(format!("http://{}", incoming.local_addr().unwrap())).unwrap();
    let mut server =
        Server::builder().layer(AcceptLayer::new(&Client::new(env.server.endpoint())?));
    tokio::spawn(server.add_service(relay).serve_with_incoming(incoming));
    let mut stub = HealthClient::new(Propagate::new(endpoint.connect_lazy()));
    stub.check(HealthCheckRequest {
        service: key.to_string(),
    })
    .await
    .unwrap();
    Ok(())
}

#[tokio::test]
async fn callees_commit_or_roll_back_with_the_caller_and_then_run_their_callbacks() {
    with_client(&[], async |env| {
        for (key, ending) in [(1, "callee committed"), (10, "callee rolled back")] {
            let log = Log::default();
            scope(Required, async || {
                call_both(env, &log, key).await?;
                assert_eq!(log.events(), ["callee before"]);
                if key == 10 {
                    set_rollback_only("undo")
                } else {
                    Ok(())
                }
            })
            .await?;
            log.until(&["callee before", ending]).await;
        }
        env.db.assert_items(&[1, 2]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_server_without_the_layer_ignores_the_header() {
    with_client(&[], async |env| {
        let address = serve_http(env, &Log::default(), false).await;
        scope(Required, async || {
            assert_eq!(call_http(address, 1, &[]).await, StatusCode::OK);
            set_rollback_only("undo")
        })
        .await?;
        env.db.assert_items(&[1]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_bad_context_fails_the_handler_and_never_lets_it_work_alone() {
    let env = Env::start().await;
    let address = serve_http(&env, &Log::default(), true).await;
    let bad: [&[&[u8]]; 6] = [
        &[b""],
        &[b"a b"],
        &[b"\xff"],
        &[&[b'a'; 2000]],
        &[b"aa", b"aa"],
        &[b"abcd"],
    ];
    for contexts in bad {
        assert_eq!(call_http(address, 1, contexts).await, StatusCode::CONFLICT);
    }
    assert_eq!(call_http(address, 2, &[]).await, StatusCode::OK);
    env.db.assert_items(&[2]).await;
}

#[tokio::test]
async fn accepted_headers_are_passed_on_if_they_are_valid() {
    let client = Client::new("127.0.0.1:1").unwrap();
    let valid = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let passed_on =
        |context, trace| accept(&client, context, Some(trace), async { outgoing_headers() });
    let expected = [
        ("txcoord-context", "abcd".to_owned()),
        ("traceparent", valid.to_owned()),
    ];
    assert_eq!(passed_on(Some("abcd"), valid).await, expected);
    let invalid = [
        valid.to_uppercase(),
        format!("{valid}-x"),
        valid.replace("b7ad6b7169203331", &"0".repeat(16)),
        "é".into(),
    ];
    for trace in &invalid {
        assert_eq!(passed_on(None, trace).await, []);
    }
}

#[derive(Clone, Debug, Default)]
struct Exported(Arc<Mutex<Vec<SpanData>>>);

impl SpanExporter for Exported {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        self.0.lock().unwrap().extend(batch);
        Ok(())
    }
}

/// Checks that the application's spans and the server's form one tree, and returns its root's name.
async fn root_of_trace(exported: Exported) -> String {
    let collector = Collector::start(Protocol::Http);
    let env = Env::with_variables(
        &[],
        &[("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.endpoint())],
    )
    .await;
    let client = Client::new(env.server.endpoint()).unwrap();
    let log = Log::default();
    let work = client
        .transaction("orders")
        .run(|| call_both(&env, &log, 1));
    work.instrument(tracing::info_span!("request"))
        .await
        .unwrap();
    let scopes = || {
        collector
            .spans()
            .iter()
            .filter(|span| span.name.starts_with("tx.scope"))
            .count()
    };
    eventually("the scopes are exported", async || scopes() == 3).await;

    let mut spans: Vec<_> = collector
        .spans()
        .into_iter()
        .map(|span| (span.name, span.trace_id, span.id, span.parent_id))
        .collect();
    for span in exported.0.lock().unwrap().iter() {
        let (trace, id) = (span.span_context.trace_id(), span.span_context.span_id());
        spans.push((
            span.name.to_string(),
            trace.to_string(),
            id.to_string(),
            span.parent_span_id.to_string(),
        ));
    }
    let has_parent = |trace, parent| {
        spans
            .iter()
            .any(|other| (&other.1, &other.2) == (trace, parent))
    };
    let roots: Vec<_> = spans
        .iter()
        .filter(|span| !has_parent(&span.1, &span.3))
        .collect();
    assert_eq!(roots.len(), 1, "{spans:#?}");
    roots[0].0.clone()
}

#[tokio::test]
async fn the_trace_is_connected_with_opentelemetry() {
    let exported = Exported::default();
    let provider = SdkTracerProvider::builder()
        .with_simple_exporter(exported.clone())
        .build();
    let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("test"));
    let own =
        tracing_subscriber::filter::Targets::new().with_target("client", tracing::Level::INFO);
    // The runtime has one thread, so the servers' tasks see this subscriber too.
    let _subscriber =
        tracing::subscriber::set_default(tracing_subscriber::registry().with(layer).with(own));
    assert_eq!(root_of_trace(exported.clone()).await, "request");
    assert!(
        exported
            .0
            .lock()
            .unwrap()
            .iter()
            .any(|span| span.name == "handler")
    );
}

#[tokio::test]
async fn the_trace_is_connected_without_opentelemetry() {
    // With none at all, this thread could cache the other test's spans as disabled.
    let _subscriber = tracing::subscriber::set_default(tracing_subscriber::registry());
    assert_eq!(root_of_trace(Exported::default()).await, "tx.scope orders");
}
