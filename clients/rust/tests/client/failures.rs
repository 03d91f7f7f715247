//! Broken links, lost replies, and servers that die or drain.

use tokio::sync::oneshot;
use txcoord_tests::{
    proxy::{Moment, Proxy},
    server::{Server, Signal},
};

use crate::fixture::*;

/// Inserts a row and commits, while `meddle` has the link on which the commit is held.
async fn commit_with(
    client: &Client,
    proxy: &Proxy,
    definition: Definition,
    moment: Moment,
    meddle: impl AsyncFnOnce(),
) -> (Result<()>, Vec<String>) {
    let (log, trap) = (Log::default(), trap_commit(proxy, moment));
    let work = client.transaction(definition).run(async || {
        after_commit(log.note("committed"))?;
        after_rollback(log.note("rolled back"))?;
        insert(1).await
    });
    let (result, ()) = tokio::join!(work, async {
        let held = trap.sprung().await;
        meddle().await;
        held.cut();
    });
    (result, log.events())
}

async fn until_committed(env: &Env) {
    eventually("it commits", async || env.db.items().await == [1]).await;
}

async fn restart(env: &mut Env) {
    let address = env.server.addr().to_string();
    env.server.stop(Signal::SIGKILL).await;
    env.server = Server::start(&env.db.url(), &["--listen", &address], &[]).await;
}

#[tokio::test]
async fn a_commit_whose_reply_is_lost_succeeds() {
    let env = Env::start().await;
    let (proxy, builder) = behind_proxy(&env).await;
    let client = builder.build().unwrap();
    let (result, events) = commit_with(
        &client,
        &proxy,
        Definition::new(),
        Moment::Sent,
        async || until_committed(&env).await,
    )
    .await;
    result.unwrap();
    assert_eq!(events, ["committed"]);
}

#[tokio::test]
async fn a_commit_that_never_arrives_is_a_retryable_rollback() {
    let env = Env::start().await;
    let (proxy, builder) = behind_proxy(&env).await;
    let client = builder.build().unwrap();
    let (is_cut, was_cut) = oneshot::channel();
    let meddle = async || {
        proxy.refuse(true);
        is_cut.send(()).unwrap();
    };
    let work = commit_with(&client, &proxy, Definition::new(), Moment::Unsent, meddle);
    let ((result, events), ()) = tokio::join!(work, async {
        was_cut.await.unwrap();
        env.db.until_no_transaction().await;
        proxy.refuse(false);
    });
    assert!(result.unwrap_err().is_retryable());
    assert_eq!(events, ["rolled back"]);
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn a_commit_that_cannot_be_settled_is_unknown_and_fires_no_callback() {
    let env = Env::start().await;
    let (proxy, builder) = behind_proxy(&env).await;
    let client = builder
        .outcome_timeout(Duration::from_millis(200))
        .build()
        .unwrap();
    let meddle = async || {
        until_committed(&env).await;
        proxy.refuse(true);
    };
    let (result, events) =
        commit_with(&client, &proxy, Definition::new(), Moment::Sent, meddle).await;
    let error = refused(result, Reason::OutcomeUnknown);
    assert!(!error.is_retryable() && events.is_empty());
    let direct = Client::new(env.server.endpoint()).unwrap();
    assert_eq!(
        direct
            .outcome_of(error.transaction_id().unwrap())
            .await
            .unwrap(),
        Outcome::Committed
    );
}

#[tokio::test]
async fn a_key_settles_a_commit_across_a_restart() {
    for (moment, has_rival) in [
        (Moment::Sent, false),
        (Moment::Unsent, false),
        (Moment::Unsent, true),
    ] {
        let mut env = Env::start().await;
        let (proxy, builder) = behind_proxy(&env).await;
        let keyed = || Definition::new().idempotency_key("k");
        let meddle = async || {
            if moment == Moment::Sent {
                until_committed(&env).await;
            }
            restart(&mut env).await;
            if has_rival {
                let rival = Client::new(env.server.endpoint()).unwrap();
                rival.transaction(keyed()).run(|| insert(2)).await.unwrap();
            }
        };
        let (result, events) =
            commit_with(&builder.build().unwrap(), &proxy, keyed(), moment, meddle).await;
        let expected = match (moment, has_rival) {
            (Moment::Sent, _) => (None, "committed"),
            (_, false) => (Some(Reason::ConnectionLost), "rolled back"),
            (_, true) => (Some(Reason::AlreadyCommitted), "rolled back"),
        };
        assert_eq!(
            (result.err().map(|error| error.reason()), &*events.concat()),
            expected
        );
    }
}

#[tokio::test]
async fn a_commit_that_the_database_answers_late_is_awaited() {
    let db = txcoord_tests::database::Database::fresh().await;
    let proxy = Proxy::to(db.cluster().addr(), Duration::ZERO).await;
    let server = Server::start(
        &db.url_through(proxy.addr()),
        &["--outcome-timeout", "50ms"],
        &[],
    )
    .await;
    let client = Client::new(server.endpoint()).unwrap();
    let trap = proxy.trap(Moment::Sent, &["COMMIT"]);
    let (began, id) = oneshot::channel();
    let work = client.transaction(Required).run(async || {
        began.send(transaction_id()).unwrap();
        insert(1).await
    });
    let (result, ()) = tokio::join!(work, async {
        let (id, held) = (id.await.unwrap(), trap.sprung().await);
        eventually("it commits", async || db.items().await == [1]).await;
        proxy.refuse(true);
        proxy.cut();
        held.cut();
        eventually("the server gives up", async || {
            client.outcome_of(&id).await.unwrap() == Outcome::Unknown
        })
        .await;
        proxy.refuse(false);
    });
    result.unwrap();
}

#[tokio::test]
async fn a_joined_scope_repeats_a_commit_whose_reply_is_lost() {
    let env = Env::start().await;
    let (proxy, builder) = behind_proxy(&env).await;
    let callee = builder.build().unwrap();
    let owner = env.begin(txcoord_tests::prelude::Required).await;
    let trap = trap_commit(&proxy, Moment::Sent);
    let joined = async { scope(Required, || insert(1)).await };
    let work = txcoord_client::middleware::accept(&callee, Some(&owner.info.context), None, joined);
    let (result, ()) = tokio::join!(work, async {
        let held = trap.sprung().await;
        owner.commit().await.unwrap();
        held.cut();
    });
    result.unwrap();
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn a_restart_fails_open_scopes_and_a_retry_uses_the_new_server() {
    let env = tokio::sync::Mutex::new((Env::start().await, false));
    let client = Client::new(env.lock().await.0.server.endpoint()).unwrap();
    let work = client
        .transaction(Required)
        .run_with_retry(Retry::attempts(5), async || {
            insert(1).await?;
            let (env, has_restarted) = &mut *env.lock().await;
            if !std::mem::replace(has_restarted, true) {
                restart(env).await;
                return Err(refused(insert(2).await, Reason::ConnectionLost));
            }
            insert(3).await
        });
    work.await.unwrap();
    env.into_inner().0.db.assert_items(&[1, 3]).await;
}

#[tokio::test]
async fn a_failed_rollback_does_not_hide_the_original_error() {
    let mut env = Env::start().await;
    let client = Client::new(env.server.endpoint()).unwrap();
    let work = client.transaction(Required).run(async || {
        env.server.stop(Signal::SIGKILL).await;
        anyhow::bail!("the original")
    });
    let result: anyhow::Result<()> = work.await;
    assert_eq!(result.unwrap_err().to_string(), "the original");
    assert!(refused(client.as_current(insert(1)).await, Reason::ConnectionLost).is_retryable());
}

#[tokio::test]
async fn a_lost_statement_with_no_transaction_is_unknown() {
    let env = Env::start().await;
    let (proxy, builder) = behind_proxy(&env).await;
    let (client, trap) = (
        builder.build().unwrap(),
        proxy.trap(Moment::Sent, &["insert"]),
    );
    let work = client.transaction(NotSupported).run(|| insert(1));
    let (result, ()) = tokio::join!(work, async { trap.sprung().await.cut() });
    assert!(!refused(result, Reason::OutcomeUnknown).is_retryable());
}

#[tokio::test]
async fn pings_notice_a_silent_server() {
    let env = Env::start().await;
    let (proxy, builder) = behind_proxy(&env).await;
    let client = builder
        .ping_interval(Duration::from_millis(LEEWAY_MS.into()))
        .build()
        .unwrap();
    let trap = proxy.trap(Moment::Unsent, &["insert"]);
    let work = client.transaction(Required).run(|| insert(1));
    let (result, _held) = tokio::join!(work, trap.sprung());
    refused(result, Reason::ConnectionLost);
}

#[tokio::test]
async fn a_lone_statement_whose_answer_is_lost_is_unknown() {
    let env = Env::start().await;
    let (proxy, builder) = behind_proxy(&env).await;
    let client = builder.build().unwrap();
    let trap = proxy.trap(Moment::Sent, &["insert"]);
    let cutting = async { trap.sprung().await.cut() };
    let (result, ()) = tokio::join!(client.as_current(insert(1)), cutting);
    assert!(!refused(result, Reason::OutcomeUnknown).is_retryable());
}

#[tokio::test]
async fn a_listener_that_never_answers_is_given_up() {
    let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let builder = Client::builder(silent.local_addr().unwrap().to_string());
    let client = builder
        .connect_timeout(Duration::from_millis(100))
        .build()
        .unwrap();
    refused(
        client.program("nothing").run().await,
        Reason::ConnectionLost,
    );
}

#[tokio::test]
async fn open_scopes_finish_on_a_draining_server_while_new_roots_wait_for_the_next() {
    let mut env = Env::with(&["--drain-timeout", "10m"]).await;
    let address = env.server.addr().to_string();
    let builder = |patience| {
        Client::builder(&address)
            .connect_timeout(patience)
            .build()
            .unwrap()
    };
    let (client, hasty) = (
        builder(Duration::from_secs(60)),
        builder(Duration::from_millis(500)),
    );
    let work = client.transaction(Required).run(async || {
        insert(1).await?;
        env.server.signal(Signal::SIGTERM);
        eventually("it drains", async || {
            hasty
                .sql("select 1")
                .execute()
                .await
                .is_err_and(|error| error.reason() == Reason::ShuttingDown)
        })
        .await;
        let waiting = tokio::spawn(client.sql("insert into item values (3)").execute());
        scope(RequiresNew, || insert(2)).await?;
        Ok::<_, Error>(waiting)
    });
    let waiting = work.await.unwrap();
    assert!(env.server.exit().await.success());
    env.server = Server::start(&env.db.url(), &["--listen", &address], &[]).await;
    waiting.await.unwrap().unwrap();
    env.db.assert_items(&[1, 2, 3]).await;
}
