//! A byte stream to a PostgreSQL server, with TLS already settled.

use std::{
    convert::Infallible,
    future::{Ready, ready},
    io,
    path::Path,
    pin::Pin,
    task::{Context, Poll},
};

use nix::unistd::{Uid, User};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::UnixStream,
};
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};

use super::{
    hosts::{Address, Host},
    require_auth::AuthCheck,
    tcp::TcpOptions,
    tls::{Handshake, TlsPolicy},
};
use crate::{ConnectError, connect::url::Url};

pub(crate) trait Transport: AsyncRead + AsyncWrite + Unpin + Send + Sync {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Transport for T {}

pub(in crate::postgres) type Socket = Box<dyn Transport>;

/// What the URL says about the ways to any of its addresses.
pub(super) struct Router {
    tcp: TcpOptions,
    tls: TlsPolicy,
    required_peer: Option<String>,
}

impl Router {
    pub fn take_from(url: &mut Url) -> Result<Self, ConnectError> {
        Ok(Self {
            tcp: TcpOptions::take_from(url)?,
            tls: TlsPolicy::take_from(url)?,
            required_peer: url.take("requirepeer"),
        })
    }

    /// In the order in which to try them.
    pub fn routes(&self, host: &Host, address: &Address) -> Vec<Route> {
        let route = |tls| Route {
            address: address.clone(),
            tcp: self.tcp.clone(),
            tls,
            required_peer: self.required_peer.clone(),
        };
        match address {
            Address::Unix(_) if self.tls.needs_certificate() => Vec::new(),
            Address::Unix(_) => vec![route(None)],
            Address::Tcp(_) => self.tls.attempts(&host.name).map(route).collect(),
        }
    }
}

/// One exact way to a server, which a cancel must take again.
#[derive(Clone)]
pub(super) struct Route {
    address: Address,
    tcp: TcpOptions,
    tls: Option<Handshake>,
    required_peer: Option<String>,
}

impl Route {
    /// With TLS, also returns what ties a login to this very TLS session.
    pub async fn dial(&self) -> io::Result<(Socket, Option<ChannelBinding>)> {
        let peer = self.required_peer.as_deref();
        match (&self.address, &self.tls) {
            (Address::Unix(path), _) => Ok((Box::new(unix(path, peer).await?), None)),
            (Address::Tcp(address), Some(tls)) => tls.run(self.tcp.connect(*address).await?).await,
            (Address::Tcp(address), _) => Ok((Box::new(self.tcp.connect(*address).await?), None)),
        }
    }
}

async fn unix(path: &Path, required_peer: Option<&str>) -> io::Result<UnixStream> {
    let stream = UnixStream::connect(path).await?;
    if let Some(required) = required_peer {
        let uid = stream.peer_cred()?.uid();
        let peer = User::from_uid(Uid::from_raw(uid))?.map_or(uid.to_string(), |user| user.name);
        if peer != required {
            return Err(io::Error::other(format!(
                "the server runs as {peer}, not as the user in requirepeer"
            )));
        }
    }
    Ok(stream)
}

/// Stands in for the driver's TLS step. It hands the driver the channel binding, and checks how
/// the server asks us to log in.
#[derive(Default)]
pub(super) struct Settled {
    pub binding: Option<ChannelBinding>,
    pub auth_check: Option<AuthCheck>,
}

pub(super) struct Bound<S> {
    stream: S,
    binding: std::sync::Mutex<Option<ChannelBinding>>,
    auth_check: Option<AuthCheck>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> TlsConnect<S> for Settled {
    type Stream = Bound<S>;
    type Error = Infallible;
    type Future = Ready<Result<Bound<S>, Infallible>>;

    fn connect(self, stream: S) -> Self::Future {
        ready(Ok(Bound {
            stream,
            binding: self.binding.into(),
            auth_check: self.auth_check,
        }))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> TlsStream for Bound<S> {
    /// The driver asks once, and the type cannot be cloned.
    fn channel_binding(&self) -> ChannelBinding {
        let binding = crate::lock(&self.binding).take();
        binding.unwrap_or_else(ChannelBinding::none)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Bound<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        std::task::ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        let check = self.auth_check.as_mut();
        Poll::Ready(check.map_or(Ok(()), |check| check.inspect(&buffer.filled()[start..])))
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
