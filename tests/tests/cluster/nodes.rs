//! Nodes, and the databases under them: `a`, which has the ledger, and perhaps `b`.

use std::ops::Deref;

use txcoord_tests::{
    call::Call,
    prelude::*,
    proxy::{Held, Moment, Proxy},
    store::{Family, Store},
};

/// For the tests that wait one out.
pub const SHORT_LEASE: [&str; 2] = ["--lease-timeout", "3s"];

pub const SOURCES: [&str; 2] = ["a", "b"];

/// An insert that suits either family.
/// Dereferences to its client.
pub struct Node {
    pub id: String,
    pub client: Client,
    pub server: Server,
}

impl Node {
    pub async fn start(urls: &[String], flags: &[&str]) -> Self {
        let server = serve(urls, flags, &[]).await;
        let client = server.client().await;
        let scope = client.begin(Required).await;
        scope.rollback().await.unwrap();
        let (id, _) = scope.info.transaction_id.split_once('-').unwrap();
        Self {
            id: id.into(),
            client,
            server,
        }
    }

    /// An open transaction that has put `key` in `a`.
    pub async fn writing(&self, definition: impl Define, key: i64) -> Scope {
        let scope = self.begin(definition).await;
        scope.must(put("a", key)).await;
        scope
    }

    pub async fn until_it_commits(&self) {
        eventually("the node takes work", async || {
            self.once(Required, "select 1").await.is_ok()
        })
        .await;
    }

    /// `None` once this node no longer lists the other.
    pub async fn until_it_sees(&self, other: &str, state: Option<pb::NodeState>) {
        eventually(&format!("node {other} is {state:?}"), async || {
            let nodes = self.list_nodes().await.unwrap();
            let node = nodes.iter().find(|node| node.id == other);
            node.map(pb::Node::state) == state
        })
        .await;
    }
}

impl Deref for Node {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

pub async fn serve(urls: &[String], flags: &[&str], variables: &[(&str, &str)]) -> Server {
    let named = SOURCES.iter().zip(urls);
    let urls: Vec<String> = named.map(|(name, url)| format!("{name}={url}")).collect();
    let mut flags = [&["--cluster"], flags].concat();
    flags.extend(urls[1..].iter().flat_map(|url| ["--database-url", url]));
    Server::start(&urls[0], &flags, variables).await
}

pub async fn two_nodes(urls: &[String], flags: &[&str]) -> (Node, Node) {
    (
        Node::start(urls, flags).await,
        Node::start(urls, flags).await,
    )
}

pub async fn on_postgres(flags: &[&str]) -> (Database, Node, Node) {
    let db = Database::fresh().await;
    let (first, second) = two_nodes(&[db.url()], flags).await;
    (db, first, second)
}

/// A survivor can end only the sessions that a node has listed, which it does a moment after it
/// opens them.
pub async fn until_sessions_are_listed(ledger: &Store, node: &Node) {
    let mut workers = node.list_workers().await.unwrap();
    workers.retain(|worker| worker.node == node.id);
    eventually("the node lists its sessions", async || {
        let sessions = report_of(ledger, node).await["sessions"].clone();
        sessions.as_array().unwrap().len() >= workers.len()
    })
    .await;
}

pub async fn report_of(ledger: &Store, node: &Node) -> serde_json::Value {
    let (table, id) = (ledger.ledger_table("nodes"), &node.id);
    let query = format!("select report from {table} where node_id = '{id}'");
    serde_json::from_str(&ledger.run(&query).await[0]).unwrap()
}

/// An owner with two commits in doubt: that of key 1 is decided, and that of key 2 is not.
pub struct InDoubt {
    pub owner: Node,
    pub survivor: Node,
    /// Each was sent through the survivor.
    pub commits: Vec<(Scope, Call<Outcome>)>,
    pub links: Vec<Held>,
    stores: [Store; 2],
    _proxy: Proxy,
}

impl InDoubt {
    /// `b` is of the other family.
    pub async fn start(ledger: Family) -> Self {
        let other = match ledger {
            Family::Postgres => Family::Maria,
            Family::Maria => Family::Postgres,
        };
        let stores = [Store::shared(ledger).await, Store::shared(other).await];
        let proxy = Proxy::to(stores[1].addr(), Duration::ZERO).await;
        let flags = [&SHORT_LEASE[..], &["--stall-timeout", "1m"]].concat();
        let urls = [stores[0].url(), stores[1].url_through(proxy.addr())];
        let owner = Node::start(&urls, &flags).await;
        let survivor = Node::start(&stores.each_ref().map(Store::url), &flags).await;
        let (mut commits, mut links) = (Vec::new(), Vec::new());
        for (key, step) in [
            (1, ["COMMIT PREPARED", "\x03XA COMMIT"]),
            (2, ["PREPARE TRANSACTION", "XA PREPARE"]),
        ] {
            let scope = owner.writing(Required, key).await.via(&survivor);
            scope.must(put("b", key)).await;
            let trap = proxy.trap(Moment::Unsent, &step);
            let commit = scope.commit();
            links.push(trap.sprung().await);
            commits.push((scope, commit));
        }
        links[1].until_answered().await;
        Self {
            owner,
            survivor,
            commits,
            links,
            stores,
            _proxy: proxy,
        }
    }

    pub async fn assert_settled(&mut self) {
        let ledger = self.stores[0].ledger_id().await;
        for store in &self.stores {
            store.until_none_prepared(&ledger).await;
            assert_eq!(store.items().await, [1]);
        }
        let commits = std::mem::take(&mut self.commits);
        for ((scope, commit), truth) in commits.into_iter().zip([Committed, RolledBack]) {
            let error = commit.await.refused("OUTCOME_UNKNOWN");
            error.has("transaction_id", &scope.info.transaction_id);
            assert_eq!(scope.outcome().await, Ok(truth));
        }
    }
}
