//! TLS and mutual TLS between callers and txcoord.

use tonic::transport::{self, Certificate, Channel, ClientTlsConfig};
use txcoord_tests::{
    certificates::{Authority, Identity, subject},
    prelude::*,
    server::refusal,
};

async fn start(authority: &Authority, more: &[&str]) -> (Database, Server) {
    let Identity { cert, key } = authority.issue(subject("txcoord", &["127.0.0.1"]));
    let flags = [&["--tls-cert", cert.path(), "--tls-key", key.path()], more].concat();
    let db = Database::fresh().await;
    let server = Server::start(&db.url(), &flags, &[]).await;
    (db, server)
}

async fn inserts(server: &Server, trusted: &Authority, own: Option<&Identity>, key: i64) -> bool {
    let mut tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(&trusted.cert.text));
    if let Some(own) = own {
        tls = tls.identity(transport::Identity::from_pem(&own.cert.text, &own.key.text));
    }
    let endpoint = Channel::from_shared(format!("https://{}", server.addr())).unwrap();
    let client = Client::over(endpoint.tls_config(tls).unwrap().connect_lazy());
    client.once(Required, insert(key)).await.is_ok()
}

#[tokio::test]
async fn with_a_certificate_it_serves_tls_and_nothing_else() {
    let authority = Authority::new("ours");
    let (db, server) = start(&authority, &[]).await;
    let _silent = tokio::net::TcpStream::connect(server.addr()).await.unwrap();
    let plain = Client::over(
        Channel::from_shared(server.endpoint())
            .unwrap()
            .connect_lazy(),
    );
    plain.once(Required, insert(1)).await.unwrap_err();
    assert!(!inserts(&server, &Authority::new("other"), None, 2).await);
    assert!(inserts(&server, &authority, None, 3).await);
    db.assert_items(&[3]).await;
}

#[tokio::test]
async fn with_a_client_authority_it_serves_only_the_callers_that_this_signed() {
    let (authority, callers) = (Authority::new("ours"), Authority::new("callers"));
    let (db, server) = start(&authority, &["--tls-client-ca", callers.cert.path()]).await;
    let mut expired = subject("orders", &[]);
    expired.not_after = rcgen::date_time_ymd(2001, 1, 1);
    let unsigned = authority.issue(subject("orders", &[]));
    for refused in [None, Some(&unsigned), Some(&callers.issue(expired))] {
        assert!(!inserts(&server, &authority, refused, 1).await);
    }
    let orders = callers.issue(subject("orders", &[]));
    assert!(inserts(&server, &authority, Some(&orders), 2).await);
    db.assert_items(&[2]).await;
}

#[tokio::test]
async fn incomplete_or_wrong_files_stop_it_with_a_line_that_names_the_flag() {
    let db = Database::fresh().await;
    let authority = Authority::new("ours");
    let [own, other] = ["a", "b"].map(|name| authority.issue(subject(name, &[name])));
    let (cert, key) = (own.cert.path(), own.key.path());
    let mistakes: [(&[&str], &str); 8] = [
        (&["--tls-cert", cert], "--tls-key"),
        (&["--tls-key", key], "--tls-cert"),
        (&["--tls-client-ca", cert], "--tls-cert"),
        (
            &["--tls-cert", "missing.pem", "--tls-key", key],
            "missing.pem",
        ),
        (&["--tls-cert", key, "--tls-key", key], "--tls-cert"),
        (&["--tls-cert", cert, "--tls-key", cert], "--tls-key"),
        (
            &["--tls-cert", cert, "--tls-key", other.key.path()],
            "--tls-key",
        ),
        (
            &["--tls-cert", cert, "--tls-key", key, "--tls-client-ca", key],
            "--tls-client-ca",
        ),
    ];
    for (flags, named) in mistakes {
        let line = refusal(&db.url(), flags, &[]).await;
        assert!(line.contains(named), "{flags:?}: {line}");
        assert!(
            !line.contains(own.key.text.lines().nth(1).unwrap()),
            "{line}"
        );
    }
}
