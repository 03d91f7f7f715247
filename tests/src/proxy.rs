//! A TCP proxy that counts round trips and can cut its links.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::Notify,
    task::JoinHandle,
};

/// How the startup message of the server's monitor and ledger connections differs from a worker's.
const SIDE_CONNECTION: &[u8] = b"application_name\0txcoord-";
const BUFFER_SIZE: usize = 64 * 1024;

/// Cuts its links when dropped.
pub struct Proxy {
    addr: SocketAddr,
    shared: Arc<Shared>,
    acceptor: JoinHandle<()>,
}

struct Shared {
    target: SocketAddr,
    latency: Duration,
    round_trips: AtomicU64,
    cut: Notify,
}

impl Proxy {
    /// Holds every reply for `latency`, as a network would. Without that, the reply to the first of
    /// two pipelined messages could overtake the second and make it look like a new round trip.
    pub async fn to(target: SocketAddr, latency: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("bind");
        let addr = listener.local_addr().expect("a bound address");
        let shared = Arc::new(Shared {
            target,
            latency,
            round_trips: AtomicU64::new(0),
            cut: Notify::new(),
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

    /// Closes every open link. New ones are still accepted.
    pub fn cut(&self) {
        self.shared.cut.notify_waiters();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.acceptor.abort();
        self.cut();
    }
}

async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    while let Ok((client, _)) = listener.accept().await {
        let shared = shared.clone();
        tokio::spawn(async move {
            tokio::select! {
                () = shared.cut.notified() => {}
                _ = link(client, &shared) => {}
            }
        });
    }
}

async fn link(mut client: TcpStream, shared: &Shared) -> io::Result<()> {
    let mut server = TcpStream::connect(shared.target).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (from_client, to_client) = client.split();
    let (from_server, to_server) = server.split();
    let answered = AtomicBool::new(true);
    tokio::select! {
        ended = forward_requests(from_client, to_server, &answered, shared) => ended,
        ended = forward_replies(from_server, to_client, &answered, shared) => ended,
    }
}

async fn forward_requests(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    answered: &AtomicBool,
    shared: &Shared,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(BUFFER_SIZE);
    let mut is_side = false;
    while from.read_buf(&mut buffer).await? > 0 {
        let mut windows = buffer.windows(SIDE_CONNECTION.len());
        is_side = is_side || windows.any(|window| window == SIDE_CONNECTION);
        if answered.swap(false, SeqCst) && !is_side {
            shared.round_trips.fetch_add(1, SeqCst);
        }
        to.write_all(&buffer).await?;
        buffer.clear();
    }
    Ok(())
}

async fn forward_replies(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    answered: &AtomicBool,
    shared: &Shared,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(BUFFER_SIZE);
    while from.read_buf(&mut buffer).await? > 0 {
        if !shared.latency.is_zero() {
            tokio::time::sleep(shared.latency).await;
            // What came meanwhile travels with it. An error here shows again on the next read.
            let _ = from.try_read_buf(&mut buffer);
        }
        answered.store(true, SeqCst);
        to.write_all(&buffer).await?;
        buffer.clear();
    }
    Ok(())
}
