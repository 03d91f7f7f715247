//! Another node, and the connection to it.

use std::{io, sync::Arc, time::Duration};

use http::Uri;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_util::sync::CancellationToken;
use tonic::transport::{Channel, Endpoint};

use crate::model::NodeId;

/// All forwarded calls share one connection, so a slow reader must not use up its window.
pub const CONNECTION_WINDOW: u32 = 1 << 30;
const STREAM_WINDOW: u32 = 1 << 20;

#[derive(Clone)]
pub struct PeerTls {
    pub connector: TlsConnector,
    /// `None` means the host that each node advertises.
    pub name: Option<ServerName<'static>>,
}

/// Gives the certificates for a new connection, which a reload may have changed.
pub type CurrentTls = Arc<dyn Fn() -> Option<PeerTls> + Send + Sync>;

#[derive(Clone)]
pub struct Peer {
    pub node: NodeId,
    pub channel: Channel,
    /// Cancelled when its lease is seen to have ended.
    pub gone: CancellationToken,
}

impl Peer {
    /// Connects at the first call. `address` must come from the ledger.
    pub(super) fn new(
        node: NodeId,
        address: &str,
        tls: Option<CurrentTls>,
        lease: Duration,
    ) -> anyhow::Result<Self> {
        let endpoint = Endpoint::from_shared(format!("http://{address}"))?
            .http2_keep_alive_interval(lease / 2)
            .keep_alive_timeout(lease)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        let channel = match tls {
            None => endpoint.connect_timeout(lease / 2).connect_lazy(),
            // tonic's own TLS would keep its first certificates for as long as the channel lives.
            Some(tls) => endpoint
                .origin(format!("https://{address}").parse()?)
                .connect_with_connector_lazy(tower::service_fn(move |uri| {
                    let connecting = connect_tls(uri, tls());
                    async move { timeout(lease / 2, connecting).await?.map(TokioIo::new) }
                })),
        };
        Ok(Self {
            node,
            channel,
            gone: CancellationToken::new(),
        })
    }
}

async fn connect_tls(uri: Uri, tls: Option<PeerTls>) -> io::Result<TlsStream<TcpStream>> {
    let tls = tls.ok_or_else(|| io::Error::other("there is no --cluster-tls-ca"))?;
    // An IPv6 address has brackets in a URI.
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let name = match tls.name {
        Some(name) => name,
        None => ServerName::try_from(host.to_owned()).map_err(io::Error::other)?,
    };
    let socket = TcpStream::connect((host, uri.port_u16().unwrap_or(443))).await?;
    socket.set_nodelay(true)?;
    tls.connector.connect(name, socket).await
}
