//! A TCP proxy that counts round trips, and can stop a link at a chosen request.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy, sink},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::{Notify, oneshot},
    task::JoinHandle,
    time::{sleep, timeout},
};

use crate::wait::PATIENCE;

/// Patterns for a [`Proxy::trap`]: the whole text of an unnamed statement to PostgreSQL.
pub const PG_COMMIT: &str = "\0COMMIT\0";
pub const PG_ROLLBACK: &str = "\0ROLLBACK\0";

/// What only the server's monitor and ledger connections send, to PostgreSQL and to MariaDB.
const SIDE_CONNECTION: [&[u8]; 2] = [
    b"application_name\0txcoord-",
    b"innodb_lock_wait_timeout = 1, ",
];
const COM_RESET_CONNECTION: &[u8] = b"\x01\0\0\0\x1f";
const BUFFER_SIZE: usize = 64 * 1024;

/// Cuts its links when dropped.
pub struct Proxy {
    addr: SocketAddr,
    shared: Arc<Shared>,
    acceptor: JoinHandle<()>,
}

struct Shared {
    target: Mutex<SocketAddr>,
    latency: Duration,
    round_trips: AtomicU64,
    cut: Notify,
    refusing: AtomicBool,
    tripwires: Mutex<Vec<Tripwire>>,
}

impl Proxy {
    /// Holds every reply for `latency`, as a network would. Without that, the reply to the first of
    /// two pipelined messages could overtake the second and make it look like a new round trip.
    pub async fn to(target: SocketAddr, latency: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("bind");
        let addr = listener.local_addr().expect("a bound address");
        let shared = Arc::new(Shared {
            target: target.into(),
            latency,
            round_trips: AtomicU64::new(0),
            cut: Notify::new(),
            refusing: AtomicBool::new(false),
            tripwires: Mutex::default(),
        });
        let acceptor = tokio::spawn(accept(listener, shared.clone()));
        Self {
            addr,
            shared,
            acceptor,
        }
    }

    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    /// How often a worker connection has spoken first or after a reply, since the last call.
    pub fn take_round_trips(&self) -> u64 {
        self.shared.round_trips.swap(0, SeqCst)
    }

    /// Closes every link that is not [`Held`]. New ones are still accepted.
    pub fn cut(&self) {
        self.shared.cut.notify_waiters();
    }

    /// New links go to `target`, as when an address moves. Open ones stay where they are.
    pub fn redirect(&self, target: SocketAddr) {
        *self.shared.target.lock().expect("the target") = target;
    }

    /// While set, new links are closed at once.
    pub fn refuse(&self, refusing: bool) {
        self.shared.refusing.store(refusing, SeqCst);
    }

    /// Stops the next link that sends any of `patterns` in one piece. The monitor's and the
    /// ledger's links are passed over.
    pub fn trap(&self, moment: Moment, patterns: &[impl AsRef<[u8]>]) -> Trap {
        self.arm(moment, patterns, false)
    }

    /// As [`Proxy::trap`], for the monitor's and the ledger's links alone.
    pub fn trap_side(&self, moment: Moment, patterns: &[impl AsRef<[u8]>]) -> Trap {
        self.arm(moment, patterns, true)
    }

    fn arm(&self, moment: Moment, patterns: &[impl AsRef<[u8]>], is_side: bool) -> Trap {
        let (catcher, caught) = oneshot::channel();
        let patterns = patterns.iter().map(|bytes| bytes.as_ref().to_vec());
        let tripwire = Tripwire {
            moment,
            patterns: patterns.collect(),
            is_side,
            catcher,
        };
        let tripwires = self.shared.tripwires.lock();
        tripwires.expect("the tripwires").push(tripwire);
        Trap(caught)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.acceptor.abort();
        self.cut();
    }
}

/// Where a trap stops a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Moment {
    /// The target has not seen it.
    Unsent,
    /// It is forwarded, and its reply is withheld.
    Sent,
}

struct Tripwire {
    moment: Moment,
    patterns: Vec<Vec<u8>>,
    is_side: bool,
    catcher: oneshot::Sender<Held>,
}

/// Armed until it is sprung or dropped.
pub struct Trap(oneshot::Receiver<Held>);

impl Trap {
    pub async fn sprung(self) -> Held {
        let caught = timeout(PATIENCE, self.0).await;
        let caught = caught.expect("a request springs the trap in time");
        caught.expect("the proxy outlives its trap")
    }
}

/// A link that carries nothing until it is told to.
pub struct Held(Link);

impl Held {
    /// The port by which the target knows this link.
    pub fn port(&self) -> u16 {
        self.0.server.local_addr().expect("an address").port()
    }

    pub fn cut(self) {}

    pub fn resume(self) {
        self.resume_after(Duration::ZERO);
    }

    pub fn resume_after(self, delay: Duration) {
        tokio::spawn(async move {
            sleep(delay).await;
            self.0.run().await;
        });
    }

    /// Forwards the request if it is unsent, and waits until the target answers or hangs up.
    /// The answer is still withheld.
    pub async fn until_answered(&mut self) {
        let link = &mut self.0;
        let answered = async {
            flush(&mut link.request, &mut link.server.split().1).await?;
            link.server.read_buf(&mut link.reply).await
        };
        let _ = timeout(PATIENCE, answered).await.expect("an answer");
    }

    /// Swallows all that either end sends, its hanging up included, as a dead network does.
    /// Returns once each end has closed the link for reasons of its own.
    pub async fn stall(mut self) {
        let (mut requests, mut replies) = (sink(), sink());
        let closed = async {
            tokio::join!(
                copy(&mut self.0.client, &mut requests),
                copy(&mut self.0.server, &mut replies)
            )
        };
        let closed = timeout(PATIENCE, closed).await;
        let _ = closed.expect("both ends give up a stalled link");
    }
}

async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    while let Ok((client, _)) = listener.accept().await {
        if !shared.refusing.load(SeqCst) {
            let opening = Link::open(client, shared.clone());
            tokio::spawn(async {
                if let Ok(link) = opening.await {
                    link.run().await;
                }
            });
        }
    }
}

struct Link {
    shared: Arc<Shared>,
    client: TcpStream,
    server: TcpStream,
    /// Read and not yet forwarded, here and in `reply`.
    request: Vec<u8>,
    reply: Vec<u8>,
}

impl Link {
    async fn open(client: TcpStream, shared: Arc<Shared>) -> io::Result<Self> {
        let target = *shared.target.lock().expect("the target");
        let server = TcpStream::connect(target).await?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        Ok(Self {
            shared,
            client,
            server,
            request: Vec::with_capacity(BUFFER_SIZE),
            reply: Vec::with_capacity(BUFFER_SIZE),
        })
    }

    /// Until it is closed, cut or trapped.
    async fn run(mut self) {
        let (from_client, to_client) = self.client.split();
        let (from_server, to_server) = self.server.split();
        let traffic = Traffic {
            shared: &self.shared,
            answered: AtomicBool::new(true),
        };
        let tripped = tokio::select! {
            biased;
            () = self.shared.cut.notified() => None,
            tripped = traffic.requests(from_client, to_server, &mut self.request) => tripped.ok().flatten(),
            _ = traffic.replies(from_server, to_client, &mut self.reply) => None,
        };
        let Some(tripwire) = tripped else { return };
        if tripwire.moment == Moment::Sent {
            // A broken link shows in whatever is done with it next.
            let _ = flush(&mut self.request, &mut self.server.split().1).await;
        }
        let _ = tripwire.catcher.send(Held(self));
    }
}

/// What the two directions of a link share.
struct Traffic<'a> {
    shared: &'a Shared,
    answered: AtomicBool,
}

impl Traffic<'_> {
    async fn requests(
        &self,
        mut from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
        buffer: &mut Vec<u8>,
    ) -> io::Result<Option<Tripwire>> {
        let mut is_side = false;
        let mut has_reset = false;
        loop {
            flush(buffer, &mut to).await?;
            if from.read_buf(buffer).await? == 0 {
                return Ok(None);
            }
            is_side = is_side || SIDE_CONNECTION.iter().any(|sign| contains(buffer, sign));
            if !is_side && self.answered.swap(false, SeqCst) {
                self.shared.round_trips.fetch_add(1, SeqCst);
            }
            // A MariaDB link's first reset is part of connecting, and no step of a transaction.
            if buffer == COM_RESET_CONNECTION && !std::mem::replace(&mut has_reset, true) {
                continue;
            }
            if let Some(tripwire) = self.tripped_by(buffer, is_side) {
                return Ok(Some(tripwire));
            }
        }
    }

    fn tripped_by(&self, request: &[u8], is_side: bool) -> Option<Tripwire> {
        let mut tripwires = self.shared.tripwires.lock().expect("the tripwires");
        tripwires.retain(|tripwire| !tripwire.catcher.is_closed());
        let place = tripwires.iter().position(|tripwire| {
            let mut patterns = tripwire.patterns.iter();
            tripwire.is_side == is_side && patterns.any(|pattern| contains(request, pattern))
        })?;
        Some(tripwires.remove(place))
    }

    async fn replies(
        &self,
        mut from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
        buffer: &mut Vec<u8>,
    ) -> io::Result<()> {
        loop {
            flush(buffer, &mut to).await?;
            if from.read_buf(buffer).await? == 0 {
                return Ok(());
            }
            if !self.shared.latency.is_zero() {
                sleep(self.shared.latency).await;
                // What came meanwhile travels with it. An error here shows again on the next read.
                let _ = from.try_read_buf(buffer);
            }
            self.answered.store(true, SeqCst);
        }
    }
}

/// Unlike `write_all`, loses and repeats nothing when it is interrupted.
async fn flush(buffer: &mut Vec<u8>, to: &mut WriteHalf<'_>) -> io::Result<()> {
    while !buffer.is_empty() {
        let written = to.write(buffer).await?;
        buffer.drain(..written);
    }
    Ok(())
}

fn contains(bytes: &[u8], pattern: &[u8]) -> bool {
    bytes.windows(pattern.len()).any(|window| window == pattern)
}
