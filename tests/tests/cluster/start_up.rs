//! What stops a node from joining.

use txcoord_tests::{
    certificates::{Authority, subject},
    prelude::*,
    server::refusal,
};

#[tokio::test]
async fn a_mistake_stops_it_with_a_line_that_names_the_flag() {
    let db = Database::fresh().await;
    let own = Authority::new("ours").issue(subject("txcoord", &["127.0.0.1"]));
    let tls = ["--tls-cert", own.cert.path(), "--tls-key", own.key.path()];
    let not_an_authority = [&tls[..], &["--cluster-tls-ca", own.key.path()]].concat();
    let mistakes: [(&[&str], &str); 6] = [
        (&["--advertise-address", "0.0.0.0:1"], "--advertise-address"),
        (&["--advertise-address", "localhost"], "--advertise-address"),
        (
            &["--advertise-address", "localhost/x:1"],
            "--advertise-address",
        ),
        (&["--lease-timeout", "499ms"], "--lease-timeout"),
        (&tls, "--cluster-tls-ca"),
        (&not_an_authority, "--cluster-tls-ca"),
    ];
    for (flags, named) in mistakes {
        let line = refusal(&db.url(), &[&["--cluster"], flags].concat(), &[]).await;
        assert!(line.contains(named), "{flags:?}: {line}");
    }
}

#[tokio::test]
async fn it_does_not_start_without_the_ledger() {
    let db = Database::fresh().await;
    db.run("create schema txcoord_ledger; create table txcoord_ledger.nodes ()")
        .await;
    let line = refusal(&db.url(), &["--cluster"], &[]).await;
    assert!(line.contains("--cluster needs the ledger"), "{line}");
}
