//! libpq's parameters and files are honoured, or refused by name.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt},
};

use nix::unistd::{Uid, User};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
};
use txcoord_tests::{
    certificates::Saved,
    cluster::{Cluster, closed_address},
    prelude::*,
    server::refusal,
};

use super::start_up::setting;

const USER: &str = "select current_user";

#[tokio::test]
async fn parameters_that_ask_for_what_we_do_are_accepted() {
    let db = Database::fresh().await;
    for (query, name) in [
        ("fallback_application_name=b", "b"),
        ("application_name=a&fallback_application_name=b", "a"),
        (
            "client_encoding=utf-8&gssencmode=prefer&sslcompression=0&replication=off&krbsrvname=x\
             &gssdelegation=0&min_protocol_version=3.0&max_protocol_version=latest&requiressl=0",
            "txcoord",
        ),
        (
            "keepalives=1&keepalives_idle=99999&keepalives_interval=-1&keepalives_retries=3\
             &tcp_user_timeout=9000&connect_timeout=-1&load_balance_hosts=disable&sslnegotiation=direct",
            "txcoord",
        ),
    ] {
        let url = format!("{}?{query}", db.url());
        assert_eq!(setting(&url, &[], "show application_name").await, name);
    }
}

#[tokio::test]
async fn the_rest_are_refused_by_name_and_no_value_is_quoted() {
    let closed = closed_address();
    for (query, named) in [
        ("client_encoding=LATIN1", "client_encoding must be UTF8"),
        (
            "gssencmode=require",
            "gssencmode must be disable or prefer: txcoord has no GSSAPI",
        ),
        ("replication=database", "replication must be"),
        ("sslcompression=1", "sslcompression must be 0"),
        (
            "min_protocol_version=3.2",
            "min_protocol_version must be 3.0",
        ),
        (
            "oauth_client_secret=hunter2",
            "oauth_client_secret is not supported",
        ),
        (
            "scram_client_key=hunter2",
            "scram_client_key is not supported",
        ),
        ("ssl_max_protocol_version=TLSv1.1", "must allow TLSv1.2"),
        ("sslcertmode=require", "needs sslcert"),
        (
            "target_session_attrs=hunter2",
            "target_session_attrs must be any, read-write",
        ),
        ("require_auth=md5,!password", "require_auth must"),
        (
            "keepalives_idle=hunter2",
            "keepalives_idle must be a whole number",
        ),
        ("hostaddr=hunter2", "hostaddr must be"),
        ("hostaddr=127.0.0.1,127.0.0.1", "one address for each host"),
        ("port=1,2", "one for each host"),
        ("keepalive=1", "unknown parameter keepalive"),
        ("password=a&hunter2=b", "part of its password"),
        ("hunter2=b@127.0.0.1/shop", "part of its password"),
    ] {
        let line = refusal(&format!("postgres://app@{closed}?{query}"), &[], &[]).await;
        assert!(line.contains(named), "no {named} in {line}");
        assert!(!line.contains("hunter2"), "{line}");
    }
}

#[tokio::test]
async fn the_password_file_gives_each_host_its_first_matching_line() {
    let db = Database::fresh().await;
    let (addr, name, closed) = (db.cluster().addr(), db.name(), closed_address());
    db.run(&format!(r"create role {name} login password 'hunter2:\é '"))
        .await;
    let file = Saved::new(format!(
        "\u{feff}{closed}:*:*:wrong\r\n# *:*:*:*:wrong\r\n\r\n*:*:other:*:wrong\r\n\\*:*:*:*:wrong\r\n\
         {addr}:*:{name}:hunter2\\:\\\\é \r\n*:*:*:*:wrong\r\n"
    ));
    let url = format!("postgres://{name}@{closed},{addr}/{name}");
    let named = format!("{url}?passfile={}", file.path());
    let home = tempfile::tempdir().unwrap();
    fs::copy(file.path(), home.path().join(".pgpass")).unwrap();
    assert_eq!(setting(&named, &[], USER).await, name);
    for variable in [
        ("PGPASSFILE", file.path()),
        ("HOME", home.path().to_str().unwrap()),
    ] {
        assert_eq!(setting(&url, &[variable], USER).await, name);
    }

    fs::set_permissions(file.path(), PermissionsExt::from_mode(0o644)).unwrap();
    let line = refusal(&named, &[], &[]).await;
    assert!(
        line.contains("chmod 600") && !line.contains("hunter2"),
        "{line}"
    );
    let with_password = format!("{}?passfile={}", db.url(), file.path());
    assert_eq!(setting(&with_password, &[], USER).await, "postgres");
}

#[tokio::test]
async fn a_service_fills_in_what_the_url_leaves_out() {
    let db = Database::fresh().await;
    let (port, password) = (db.cluster().addr().port(), db.cluster().password());
    let file = Saved::new(format!(
        "[broken]\npassword hunter2\n\n[shop]\r\n# Ours\r\nhost=127.0.0.1\r\nport = {port}\r\nuser=postgres\r\n\
         password={password}\r\ndbname=postgres\r\napplication_name=served\r\n[next]\nsslmode=require\n"
    ));
    let variables = [("PGSERVICEFILE", file.path())];
    let sql = "select current_database() || ' ' || current_setting('application_name')";
    let url = format!("postgres:///{}?service=shop", db.name());
    assert_eq!(
        setting(&url, &variables, sql).await,
        format!("{} served", db.name())
    );
    let renamed = setting(&format!("{url}&application_name=own"), &variables, sql).await;
    assert_eq!(renamed, format!("{} own", db.name()));

    for (service, named) in [
        ("broken", "line 2 is not name=value"),
        ("sho", "sho is not defined"),
    ] {
        let line = refusal(&format!("postgres://?service={service}"), &[], &variables).await;
        assert!(line.contains(named) && !line.contains("hunter2"), "{line}");
    }
}

#[tokio::test]
async fn requirepeer_checks_who_runs_the_server_behind_a_unix_socket() {
    let directory = tempfile::tempdir().unwrap();
    fs::set_permissions(&directory, PermissionsExt::from_mode(0o777)).unwrap();
    let path = directory.path().display();
    let cluster = Cluster::dedicated(&[&format!("unix_socket_directories = '{path}'")]);
    let db = Database::fresh_in(cluster).await;
    let uid = fs::metadata(db.text("show data_directory").await)
        .unwrap()
        .uid();
    let owner = User::from_uid(Uid::from_raw(uid)).unwrap().unwrap().name;
    let url = |peer: &str| format!("{}?host={path}&requirepeer={peer}", db.url());
    assert_eq!(setting(&url(&owner), &[], USER).await, "postgres");
    let line = refusal(&url("somebody"), &[], &[]).await;
    assert!(line.contains(&format!("runs as {owner}")), "{line}");
}

#[tokio::test]
async fn sslsni_and_sslnegotiation_shape_the_first_bytes() {
    for (query, is_direct, names_host) in [
        ("", false, true),
        ("sslsni=0", false, false),
        ("sslnegotiation=direct", true, true),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let url =
            format!("postgres://app@db.invalid:{port}?hostaddr=127.0.0.1&sslmode=require&{query}");
        let hello = async move {
            let (mut client, _) = listener.accept().await.unwrap();
            if !is_direct {
                client.read_u64().await.unwrap();
                client.write_all(b"S").await.unwrap();
            }
            let mut header = [0; 5];
            client.read_exact(&mut header).await.unwrap();
            let mut hello = vec![0; u16::from_be_bytes([header[3], header[4]]).into()];
            client.read_exact(&mut hello).await.unwrap();
            String::from_utf8_lossy(&hello).into_owned()
        };
        let (_, hello) = tokio::join!(refusal(&url, &[], &[]), hello);
        assert_eq!(hello.contains("db.invalid"), names_host, "{query}");
        assert_eq!(hello.contains("postgresql"), is_direct, "{query}");
    }
}
