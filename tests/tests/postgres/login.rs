//! Who gets in, to which database, and with which rights.

use txcoord_tests::{
    certificates::{Authority, Identity, Saved, subject},
    mariadb::MariaDatabase,
    postgres::{Pg, Raw, message::*, refused},
    prelude::{Duration, Env},
    server::refusal,
};

use crate::programs::program;

pub const TOKENS: &str = r#"
[orders]
token = "orders-0123456789abcdef"
data_sources = ["primary"]

[stock]
token_sha256 = "c9c18b5bcea74622cb392de9727c73efe3cdcc9a22603531472ff3a67be1da19"
data_sources = ["*"]

[reports]
token = "reports-0123456789abcdef"
data_sources = ["primary"]
read_only = true
"#;

fn url(env: &Env, user: &str, token_of: &str) -> String {
    format!(
        "postgres://{user}:{token_of}-0123456789abcdef@{}/primary",
        env.server.postgres_addr()
    )
}

/// What psql says of a login, or nothing if it works.
async fn psql(env: &Env, url: &str) -> String {
    let output = program(&env.db, "psql", &["-X", "-w", url, "-c", "select 1"])
        .output()
        .await;
    String::from_utf8_lossy(&output.unwrap().stderr).into_owned()
}

#[tokio::test]
async fn the_database_is_a_postgresql_data_source_by_either_name() {
    let maria = MariaDatabase::fresh().await;
    let env = Env::with_port(&["--database-url", &format!("maria={}", maria.url())]).await;
    Pg::connect(&env.server.postgres_url(env.db.name()))
        .await
        .insert(1)
        .await;
    let login = async |name| {
        Pg::try_connect(&env.server.postgres_url(name))
            .await
            .map(drop)
    };
    assert!(
        refused(login("other").await, "3D000")
            .message()
            .contains("primary, maria")
    );
    assert!(
        refused(login("maria").await, "22023")
            .message()
            .contains("speaks only to PostgreSQL")
    );
    let mut newer = Raw::open(env.server.postgres_addr()).await;
    let mut hello = startup(&[("user", "primary"), ("_pq_.x", "1")]);
    hello[7] = 2;
    let lines = newer.ask(&[hello]).await;
    assert!(
        lines[0].starts_with("v 0003000000000001") && lines.last().unwrap() == "Z I",
        "{lines:?}"
    );
    let open = refusal(&env.db.url(), &["--postgres-listen", "0.0.0.0:0"], &[]).await;
    assert!(open.contains("could run SQL"), "{open}");
}

#[tokio::test]
async fn the_password_is_the_services_own_token_and_a_hashed_one_needs_tls() {
    let mut tokens = Saved::new(TOKENS);
    let env = Env::with_port(&["--tokens-file", tokens.path()]).await;
    for (user, token_of) in [
        ("orders", "reports"),
        ("nobody", "orders"),
        ("stock", "stock"),
    ] {
        refused(
            Pg::try_connect(&url(&env, user, token_of)).await.map(drop),
            "28P01",
        );
    }
    let pg = Pg::connect(&url(&env, "orders", "orders")).await;
    pg.run("begin; insert into item values (1)").await;
    tokens.replace(TOKENS.replace("orders-0", "orders-1"));
    env.server.reload().await;
    pg.run("commit").await;
    pg.fails("select 1", "28000").await;
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn with_certificates_it_takes_only_tls_and_binds_the_login_to_it() {
    let (authority, tokens) = (Authority::new("ours"), Saved::new(TOKENS));
    let Identity { cert, key } = authority.issue(subject("txcoord", &["127.0.0.1"]));
    let tls = ["--tls-cert", cert.path(), "--tls-key", key.path()];
    let env = Env::with_port(&[&tls[..], &["--tokens-file", tokens.path()]].concat()).await;
    let verified = format!("?sslmode=verify-ca&sslrootcert={}", authority.cert.path());
    assert_eq!(
        psql(
            &env,
            &(url(&env, "orders", "orders") + &verified + "&channel_binding=require")
        )
        .await,
        ""
    );
    assert_eq!(
        psql(&env, &(url(&env, "stock", "stock") + &verified)).await,
        ""
    );
    assert!(
        psql(&env, &(url(&env, "stock", "orders") + &verified))
            .await
            .contains("authentication failed")
    );
    assert!(
        psql(&env, &(url(&env, "orders", "orders") + "?sslmode=disable"))
            .await
            .contains("only TLS")
    );

    let env =
        Env::with_port(&[&tls[..], &["--tls-client-ca", authority.cert.path()]].concat()).await;
    let own = authority.issue(subject("orders", &[]));
    assert_ne!(psql(&env, &(env.port_url() + &verified)).await, "");
    let shown = format!("&sslcert={}&sslkey={}", own.cert.path(), own.key.path());
    assert_eq!(psql(&env, &(env.port_url() + &verified + &shown)).await, "");
}

#[tokio::test]
async fn nothing_makes_a_read_only_token_writable() {
    let tokens = Saved::new(TOKENS);
    let env = Env::with_port(&["--tokens-file", tokens.path()]).await;
    env.db.run("create procedure p() language plpgsql as 'begin commit; insert into item values (1); end'").await;
    let (pg, writer) = (
        Pg::connect(&url(&env, "reports", "reports")).await,
        Pg::connect(&url(&env, "orders", "orders")).await,
    );
    let write = "insert into item values (1)";
    for sql in [
        write.to_owned(),
        format!("begin read write; {write}; commit"),
        format!("set default_transaction_read_only = off; commit; {write}"),
        format!("begin; select 1; set transaction read write; {write}; commit"),
        format!("begin; select 1; reset transaction_read_only; {write}; commit"),
        format!("begin; select set_config('transaction_read_only', null, true); {write}; commit"),
        format!(
            "select set_config('standard_conforming_strings', 'off', true); select '\\''; commit; {write}; --'"
        ),
        format!("begin; select txcoord.scope(propagation => 'never'); {write}"),
        format!(
            "begin; select txcoord.join('{}'); {write}; commit",
            writer.begin().await
        ),
        "call p()".to_owned(),
    ] {
        let result = tokio::time::timeout(Duration::from_secs(30), pg.try_run(&sql))
            .await
            .unwrap();
        assert!(result.is_err(), "{sql}");
        pg.run("rollback").await;
    }
    writer.run("commit").await;
    assert_eq!(pg.text("select count(*) from item").await, "0");
}
