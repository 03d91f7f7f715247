//! TLS to a real PostgreSQL follows `sslmode` as libpq does.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt, chown},
    path::Path,
};

use txcoord_tests::{
    certificates::{Authority, Identity, Saved, self_signed, subject},
    cluster::Cluster,
    prelude::*,
    server::refusal,
};

const RULES: &str = "
hostssl   all tls_only   all password
hostnossl all plain_only all password
hostssl   all certified  all cert
host      all scram      all scram-sha-256
host      all either,postgres all password
";

/// A cluster with TLS, and a superuser for each line of [`RULES`].
struct Secured {
    db: Database,
    authority: Authority,
}

impl Secured {
    async fn start() -> Self {
        let db = Database::fresh_in(Cluster::dedicated(&[])).await;
        for role in ["tls_only", "plain_only", "certified", "scram", "either"] {
            db.run(&format!(
                "set password_encryption = 'scram-sha-256';
                 create role {role} superuser login password 'hunter2'"
            ))
            .await;
        }
        db.run("alter system set ssl = on").await;
        db.run("alter system set ssl_ca_file = 'root.crt'").await;
        let authority = Authority::new("ours");
        let identity = authority.issue(subject("database", &["localhost"]));
        let mut secured = Self { db, authority };
        secured.present(&identity).await;
        secured
    }

    async fn present(&mut self, identity: &Identity) {
        let directory = self.db.text("show data_directory").await;
        let owner = fs::metadata(&directory).unwrap().uid();
        for (name, text) in [
            ("server.crt", identity.cert.text.as_str()),
            ("server.key", &identity.key.text),
            ("root.crt", &self.authority.cert.text),
            ("pg_hba.conf", RULES),
        ] {
            let path = Path::new(&directory).join(name);
            fs::write(&path, text).unwrap();
            fs::set_permissions(&path, PermissionsExt::from_mode(0o600)).unwrap();
            chown(&path, Some(owner), None).unwrap();
        }
        self.db.cluster().stop();
        self.db.cluster().start();
        self.db.reconnect().await;
    }

    fn url(&self, role: &str, host: &str, query: &str) -> String {
        let (port, name) = (self.db.cluster().addr().port(), self.db.name());
        format!("postgres://{role}:hunter2@{host}:{port}/{name}?{query}")
    }
}

/// Whether a worker's connection is encrypted. The key makes the ledger connect too.
async fn is_encrypted(url: &str, variables: &[(&str, &str)]) -> bool {
    let server = Server::start(url, &[], variables).await;
    let client = server.client().await;
    assert_eq!(client.outcome_of_key("k").await, Ok(RolledBack));
    let own = "select ssl from pg_stat_ssl where pid = pg_backend_pid()";
    client.once(Required, own).await.unwrap().cell() == boolean(true)
}

async fn assert_refused(url: &str, named: &str) {
    let line = refusal(url, &[], &[]).await;
    assert!(line.contains(named), "no {named} in {line}");
    assert!(!line.contains("hunter2"), "{line}");
}

#[tokio::test]
async fn each_mode_that_checks_nothing_encrypts_when_libpq_would() {
    let pg = Secured::start().await;
    for (role, query, encrypted) in [
        ("either", "", true),
        ("either", "sslmode=disable", false),
        ("either", "sslmode=allow", false),
        ("tls_only", "sslmode=allow", true),
        ("either", "sslmode=prefer", true),
        ("plain_only", "sslmode=prefer", false),
        ("either", "sslmode=require", true),
    ] {
        let url = pg.url(role, "127.0.0.1", query);
        assert_eq!(is_encrypted(&url, &[]).await, encrypted, "{role} {query}");
    }
    assert_refused(
        &pg.url("tls_only", "127.0.0.1", "sslmode=disable"),
        "pg_hba",
    )
    .await;
    assert_refused(
        &pg.url("plain_only", "127.0.0.1", "sslmode=require"),
        "pg_hba",
    )
    .await;

    let disable = [("PGSSLMODE", "disable")];
    assert!(!is_encrypted(&pg.url("either", "127.0.0.1", ""), &disable).await);
    assert!(is_encrypted(&pg.url("either", "127.0.0.1", "sslmode=require"), &disable).await);
}

#[tokio::test]
async fn a_mode_that_demands_tls_refuses_a_server_without_it() {
    let db = Database::fresh().await;
    let authority = Authority::new("ours");
    for mode in ["require", "verify-ca", "verify-full"] {
        let url = format!(
            "{}?sslmode={mode}&sslrootcert={}",
            db.url(),
            authority.cert.path()
        );
        assert_refused(&url, "TLS").await;
    }
}

#[tokio::test]
async fn the_verifying_modes_check_the_authority_and_the_host_name() {
    let pg = Secured::start().await;
    let other = Authority::new("other");
    let (ours, other) = (pg.authority.cert.path(), other.cert.path());
    let url = |host, mode, root| {
        pg.url(
            "either",
            host,
            &format!("sslmode={mode}&sslrootcert={root}"),
        )
    };
    assert!(is_encrypted(&url("localhost", "verify-full", ours), &[]).await);
    assert!(is_encrypted(&url("127.0.0.1", "verify-ca", ours), &[]).await);
    assert_refused(&url("127.0.0.1", "verify-full", ours), "certificate").await;
    // With a root certificate, `require` verifies too.
    for mode in ["require", "verify-ca", "verify-full"] {
        assert_refused(&url("localhost", mode, other), "certificate").await;
    }
    assert_refused(
        &url("localhost", "verify-full", "missing.pem"),
        "missing.pem",
    )
    .await;
    assert_refused(&url("localhost", "require", "system"), "verify-full").await;
    let rootless = pg.url("either", "localhost", "sslmode=verify-full");
    assert_refused(&rootless, "sslrootcert").await;
    assert!(is_encrypted(&rootless, &[("PGSSLROOTCERT", ours)]).await);
    let system = pg.url("either", "localhost", "sslrootcert=system");
    assert!(is_encrypted(&system, &[("SSL_CERT_FILE", ours)]).await);
    assert_refused(&system, "certificate").await;
}

#[tokio::test]
async fn certificates_are_matched_by_libpqs_rules() {
    let mut pg = Secured::start().await;
    let verified = |pg: &Secured, host, root: &str| {
        pg.url(
            "either",
            host,
            &format!("sslmode=verify-full&sslrootcert={root}"),
        )
    };
    let own = self_signed("localhost");
    pg.present(&own).await;
    assert!(is_encrypted(&verified(&pg, "localhost", own.cert.path()), &[]).await);
    assert_refused(&verified(&pg, "127.0.0.1", own.cert.path()), "certificate").await;
    let twin = self_signed("localhost");
    assert_refused(&verified(&pg, "localhost", twin.cert.path()), "certificate").await;

    let mut expired = subject("database", &["localhost"]);
    expired.not_after = rcgen::date_time_ymd(2001, 1, 1);
    for (params, host, accepted) in [
        (subject("localhost", &[]), "localhost", true),
        (subject("database", &["127.0.0.1"]), "127.0.0.1", true),
        (
            subject("localhost", &["elsewhere.test"]),
            "localhost",
            false,
        ),
        (expired, "localhost", false),
    ] {
        pg.present(&pg.authority.issue(params)).await;
        let url = verified(&pg, host, pg.authority.cert.path());
        match accepted {
            true => assert!(is_encrypted(&url, &[]).await),
            false => assert_refused(&url, "certificate").await,
        }
    }
}

#[tokio::test]
async fn a_client_certificate_and_channel_binding_log_in() {
    let pg = Secured::start().await;
    let Identity { cert, key } = pg.authority.issue(subject("certified", &[]));
    let url = |role, query: &str| pg.url(role, "127.0.0.1", query);
    let own = format!(
        "sslmode=require&sslcert={}&sslkey={}",
        cert.path(),
        key.path()
    );
    assert!(is_encrypted(&url("certified", &own), &[]).await);
    assert_refused(&url("certified", "sslmode=require"), "certificate").await;

    assert!(is_encrypted(&url("scram", "channel_binding=require"), &[]).await);
    assert_refused(
        &url("scram", "channel_binding=require&sslmode=disable"),
        "channel",
    )
    .await;
    assert_refused(&url("either", "channel_binding=require"), "channel").await;
}

#[tokio::test]
async fn a_revoked_certificate_is_refused() {
    let mut pg = Secured::start().await;
    let mut params = subject("database", &["localhost"]);
    params.serial_number = Some(7.into());
    pg.present(&pg.authority.issue(params)).await;
    let (revoking, other) = (pg.authority.revoke(7), pg.authority.revoke(8));
    let url = |mode: &str, lists: &str| {
        let root = pg.authority.cert.path();
        let query = format!("sslmode={mode}&sslrootcert={root}&{lists}");
        pg.url("either", "127.0.0.1", &query)
    };
    let file = |list: &Saved| format!("sslcrl={}", list.path());
    assert!(is_encrypted(&url("verify-ca", &file(&other)), &[]).await);
    assert_refused(&url("verify-full", &file(&other)), "not valid for name").await;
    assert_refused(&url("verify-ca", &file(&revoking)), "Revoked").await;
    assert_refused(
        &url("verify-ca", &file(&pg.authority.cert)),
        "no PEM revocation list",
    )
    .await;

    let directory = tempfile::tempdir().unwrap();
    let url = url(
        "verify-ca",
        &format!("sslcrldir={}", directory.path().display()),
    );
    assert_refused(&url, "holds no list").await;
    fs::write(directory.path().join("0123abcd.r0"), &revoking.text).unwrap();
    assert_refused(&url, "Revoked").await;
}

#[tokio::test]
async fn the_handshake_follows_the_other_ssl_parameters() {
    let pg = Secured::start().await;
    let url = |query: &str| pg.url("either", "127.0.0.1", &format!("sslmode=require&{query}"));
    let root = pg.authority.cert.path();
    let by_address = format!("sslmode=verify-full&sslrootcert={root}&hostaddr=127.0.0.1");
    assert!(is_encrypted(&pg.url("either", "localhost", &by_address), &[]).await);
    assert_refused(
        &pg.url("either", "elsewhere.test", &by_address),
        "certificate",
    )
    .await;

    for (query, version) in [
        ("ssl_max_protocol_version=TLSv1.2", "TLSv1.2"),
        ("ssl_min_protocol_version=TLSv1.3", "TLSv1.3"),
        ("sslnegotiation=direct", "TLSv1.3"),
    ] {
        let own = "select version from pg_stat_ssl where pid = pg_backend_pid()";
        assert_eq!(
            super::start_up::setting(&url(query), &[], own).await,
            version
        );
    }

    let keys = Saved::new("");
    assert!(is_encrypted(&url(&format!("sslkeylogfile={}", keys.path())), &[]).await);
    assert!(
        fs::read_to_string(keys.path())
            .unwrap()
            .contains("CLIENT_TRAFFIC_SECRET_0 ")
    );

    pg.db
        .run("alter system set ssl_max_protocol_version = 'TLSv1.2'")
        .await;
    pg.db.cluster().stop();
    pg.db.cluster().start();
    assert_refused(&url("ssl_min_protocol_version=TLSv1.3"), "TLS failed").await;
}

#[tokio::test]
async fn sslcertmode_withholds_or_insists_on_the_client_certificate() {
    let pg = Secured::start().await;
    let Identity { cert, key } = pg.authority.issue(subject("certified", &[]));
    let url = |role, mode: &str, key: &Saved| {
        let query = format!(
            "sslcertmode={mode}&sslcert={}&sslkey={}",
            cert.path(),
            key.path()
        );
        pg.url(role, "127.0.0.1", &query)
    };
    assert!(is_encrypted(&url("certified", "require", &key), &[]).await);
    assert_refused(&url("certified", "disable", &key), "certificate").await;
    let encrypted = Saved::new(key.text.replace("PRIVATE", "ENCRYPTED PRIVATE"));
    let with_passphrase = url("certified", "allow", &encrypted) + "&sslpassword=hunter2";
    assert_refused(&with_passphrase, "sslpassword is not supported").await;

    pg.db.run("alter system reset ssl_ca_file").await;
    pg.db.cluster().stop();
    pg.db.cluster().start();
    assert_refused(
        &url("either", "require", &key),
        "asked for no client certificate",
    )
    .await;
}

#[tokio::test]
async fn require_auth_limits_how_the_server_may_ask_for_the_password() {
    let pg = Secured::start().await;
    let url = |role, methods| pg.url(role, "127.0.0.1", &format!("require_auth={methods}"));
    for (role, methods) in [("scram", "md5,scram-sha-256"), ("either", "!md5,!none")] {
        assert!(is_encrypted(&url(role, methods), &[]).await);
    }
    for (role, methods, named) in [
        ("either", "scram-sha-256", "method is password"),
        ("either", "none", "method is password"),
        ("scram", "!scram-sha-256", "method is scram-sha-256"),
    ] {
        assert_refused(&url(role, methods), named).await;
    }
}

#[tokio::test]
async fn cancels_large_values_and_the_side_connections_work_over_tls() {
    let pg = Secured::start().await;
    let server = Server::start(
        &pg.url("tls_only", "127.0.0.1", "sslmode=require"),
        &[],
        &[],
    )
    .await;
    let env = Env::of(pg.db, server).await;
    let outer = env.begin(Required.keyed("k")).await;
    outer.insert(1).await;
    let large = bytes(&vec![7; 2 << 20]);
    assert!(outer.value("select $1::bytea".with([large.clone()])).await == large);

    let inner = outer.child(RequiresNew).await;
    inner.insert(2).await;
    let attempt = inner.run(Nested.program([insert(1).step()]));
    attempt.await.refused("SELF_DEADLOCK");
    // Only a cancel, and no closed connection, leaves the transaction able to commit.
    assert_eq!(inner.commit().await, Ok(Committed));
    assert_eq!(outer.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 2]).await;
}
