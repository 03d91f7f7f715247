//! Bearer tokens: who may call, on what, and whether they may write.

use txcoord_tests::{certificates::Saved, cluster::closed_address, prelude::*, server::refusal};

const ORDERS: &str = "orders-0123456789abcdef";
const STOCK: &str = "stock-0123456789abcdef";
const REPORTS: &str = "reports-0123456789abcdef";
const OPS: &str = "ops-0123456789abcdef";

const FILE: &str = r#"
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

[ops]
token = "ops-0123456789abcdef"
admin = true
"#;

async fn start_with(file: &str) -> Env {
    let file = Saved::new(file);
    let flags = ["--tokens-file", file.path(), "--enable-kill-worker"];
    Env::with_variables(&flags, &[("RUST_LOG", "debug")]).await
}

#[tokio::test]
async fn a_call_without_a_known_token_does_nothing_but_health_needs_none() {
    let env = start_with(FILE).await;
    let hash = FILE.split("token_sha256 = \"").nth(1).unwrap();
    let strangers = [
        env.client.clone(),
        env.with_token(""),
        env.with_token(&ORDERS[..20]),
        env.with_token(&format!("{ORDERS}0")),
        env.with_token(&hash[..64]),
        env.with_header("authorization", &format!("Basic {ORDERS}")),
    ];
    for stranger in strangers {
        stranger
            .once(Required, insert(1))
            .await
            .refused("UNAUTHENTICATED");
        stranger
            .outcome_of_key("k")
            .await
            .refused("UNAUTHENTICATED");
        stranger.try_session().await.refused("UNAUTHENTICATED");
        stranger.list_workers().await.refused("UNAUTHENTICATED");
    }
    env.health_of("").await.unwrap();
    let lower_case = env.with_header("authorization", &format!("bearer {ORDERS}"));
    lower_case.once(Required, insert(2)).await.unwrap();
    env.db.assert_items(&[2]).await;
    assert!(!env.server.log().contains("0123456789"));
}

#[tokio::test]
async fn a_context_works_across_tokens_and_a_handle_only_under_its_own() {
    let env = start_with(FILE).await;
    let root = env.with_token(ORDERS).begin(Required).await;
    root.execute_numbered(1, [insert(1)], false).await.unwrap();
    let stolen = root.via(&env.with_token(STOCK));
    let denied = ["UNKNOWN_SCOPE", "PERMISSION_DENIED"];
    stolen.execute(insert(3)).await.refused_with_any(&denied);
    stolen
        .execute_numbered(1, [insert(1)], false)
        .await
        .refused_with_any(&denied);
    stolen
        .query_all("table item")
        .await
        .refused_with_any(&denied);
    stolen.rollback().await.refused_with_any(&denied);
    let mut session = stolen.client.session().await;
    session.commit(&root).await.refused_with_any(&denied);

    stolen
        .run(Mandatory.program([insert(2).step()]))
        .await
        .unwrap();
    assert_eq!(root.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn admin_and_data_access_are_separate() {
    let env = start_with(FILE).await;
    let (orders, ops) = (env.with_token(ORDERS), env.with_token(OPS));
    let root = orders.begin(Required).await;
    root.insert(1).await;
    let id = &root.info.transaction_id;
    orders.list_workers().await.refused("PERMISSION_DENIED");
    orders
        .kill_worker_of(id, KillMode::Stop)
        .await
        .refused("PERMISSION_DENIED");
    ops.once(Required, "select 1")
        .await
        .refused("PERMISSION_DENIED");
    ops.outcome_of_key("k").await.refused("PERMISSION_DENIED");
    root.via(&ops)
        .try_child(Required)
        .await
        .refused("PERMISSION_DENIED");
    assert_eq!(
        ops.kill_worker_of(id, KillMode::Stop).await.unwrap().len(),
        1
    );
}

#[tokio::test]
async fn a_read_only_token_reads_and_cannot_write_by_any_call() {
    let env = start_with(FILE).await;
    env.db.run("insert into item values (1)").await;
    let reports = env.with_token(REPORTS);
    for propagation in [Required, RequiresNew, Nested, Supports, NotSupported, Never] {
        let scope = async || reports.begin(propagation).await;
        assert_eq!(scope().await.items().await, [1]);
        reports
            .once(propagation, insert(2))
            .await
            .sql_error("25006");
        let inner = call(RequiresNew.program([insert(2).step()]));
        reports
            .run(propagation.program([inner]))
            .await
            .sql_error("25006");
        let batch = scope().await.batch(INSERT, [vec![int(2)]]);
        batch.await.sql_error("25006");
        scope().await.query_all(insert(2)).await.sql_error("25006");
        let mut session = reports.session().await;
        let scope = session.begin(propagation).await;
        session.execute(&scope, insert(2)).await.sql_error("25006");
        // Frees the connections of the scopes left open.
        for worker in env.with_token(OPS).list_workers().await.unwrap() {
            let kill = env.with_token(OPS).kill_worker(&worker.id, KillMode::Stop);
            kill.await.unwrap();
        }
    }
    let keyed = reports.try_begin(Required.keyed("k")).await;
    keyed.refused("PERMISSION_DENIED");
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_read_only_token_cannot_talk_its_way_into_writing() {
    let env = start_with(FILE).await;
    let reports = env.with_token(REPORTS);
    let write = "insert into item values (1)";
    let reset = "set_config('transaction_read_only', null, true)";
    let scripts = [
        "set transaction read write".to_owned(),
        "set default_transaction_read_only = off".to_owned(),
        "set session characteristics as transaction read write".to_owned(),
        "reset all".to_owned(),
        "discard all".to_owned(),
        "select set_config('transaction_read_only', 'off', false)".to_owned(),
        format!("select {reset}"),
        format!("do $$ begin perform {reset}; {write}; end $$"),
        format!("do $$ begin perform {reset}; {write}; set transaction read only; end $$"),
        format!("do $$ begin perform {reset}; {write}; commit; end $$"),
        format!("do $$ begin commit; set transaction read write; {write}; commit; end $$"),
    ];
    for propagation in [Required, Never] {
        for script in &scripts {
            let steps = [script.as_str().step(), write.step()];
            let attempt = reports.run(propagation.program(steps)).await;
            assert!(attempt.is_err(), "{propagation:?} {script}");
            let scope = reports.begin(propagation).await;
            let _ = scope.query_all(script.as_str()).await;
            let _ = scope.batch(script.as_str(), [vec![]]).await;
            let _ = scope.commit().await;
            assert!(env.db.items().await.is_empty(), "{propagation:?} {script}");
        }
    }
    let orders = env.with_token(ORDERS);
    orders.once(Never, insert(2)).await.unwrap();
}

#[tokio::test]
async fn a_read_only_token_joins_only_transactions_that_cannot_write() {
    let env = start_with(FILE).await;
    let (orders, reports) = (env.with_token(ORDERS), env.with_token(REPORTS));
    let writer = orders.begin(Required).await;
    let callee = writer.via(&reports);
    for propagation in [Required, Supports, Mandatory, Nested] {
        let joining = callee.try_child(propagation.readonly()).await;
        joining.refused("PERMISSION_DENIED");
    }
    for propagation in [RequiresNew, NotSupported] {
        let run = callee.run(propagation.program([insert(1).step()]));
        run.await.sql_error("25006");
    }
    assert_eq!(writer.commit().await, Ok(Committed));

    let reader = orders.begin(Required.readonly()).await.via(&reports);
    reader
        .run(Mandatory.program(["table item".step()]))
        .await
        .unwrap();
}

#[tokio::test]
async fn a_tokens_file_works_with_a_byte_order_mark_and_crlf() {
    let env = start_with(&format!("\u{feff}{}", FILE.replace('\n', "\r\n"))).await;
    env.with_token(ORDERS)
        .once(Required, insert(1))
        .await
        .unwrap();
}

#[tokio::test]
async fn a_mistake_in_the_tokens_file_is_one_line_with_no_token_in_it() {
    let db = Database::fresh().await;
    let good = format!("token = '{ORDERS}'\ndata_sources = ['*']");
    let mistakes = [
        (String::new(), "no token"),
        (format!("[a]\n{good}\nreadonly = true"), "readonly"),
        (
            format!("[a]\n{good}\nread_only = '{STOCK}'"),
            "[a]: read_only",
        ),
        (format!("[a]\n{good}\n[b]\n{good}"), "same token"),
        (
            format!("[a]\ntoken = '{ORDERS}'\ndata_sources = ['primry']"),
            "only primary",
        ),
        (format!("[a]\ntoken = '{ORDERS}'"), "data_sources"),
        (format!("[a]\ntoken = {ORDERS}"), "line 2"),
        (format!("a = '{ORDERS}'"), "under a [service]"),
        (
            format!("[a]\ntoken_sha256 = '{ORDERS}'\nadmin = true"),
            "token_sha256",
        ),
        ("[a]\ntoken = '0123456789'\nadmin = true".to_owned(), "16"),
        ("[a]\nadmin = true".to_owned(), "token"),
    ];
    for (text, named) in mistakes {
        let file = Saved::new(text);
        let line = refusal(&db.url(), &["--tokens-file", file.path()], &[]).await;
        assert!(line.contains(file.path()), "{line}");
        assert!(line.contains(named), "no {named} in {line}");
        assert!(!line.contains("0123456789"), "{line}");
    }
}

#[tokio::test]
async fn an_address_beyond_loopback_needs_authentication_or_the_flag() {
    // The port is taken, so a server that gets past the check still cannot listen.
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("0.0.0.0:{}", taken.local_addr().unwrap().port());
    let url = format!("postgres://app@{}/shop", closed_address());
    let file = Saved::new(FILE);
    let refused = refusal(&url, &["--listen", &address], &[]).await;
    let remedies: [&[&str]; 3] = [
        &["--tokens-file", file.path()],
        &["--tls-client-ca", file.path()],
        &["--allow-unauthenticated"],
    ];
    for remedy in remedies {
        assert!(refused.contains(remedy[0]), "{refused}");
        let flags = [&["--listen", &address], remedy].concat();
        let line = refusal(&url, &flags, &[("RUST_LOG", "error")]).await;
        assert!(line.contains("already in use"), "{line}");
    }
}
