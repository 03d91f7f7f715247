//! A client's options.

use std::{fmt, time::Duration};

use rustls::{
    RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use tonic::{
    metadata::AsciiMetadataValue,
    transport::{ClientTlsConfig, Endpoint, Identity},
};

use crate::{
    client::Client,
    error::{Error, Result, root_cause},
    settings::{Settings, Timeouts},
};

/// HTTP/2's largest. Unread row streams must not use up the window that the session shares.
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;

/// Made by [`Client::builder`].
#[derive(Clone)]
#[must_use]
pub struct ClientBuilder {
    address: String,
    token: Option<String>,
    authorities: Option<Vec<u8>>,
    identity: Option<Identity>,
    server_name: Option<String>,
    ping_interval: Duration,
    timeouts: Timeouts,
    defers_begin: bool,
}

impl Client {
    /// A client with the default options, for `HOST:PORT` or an `http://` or `https://` URL.
    pub fn new(address: impl Into<String>) -> Result<Self> {
        Self::builder(address).build()
    }

    /// For TLS, a token or other timeouts.
    pub fn builder(address: impl Into<String>) -> ClientBuilder {
        ClientBuilder::new(address.into())
    }
}

impl ClientBuilder {
    fn new(address: String) -> Self {
        Self {
            address,
            token: None,
            authorities: None,
            identity: None,
            server_name: None,
            ping_interval: Duration::from_secs(10),
            defers_begin: false,
            timeouts: Timeouts {
                connect: Duration::from_secs(10),
                outcome: Duration::from_secs(30),
                callback: Duration::from_secs(600),
            },
        }
    }

    /// The bearer token to send.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Uses TLS, and trusts the authorities in this PEM text in place of the system's.
    pub fn ca_certificate(mut self, pem: impl AsRef<[u8]>) -> Self {
        self.authorities = Some(pem.as_ref().into());
        self
    }

    /// Uses TLS, and shows this certificate to the server. Both are PEM text.
    pub fn client_certificate(mut self, chain: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        self.identity = Some(Identity::from_pem(chain, key));
        self
    }

    /// Uses TLS, and expects this name in the server's certificate in place of the address's host.
    pub fn server_name(mut self, name: impl Into<String>) -> Self {
        self.server_name = Some(name.into());
        self
    }

    /// How long to try to connect, or to find a server that is not draining. 10 s by default.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.timeouts.connect = timeout;
        self
    }

    /// How long to ask about a commit whose reply was lost. 30 s by default.
    pub fn outcome_timeout(mut self, timeout: Duration) -> Self {
        self.timeouts.outcome = timeout;
        self
    }

    /// How long a callee's callbacks wait for the caller's transaction to end. 10 min by default.
    pub fn callback_timeout(mut self, timeout: Duration) -> Self {
        self.timeouts.callback = timeout;
        self
    }

    /// A server that is silent for this long is pinged, and given up after twice as long again.
    /// 10 s by default.
    pub fn ping_interval(mut self, interval: Duration) -> Self {
        self.ping_interval = interval;
        self
    }

    /// Sends an outermost transaction's Begin with its first statement, which saves a round trip.
    ///
    /// Until then the scope has no transaction id, and a callee refuses its context. So a function
    /// that calls another service before it has run a statement must first await
    /// [`begin_now`](crate::begin_now). That is why this is off by default.
    pub fn defer_begin(mut self, defers: bool) -> Self {
        self.defers_begin = defers;
        self
    }

    /// Checks the options. The client connects on first use.
    pub fn build(self) -> Result<Client> {
        if self.ping_interval.is_zero() || self.ping_interval > Duration::from_secs(86_400) {
            return Err(Error::invalid(
                "ping_interval must be above zero, and at most a day",
            ));
        }
        let endpoint = self
            .endpoint()?
            .connect_timeout(self.timeouts.connect)
            .http2_keep_alive_interval(self.ping_interval)
            .keep_alive_timeout(self.ping_interval * 2)
            .keep_alive_while_idle(true)
            .initial_connection_window_size(CONNECTION_WINDOW);
        Ok(Client::with(Settings {
            endpoint,
            authorization: self.token.as_deref().map(bearer).transpose()?,
            timeouts: self.timeouts,
            defers_begin: self.defers_begin,
        }))
    }

    fn endpoint(&self) -> Result<Endpoint> {
        let has_tls_options =
            self.authorities.is_some() || self.identity.is_some() || self.server_name.is_some();
        // Not quoted, since a database URL given by mistake holds a password.
        let malformed = || {
            Error::invalid("the address must be HOST:PORT, http://HOST:PORT or https://HOST:PORT")
        };
        let (scheme, host) = match self.address.split_once("://") {
            Some(("http", _)) if has_tls_options => {
                return Err(Error::invalid(
                    "TLS options need an https:// address, not http://",
                ));
            }
            Some(parts @ ("http" | "https", _)) => parts,
            Some(_) => return Err(malformed()),
            None if has_tls_options => ("https", &*self.address),
            None => ("http", &*self.address),
        };
        if host.trim_end_matches('/').contains(['@', '/', '?', '#']) {
            return Err(malformed());
        }
        let endpoint =
            Endpoint::from_shared(format!("{scheme}://{host}")).map_err(|_| malformed())?;
        if scheme == "http" {
            return Ok(endpoint);
        }
        endpoint.tls_config(self.tls()?).map_err(|error| {
            Error::invalid(format!(
                "the TLS options cannot be used: {}",
                root_cause(&error)
            ))
        })
    }

    fn tls(&self) -> Result<ClientTlsConfig> {
        let mut trusted = RootCertStore::empty();
        trusted.add_parsable_certificates(match &self.authorities {
            Some(pem) => CertificateDer::pem_slice_iter(pem)
                .map_while(Result::ok)
                .collect(),
            None => rustls_native_certs::load_native_certs().certs,
        });
        if trusted.is_empty() {
            return Err(Error::invalid(
                "there is no authority to trust; give ca_certificate a PEM certificate",
            ));
        }
        let mut tls = ClientTlsConfig::new().trust_anchors(trusted.roots);
        if let Some(identity) = &self.identity {
            tls = tls.identity(identity.clone());
        }
        if let Some(name) = &self.server_name {
            tls = tls.domain_name(name);
        }
        Ok(tls)
    }
}

fn bearer(token: &str) -> Result<AsciiMetadataValue> {
    let mut value: AsciiMetadataValue = format!("Bearer {token}")
        .parse()
        .map_err(|_| Error::invalid("the token holds a line break or another control character"))?;
    value.set_sensitive(true);
    Ok(value)
}

impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder").finish_non_exhaustive()
    }
}
