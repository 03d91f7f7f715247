//! Which failures run a transaction again.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use diesel_async::SimpleAsyncConnection;

use crate::fixture::*;

const CONFLICT: &str = "40001";

#[transactional(retry = 3, backoff = "1ms")]
async fn conflicted(
    runs: &mut i64,
    mut fresh: Vec<i64>,
    conflicts: i64,
) -> anyhow::Result<Vec<i64>> {
    *runs += 1;
    fresh.push(*runs);
    insert(*runs).await?;
    if *runs <= conflicts {
        let script = format!("do $$ begin raise sqlstate '{CONFLICT}'; end $$");
        let through_diesel = txcoord_client::diesel::Connection::new()
            .batch_execute(&script)
            .await;
        anyhow::Context::context(through_diesel, "wrapped twice")?;
    }
    Ok(fresh)
}

#[tokio::test]
async fn a_wrapped_conflict_reruns_the_function_with_fresh_arguments() {
    with_client(&[], async |env| {
        let work = carry(async { conflicted(&mut 0, vec![0], 2).await });
        assert_eq!(tokio::spawn(work).await??, [0, 3]);
        env.db.assert_items(&[3]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn the_last_attempt_gives_its_error() {
    with_client(&[], async |env| {
        let mut runs = 0;
        assert_eq!(
            conflicted(&mut runs, vec![], 9)
                .await
                .unwrap_err()
                .to_string(),
            "wrapped twice"
        );
        assert_eq!(runs, 3);
        env.db.assert_items(&[]).await;
        Ok(())
    })
    .await;
}

async fn runs_of<F: Future<Output = anyhow::Result<()>>>(
    transaction: Transaction<anyhow::Error>,
    body: impl Fn() -> F,
) -> i64 {
    let runs = AtomicI64::new(0);
    let counted = async || {
        runs.fetch_add(1, Relaxed);
        body().await
    };
    transaction
        .run_with_retry(Retry::attempts(2), counted)
        .await
        .unwrap_err();
    runs.into_inner()
}

async fn conflict() -> anyhow::Result<()> {
    Ok(raise(CONFLICT).await?)
}

#[tokio::test]
async fn only_a_scope_that_starts_the_outermost_transaction_retries() {
    with_client(&[], async |_| {
        assert_eq!(runs_of(transaction(Required), conflict).await, 2);
        assert_eq!(runs_of(transaction(Supports), conflict).await, 1);
        for (outer, inner, runs) in [
            (Required, Nested, 1),
            (Required, RequiresNew, 1),
            (Supports, Required, 2),
        ] {
            let counted = scope(outer, async || {
                Ok(runs_of(transaction(inner), conflict).await)
            });
            assert_eq!(counted.await?, runs, "{inner:?} in {outer:?}");
        }
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn only_a_retryable_error_that_rolled_back_is_retried() {
    with_client(&[], async |_| {
        assert_eq!(
            runs_of(transaction(Required), async || Ok(raise("22000").await?)).await,
            1
        );
        let handled = async || {
            scope(Nested, || raise(CONFLICT)).await.unwrap_err();
            anyhow::bail!("something else")
        };
        assert_eq!(runs_of(transaction(Required), handled).await, 1);
        let elsewhere = async || Ok(scope(RequiresNew, || raise(CONFLICT)).await?);
        assert_eq!(runs_of(transaction(Required), elsewhere).await, 2);
        assert_eq!(
            runs_of(transaction(Required).no_rollback_for(|_| true), elsewhere).await,
            1
        );
        let swallowed = async || raise(CONFLICT).await.or(Ok(()));
        assert_eq!(
            runs_of(transaction(Required), swallowed).await,
            2,
            "the commit's error counts"
        );
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_retrying_closure_may_borrow_and_its_future_is_send() {
    with_client(&[], async |env| {
        let work = async {
            let runs = AtomicI64::new(0);
            let body = async || match runs.fetch_add(1, Relaxed) {
                0 => raise(CONFLICT).await,
                run => insert(run).await,
            };
            transaction(Required)
                .run_with_retry(Retry::attempts(2), body)
                .await
        };
        tokio::spawn(carry(work)).await??;
        env.db.assert_items(&[1]).await;
        Ok(())
    })
    .await;
}
