//! Settings and roles that differ from a new database's.

use crate::prelude::*;

const LEVEL: &str = "select current_setting('transaction_isolation')";

#[tokio::test]
async fn a_transaction_has_the_isolation_that_its_children_are_promised() {
    let db = Database::fresh_in(Cluster::dedicated(&[
        "default_transaction_isolation = serializable",
    ]))
    .await;
    let server = Server::start(&db.url(), &[], &[]).await;
    let env = Env::of(db, server).await;
    env.once(Required, LEVEL).await.unwrap();
    let parent = env.begin(Required).await;
    env.db
        .set("default_transaction_isolation", "read committed")
        .await;
    let child = parent.child(Required.at(Serializable)).await;
    assert_eq!(child.value(LEVEL).await, text("serializable"));

    let has_level = async |level| env.once(Required, LEVEL).await.unwrap().cell() == text(level);
    eventually("new transactions follow", async || {
        has_level("read committed").await
    })
    .await;
    let joining = env
        .begin(Required)
        .await
        .try_child(Required.at(Serializable));
    joining.await.refused("INCOMPATIBLE_DEFINITION");
}

#[tokio::test]
async fn a_raised_default_applies_once_a_new_session_has_it() {
    let env = Env::start().await;
    let raise = format!(
        "alter database {} set default_transaction_isolation = serializable",
        env.db.name()
    );
    env.db.run(&raise).await;
    eventually("new transactions follow", async || {
        env.once(Required, LEVEL).await.unwrap().cell() == text("serializable")
    })
    .await;
}

#[tokio::test]
async fn a_login_that_starts_under_another_role_is_watched_like_any() {
    let db = Database::fresh().await;
    let (url, name) = (modest_role(&db, "").await, db.name());
    db.run(&format!(
        "create role owner_{name}; grant owner_{name} to {name}; alter role {name} set role = owner_{name};
         alter database {name} owner to owner_{name}; grant all on item to owner_{name}"
    ))
    .await;
    let (_server, client) = serve(&url, &["--stall-timeout", "1s"]).await;
    let slow = client
        .once(Required, "select current_user::text from pg_sleep(3)")
        .await;
    assert_eq!(slow.unwrap().cell(), text(&format!("owner_{name}")));

    // Only the monitor can end a session whose link stays open.
    let proxy = Proxy::to(db.cluster().addr(), Duration::ZERO).await;
    let url = url.replace(&db.cluster().addr().to_string(), &proxy.addr().to_string());
    let (_server, client) = serve(&url, &["--stall-timeout", "1s"]).await;
    let scope = client.begin(Required).await;
    scope.insert(1).await;
    let trap = proxy.trap(Moment::Unsent, &[PG_COMMIT]);
    let committing = scope.commit();
    let _link = trap.sprung().await;
    committing.await.refused("WORKER_LOST");
    db.until_no_transaction().await;
}

#[tokio::test]
async fn a_slow_rollback_to_a_savepoint_is_waited_for() {
    let db = MariaDatabase::fresh().await;
    let proxy = Proxy::to(db.server().addr(), Duration::ZERO).await;
    let url = db.url_through(proxy.addr());
    let env = MariaEnv::at(db, &url, &["--stall-timeout", "20s"]).await;
    let scope = env.begin(Required).await;
    scope.must(add(1)).await;
    let nested = scope.child(Nested).await;
    nested.must(add(2)).await;
    let trap = proxy.trap(Moment::Sent, &["ROLLBACK TO"]);
    let undoing = nested.rollback();
    trap.sprung().await.resume_after(Duration::from_secs(6));
    assert_eq!(undoing.await, Ok(RolledBack));
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1]).await;
}
