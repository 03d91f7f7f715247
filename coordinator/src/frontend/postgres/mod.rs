//! The PostgreSQL port: any driver's connection, as scopes and relayed messages.
//!
//! - `startup`, `login`, `scram`, `options`: who gets in, and with which settings.
//! - `link`, `message`: a client's socket, and the messages on it. `problem`: errors as a client gets them.
//! - `command`, `function`, `value`: the SQL that txcoord answers itself.
//! - `session`: one client's statements, portals, settings and transaction block.
//! - `scope`: a scope on this node or another. `peer`: the link between the two.
//! - `clients`: who is connected, for cancel requests and the drain.

mod clients;
mod command;
mod function;
mod link;
mod login;
mod message;
mod options;
mod peer;
mod problem;
mod scope;
mod scram;
mod session;
mod startup;
mod value;

use std::{
    num::NonZeroUsize,
    pin::pin,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use futures_util::StreamExt;
use lru::LruCache;
use tokio::{net::TcpListener, sync::Semaphore};
use txcoord_workers::relay::Settings;

use self::clients::Clients;
pub use self::peer::add_peer_services;
use super::{
    accept::{self, Throttle},
    auth::{Callers, Certificates},
    budget::Budget,
    grpc::Grpc,
};
use crate::{model::SourceId, service::Service};

/// Beyond `--max-connections`, this many more may send a cancel request or be told that the port is full.
const SPARE_CONNECTIONS: usize = 1_000;

const EMPTY_POLL: Duration = Duration::from_millis(5);

const REMEMBERED_GREETINGS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// What the database reported for some start-up settings, and when.
type Greetings = LruCache<(SourceId, Settings), (Settings, Instant)>;

/// What all clients share. Every node has one, since it serves other nodes' clients too.
pub struct PostgresPort {
    service: Arc<Service>,
    callers: Arc<Callers>,
    certificates: Option<Arc<Certificates>>,
    /// The way to the other nodes.
    grpc: Arc<Grpc>,
    budget: Arc<Budget>,
    max_clients: usize,
    clients: Clients,
    greetings: Mutex<Greetings>,
    /// Makes the salt of a user that does not exist look like any other.
    secret: [u8; 32],
}

impl PostgresPort {
    pub fn new(
        service: Arc<Service>,
        callers: Arc<Callers>,
        certificates: Option<Arc<Certificates>>,
        grpc: Arc<Grpc>,
        max_clients: usize,
    ) -> Self {
        Self {
            budget: Arc::new(Budget::new(service.max_message_bytes)),
            service,
            callers,
            certificates,
            grpc,
            max_clients,
            clients: Clients::default(),
            greetings: Mutex::new(LruCache::new(REMEMBERED_GREETINGS)),
            secret: rand::random(),
        }
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let permits = Arc::new(Semaphore::new(self.max_clients + SPARE_CONNECTIONS));
        let mut warnings = Throttle::default();
        let mut sockets = pin!(accept::connections(listener));
        while let Some(Ok(socket)) = sockets.next().await {
            let Ok(permit) = Arc::clone(&permits).try_acquire_owned() else {
                self.service.shared.metrics.refused_connections.inc();
                if warnings.allows() {
                    tracing::warn!(
                        "new connections to the PostgreSQL port are being closed; close idle ones, or raise --max-connections"
                    );
                }
                continue;
            };
            let port = Arc::clone(&self);
            tokio::spawn(async move {
                // Boxed, so that an idle client does not keep the room that its login took.
                if let Some(session) = Box::pin(startup::admit(port, socket)).await {
                    session.serve().await;
                }
                drop(permit);
            });
        }
    }

    /// Tells each client, once its request has been answered, that the server is stopping.
    pub fn shut_down(&self) {
        self.clients.close_all();
    }

    pub async fn until_empty(&self) {
        while self.clients.count() > 0 {
            tokio::time::sleep(EMPTY_POLL).await;
        }
    }
}
