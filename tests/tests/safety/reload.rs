//! SIGHUP reads tokens and certificates again, keeps the old if the new are bad, and drops nothing.

use nix::{sys::signal::kill, unistd::Pid};
use tokio::{net::TcpListener, process::Command, time::timeout};
use tonic::transport::{self, Certificate, Channel, ClientTlsConfig};
use txcoord_tests::{
    certificates::{Authority, Identity, Saved, subject},
    prelude::*,
    server::{Signal, command},
    wait::PATIENCE,
};

const OLD: &str = "old-0123456789abcdef";
const NEW: &str = "new-0123456789abcdef";

fn entry(service: &str, token: &str) -> String {
    format!("[{service}]\ntoken = '{token}'\ndata_sources = ['*']\nadmin = true\n")
}

async fn with_old_token() -> (Env, Saved) {
    let tokens = Saved::new(entry("orders", OLD));
    (Env::with(&["--tokens-file", tokens.path()]).await, tokens)
}

#[tokio::test]
async fn it_stops_neither_a_server_that_serves_nor_one_that_drains() {
    let mut env = Env::start().await;
    let scope = env.begin(Required).await;
    scope.insert(1).await;
    env.server.reload().await;
    env.server.signal(Signal::SIGTERM);
    let drains = async || env.once(Required, "select 1").await.is_err();
    eventually("it drains", drains).await;
    env.server.reload().await;
    assert_eq!(scope.commit().await, Ok(Committed));
    assert!(env.server.exit().await.success());
}

#[tokio::test]
async fn it_does_not_stop_a_server_that_is_starting() {
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("postgres://app@{}/shop", silent.local_addr().unwrap());
    let mut serve = Command::from(command());
    serve.args(["serve", "--listen", "127.0.0.1:0", "--database-url", &url]);
    let mut server = serve.kill_on_drop(true).spawn().unwrap();
    let _connecting = timeout(PATIENCE, silent.accept()).await.unwrap();
    let pid = Pid::from_raw(server.id().unwrap() as i32);
    kill(pid, Signal::SIGHUP).unwrap();
    kill(pid, Signal::SIGTERM).unwrap();
    let status = timeout(PATIENCE, server.wait()).await.unwrap();
    assert!(status.unwrap().success());
}

#[tokio::test]
async fn a_removed_token_finishes_its_transactions_and_starts_nothing() {
    let (env, mut tokens) = with_old_token().await;
    let (old, new) = (env.with_token(OLD), env.with_token(NEW));
    let mut session = old.session().await;
    let (unary, streamed) = (old.begin(Required).await, session.begin(Required).await);
    let outside = old.begin(Supports).await;
    unary.insert(1).await;
    new.try_begin(Required).await.refused("UNAUTHENTICATED");

    tokens.replace(entry("stock", NEW));
    assert!(env.server.reload().await.contains("reloaded the tokens"));
    let others = new.begin(Required).await.via(&old);
    for refusal in [
        old.try_begin(Required).await.map(drop),
        old.run(Required.program([])).await.map(drop),
        old.try_session().await.map(drop),
        old.list_workers().await.map(drop),
        session.begin_under("", Required).await.map(drop),
        outside.execute(insert(9)).await.map(drop),
        outside.try_child(Required).await.map(drop),
        others.try_child(Mandatory).await.map(drop),
    ] {
        refusal.refused("UNAUTHENTICATED").says("removed");
    }

    let child = unary.child(Nested).await;
    child.insert(2).await;
    child.commit().await.unwrap();
    assert_eq!(unary.commit().await, Ok(Committed));
    session.execute(&streamed, insert(3)).await.unwrap();
    assert_eq!(session.commit(&streamed).await, Ok(Committed));
    env.db.assert_items(&[1, 2, 3]).await;
}

#[tokio::test]
async fn a_services_new_token_takes_over_its_scopes_and_new_rights_reach_open_sessions() {
    let (env, mut tokens) = with_old_token().await;
    let mut session = env.with_token(OLD).session().await;
    let scope = session.begin(Required).await;
    tokens.replace(entry("orders", NEW) + &entry("reports", OLD) + "read_only = true");
    env.server.reload().await;
    let scope = scope.via(&env.with_token(NEW));
    scope.insert(1).await;
    assert_eq!(scope.commit().await, Ok(Committed));
    let reader = session.begin(Required).await;
    session.execute(&reader, insert(2)).await.sql_error("25006");
}

#[tokio::test]
async fn the_config_file_is_read_again_and_bad_files_change_nothing() {
    let (old, mut new) = (Saved::new(entry("orders", OLD)), Saved::new("[orders"));
    let naming = |tokens: &Saved| format!("tokens_file = '{}'", tokens.path());
    let mut config = Saved::new(naming(&old));
    let env = Env::with(&["--config", config.path()]).await;
    for (text, logged) in [
        ("pool_size = 0".into(), "kept the old options"),
        (String::new(), "tokens on or off takes a restart"),
        (naming(&new), "kept the old tokens"),
    ] {
        config.replace(text);
        let log = env.server.reload().await;
        assert!(log.contains(logged), "{log}");
        env.with_token(OLD).begin(Required).await;
        env.try_begin(Required).await.refused("UNAUTHENTICATED");
    }
    new.replace(entry("orders", NEW));
    env.server.reload().await;
    env.with_token(NEW).begin(Required).await;
}

/// The files of a node that trusts one authority, for callers and for other nodes.
struct Files {
    own: Identity,
    trusted: Saved,
}

impl Files {
    fn from(authority: &Authority) -> Self {
        Self {
            own: authority.issue(subject("txcoord", &["127.0.0.1"])),
            trusted: Saved::new(&authority.cert.text),
        }
    }

    fn change_to(&mut self, authority: &Authority) {
        let Self { own, trusted } = Self::from(authority);
        self.own.cert.replace(own.cert.text);
        self.own.key.replace(own.key.text);
        self.trusted.replace(trusted.text);
    }

    async fn serve(&self, db: &Database) -> Server {
        let (cert, key) = (self.own.cert.path(), self.own.key.path());
        let flags = [
            &["--cluster", "--tls-cert", cert, "--tls-key", key][..],
            &["--tls-client-ca", self.trusted.path()],
            &["--cluster-tls-ca", self.trusted.path()],
        ];
        Server::start(&db.url(), &flags.concat(), &[]).await
    }
}

fn caller(server: &Server, trusting: &Authority, signed_by: &Authority) -> Client {
    let Identity { cert, key } = signed_by.issue(subject("caller", &[]));
    let tls = ClientTlsConfig::new()
        .identity(transport::Identity::from_pem(&cert.text, &key.text))
        .ca_certificate(Certificate::from_pem(&trusting.cert.text));
    let address = Channel::from_shared(format!("https://{}", server.addr()));
    Client::over(address.unwrap().tls_config(tls).unwrap().connect_lazy())
}

#[tokio::test]
async fn new_connections_get_the_new_certificates_unless_those_are_bad() {
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    let (db, mut files) = (Database::fresh().await, Files::from(&old));
    let server = files.serve(&db).await;
    let scope = caller(&server, &old, &old).begin(Required).await;
    scope.insert(1).await;

    files.own.key.replace(Files::from(&new).own.key.text);
    let log = server.reload().await;
    assert!(log.contains("kept the old certificates: cannot use --tls-cert"));
    caller(&server, &old, &old).begin(Required).await;

    files.change_to(&new);
    assert!(server.reload().await.contains("reloaded the certificates"));
    caller(&server, &new, &new).begin(Required).await;
    for outdated in [caller(&server, &old, &new), caller(&server, &new, &old)] {
        outdated.try_begin(Required).await.unwrap_err();
    }
    assert_eq!(scope.commit().await, Ok(Committed));
}

#[tokio::test]
async fn nodes_keep_their_connections_and_make_new_ones_with_the_new_certificates() {
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    let (db, mut files) = (Database::fresh().await, Files::from(&old));
    let (first, second) = (files.serve(&db).await, files.serve(&db).await);
    let scope = caller(&first, &old, &old).begin(Required).await;
    let scope = scope.via(&caller(&second, &old, &old));
    scope.insert(1).await;

    files.change_to(&new);
    second.reload().await;
    assert_eq!(scope.commit().await, Ok(Committed));
    first.reload().await;
    // No connection goes this way yet.
    let scope = caller(&second, &new, &new).begin(Required).await;
    let scope = scope.via(&caller(&first, &new, &new));
    assert_eq!(scope.commit().await, Ok(Committed));
}
