//! The processes under test and the links between them: one coordinator on one database.

use std::{
    cell::{Cell, RefCell},
    sync::Arc,
};

use tokio::{sync::watch, task::spawn_blocking};
use txcoord_tests::{
    cluster::Cluster,
    database::Direct,
    prelude::*,
    proxy::{Held, Moment, Proxy, Trap},
    server::Signal,
};

use crate::dialect;

pub const POOL_SIZE: usize = 8;

/// Short, because the run waits each of them out many times.
const FLAGS: &str = "--enable-kill-worker --stall-timeout 400ms --outcome-timeout 200ms \
                     --idle-timeout 1s";

pub struct Topology {
    node: RefCell<Option<Node>>,
    client: RefCell<Client>,
    /// Rises when the clients' connections are about to break, and again when there are new ones.
    line_changes: Cell<u64>,
    restarts: Cell<u64>,
    client_deaths: watch::Sender<()>,
    database_link: Proxy,
    db: Database,
    cluster: Arc<Cluster>,
}

struct Node {
    server: Server,
    client_link: Proxy,
}

impl Node {
    async fn start(db: &Database, database_link: &Proxy) -> Self {
        let flags = format!("{FLAGS} --pool-size {POOL_SIZE}");
        let flags: Vec<&str> = flags.split(' ').collect();
        let server = Server::start(&db.url_through(database_link.addr()), &flags, &[]).await;
        let client_link = Proxy::to(server.addr(), Duration::ZERO).await;
        Self {
            server,
            client_link,
        }
    }

    fn endpoint(&self) -> String {
        format!("http://{}", self.client_link.addr())
    }
}

impl Topology {
    pub async fn start() -> Self {
        let cluster = Cluster::dedicated(&[]);
        let db = Database::fresh_in(cluster.clone()).await;
        db.run(dialect::SCHEMA).await;
        let database_link = Proxy::to(cluster.addr(), Duration::ZERO).await;
        let node = Node::start(&db, &database_link).await;
        Self {
            client: Client::connect(&node.endpoint()).await.into(),
            node: Some(node).into(),
            line_changes: Cell::new(0),
            restarts: Cell::new(0),
            client_deaths: watch::Sender::new(()),
            database_link,
            db,
            cluster,
        }
    }

    /// Where to send the next request.
    pub fn client(&self) -> Client {
        self.client.borrow().clone()
    }

    /// The data source that holds an account. Empty is the primary.
    pub fn source_of(&self, _account: i64) -> &'static str {
        ""
    }

    /// A direct connection to the accounts.
    pub async fn books(&self) -> Direct {
        self.db.connect().await
    }

    pub async fn workers(&self) -> Vec<pb::Worker> {
        self.client().list_workers().await.expect("list workers")
    }

    pub fn trap(&self, moment: Moment, patterns: &[String]) -> Trap {
        self.database_link.trap(moment, patterns)
    }

    /// The database's session at the far end of a link.
    pub async fn session_of(&self, link: &Held) -> Option<u64> {
        let query = dialect::session_at(link.port());
        self.books().await.run(&query).await.pop()?.parse().ok()
    }

    /// Names the clients' present connections, unless those are being broken.
    pub fn line(&self) -> Option<u64> {
        Some(self.line_changes.get()).filter(|changes| changes % 2 == 0)
    }

    /// How often a coordinator has lost its memory.
    pub fn restarts(&self) -> u64 {
        self.restarts.get()
    }

    pub async fn client_death(&self) {
        let _ = self.client_deaths.subscribe().changed().await;
    }

    /// The clients' connections close, and their work stops where it is.
    pub async fn kill_clients(&self) {
        let node = self.break_line();
        node.client_link.cut();
        self.client_deaths.send_replace(());
        self.mend_line(node).await;
    }

    pub async fn kill_coordinator(&self) {
        self.break_line().server.stop(Signal::SIGKILL).await;
        let node = Node::start(&self.db, &self.database_link).await;
        self.mend_line(node).await;
        self.restarts.update(|restarts| restarts + 1);
    }

    pub async fn crash_database(&self) {
        on_cluster(&self.cluster, Cluster::crash).await;
    }

    pub async fn start_database(&self) {
        on_cluster(&self.cluster, Cluster::start).await;
    }

    fn break_line(&self) -> Node {
        self.line_changes.update(|changes| changes + 1);
        self.node.take().expect("one fault at a time")
    }

    async fn mend_line(&self, node: Node) {
        self.client.replace(Client::connect(&node.endpoint()).await);
        self.node.replace(Some(node));
        self.line_changes.update(|changes| changes + 1);
    }
}

/// On another thread, so that proxies and callers go on meanwhile.
pub async fn on_cluster(cluster: &Arc<Cluster>, action: fn(&Cluster)) {
    let cluster = cluster.clone();
    let done = spawn_blocking(move || action(&cluster)).await;
    done.expect("the cluster obeys");
}
