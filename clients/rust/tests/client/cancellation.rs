//! A dropped future or a panic rolls back, whatever the rules say.

use std::{future::pending, panic::AssertUnwindSafe};

use futures_util::FutureExt;

use crate::fixture::*;

#[transactional(no_rollback_for = _)]
async fn insert_then(log: &Log, rest: impl Future<Output = Result<()>>) -> Result<()> {
    log.watch("work")?;
    insert(1).await?;
    rest.await
}

async fn assert_undone(env: &Env, log: &Log) {
    log.until(&["work rolled back"]).await;
    env.db.until_no_transaction().await;
    env.db.assert_items(&[]).await;
}

#[tokio::test]
async fn dropping_the_future_between_statements_rolls_back() {
    with_client(&[], async |env| {
        let log = Log::default();
        tokio::select! {
            result = insert_then(&log, pending()) => panic!("{result:?}"),
            () = env.db.until_sessions(1, "state = 'idle in transaction' and backend_xid is not null") => {}
        }
        assert_undone(env, &log).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn dropping_the_future_cancels_its_running_statement() {
    with_client(&[], async |env| {
        let log = Log::default();
        env.db.close_gate().await;
        tokio::select! {
            result = insert_then(&log, async { sql(WAIT_AT_GATE).execute().await.map(drop) }) => panic!("{result:?}"),
            () = env.db.until_blocked(1) => {}
        }
        assert_undone(env, &log).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn dropping_a_statement_outside_any_scope_commits_nothing() {
    with_client(&[], async |env| {
        env.db.close_gate().await;
        tokio::select! {
            result = sql(format!("insert into item {WAIT_AT_GATE}")).execute() => panic!("{result:?}"),
            () = env.db.until_blocked(1) => {}
        }
        env.db.until_no_transaction().await;
        env.db.open_gate().await;
        env.db.assert_items(&[]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_panic_rolls_back() {
    with_client(&[], async |env| {
        let log = Log::default();
        let work = insert_then(&log, async { panic!("on purpose") });
        AssertUnwindSafe(work).catch_unwind().await.unwrap_err();
        assert_undone(env, &log).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_scope_dropped_during_begin_is_rolled_back_whether_or_not_the_answer_has_come() {
    with_client(&[], async |_| {
        for has_come in [false, true] {
            let outer = scope(Required, async || {
                let mut inner = Box::pin(scope(Required, || insert(1)));
                assert!((&mut inner).now_or_never().is_none());
                if has_come {
                    sql("select 1").execute().await?;
                }
                drop(inner);
                Ok(())
            });
            let error = refused(outer.await, Reason::UnexpectedRollback);
            assert!(error.message().contains("dropped"), "{error}");
        }
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn callbacks_follow_a_commit_that_won_the_race_with_the_drop() {
    with_client(&[], async |env| {
        let (log, sent) = (Log::default(), tokio::sync::Notify::new());
        let work = scope(Required, async || {
            insert(1).await?;
            after_commit(log.note("committed"))?;
            after_rollback(log.note("rolled back"))?;
            sent.notify_one();
            Ok(())
        });
        let mut work = Box::pin(work);
        tokio::select! {
            result = &mut work => panic!("{result:?}"),
            () = sent.notified() => {}
        }
        eventually("it commits", async || env.db.items().await == [1]).await;
        drop(work);
        log.until(&["committed"]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn giving_up_on_a_rollback_to_a_savepoint_dooms_the_scope() {
    with_client(&[], async |env| {
        let work = scope(Required, async || {
            create_savepoint("a").await?;
            insert(1).await?;
            assert!(rollback_to_savepoint("a").now_or_never().is_none());
            Ok(())
        });
        refused(work.await, Reason::UnexpectedRollback);
        env.db.assert_items(&[]).await;
        Ok(())
    })
    .await;
}

/// Sends an insert, lets it finish on the server, and drops it with its answer unread.
async fn abandon_insert(key: i64) -> Result<()> {
    let mut abandoned = Box::pin(insert(key));
    assert!((&mut abandoned).now_or_never().is_none());
    sql("select 1").execute().await.map(drop)
}

#[tokio::test]
async fn a_statement_that_is_dropped_too_late_to_cancel_still_does_not_commit() {
    with_client(&[], async |env| {
        let work = scope(Required, async || {
            abandon_insert(1).await?;
            refused(create_savepoint("late").await, Reason::RollbackOnly);
            Ok(())
        });
        refused(work.await, Reason::UnexpectedRollback);
        scope(Required, async || {
            create_savepoint("before").await?;
            abandon_insert(2).await?;
            rollback_to_savepoint("before").await?;
            insert(3).await
        })
        .await?;
        env.db.assert_items(&[3]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn an_inner_scope_that_is_dropped_as_it_commits_dooms_its_parent() {
    with_client(&[], async |env| {
        let sent = tokio::sync::Notify::new();
        let work = scope(Required, async || {
            let inner = scope(Nested, async || insert(1).await.map(|()| sent.notify_one()));
            tokio::select! {
                biased;
                () = sent.notified() => Ok(()),
                result = inner => panic!("{result:?}"),
            }
        });
        refused(work.await, Reason::UnexpectedRollback);
        env.db.assert_items(&[]).await;
        Ok(())
    })
    .await;
}
