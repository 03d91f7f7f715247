//! Another node, and the connection to it.

use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};

use crate::node::NodeId;

/// All forwarded calls share one connection, so a slow reader must be able to fill only its stream.
pub const CONNECTION_WINDOW: u32 = 1 << 30;
const STREAM_WINDOW: u32 = 1 << 20;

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
        tls: Option<&ClientTlsConfig>,
        lease: Duration,
    ) -> anyhow::Result<Self> {
        let scheme = if tls.is_some() { "https" } else { "http" };
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))?
            .connect_timeout(lease / 2)
            .http2_keep_alive_interval(lease / 2)
            .keep_alive_timeout(lease)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        if let Some(tls) = tls {
            endpoint = endpoint.tls_config(tls.clone().timeout(lease / 2))?;
        }
        Ok(Self {
            node,
            channel: endpoint.connect_lazy(),
            gone: CancellationToken::new(),
        })
    }
}
