//! A byte stream to a PostgreSQL server, with TLS already settled.

use std::{
    convert::Infallible,
    future::{Ready, ready},
    io,
    net::SocketAddr,
    path::PathBuf,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use rustls::ClientConfig;
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::{TcpStream, UnixStream},
};
use tokio_postgres::tls::{ChannelBinding, MakeTlsConnect, TlsConnect, TlsStream};
use tokio_postgres_rustls::MakeRustlsConnect;

pub(super) trait Transport: AsyncRead + AsyncWrite + Unpin + Send + Sync {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Transport for T {}

pub(super) type Socket = Box<dyn Transport>;

/// One exact way to a server, which a cancel must take again.
#[derive(Clone)]
pub(super) enum Route {
    Plain(SocketAddr),
    Tls {
        address: SocketAddr,
        host: String,
        config: Arc<ClientConfig>,
    },
    Unix(PathBuf),
}

impl Route {
    /// With TLS, also returns what ties a login to this very TLS session.
    pub async fn dial(&self) -> io::Result<(Socket, Option<ChannelBinding>)> {
        match self {
            Self::Plain(address) => Ok((Box::new(tcp(*address).await?), None)),
            Self::Unix(path) => Ok((Box::new(UnixStream::connect(path).await?), None)),
            Self::Tls {
                address,
                host,
                config,
            } => {
                let mut stream = tcp(*address).await?;
                let mut request = BytesMut::new();
                frontend::ssl_request(&mut request);
                stream.write_all(&request).await?;
                if stream.read_u8().await? != b'S' {
                    return Err(io::Error::new(
                        io::ErrorKind::Unsupported,
                        "the server does not offer TLS",
                    ));
                }
                let mut maker = MakeRustlsConnect::new(ClientConfig::clone(config));
                let connector = MakeTlsConnect::<TcpStream>::make_tls_connect(&mut maker, host)
                    .map_err(io::Error::other)?;
                let stream = connector
                    .connect(stream)
                    .await
                    .map_err(|error| io::Error::other(format!("TLS failed: {error}")))?;
                let binding = stream.channel_binding();
                Ok((Box::new(stream), Some(binding)))
            }
        }
    }
}

async fn tcp(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let probes = TcpKeepalive::new()
        .with_time(Duration::from_secs(30))
        .with_interval(Duration::from_secs(5));
    SockRef::from(&stream).set_tcp_keepalive(&probes)?;
    Ok(stream)
}

/// Stands in for the driver's TLS step, and only hands it the channel binding.
pub(super) struct Settled(pub Option<ChannelBinding>);

pub(super) struct Bound<S> {
    stream: S,
    binding: std::sync::Mutex<Option<ChannelBinding>>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> TlsConnect<S> for Settled {
    type Stream = Bound<S>;
    type Error = Infallible;
    type Future = Ready<Result<Bound<S>, Infallible>>;

    fn connect(self, stream: S) -> Self::Future {
        ready(Ok(Bound {
            stream,
            binding: self.0.into(),
        }))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> TlsStream for Bound<S> {
    /// The driver asks once, and the type cannot be cloned.
    fn channel_binding(&self) -> ChannelBinding {
        crate::lock(&self.binding)
            .take()
            .unwrap_or_else(ChannelBinding::none)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Bound<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Bound<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
