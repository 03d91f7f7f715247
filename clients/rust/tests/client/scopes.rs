//! Whose scope is current, and how long it lives.

use futures_util::future::try_join_all;

use crate::fixture::*;

#[tokio::test]
async fn a_closure_may_borrow_mutably_and_its_future_is_send() {
    let env = Env::start().await;
    let client = Client::new(env.server.addr().to_string()).unwrap();
    let task = tokio::spawn(async move {
        let (keys, mut done) = (vec![1, 2], Vec::new());
        let work = client.transaction("borrows").run(async || {
            for key in &keys {
                insert(*key).await?;
                done.push(*key);
            }
            Ok::<_, Error>(())
        });
        work.await.map(|()| done)
    });
    env.db.assert_items(&task.await.unwrap().unwrap()).await;
    env.db.assert_items(&[1, 2]).await;
}

/// The only test that may set the default, or rely on there being none.
#[tokio::test]
async fn the_default_client_serves_code_with_no_other_and_is_set_once() {
    let (first, second) = (Env::start().await, Env::start().await);
    assert!(
        refused(insert(1).await, Reason::InvalidRequest)
            .message()
            .contains("set_default")
    );
    Client::new(first.server.endpoint())
        .unwrap()
        .set_default()
        .unwrap();
    let other = Client::new(second.server.endpoint()).unwrap();
    refused(other.set_default(), Reason::InvalidRequest);
    insert(1).await.unwrap();
    other.as_current(insert(2)).await.unwrap();
    first.db.assert_items(&[1]).await;
    second.db.assert_items(&[2]).await;
}

#[tokio::test]
async fn a_scope_belongs_to_one_client() {
    let second = Env::start().await;
    let other = Client::new(second.server.endpoint()).unwrap();
    with_client(&[], async |env| {
        let first = Client::current()?;
        scope(Required, async || {
            let inner = other.transaction(Required).run(async || {
                assert_eq!(kind(), Some(ScopeKind::New));
                insert(2).await?;
                first.sql("insert into item values (1)").execute().await
            });
            inner.await?;
            set_rollback_only("undo the first client's work")
        })
        .await?;
        env.db.assert_items(&[]).await;
        second.db.assert_items(&[2]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_spawned_task_joins_only_if_the_scope_is_carried() {
    with_client(&[], async |env| {
        let client = Client::current()?;
        scope(Required, async || {
            tokio::spawn(async move { client.as_current(insert(1)).await })
                .await
                .unwrap()?;
            tokio::spawn(carry(insert(2))).await.unwrap()?;
            let child = carry(scope(Mandatory, async || Ok((kind(), transaction_id()))));
            assert_eq!(
                tokio::spawn(child).await.unwrap()?,
                (Some(ScopeKind::Joined), transaction_id())
            );
            let meddling = carry(async { set_rollback_only("not its scope") });
            refused(
                tokio::spawn(meddling).await.unwrap(),
                Reason::IllegalTransactionState,
            );
            assert_eq!(sql("select from item").execute().await?, 2);
            set_rollback_only("undo")
        })
        .await?;
        env.db.assert_items(&[1]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn carried_work_that_outlives_the_scope_fails_and_commits_nothing() {
    with_client(&[], async |env| {
        let late = scope(Required, async || Ok(carry(insert(1)))).await?;
        refused(late.await, Reason::ScopeEnded);
        env.db.assert_items(&[]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn more_transactions_than_one_stream_allows_run_side_by_side() {
    with_client(
        &["--pool-timeout", "2m", "--default-timeout", "2m"],
        async |env| {
            let gate = tokio::sync::Barrier::new(1200);
            let gate = &gate;
            try_join_all((0..1200).map(|key| {
                scope(Required, move || async move {
                    gate.wait().await;
                    insert(key).await
                })
            }))
            .await?;
            assert_eq!(env.db.items().await.len(), 1200);
            Ok(())
        },
    )
    .await;
}

#[tokio::test]
async fn a_quiet_scope_outlives_the_idle_timeout() {
    with_client(&["--idle-timeout", LEEWAY], async |env| {
        scope(Required, async || {
            insert(1).await?;
            // Scopes that nobody keeps alive show that the timeout has passed, twice.
            for _ in 0..2 {
                let unkept = env.begin(txcoord_tests::prelude::Required).await;
                let (client, id) = (Client::current()?, &unkept.info.transaction_id);
                eventually("it times out", async || {
                    client.outcome_of(id).await.unwrap() == Outcome::RolledBack
                })
                .await;
            }
            insert(2).await
        })
        .await?;
        env.db.assert_items(&[1, 2]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_commit_that_is_refused_as_busy_leaves_nothing_open() {
    with_client(&["--busy-timeout", "100ms"], async |env| {
        let (began, has_begun) = tokio::sync::oneshot::channel();
        let result = scope(Required, async || {
            insert(1).await?;
            tokio::spawn(carry(scope(Required, async || {
                began.send(()).unwrap();
                std::future::pending::<Result<()>>().await
            })));
            has_begun.await.unwrap();
            Ok(())
        });
        refused(result.await, Reason::ScopeBusy);
        env.db.until_no_transaction().await;
        env.db.assert_items(&[]).await;
        Ok(())
    })
    .await;
}

#[test]
fn a_client_outlives_the_runtime_that_first_used_it() {
    let runtime = || tokio::runtime::Runtime::new().unwrap();
    let main = runtime();
    let env = main.block_on(Env::start());
    let client = Client::new(env.server.endpoint()).unwrap();
    for key in [1, 2] {
        runtime().block_on(client.as_current(insert(key))).unwrap();
    }
    main.block_on(env.db.assert_items(&[1, 2]));
}
