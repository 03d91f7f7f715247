//! Tokens and TLS, and what no listing, metric or log may show.

use txcoord_tests::{
    certificates::{Authority, Saved, subject},
    prelude::*,
};

use crate::{
    cli::{Cli, program},
    commands::QUESTIONS,
    monitoring::Port,
};

const ADMIN: &str = "admin-token-0123456789";
const ORDERS: &str = "orders-token-0123456789";

fn tokens() -> Saved {
    Saved::new(format!(
        "[ops]\ntoken = '{ADMIN}'\nadmin = true\n[orders]\ntoken = '{ORDERS}'\ndata_sources = ['*']"
    ))
}

#[tokio::test]
async fn listings_and_kill_need_an_admin_token() {
    let (tokens, port) = (tokens(), Port::unused());
    let env = Env::with(&port.flags(&["--tokens-file", tokens.path()])).await;
    let anyone = Cli::of(&env.server).with("TXCOORD_TOKEN_FILE", "");
    let orders = anyone.with("TXCOORD_TOKEN", ORDERS);
    for args in QUESTIONS {
        anyone.ask(args).await.exits(1).says("TXCOORD_TOKEN");
        if args[0] != "outcome" {
            orders.ask(args).await.exits(1).says("PERMISSION_DENIED");
        }
    }
    port.reaches(&[(r#"errors_total{reason="PERMISSION_DENIED"}"#, 6)])
        .await;
    anyone.run(program(&["select 1"]), &[]).await.exits(1);
    orders.run(program(&["select 1"]), &[]).await.exits(0);

    let scope = env.with_token(ORDERS).begin(Required).await;
    let file = Saved::new(format!("\u{feff}{ADMIN}\r\n"));
    let ran = orders.ask(&["ps", "--token-file", file.path()]).await;
    ran.exits(0).shows("from orders 127.0.0.1:");
    let admin = anyone.with("TXCOORD_TOKEN", ADMIN);
    let id = &scope.info.transaction_id;
    orders.ask(&["outcome", id]).await.exits(4);
    admin.ask(&["kill", id]).await.exits(0);

    for mistake in [tokens.path(), ADMIN] {
        let ran = anyone.ask(&["ps", "--token-file", mistake]).await;
        ran.exits(1).says("--token-file").never(ADMIN);
    }
    admin.ask(&["ps", "--help"]).await.exits(0).never(ADMIN);
}

#[tokio::test]
async fn tls_checks_the_server_and_shows_a_client_certificate() {
    let (authority, stranger) = (Authority::new("ours"), Authority::new("theirs"));
    let ours = authority.issue(subject("server", &["txcoord.test"]));
    let client = authority.issue(subject("operator", &[]));
    let flags = [
        ["--tls-cert", ours.cert.path()],
        ["--tls-key", ours.key.path()],
        ["--tls-client-ca", authority.cert.path()],
    ];
    let db = Database::fresh().await;
    let server = Server::start(&db.url(), flags.as_flattened(), &[]).await;
    let cli = Cli::at(format!("https://{}", server.addr()))
        .with("TXCOORD_CA_CERT", authority.cert.path())
        .with("TXCOORD_SERVER_NAME", "txcoord.test")
        .with("TXCOORD_CLIENT_CERT", client.cert.path())
        .with("TXCOORD_CLIENT_KEY", client.key.path())
        .with("TXCOORD_TLS_CERT", "the server's variable");
    cli.ask(&["nodes"]).await.exits(0).shows("serving");
    let by_system = cli.with("TXCOORD_CA_CERT", "");
    let trusting = by_system.with("SSL_CERT_FILE", authority.cert.path());
    trusting.ask(&["nodes"]).await.exits(0);

    let keyless = cli.with("TXCOORD_CLIENT_KEY", "");
    let mistakes = [
        (by_system, "UnknownIssuer"),
        (
            cli.with("TXCOORD_CA_CERT", stranger.cert.path()),
            "UnknownIssuer",
        ),
        (cli.with("TXCOORD_SERVER_NAME", ""), "not valid for name"),
        (keyless.with("TXCOORD_CLIENT_CERT", ""), "--client-cert"),
        (keyless, "both --client-cert and --client-key"),
        (cli.with("TXCOORD_ENDPOINT", &server.endpoint()), "https://"),
        (Cli::of(&server), "https://"),
    ];
    for (cli, cause) in mistakes {
        cli.run(program(&["select 1"]), &[])
            .await
            .exits(1)
            .says(cause);
    }
}

#[tokio::test]
async fn no_parameter_handle_context_token_or_password_is_in_any_listing_metric_or_log() {
    let (tokens, port) = (tokens(), Port::unused());
    let flags = [
        "--tokens-file",
        tokens.path(),
        "--cluster",
        "--log-format",
        "json",
    ];
    let env = Env::with_variables(&port.flags(&flags), &[("RUST_LOG", "txcoord=trace")]).await;
    let orders = env.with_token(ORDERS);
    let secret = || [text("hunter2")];
    let failed = orders.begin(Required.keyed("key-hunter2")).await;
    let cast = failed.execute("select $1::text::int".with(secret())).await;
    cast.refused("SQL_ERROR").says("hunter2");
    env.db.close_gate().await;
    let (first, second) = (orders.begin(Required).await, orders.begin(Required).await);
    let _waiting = (
        first.execute(format!("{WAIT_AT_GATE} where $1 <> ''").with(secret())),
        second.execute_all(
            [WAIT_AT_GATE, "alter role nobody password 'hunter2'"],
            false,
        ),
    );
    env.db.until_blocked(2).await;

    let cli = Cli::of(&env.server).with("TXCOORD_TOKEN", ADMIN);
    let mut seen = String::new();
    for command in ["ps", "workers", "in-doubt", "nodes"] {
        seen += &cli.ask(&[command]).await.exits(0).out;
        seen += &cli.ask(&[command, "--json"]).await.exits(0).out;
    }
    failed.commit().await.refused("UNEXPECTED_ROLLBACK");
    cli.ask(&["kill", &first.info.transaction_id])
        .await
        .exits(0);
    seen += &(port.get("/metrics").await.1 + &env.server.log());
    for expected in [
        "where $1",
        "rollback-only",
        "UNEXPECTED_ROLLBACK",
        "a transaction ended",
    ] {
        assert!(seen.contains(expected), "no {expected} in {seen}");
    }
    let mut secrets = vec!["hunter2", ADMIN, ORDERS, env.db.cluster().password()];
    for scope in [&failed, &first, &second] {
        secrets.extend([&*scope.info.handle, &*scope.info.context]);
    }
    for secret in secrets {
        assert!(!seen.contains(secret), "{secret} is in {seen}");
    }
}
