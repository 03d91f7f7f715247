//! The processes under test and the links between them: coordinators, and the databases under them.

use std::{
    cell::{Cell, RefCell},
    net::SocketAddr,
};

use rand::{rngs::StdRng, seq::IndexedRandom};
use tokio::sync::watch;
use txcoord_tests::{prelude::*, proxy::Proxy, server::Signal};

use crate::{
    records::Style,
    site::{Setup, Site},
};

pub const POOL_SIZE: usize = 8;

/// How many coordinators there are, and how they are started.
#[derive(Clone, Copy)]
pub struct Layout {
    pub nodes: usize,
    flags: &'static str,
    uses_port: bool,
}

impl Layout {
    /// Its timeouts are short, because the run waits each of them out many times.
    pub const SINGLE: Self = Self {
        nodes: 1,
        flags: "--enable-kill-worker --stall-timeout 400ms --outcome-timeout 200ms --idle-timeout 1s",
        uses_port: false,
    };

    pub const THREADED: Self = Self {
        flags: "--enable-kill-worker --stall-timeout 400ms --outcome-timeout 200ms --idle-timeout 1s --threads 3",
        ..Self::SINGLE
    };

    /// Only the lease may end what is open on a paused node, so the other timeouts are longer.
    pub const CLUSTER: Self = Self {
        nodes: 3,
        flags: "--cluster --lease-timeout 1500ms --idle-timeout 3s --busy-timeout 1s --drain-delay 300ms",
        uses_port: false,
    };

    /// As it would be deployed.
    pub const CALM_CLUSTER: Self = Self {
        nodes: 3,
        flags: "--cluster --drain-delay 2s",
        uses_port: false,
    };

    pub const fn through_the_port(self) -> Self {
        Self {
            uses_port: true,
            ..self
        }
    }
}

pub struct Topology {
    layout: Layout,
    /// All but the one that a fault has in hand.
    nodes: RefCell<Vec<Node>>,
    /// The load balancer's list.
    clients: RefCell<Vec<(Client, SocketAddr)>>,
    balancer: RefCell<StdRng>,
    /// Rises when the clients' connections are about to break, and again when there are new ones.
    line_changes: Cell<u64>,
    restarts: Cell<u64>,
    client_deaths: watch::Sender<()>,
    sites: Vec<Site>,
}

struct Node {
    id: String,
    server: Server,
    client_link: Proxy,
    client: Client,
}

impl Node {
    fn doors(&self) -> (Client, SocketAddr) {
        (self.client.clone(), self.server.postgres_addr())
    }

    async fn start(sites: &[Site], flags: &str) -> Self {
        let flags = format!("{flags} --pool-size {POOL_SIZE} --postgres-listen 127.0.0.1:0");
        let mut flags: Vec<&str> = flags.split(' ').collect();
        let urls: Vec<String> = sites.iter().map(Site::url).collect();
        flags.extend(urls[1..].iter().flat_map(|url| ["--database-url", url]));
        let server = Server::start(&urls[0], &flags, &[]).await;
        let client_link = Proxy::to(server.addr(), Duration::ZERO).await;
        let client = connect(&client_link).await;
        let mut listed = client.list_nodes().await.expect("list nodes");
        // A node that is in no cluster has no address.
        listed.retain(|node| ["", &server.addr().to_string()].contains(&node.address.as_str()));
        Self {
            id: listed.remove(0).id,
            server,
            client_link,
            client,
        }
    }
}

async fn connect(link: &Proxy) -> Client {
    Client::connect(&format!("http://{}", link.addr())).await
}

impl Topology {
    /// The first database holds the ledger.
    pub async fn start(setups: &[Setup], layout: Layout, balancer: StdRng) -> Self {
        let mut sites = Vec::new();
        for (number, setup) in setups.iter().enumerate() {
            sites.push(Site::start(number, *setup).await);
        }
        let mut nodes = Vec::new();
        for _ in 0..layout.nodes {
            nodes.push(Node::start(&sites, layout.flags).await);
        }
        Self {
            layout,
            clients: RefCell::new(nodes.iter().map(Node::doors).collect()),
            nodes: nodes.into(),
            balancer: balancer.into(),
            line_changes: Cell::new(0),
            restarts: Cell::new(0),
            client_deaths: watch::Sender::new(()),
            sites,
        }
    }

    /// Where to send the next request: any node in the load balancer's list.
    pub fn client(&self) -> Client {
        self.any_node().0
    }

    pub fn port_url(&self, site: &str) -> String {
        format!("postgres://teller@{}/{site}", self.any_node().1)
    }

    pub fn styles(&self) -> &'static [Style] {
        match self.layout.uses_port {
            true => &[Style::Port],
            false => &[Style::Calls, Style::Session, Style::Run],
        }
    }

    fn any_node(&self) -> (Client, SocketAddr) {
        let clients = self.clients.borrow();
        let chosen = clients.choose(&mut *self.balancer.borrow_mut());
        chosen.expect("a node").clone()
    }

    pub fn size(&self) -> usize {
        self.layout.nodes
    }

    pub fn node_ids(&self) -> Vec<String> {
        self.nodes
            .borrow()
            .iter()
            .map(|node| node.id.clone())
            .collect()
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
        self.change_line();
        let mut nodes = self.nodes.take();
        nodes.iter().for_each(|node| node.client_link.cut());
        self.client_deaths.send_replace(());
        for node in &mut nodes {
            node.client = connect(&node.client_link).await;
        }
        nodes.into_iter().for_each(|node| self.admit(node));
        self.change_line();
    }

    pub async fn kill_node(&self, id: &str) {
        self.change_line();
        let mut node = self.take(id);
        node.server.stop(Signal::SIGKILL).await;
        self.update_balancer();
        self.replace(node).await;
    }

    /// The load balancer lets go of the node only once that says it is not ready.
    pub async fn restart_node(&self, id: &str) {
        self.change_line();
        let mut node = self.take(id);
        node.server.signal(Signal::SIGTERM);
        node.client.until_ready(false).await;
        self.update_balancer();
        assert!(node.server.exit().await.success());
        self.replace(node).await;
    }

    /// Too brief for the load balancer to notice.
    pub async fn pause_node(&self, id: &str, meanwhile: impl Future<Output = ()>) {
        let node = self.take(id);
        node.server.signal(Signal::SIGSTOP);
        meanwhile.await;
        node.server.signal(Signal::SIGCONT);
        self.admit(node);
    }

    /// Lasts until the others have cleared up after the node, and finished what it had prepared.
    pub async fn pause_node_past_its_lease(&self, id: &str, meanwhile: impl Future<Output = ()>) {
        let node = self.take(id);
        node.server.signal(Signal::SIGSTOP);
        self.update_balancer();
        meanwhile.await;
        eventually("the others give the node up", async || {
            let listed = self.client().list_nodes().await.expect("list nodes");
            listed.iter().all(|node| node.id != id)
        })
        .await;
        for site in &self.sites {
            site.store().until_none_prepared(id).await;
        }
        node.server.signal(Signal::SIGCONT);
        // At once, so that it also gets requests before it has joined again.
        self.admit(node);
        eventually("the node joins again", async || {
            let listed = self.client().list_nodes().await.expect("list nodes");
            listed.iter().any(|node| node.id == id)
        })
        .await;
    }

    /// The load balancer goes on sending to it.
    fn take(&self, id: &str) -> Node {
        let mut nodes = self.nodes.borrow_mut();
        let place = nodes.iter().position(|node| node.id == id);
        nodes.remove(place.expect("one fault at a time"))
    }

    async fn replace(&self, ended: Node) {
        drop(ended);
        self.admit(Node::start(&self.sites, self.layout.flags).await);
        self.change_line();
        self.restarts.update(|restarts| restarts + 1);
    }

    fn admit(&self, node: Node) {
        self.nodes.borrow_mut().push(node);
        self.update_balancer();
    }

    /// With no node left, callers go on trying the last.
    fn update_balancer(&self) {
        let nodes = self.nodes.borrow();
        if !nodes.is_empty() {
            self.clients
                .replace(nodes.iter().map(Node::doors).collect());
        }
    }

    fn change_line(&self) {
        self.line_changes.update(|changes| changes + 1);
    }
}
