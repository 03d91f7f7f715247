//! The demo's trace, read back from a real Jaeger. `scripts/test-long jaeger` runs it.

use std::{
    collections::{BTreeMap, BTreeSet},
    env, io,
    process::Stdio,
};

use serde_json::Value as Json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    process::{Child, Command},
    time::timeout,
};
use txcoord_tests::{cluster::unused_port, prelude::*, server::Signal, wait::PATIENCE};

struct Jaeger {
    query_port: u16,
    grpc_port: u16,
    http_port: u16,
    _process: Child,
}

impl Jaeger {
    async fn start() -> Self {
        env::var_os("JAEGER_BIN").expect("JAEGER_BIN is not set: run scripts/test-long jaeger");
        let [query_port, grpc_port, http_port] = [(); 3].map(|()| unused_port());
        let process = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/jaeger"))
            .env("JAEGER_QUERY_PORT", query_port.to_string())
            .env("JAEGER_OTLP_GRPC_PORT", grpc_port.to_string())
            .env("JAEGER_OTLP_HTTP_PORT", http_port.to_string())
            .stdout(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .expect("start Jaeger");
        for port in [query_port, grpc_port, http_port] {
            let is_open = async || TcpStream::connect(("127.0.0.1", port)).await.is_ok();
            eventually("Jaeger listens", is_open).await;
        }
        Self {
            query_port,
            grpc_port,
            http_port,
            _process: process,
        }
    }

    /// The spans that the query API has for a trace.
    async fn spans(&self, trace_id: &str) -> Vec<Json> {
        let path = format!("/api/traces/{trace_id}");
        let reply = timeout(PATIENCE, self.get(&path)).await.unwrap().unwrap();
        let (_, body) = reply.split_once("\r\n\r\n").unwrap();
        let body: Json = serde_json::from_str(body).unwrap();
        let spans = body["data"][0]["spans"].as_array();
        spans.cloned().unwrap_or_default()
    }

    /// HTTP/1.0, so that the body is not chunked.
    async fn get(&self, path: &str) -> io::Result<String> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.query_port)).await?;
        let request = format!("GET {path} HTTP/1.0\r\n\r\n");
        stream.write_all(request.as_bytes()).await?;
        let mut reply = String::new();
        stream.read_to_string(&mut reply).await?;
        Ok(reply)
    }
}

/// Plays the demo on a server that exports to `port`, and returns the id of its trace.
async fn play_demo(protocol: &str, port: u16) -> String {
    let collector = format!("http://127.0.0.1:{port}");
    let variables = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", collector.as_str()),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol),
    ];
    let mut env = Env::with_variables(&[], &variables).await;
    let trace_id = env.server.demo_trace().await;
    assert!(env.server.stop(Signal::SIGTERM).await.success());
    trace_id
}

fn text(value: &Json) -> &str {
    value.as_str().unwrap_or_default()
}

fn tag<'a>(span: &'a Json, key: &str) -> &'a str {
    let mut tags = span["tags"].as_array().unwrap().iter();
    let found = tags.find(|tag| tag["key"] == key);
    found.map_or("", |tag| text(&tag["value"]))
}

/// Each span's line of ancestors and itself, a scope going by its name: `shop/shop.open/tx.commit`.
fn paths(spans: &[Json]) -> BTreeSet<String> {
    let by_id: BTreeMap<&str, &Json> = spans.iter().map(|s| (text(&s["spanID"]), s)).collect();
    let parent = |span: &&Json| {
        let id = span["references"][0]["spanID"].as_str()?;
        Some(*by_id.get(id).unwrap_or_else(|| panic!("orphan: {span}")))
    };
    let label = |span: &Json| match text(&span["operationName"]) {
        operation if operation.starts_with("tx.scope ") => tag(span, "tx.name").to_owned(),
        operation => operation.to_owned(),
    };
    let path = |span| {
        let lineage = std::iter::successors(Some(span), parent).take(spans.len());
        let mut labels: Vec<String> = lineage.map(label).collect();
        labels.reverse();
        labels.join("/")
    };
    spans.iter().map(path).collect()
}

#[tokio::test]
#[ignore = "needs Jaeger: run scripts/test-long jaeger"]
async fn jaeger_shows_the_demo_as_one_connected_tree() {
    let jaeger = Jaeger::start().await;
    let ports = [
        ("grpc", jaeger.grpc_port),
        ("http/protobuf", jaeger.http_port),
    ];
    for (protocol, port) in ports {
        // The server has flushed, and this Jaeger stores a batch before it answers.
        let spans = jaeger.spans(&play_demo(protocol, port).await).await;
        let is_root = |span: &&Json| span["references"][0].is_null();
        assert_eq!(spans.iter().filter(is_root).count(), 1, "{protocol}");

        let paths = paths(&spans);
        let has = |prefix: &str, last: &str| {
            let matches = |path: &String| path.starts_with(prefix) && path.ends_with(last);
            assert!(paths.iter().any(matches), "no {prefix}…{last}: {paths:#?}");
        };
        for step in ["tx.begin", "tx.commit", "tx.rollback"] {
            has(&format!("shop/orders.place/{step}"), step);
        }
        has("shop/orders.place/", "tx.suspend");
        has("shop/orders.place/", "tx.resume");
        has("shop/orders.place/audit.record/", "tx.commit");
        has("shop/orders.place/inventory.reserve/", "UPDATE stock");
        has(
            "shop/orders.place/discounts.apply/",
            "tx.savepoint.rollback",
        );
    }
}
