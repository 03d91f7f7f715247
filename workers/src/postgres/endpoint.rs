//! Where a PostgreSQL server is, and how to log in to it.

use std::{io, net::SocketAddr, path::PathBuf, time::Duration};

use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpStream, UnixStream},
    time::timeout,
};
use tokio_postgres::{
    Config, NoTls,
    config::{Host, SslMode},
};

use crate::{ConnectError, trace::Site};

const DEFAULT_PORT: u16 = 5432;
const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) trait Transport: AsyncRead + AsyncWrite + Unpin + Send + Sync {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Transport for T {}

pub(super) type Socket = Box<dyn Transport>;

pub(super) struct Endpoint {
    config: Config,
    host: Host,
    port: u16,
}

/// The exact server behind a host name, which is where a cancel must go.
#[derive(Clone)]
enum Peer {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

/// What it takes to cancel one session's statement.
#[derive(Clone)]
pub(crate) struct CancelKey {
    peer: Peer,
    request: Vec<u8>,
}

impl Endpoint {
    pub fn parse(url: &str) -> Result<Self, ConnectError> {
        if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
            return Err(ConnectError(
                "the URL must start with postgres:// or postgresql://".into(),
            ));
        }
        let mut config: Config = url
            .parse()
            .map_err(|error| ConnectError::from_chain(&error))?;
        let host = match config.get_hosts() {
            [host] => host.clone(),
            _ => return Err(ConnectError("the URL must name one host".into())),
        };
        if config.get_ssl_mode() == SslMode::Require {
            return Err(ConnectError("TLS to the database is not supported".into()));
        }
        config.ssl_mode(SslMode::Disable);
        if config.get_application_name().is_none() {
            config.application_name("txcoord");
        }
        let port = config.get_ports().first().copied().unwrap_or(DEFAULT_PORT);
        Ok(Self { config, host, port })
    }

    pub fn site(&self) -> Site {
        let namespace = self.config.get_dbname().or(self.config.get_user());
        Site {
            system: "postgresql",
            namespace: namespace.unwrap_or_default().to_owned(),
            address: self.host_name(),
            port: self.port,
        }
    }

    fn host_name(&self) -> String {
        match &self.host {
            Host::Tcp(name) => name.clone(),
            Host::Unix(folder) => folder.display().to_string(),
        }
    }

    /// Bounds an attempt to connect, and names the server in its error.
    pub async fn within_timeout<T>(
        &self,
        connecting: impl Future<Output = Result<T, ConnectError>>,
    ) -> Result<T, ConnectError> {
        let limit = self
            .config
            .get_connect_timeout()
            .copied()
            .unwrap_or(DEFAULT_CONNECT_TIMEOUT);
        let result = timeout(limit, connecting).await;
        let result =
            result.unwrap_or_else(|_| Err(ConnectError(format!("no answer in {limit:?}"))));
        result.map_err(|error| {
            ConnectError(format!(
                "PostgreSQL at {}:{}: {error}",
                self.host_name(),
                self.port
            ))
        })
    }

    /// Has the driver log in, then takes the socket back.
    pub async fn log_in(&self) -> Result<(Socket, CancelKey), ConnectError> {
        let (mut socket, peer) = self
            .dial()
            .await
            .map_err(|error| ConnectError::from_chain(&error))?;
        let (client, connection) = self
            .config
            .connect_raw(&mut socket, NoTls)
            .await
            .map_err(driver_error)?;
        drop(connection);
        // The driver keeps the key private, but will write the request that holds it.
        let mut request = Vec::new();
        let recorder = tokio::io::join(tokio::io::empty(), &mut request);
        client
            .cancel_token()
            .cancel_query_raw(recorder, NoTls)
            .await
            .map_err(driver_error)?;
        Ok((socket, CancelKey { peer, request }))
    }

    async fn dial(&self) -> io::Result<(Socket, Peer)> {
        let peers: Vec<Peer> = match &self.host {
            Host::Tcp(name) => tokio::net::lookup_host((name.as_str(), self.port))
                .await?
                .map(Peer::Tcp)
                .collect(),
            Host::Unix(folder) => vec![Peer::Unix(folder.join(format!(".s.PGSQL.{}", self.port)))],
        };
        let mut last_error = io::Error::other("the host name has no address");
        for peer in peers {
            match peer.dial().await {
                Ok(socket) => return Ok((socket, peer)),
                Err(error) => last_error = error,
            }
        }
        Err(last_error)
    }
}

impl Peer {
    async fn dial(&self) -> io::Result<Socket> {
        match self {
            Self::Tcp(address) => {
                let stream = TcpStream::connect(address).await?;
                stream.set_nodelay(true)?;
                let probes = TcpKeepalive::new()
                    .with_time(Duration::from_secs(30))
                    .with_interval(Duration::from_secs(5));
                SockRef::from(&stream).set_tcp_keepalive(&probes)?;
                Ok(Box::new(stream))
            }
            Self::Unix(path) => Ok(Box::new(UnixStream::connect(path).await?)),
        }
    }
}

impl CancelKey {
    pub async fn send(&self) -> io::Result<()> {
        let mut socket = self.peer.dial().await?;
        socket.write_all(&self.request).await?;
        socket.flush().await?;
        // The server hangs up only after it has signalled the session.
        let _ = socket.read(&mut [0]).await;
        Ok(())
    }
}

fn driver_error(error: tokio_postgres::Error) -> ConnectError {
    match error.as_db_error() {
        Some(refusal) => ConnectError(refusal.message().replace('\n', " ")),
        None => ConnectError::from_chain(&error),
    }
}
