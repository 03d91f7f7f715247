//! TLS, tokens and secrets.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use txcoord_tests::{database::Database, server::Server};

use crate::fixture::*;

const TOKEN: &str = "orders-0123456789abcdef";

fn authority() -> CertifiedIssuer<'static, KeyPair> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

fn issue(authority: &CertifiedIssuer<'static, KeyPair>, name: &str) -> (String, String) {
    let (params, key) = (
        CertificateParams::new([name.into()]).unwrap(),
        KeyPair::generate().unwrap(),
    );
    (
        params.signed_by(&key, authority).unwrap().pem(),
        key.serialize_pem(),
    )
}

#[tokio::test]
async fn mutual_tls_and_a_token_are_each_needed_and_together_suffice() {
    let (ours, folder) = (authority(), tempfile::tempdir().unwrap());
    let ((certificate, key), (own, own_key)) =
        (issue(&ours, "txcoord.test"), issue(&ours, "orders"));
    let tokens = format!("[orders]\ntoken = \"{TOKEN}\"\ndata_sources = [\"*\"]");
    let mut flags = Vec::new();
    for (flag, text) in [
        ("tls-cert", certificate),
        ("tls-key", key),
        ("tls-client-ca", ours.pem()),
        ("tokens-file", tokens),
    ] {
        let path = folder.path().join(flag);
        std::fs::write(&path, text).unwrap();
        flags.push(format!("--{flag}={}", path.display()));
    }
    let db = Database::fresh().await;
    let server = Server::start(
        &db.url(),
        &Vec::from_iter(flags.iter().map(String::as_str)),
        &[],
    )
    .await;

    let anonymous = Client::builder(server.addr().to_string())
        .ca_certificate(ours.pem())
        .server_name("txcoord.test");
    let known = anonymous.clone().client_certificate(own, own_key);
    let full = known.clone().token(TOKEN);
    for (builder, reason) in [
        (anonymous.token(TOKEN), Reason::ConnectionLost),
        (
            full.clone().ca_certificate(authority().pem()),
            Reason::ConnectionLost,
        ),
        (
            full.clone().server_name("other.test"),
            Reason::ConnectionLost,
        ),
        (known.clone(), Reason::Unauthenticated),
        (known.token("wrong"), Reason::Unauthenticated),
    ] {
        refused(builder.build().unwrap().as_current(insert(1)).await, reason);
    }
    let client = full.clone().build().unwrap();
    client.as_current(insert(2)).await.unwrap();
    assert!(
        client
            .sql("select 1")
            .stream()
            .await
            .unwrap()
            .next_row()
            .await
            .unwrap()
            .is_some()
    );
    db.assert_items(&[2]).await;
    assert!(!format!("{full:?} {client:?}").contains(TOKEN));
}

#[test]
fn bad_options_are_refused_without_quoting_secrets() {
    let builder = || Client::builder("127.0.0.1:1");
    for (builder, words) in [
        (Client::builder(""), "HOST:PORT"),
        (
            Client::builder("postgres://user:secret@127.0.0.1/db"),
            "HOST:PORT",
        ),
        (Client::builder("user:secret@127.0.0.1:1"), "HOST:PORT"),
        (
            Client::builder("http://127.0.0.1:1").ca_certificate(authority().pem()),
            "https://",
        ),
        (builder().ca_certificate("not PEM"), "no authority"),
        (
            builder()
                .ca_certificate(authority().pem())
                .client_certificate("", "secret"),
            "TLS options",
        ),
        (builder().token("secret\n"), "line break"),
        (builder().ping_interval(Duration::ZERO), "ping_interval"),
    ] {
        let text = refused(builder.build(), Reason::InvalidRequest).to_string();
        assert!(text.contains(words) && !text.contains("secret"), "{text}");
    }
}
