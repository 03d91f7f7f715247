//! The owner knows who called, and in which trace.

use tonic::transport::{self, Certificate, Channel, ClientTlsConfig};
use txcoord_tests::{
    certificates::{Authority, Identity, Saved, subject},
    collector::{Collector, Protocol},
    prelude::*,
};

use crate::nodes::serve;

const ORDERS: &str = "orders-0123456789abcdef";
const REPORTS: &str = "reports-0123456789abcdef";
const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const CALLERS_SPAN: &str = "b7ad6b7169203331";

async fn identity_and_trace_are_kept(flags: &[&str], connect: impl Fn(&Server) -> Channel) {
    let tokens = Saved::new(format!(
        "[orders]\ntoken = '{ORDERS}'\ndata_sources = ['a']\n\
         [reports]\ntoken = '{REPORTS}'\ndata_sources = ['a']\nread_only = true"
    ));
    let flags = [flags, &["--tokens-file", tokens.path()]].concat();
    let (db, collector) = (Database::fresh().await, Collector::start(Protocol::Grpc));
    let variables = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", &*collector.endpoint()),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc"),
        ("OTEL_BSP_SCHEDULE_DELAY", "50"),
    ];
    let owner = serve(&[db.url()], &flags, &variables).await;
    let other = serve(&[db.url()], &flags, &[]).await;
    let anonymous = Client::over(connect(&other));
    let traced = anonymous.with_header("traceparent", &format!("00-{TRACE}-{CALLERS_SPAN}-01"));
    let (orders, reports) = (traced.with_token(ORDERS), anonymous.with_token(REPORTS));

    let root = Client::over(connect(&owner)).with_token(ORDERS);
    let root = root.begin(Required).await.via(&orders);
    root.via(&anonymous)
        .commit()
        .await
        .refused("UNAUTHENTICATED");
    root.via(&reports)
        .commit()
        .await
        .refused("PERMISSION_DENIED");
    let mut session = reports.session().await;
    session.commit(&root).await.refused("PERMISSION_DENIED");
    let reader = root.via(&reports).child(RequiresNew).await;
    reader.execute(insert(9)).await.sql_error("25006");
    reader.rollback().await.unwrap();

    let child = root.child(Mandatory.named("unary")).await;
    child.insert(1).await;
    child.commit().await.unwrap();
    let mut session = orders.session().await;
    let child = session.begin_under(&root.info.context, Mandatory.named("streamed"));
    let child = child.await.unwrap();
    session.commit(&child).await.unwrap();
    assert_eq!(root.commit().await, Ok(Committed));
    db.assert_items(&[1]).await;
    for name in ["unary", "streamed"] {
        eventually(
            &format!("{name} shows under its caller's span"),
            async || {
                collector.spans().iter().any(|span| {
                    span.get("tx.name") == name
                        && span.trace_id == TRACE
                        && span.parent_id == CALLERS_SPAN
                })
            },
        )
        .await;
    }
}

#[tokio::test]
async fn a_forwarded_call_keeps_its_token_and_its_trace() {
    let connect = |server: &Server| {
        Channel::from_shared(server.endpoint())
            .unwrap()
            .connect_lazy()
    };
    identity_and_trace_are_kept(&[], connect).await;
}

fn tls_flags<'a>(own: &'a Identity, callers: &'a Authority, nodes: &'a Authority) -> Vec<&'a str> {
    [
        ["--tls-cert", own.cert.path()],
        ["--tls-key", own.key.path()],
        ["--tls-client-ca", callers.cert.path()],
        ["--cluster-tls-ca", nodes.cert.path()],
        ["--cluster-tls-name", "txcoord.test"],
    ]
    .concat()
}

fn over_tls(server: &Server, authority: &Authority) -> Channel {
    let own = authority.issue(subject("caller", &[]));
    let tls = ClientTlsConfig::new()
        .domain_name("txcoord.test")
        .ca_certificate(Certificate::from_pem(&authority.cert.text))
        .identity(transport::Identity::from_pem(&own.cert.text, &own.key.text));
    let endpoint = Channel::from_shared(format!("https://{}", server.addr())).unwrap();
    endpoint.tls_config(tls).unwrap().connect_lazy()
}

#[tokio::test]
async fn it_keeps_them_over_mutual_tls() {
    let ours = Authority::new("ours");
    let node = ours.issue(subject("txcoord", &["txcoord.test"]));
    let flags = tls_flags(&node, &ours, &ours);
    identity_and_trace_are_kept(&flags, |server| over_tls(server, &ours)).await;
}

#[tokio::test]
async fn nothing_is_forwarded_to_a_node_whose_certificate_is_not_trusted() {
    let (ours, theirs) = (Authority::new("ours"), Authority::new("theirs"));
    let node = ours.issue(subject("txcoord", &["txcoord.test"]));
    let db = Database::fresh().await;
    let flags = tls_flags(&node, &ours, &theirs);
    let owner = serve(&[db.url()], &flags, &[]).await;
    let other = serve(&[db.url()], &flags, &[]).await;
    let scope = Client::over(over_tls(&owner, &ours)).begin(Required).await;
    let far = scope.via(&Client::over(over_tls(&other, &ours)));
    let error = far.execute(insert(1)).await.refused("NODE_LOST");
    error.says("cannot be reached").says("certificate");
    assert_eq!(scope.items().await, [0; 0]);
}
