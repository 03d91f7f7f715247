//! SIGHUP reads database passwords again.

use txcoord_tests::certificates::Saved;

use crate::prelude::*;

/// `url` has the password `p`, which `change` makes `q`.
async fn assert_rotates(store: Store, url: &str, change: &str) {
    let config = |url: &str| format!("database_url = '{url}'\n");
    let mut file = Saved::new(config(url));
    let (server, client) = serve("", &["--config", file.path()]).await;
    let mut open = Vec::new();
    // Each stays open, so that the next needs a new connection.
    let mut write = async |key| {
        let scope = client.begin(Required).await;
        scope.must(add(key)).await;
        open.push(scope);
    };
    write(1).await;
    let bad_files = [
        config(&url.replace(":p@", ":hunter2@")),
        config(&format!("{url}_other")),
        "database_url = ".into(),
    ];
    for (bad, key) in bad_files.into_iter().zip(2..) {
        file.replace(bad);
        let log = server.reload().await;
        assert!(
            log.contains("kept the old") && !log.contains("hunter2"),
            "{log}"
        );
        write(key).await;
    }
    store.run(change).await;
    file.replace(config(&url.replace(":p@", ":q@")));
    assert!(
        server
            .reload()
            .await
            .contains("reloaded the login of data source primary")
    );
    write(5).await;
    for scope in open {
        assert_eq!(scope.commit().await, Ok(Committed));
    }
    store.assert_items(&[1, 2, 3, 4, 5]).await;
}

#[tokio::test]
async fn a_new_password_applies_on_postgres_and_a_bad_one_does_not() {
    let db = Database::fresh().await;
    let (url, change) = (
        modest_role(&db, "").await,
        format!("alter role {} password 'q'", db.name()),
    );
    assert_rotates(Store::Postgres(db), &url, &change).await;
}

#[tokio::test]
async fn a_new_password_applies_on_mariadb_and_a_bad_one_does_not() {
    let db = MariaDatabase::fresh().await;
    let (name, address) = (db.name().to_owned(), db.server().addr());
    let user = format!("{name}@'127.0.0.1'");
    db.run(&format!(
        "create user {user} identified by 'p'; grant all on {name}.* to {user}"
    ))
    .await;
    let (url, change) = (
        format!("mysql://{name}:p@{address}/{name}"),
        format!("alter user {user} identified by 'q'"),
    );
    assert_rotates(Store::Maria(db), &url, &change).await;
}
