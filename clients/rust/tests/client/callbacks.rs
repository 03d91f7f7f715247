//! When callbacks run.

use futures_util::FutureExt;

use crate::fixture::*;

#[tokio::test]
async fn those_of_joined_scopes_wait_for_the_transaction_and_run_in_order() {
    with_client(&[], async |env| {
        let log = Log::default();
        scope(Required, async || {
            log.watch("outer")?;
            scope(Required, async || log.watch("joined")).await?;
            scope(Nested, async || log.watch("nested")).await?;
            assert!(log.events().is_empty());
            before_commit(async { Ok(insert(1).await?) })?;
            after_commit(async {
                assert_eq!(kind(), None);
                Ok(insert(2).await?)
            })
        })
        .await?;
        let expected = [
            "outer before",
            "joined before",
            "nested before",
            "outer committed",
            "joined committed",
            "nested committed",
        ];
        assert_eq!(log.events(), expected);
        env.db.assert_items(&[1, 2]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn an_error_before_the_commit_rolls_back() {
    with_client(&[], async |env| {
        let log = Log::default();
        let work = scope(Required, async || {
            insert(1).await?;
            before_commit(async { Err("veto".into()) })?;
            log.watch("later")
        });
        let error = refused(work.await, Reason::CallbackFailed);
        assert_eq!(
            std::error::Error::source(&error).unwrap().to_string(),
            "veto"
        );
        assert_eq!(log.events(), ["later rolled back"]);
        env.db.assert_items(&[]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn an_error_or_a_panic_after_the_commit_changes_nothing() {
    with_client(&[], async |_| {
        let log = Log::default();
        scope(Required, async || {
            after_commit(async { Err("ignored".into()) })?;
            after_commit(async { panic!("on purpose") })?;
            after_commit(log.note("still runs"))
        })
        .await?;
        assert_eq!(log.events(), ["still runs"]);
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_savepoint_that_rolls_back_settles_the_callbacks_made_under_it() {
    with_client(&[], async |env| {
        let log = Log::default();
        scope(Required, async || {
            log.watch("kept")?;
            let nested = scope(Nested, async || {
                scope(Required, async || log.watch("nested")).await?;
                raise("22000").await
            });
            nested.await.unwrap_err();
            insert(1).await?;
            create_savepoint("a").await?;
            log.watch("named")?;
            insert(2).await?;
            rollback_to_savepoint("a").await?;
            assert_eq!(log.events(), ["nested rolled back", "named rolled back"]);
            insert(3).await?;
            release_savepoint("a").await?;
            refused(rollback_to_savepoint("a").await, Reason::InvalidRequest);
            Ok(())
        })
        .await?;
        assert_eq!(log.events()[2..], ["kept before", "kept committed"]);
        env.db.assert_items(&[1, 3]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_marked_scope_skips_its_commit_callbacks() {
    with_client(&[], async |_| {
        let log = Log::default();
        scope(Required, async || {
            log.watch("work").and(set_rollback_only("no"))
        })
        .await?;
        assert_eq!(log.events(), ["work rolled back"]);
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn those_of_a_carried_task_follow_the_owner() {
    with_client(&[], async |_| {
        let log = Log::default();
        scope(Required, async || {
            let theirs = log.clone();
            tokio::spawn(carry(scope(Required, async move || theirs.watch("task"))))
                .await
                .unwrap()?;
            assert_eq!(log.events(), ["task before"]);
            Ok(())
        })
        .await?;
        assert_eq!(log.events(), ["task before", "task committed"]);
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn they_need_a_transaction() {
    with_client(&[], async |_| {
        let log = Log::default();
        refused(log.watch("none"), Reason::IllegalTransactionState);
        refused(
            scope(Supports, async || log.watch("none")).await,
            Reason::IllegalTransactionState,
        );
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_failed_callee_hears_of_its_rollback_though_the_owner_commits() {
    with_client(&[], async |_| {
        let log = Log::default();
        let failing = async || {
            log.watch("callee")?;
            raise("22000").await
        };
        scope(Required, async || {
            let call = scope(Nested, || as_callee(scope(Required, failing)));
            refused(call.await, Reason::SqlError);
            Ok(())
        })
        .await?;
        log.until(&["callee rolled back"]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_callee_whose_caller_undoes_its_work_hears_of_a_rollback() {
    with_client(&[], async |_| {
        let log = Log::default();
        scope(Required, async || {
            create_savepoint("a").await?;
            as_callee(scope(Required, async || log.watch("callee"))).await?;
            rollback_to_savepoint("a").await
        })
        .await?;
        log.until(&["callee before", "callee rolled back"]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_callee_that_swallows_a_failure_hears_what_became_of_its_work() {
    with_client(&[], async |env| {
        let refuse = async || sql("commit").execute().await.map(drop);
        let fail = async |how| match how {
            0 => scope(Required, refuse).await,
            1 => as_callee(scope(Required, refuse)).await,
            2 => raise("22000").await,
            _ => sql("select 1").expect_rows(2).execute().await.map(drop),
        };
        for (how, is_mended) in (0..4).flat_map(|how| [(how, false), (how, true)]) {
            let log = Log::default();
            let callee = async || {
                insert(how).await?;
                log.watch("callee")?;
                create_savepoint("a").await?;
                fail(how).await.unwrap_err();
                if is_mended {
                    rollback_to_savepoint("a").await?;
                }
                Ok(())
            };
            let call = || scope(Nested, || as_callee(scope(Required, callee)));
            let is_kept = scope(Required, async || Ok(Box::pin(call()).await.is_ok())).await?;
            assert_eq!(is_kept, is_mended);
            assert_eq!(env.db.items().await.contains(&how), is_kept);
            let ending = if is_kept { "committed" } else { "rolled back" };
            let heard = ["callee before", &format!("callee {ending}")];
            log.until(&heard[usize::from(how == 0 && !is_mended)..])
                .await;
        }
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_child_that_a_savepoint_undid_before_it_ended_here_hears_of_its_rollback() {
    with_client(&[], async |env| {
        for has_committed in [false, true] {
            let (log, go_on) = (Log::default(), tokio::sync::Notify::new());
            let has_written = tokio::sync::Notify::new();
            scope(Required, async || {
                create_savepoint("a").await?;
                let mut child = Box::pin(carry(scope(Required, async || {
                    insert(1).await?;
                    after_commit(log.note("committed"))?;
                    after_rollback(log.note("rolled back"))?;
                    has_written.notify_one();
                    go_on.notified().await;
                    Ok(())
                })));
                tokio::select! {
                    result = &mut child => panic!("{result:?}"),
                    () = has_written.notified() => {}
                }
                go_on.notify_one();
                if has_committed {
                    // Sends its commit, and leaves the answer unread.
                    assert!((&mut child).now_or_never().is_none());
                    sql("select 1").execute().await?;
                }
                rollback_to_savepoint("a").await?;
                assert_eq!(child.await.is_ok(), has_committed);
                Ok(())
            })
            .await?;
            assert_eq!(log.events(), ["rolled back"]);
        }
        env.db.assert_items(&[]).await;
        Ok(())
    })
    .await;
}
