//! What Spring did with 596 scope trees, through `#[transactional]`.

use std::fmt;

use futures_util::future::BoxFuture;
use txcoord_tests::spring::{Op, Tree, recorded_cases};

use crate::fixture::*;

#[derive(Debug)]
enum Raised {
    Business,
    OutOfStock,
    Payment,
    Txcoord(Error),
}

impl From<Error> for Raised {
    fn from(error: Error) -> Self {
        Self::Txcoord(error)
    }
}

impl fmt::Display for Raised {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Txcoord(error) = self else {
            return write!(f, "{self:?}");
        };
        match error.reason() {
            Reason::SqlError => write!(f, "SqlFailed"),
            Reason::RollbackOnly => write!(f, "CannotCreateTransaction"),
            reason => write!(f, "{reason:?}"),
        }
    }
}

fn propagation(tree: &Tree) -> Propagation {
    match &*tree.propagation {
        "REQUIRED" => Required,
        "SUPPORTS" => Supports,
        "MANDATORY" => Mandatory,
        "REQUIRES_NEW" => RequiresNew,
        "NOT_SUPPORTED" => NotSupported,
        "NEVER" => Never,
        "NESTED" => Nested,
        other => panic!("{other}"),
    }
}

/// One function for each pair of Spring's (rollbackFor, noRollbackFor), with its rules in Rust.
macro_rules! by_rules {
    ($tree:ident, $events:ident; $($spring:pat => [$($rules:tt)*],)*) => {
        match (&*$tree.rollback_for.join(","), &*$tree.no_rollback_for.join(",")) {
            $($spring => {
                #[transactional(
                    name = &tree.name,
                    propagation = propagation(tree),
                    read_only = tree.read_only,
                    $($rules)*
                )]
                async fn declared(tree: &Tree, events: &mut Vec<String>) -> Result<(), Raised> {
                    body(tree, events).await
                }
                Box::pin(declared($tree, $events)) as BoxFuture<'_, _>
            })*
            other => panic!("{other:?}"),
        }
    };
}

async fn call(tree: &Tree, events: &mut Vec<String>) -> Result<(), Raised> {
    let result = declared(tree, events).await;
    events.push(match &result {
        Ok(()) => format!("{} returns", tree.name),
        Err(error) => format!("{} raises {error}", tree.name),
    });
    result
}

/// `Payment` is checked, so Spring commits on it by default. `OutOfStock` extends `Business`.
fn declared<'a>(tree: &'a Tree, events: &'a mut Vec<String>) -> BoxFuture<'a, Result<(), Raised>> {
    by_rules! { tree, events;
        ("Payment", "") => [],
        ("Payment", "Payment") => [no_rollback_for = Raised::Payment, rollback_for = Raised::Payment],
        ("Payment", "OutOfStock") => [no_rollback_for = Raised::OutOfStock],
        ("Payment", "Business") => [no_rollback_for = Raised::Business | Raised::OutOfStock],
        ("" | "Business" | "OutOfStock", "" | "Payment") => [no_rollback_for = Raised::Payment],
        ("" | "Business", "OutOfStock") => [no_rollback_for = Raised::Payment | Raised::OutOfStock],
        ("", "Business") => [no_rollback_for = Raised::Payment | Raised::Business | Raised::OutOfStock],
        ("OutOfStock", "OutOfStock") => [
            no_rollback_for = Raised::Payment | Raised::OutOfStock,
            rollback_for = Raised::OutOfStock,
        ],
        ("OutOfStock", "Business") => [
            no_rollback_for = Raised::Payment,
            no_rollback_for = Raised::Business | Raised::OutOfStock,
            rollback_for = Raised::OutOfStock,
        ],
        ("Business", "Business") => [
            rollback_for = Raised::Business | Raised::OutOfStock,
            no_rollback_for = Raised::Payment | Raised::Business | Raised::OutOfStock,
        ],
    }
}

async fn body(tree: &Tree, events: &mut Vec<String>) -> Result<(), Raised> {
    let kind = format!("{:?}", kind().unwrap())
        .to_lowercase()
        .replace("notransaction", "none");
    events.push(format!("{} {kind}", tree.name));
    for step in &tree.steps {
        match step {
            Op::Insert { key } => insert(*key).await?,
            Op::BadSql => drop(sql("insert into item values (null)").execute().await?),
            Op::SetRollbackOnly => set_rollback_only("asked to")?,
            Op::Read => {
                let rows = sql("select k from item order by k").fetch_all().await?;
                let keys: Vec<i64> = rows.into_iter().map(|row| row.get("k").unwrap()).collect();
                events.push(format!("{} sees {}", tree.name, serde_json::json!(keys)));
            }
            Op::Call { catch, scope } => {
                let result = call(scope, events).await;
                if !catch {
                    result?;
                }
            }
        }
    }
    match tree.raises.as_deref() {
        None => Ok(()),
        Some("Business") => Err(Raised::Business),
        Some("OutOfStock") => Err(Raised::OutOfStock),
        Some("Payment") => Err(Raised::Payment),
        Some(other) => panic!("{other}"),
    }
}

#[tokio::test]
async fn the_attribute_matches_spring_event_for_event() {
    with_client(&[], async |env| {
        for (place, case) in recorded_cases() {
            let mut events = Vec::new();
            // How the root ended is the last event.
            let _ = call(&case.scope, &mut events).await;
            assert_eq!(events, case.events, "{place}");
            assert_eq!(env.db.items().await, case.rows, "{place}");
            env.db.run("delete from item").await;
        }
        env.db.until_no_transaction().await;
        Ok(())
    })
    .await;
}
