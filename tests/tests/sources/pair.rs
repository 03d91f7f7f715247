//! A server on two data sources, `a` and `b`.

use std::ops::Deref;

use txcoord_tests::{
    prelude::*,
    store::{Family, Store},
};

pub const SOURCES: [&str; 2] = ["a", "b"];

/// An insert that suits either family.
/// An open transaction that has put `key` in both sources.
pub async fn writing(client: &Client, key: i64) -> Scope {
    let scope = client.begin(Required).await;
    scope
        .execute_all(SOURCES.map(|source| put(source, key)), false)
        .await
        .unwrap();
    scope
}

pub async fn serve([a, b]: [String; 2], flags: &[&str], variables: &[(&str, &str)]) -> Server {
    let b = format!("b={b}");
    Server::start(
        &format!("a={a}"),
        &[&["--database-url", &b], flags].concat(),
        variables,
    )
    .await
}

/// Dereferences to its client.
pub struct Pair {
    pub client: Client,
    pub server: Server,
    pub a: Store,
    pub b: Store,
}

impl Pair {
    pub async fn start(a: Family, b: Family) -> Self {
        Self::of(Store::shared(a).await, Store::shared(b).await, &[], &[]).await
    }

    pub async fn of(a: Store, b: Store, flags: &[&str], variables: &[(&str, &str)]) -> Self {
        let server = serve([a.url(), b.url()], flags, variables).await;
        Self {
            client: server.client().await,
            server,
            a,
            b,
        }
    }

    pub async fn writing(&self, key: i64) -> Scope {
        writing(self, key).await
    }

    /// Also checks that nothing of this ledger is prepared.
    pub async fn assert_items(&self, in_a: &[i64], in_b: &[i64]) {
        let ledger = self.a.ledger_id().await;
        for (store, expected) in [(&self.a, in_a), (&self.b, in_b)] {
            assert_eq!(store.prepared(&ledger).await, [""; 0]);
            assert_eq!(store.items().await, expected);
        }
    }

    /// The transactions that the ledger has a decision for.
    pub async fn decided(&self) -> Vec<String> {
        self.a
            .run(&format!(
                "select transaction_id from {} order by 1",
                self.a.ledger_table("decisions")
            ))
            .await
    }
}

impl Deref for Pair {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
