//! What Begin makes of a definition, and what a handle and a context each allow.

use txcoord_tests::prelude::*;

/// What each propagation gives under a transaction and under none. `None` is a refusal.
const TABLE: [(Propagation, Option<ScopeKind>, Option<ScopeKind>); 8] = {
    use ScopeKind::{Joined, New, None as Plain, Savepoint};
    [
        (Propagation::Unspecified, Some(Joined), Some(New)),
        (Required, Some(Joined), Some(New)),
        (Supports, Some(Joined), Some(Plain)),
        (Mandatory, Some(Joined), None),
        (RequiresNew, Some(New), Some(New)),
        (NotSupported, Some(Plain), Some(Plain)),
        (Never, None, Some(Plain)),
        (Nested, Some(Savepoint), Some(New)),
    ]
};

async fn assert_begins(env: &Env, parent: &pb::Scope, mode: Propagation, kind: Option<ScopeKind>) {
    let begun = env.send_begin(mode.under(&parent.context)).await;
    let Some(kind) = kind else {
        let error = begun.refused("ILLEGAL_TRANSACTION_STATE");
        error.says(&format!("{mode:?}").to_uppercase());
        error.has("retryable", "false");
        return;
    };
    let scope = begun.unwrap();
    assert_eq!(scope.info.kind(), kind, "{mode:?}");
    assert!(scope.info.warnings.is_empty(), "{scope:?}");
    let id = &scope.info.transaction_id;
    match kind {
        ScopeKind::None => assert_eq!(id, ""),
        ScopeKind::New => assert!(!id.is_empty() && *id != parent.transaction_id),
        _ => assert_eq!(*id, parent.transaction_id),
    }
    scope.commit().await.unwrap();
}

#[tokio::test]
async fn each_propagation_under_a_transaction_follows_the_table() {
    let env = Env::start().await;
    let root = env.begin(Required).await;
    for (mode, kind, _) in TABLE {
        assert_begins(&env, &root.info, mode, kind).await;
    }
    assert_eq!(
        root.commit().await,
        Ok(Committed),
        "a refusal marks nothing"
    );
}

#[tokio::test]
async fn each_propagation_without_a_transaction_follows_the_table() {
    let env = Env::start().await;
    let plain = env.begin(Supports).await;
    let suspending = env.begin(Required).await.child(NotSupported).await;
    for parent in [pb::Scope::default(), plain.info, suspending.info] {
        for (mode, _, kind) in TABLE {
            assert_begins(&env, &parent, mode, kind).await;
        }
    }
}

#[tokio::test]
async fn services_on_separate_connections_share_one_database_transaction() {
    let env = Env::start().await;
    let orders = env.begin(Required).await;
    let inventory = orders.via(&env.server.client().await);
    let inventory = inventory.child(Mandatory).await;
    orders.insert(1).await;
    inventory.insert(2).await;
    let xid = "select txid_current()";
    assert_eq!(orders.value(xid).await, inventory.value(xid).await);
    assert_eq!(inventory.commit().await, Ok(Pending));
    env.db.assert_items(&[]).await;
    assert_eq!(orders.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn requires_new_neither_sees_nor_shares_the_fate_of_its_parent() {
    let env = Env::start().await;
    let outer = env.begin(Required).await;
    outer.insert(1).await;
    let inner = outer.child(RequiresNew).await;
    inner.insert(2).await;
    assert_eq!(inner.items().await, [2]);
    assert_eq!(inner.commit().await, Ok(Committed));
    assert_eq!(outer.rollback().await, Ok(RolledBack));
    env.db.assert_items(&[2]).await;
}

#[tokio::test]
async fn without_a_transaction_each_statement_commits_by_itself() {
    let env = Env::start().await;
    let scope = env.begin(Supports).await;
    let statements = [insert(1), insert(1), insert(2)];
    let failed = scope.execute_all(statements, false).await;
    failed.sql_error("23505").has("statement_index", "1");
    env.db.assert_items(&[1]).await;
    scope.insert(3).await;
    scope.must("vacuum item").await;
    assert_eq!(scope.rollback().await, Ok(NoTransaction));
    env.db.assert_items(&[1, 3]).await;
}

#[tokio::test]
async fn open_scopes_hold_no_connection_until_a_transaction_runs_a_statement() {
    let env = Env::with(&["--pool-size", "1"]).await;
    let unused = env.begin(Required).await;
    let nested = unused.child(Nested).await;
    let plain = env.begin(Never).await;
    plain.insert(1).await;
    env.once(Required, insert(2)).await.unwrap();
    assert_eq!(nested.commit().await, Ok(Pending));
    assert_eq!(unused.commit().await, Ok(Committed));
}

#[tokio::test]
async fn options_that_have_no_effect_give_a_warning_each() {
    let env = Env::start().await;
    let root = env.begin(Required.at(Serializable)).await;
    assert!(root.info.warnings.is_empty(), "{root:?}");
    for mode in [Required, Nested, NotSupported] {
        for (definition, option) in [
            (mode.at(ReadCommitted), "isolation"),
            (mode.readonly(), "read"),
            (mode.timeout_ms(1), "timeout"),
        ] {
            let child = root.child(definition).await;
            let warnings = &child.info.warnings;
            assert_eq!(warnings.len(), 1, "{mode:?}: {warnings:?}");
            assert!(warnings[0].contains(option), "{mode:?}: {warnings:?}");
            child.must("select pg_sleep(0.01)").await;
            child.must("delete from item").await;
            child.commit().await.unwrap();
        }
    }
    let level = root.value("show transaction_isolation").await;
    assert_eq!(level, text("serializable"));
    assert_eq!(root.commit().await, Ok(Committed));
}

#[tokio::test]
async fn only_stronger_isolation_than_the_transaction_has_is_refused() {
    let env = Env::start().await;
    for (outer, inner, is_refused) in [
        (ReadCommitted, RepeatableRead, true),
        (RepeatableRead, Serializable, true),
        (Isolation::Unspecified, Serializable, true),
        (Isolation::Unspecified, ReadCommitted, false),
        (RepeatableRead, RepeatableRead, false),
        (Serializable, ReadUncommitted, false),
    ] {
        let root = env.begin(Required.at(outer)).await;
        for mode in [Required, Supports, Mandatory, Nested] {
            let child = root.try_child(mode.at(inner)).await;
            if is_refused {
                child.refused("INCOMPATIBLE_DEFINITION");
            } else {
                assert_eq!(child.unwrap().commit().await, Ok(Pending));
            }
        }
        let own = root.child(RequiresNew.at(inner)).await;
        assert_eq!(own.commit().await, Ok(Committed));
        assert_eq!(root.commit().await, Ok(Committed));
    }
}

#[tokio::test]
async fn only_the_handle_runs_statements_in_a_scope_or_ends_it() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    scope.insert(1).await;
    let pb::Scope {
        handle, context, ..
    } = &scope.info;
    assert!(!context.contains(handle.as_str()));
    let last = if handle.ends_with('0') { '1' } else { '0' };
    let near_miss = format!("{}{last}", &handle[..handle.len() - 1]);
    for wrong in [context, &scope.info.transaction_id, &near_miss] {
        let other = env.with_handle(wrong);
        let reasons = ["UNKNOWN_SCOPE", "INVALID_REQUEST"];
        other.execute(insert(2)).await.refused_with_any(&reasons);
        other.query_all("select 1").await.refused_with_any(&reasons);
        other
            .batch(INSERT, [vec![int(2)]])
            .await
            .refused_with_any(&reasons);
        other.savepoint("a").await.refused_with_any(&reasons);
        other.keep_alive().await.refused_with_any(&reasons);
        other.set_rollback_only("").await.refused_with_any(&reasons);
        other
            .fail(unchecked(&["E"]))
            .await
            .refused_with_any(&reasons);
        other.rollback().await.refused_with_any(&reasons);
        other.commit().await.refused_with_any(&reasons);
    }
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1]).await;
}

#[tokio::test]
async fn only_the_context_of_an_open_scope_opens_children() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    for wrong in [&scope.info.handle, &scope.info.transaction_id] {
        let begun = env.send_begin(Required.under(wrong)).await;
        begun.refused_with_any(&["UNKNOWN_SCOPE", "INVALID_REQUEST"]);
    }
    assert_eq!(scope.commit().await, Ok(Committed));
    scope.try_child(Required).await.refused("SCOPE_ENDED");
}

#[tokio::test]
async fn another_servers_scope_is_unknown() {
    let env = Env::start().await;
    let elsewhere = Server::start(&env.db.url(), &[], &[]).await;
    let foreign = elsewhere.client().await.begin(Required).await.via(&env);
    let local = env.begin(Required).await;
    assert_ne!(local.info.transaction_id, foreign.info.transaction_id);
    foreign.commit().await.refused("UNKNOWN_SCOPE");
    foreign.try_child(Required).await.refused("UNKNOWN_SCOPE");
}
