//! Caps the gRPC port's connections, speaks TLS on them, and closes those that stay silent.

use std::{
    convert::Infallible,
    future::ready,
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{FutureExt, Stream, StreamExt};
use prometheus_client::metrics::counter::Counter;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, Sleep, sleep_until, timeout_at},
};
use tonic::transport::server::{Connected, TcpConnectInfo};

use crate::frontend::{accept::Throttle, auth::Certificates};

/// For TLS and HTTP/2's preface together. From then on, pings find a peer that has gone silent.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const PREFACE_BYTES: usize = 24;

pub struct Handshakes {
    pub max_connections: usize,
    pub refused: Counter,
    pub certificates: Option<Arc<Certificates>>,
}

impl Handshakes {
    pub fn complete(
        self,
        sockets: impl Stream<Item = Result<TcpStream, Infallible>>,
    ) -> impl Stream<Item = Result<Connection, Infallible>> {
        let most = self.max_connections;
        let permits = Arc::new(Semaphore::new(most));
        let mut warnings = Throttle::default();
        let admit = move |Ok(socket)| {
            let Ok(permit) = Arc::clone(&permits).try_acquire_owned() else {
                self.refused.inc();
                if warnings.allows() {
                    tracing::warn!(
                        "new connections are being closed, because {most} are open; close idle ones, or raise --max-connections"
                    );
                }
                return ready(None);
            };
            let certificates = self.certificates.clone();
            ready(Some(Connection::open(socket, permit, certificates)))
        };
        let succeeded = |opened: io::Result<Connection>| {
            let opened =
                opened.inspect_err(|error| tracing::debug!("a TLS handshake failed: {error}"));
            ready(opened.ok().map(Ok))
        };
        sockets
            .filter_map(admit)
            .buffer_unordered(usize::MAX)
            .filter_map(succeeded)
    }
}

trait Transport: AsyncRead + AsyncWrite + Send {}

impl<T: AsyncRead + AsyncWrite + Send> Transport for T {}

pub struct Connection {
    transport: Pin<Box<dyn Transport>>,
    addresses: TcpConnectInfo,
    /// How many bytes of the preface are still to come, and by when.
    preface: Option<(usize, Pin<Box<Sleep>>)>,
    _permit: OwnedSemaphorePermit,
}

impl Connection {
    async fn open(
        socket: TcpStream,
        permit: OwnedSemaphorePermit,
        certificates: Option<Arc<Certificates>>,
    ) -> io::Result<Self> {
        let deadline = Instant::now() + HANDSHAKE_TIMEOUT;
        let addresses = socket.connect_info();
        let transport: Pin<Box<dyn Transport>> = match certificates {
            Some(certificates) => {
                Box::pin(timeout_at(deadline, certificates.acceptor().accept(socket)).await??)
            }
            None => Box::pin(socket),
        };
        Ok(Self {
            transport,
            addresses,
            preface: Some((PREFACE_BYTES, Box::pin(sleep_until(deadline)))),
            _permit: permit,
        })
    }
}

impl Connected for Connection {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.addresses.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = self.transport.as_mut().poll_read(context, buffer);
        if let Some((missing, deadline)) = &mut self.preface {
            *missing = missing.saturating_sub(buffer.filled().len() - before);
            if *missing == 0 {
                self.preface = None;
            } else if read.is_pending() && deadline.poll_unpin(context).is_ready() {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
        }
        read
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.transport.as_mut().poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.transport.as_mut().poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.transport.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.transport.as_mut().poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.transport.as_mut().poll_shutdown(context)
    }
}
