//! The processes under test and the links between them: one coordinator on one or more databases.

use std::{
    cell::{Cell, RefCell},
    sync::Arc,
};

use tokio::{sync::watch, task::spawn_blocking};
use txcoord_tests::{
    prelude::*,
    proxy::{Held, Moment, Proxy, Trap},
    server::Signal,
    store::{Family, Line, Store},
};

use crate::{dialect, faults::Step};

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
    sites: Vec<Site>,
}

/// A data source, on a database server of its own.
pub struct Site {
    pub name: String,
    store: Arc<Store>,
    link: Proxy,
}

impl Site {
    async fn start(number: usize, family: Family) -> Self {
        let store = Store::dedicated(family, &[]).await;
        store.run(dialect::SCHEMA).await;
        Self {
            name: format!("site{number}"),
            link: Proxy::to(store.addr(), Duration::ZERO).await,
            store: Arc::new(store),
        }
    }

    fn url(&self) -> String {
        format!("{}={}", self.name, self.store.url_through(self.link.addr()))
    }

    pub fn family(&self) -> Family {
        self.store.family()
    }

    /// A direct connection to its accounts.
    pub async fn books(&self) -> Line {
        self.store.connect().await
    }

    pub fn trap(&self, moment: Moment, step: Step) -> Trap {
        self.link
            .trap(moment, &dialect::patterns(self.family(), step))
    }

    /// The database's session at the far end of a link.
    pub async fn session_of(&self, link: &Held) -> Option<u64> {
        let query = dialect::session_at(self.family(), link.port());
        self.books().await.run(&query).await.pop()?.parse().ok()
    }

    pub async fn crash_database(&self) {
        off_thread(&self.store, Store::crash).await;
    }

    pub async fn start_database(&self) {
        off_thread(&self.store, Store::start).await;
    }
}

struct Node {
    server: Server,
    client_link: Proxy,
}

impl Node {
    async fn start(sites: &[Site]) -> Self {
        let flags = format!("{FLAGS} --pool-size {POOL_SIZE}");
        let mut flags: Vec<&str> = flags.split(' ').collect();
        let urls: Vec<String> = sites.iter().map(Site::url).collect();
        flags.extend(urls[1..].iter().flat_map(|url| ["--database-url", url]));
        let server = Server::start(&urls[0], &flags, &[]).await;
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
    /// The first database holds the ledger.
    pub async fn start(families: &[Family]) -> Self {
        let mut sites = Vec::new();
        for (number, family) in families.iter().enumerate() {
            sites.push(Site::start(number, *family).await);
        }
        let node = Node::start(&sites).await;
        Self {
            client: Client::connect(&node.endpoint()).await.into(),
            node: Some(node).into(),
            line_changes: Cell::new(0),
            restarts: Cell::new(0),
            client_deaths: watch::Sender::new(()),
            sites,
        }
    }

    /// Where to send the next request.
    pub fn client(&self) -> Client {
        self.client.borrow().clone()
    }

    pub fn sites(&self) -> &[Site] {
        &self.sites
    }

    pub fn site_of(&self, account: i64) -> &Site {
        &self.sites[account as usize % self.sites.len()]
    }

    /// Runs a query on each database, and gives all the rows.
    pub async fn read_books(&self, query: &str) -> Vec<String> {
        let mut rows = Vec::new();
        for site in &self.sites {
            rows.extend(site.books().await.run(query).await);
        }
        rows
    }

    pub async fn workers(&self, site: &Site) -> Vec<pb::Worker> {
        let mut workers = self.client().list_workers().await.expect("list workers");
        workers.retain(|worker| worker.data_source == site.name);
        workers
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
        let node = Node::start(&self.sites).await;
        self.mend_line(node).await;
        self.restarts.update(|restarts| restarts + 1);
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
pub async fn off_thread<T: Send + Sync + 'static>(database: &Arc<T>, action: fn(&T)) {
    let database = database.clone();
    let done = spawn_blocking(move || action(&database)).await;
    done.expect("the database obeys");
}
