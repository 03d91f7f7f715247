//! How a client command reaches a server: its address, a token and TLS.

use std::{env, error::Error as _, fs, path::PathBuf, time::Duration};

use anyhow::{Context, bail, ensure};
use clap::Args;
use rustls::RootCertStore;
use tokio::time::timeout;
use tonic::{
    Request, Status,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity},
};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use txcoord_client::Client;
use txcoord_proto::v1::{
    admin_service_client::AdminServiceClient, transaction_service_client::TransactionServiceClient,
};

use super::values;
use crate::frontend::auth::read_pem;

/// The token has no flag, since every local user can read a command line.
const TOKEN_VARIABLE: &str = "TXCOORD_TOKEN";
const CONNECT_LIMIT: Duration = Duration::from_secs(10);
/// A server that falls silent during a long call is noticed within twice this.
const PING_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Args, Clone)]
#[command(next_help_heading = "Connection")]
pub struct ConnectionFlags {
    /// Any node, as http://HOST:PORT or https://HOST:PORT
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:50051")]
    #[arg(env = variable("TXCOORD_ENDPOINT"), hide_env_values = true, value_parser = values::endpoint)]
    pub endpoint: String,

    /// A file that holds a bearer token, in place of the variable TXCOORD_TOKEN
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    #[arg(env = variable("TXCOORD_TOKEN_FILE"), hide_env_values = true)]
    token_file: Option<PathBuf>,

    /// The PEM authority of the server's certificate, in place of the system's
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    #[arg(env = variable("TXCOORD_CA_CERT"), hide_env_values = true)]
    ca_cert: Option<PathBuf>,

    /// The name in the server's certificate, if it is not the endpoint's host
    #[arg(long, value_name = "NAME")]
    #[arg(env = variable("TXCOORD_SERVER_NAME"), hide_env_values = true)]
    server_name: Option<String>,

    /// A PEM certificate to show the server
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    #[arg(env = variable("TXCOORD_CLIENT_CERT"), hide_env_values = true)]
    client_cert: Option<PathBuf>,

    /// The PEM key of --client-cert
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    #[arg(env = variable("TXCOORD_CLIENT_KEY"), hide_env_values = true)]
    client_key: Option<PathBuf>,
}

/// As for the server's options, an empty variable counts as unset.
fn variable(name: &'static str) -> Option<&'static str> {
    let is_empty = env::var_os(name).is_some_and(|value| value.is_empty());
    (!is_empty).then_some(name)
}

/// One HTTP/2 connection, which adds the token to each call and reconnects by itself.
#[derive(Clone)]
pub struct Connection(Link);

pub type Link = InterceptedService<Channel, Bearer>;

#[derive(Clone)]
pub struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = self.0.clone() {
            request.metadata_mut().insert("authorization", header);
        }
        Ok(request)
    }
}

impl Connection {
    pub fn admin(&self) -> AdminServiceClient<Link> {
        AdminServiceClient::new(self.0.clone()).max_decoding_message_size(usize::MAX)
    }

    pub fn transactions(&self) -> TransactionServiceClient<Link> {
        TransactionServiceClient::new(self.0.clone()).max_decoding_message_size(usize::MAX)
    }
}

impl ConnectionFlags {
    /// Returns once the server has answered, so that a wrong address or certificate is never
    /// mistaken for a lost reply. It takes no longer than `limit`, or 10 s.
    pub async fn connect(&self, limit: Duration) -> anyhow::Result<Connection> {
        let bearer = Bearer(self.authorization()?);
        let mut endpoint = Endpoint::from_shared(self.endpoint.clone())?
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_INTERVAL);
        if let Some(tls) = self.tls()? {
            let secured = endpoint.tls_config(tls.config());
            endpoint = secured.context("cannot use the TLS options")?;
        }
        let greeting = async {
            let channel = endpoint.connect().await?;
            let mut health = HealthClient::new(channel.clone());
            match health.check(HealthCheckRequest::default()).await {
                // A status with no source came from the other end, such as a proxy with no such route.
                Err(status) if status.source().is_some() => Err(anyhow::Error::new(status)),
                _ => Ok(channel),
            }
        };
        let limit = limit.min(CONNECT_LIMIT);
        let cause = match timeout(limit, greeting).await {
            Ok(Ok(channel)) => return Ok(Connection(InterceptedService::new(channel, bearer))),
            Ok(Err(error)) => error.root_cause().to_string(),
            Err(_) => format!("no answer in {}", humantime::format_duration(limit)),
        };
        let advice = match self.is_secure() {
            true => "check --endpoint, --ca-cert and --client-cert",
            false => "check --endpoint (https:// for TLS), or start one with `txcoord dev`",
        };
        bail!("no coordinator at {}: {cause}; {advice}", self.endpoint)
    }

    /// The Rust client, which connects at its first use.
    pub fn client(&self) -> anyhow::Result<Client> {
        let tls = self.tls()?.unwrap_or_default();
        let mut builder = Client::builder(&self.endpoint).defer_begin(true);
        if let Some(token) = self.token()? {
            builder = builder.token(token);
        }
        if let Some(authority) = tls.authority {
            builder = builder.ca_certificate(authority);
        }
        if let Some(name) = tls.server_name {
            builder = builder.server_name(name);
        }
        if let Some((chain, key)) = tls.identity {
            builder = builder.client_certificate(chain, key);
        }
        Ok(builder.build()?)
    }

    fn is_secure(&self) -> bool {
        self.endpoint.starts_with("https://")
    }

    fn authorization(&self) -> anyhow::Result<Option<AsciiMetadataValue>> {
        let Some(token) = self.token()? else {
            return Ok(None);
        };
        let mut header: AsciiMetadataValue = format!("Bearer {token}").parse()?;
        header.set_sensitive(true);
        Ok(Some(header))
    }

    fn token(&self) -> anyhow::Result<Option<String>> {
        let (origin, bytes) = match (&self.token_file, env::var_os(TOKEN_VARIABLE)) {
            // Without its path, which may be the token itself, given by mistake.
            (Some(path), _) => (
                "--token-file",
                fs::read(path).context("cannot read --token-file")?,
            ),
            (None, Some(token)) if !token.is_empty() => {
                (TOKEN_VARIABLE, token.into_encoded_bytes())
            }
            (None, _) => return Ok(None),
        };
        let text = String::from_utf8_lossy(&bytes);
        let token = text.trim_start_matches('\u{feff}').trim();
        ensure!(
            !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()),
            "{origin} must hold one token and nothing else, in ASCII with no space"
        );
        Ok(Some(token.to_owned()))
    }

    /// `None` for an `http://` endpoint.
    fn tls(&self) -> anyhow::Result<Option<Tls>> {
        if !self.is_secure() {
            let files = [&self.ca_cert, &self.client_cert, &self.client_key];
            ensure!(
                files.iter().all(|file| file.is_none()) && self.server_name.is_none(),
                "TLS options are set, so --endpoint must begin with https://"
            );
            return Ok(None);
        }
        let read_authority = |path| read_pem(path, "--ca-cert", "CERTIFICATE");
        Ok(Some(Tls {
            authority: self.ca_cert.as_deref().map(read_authority).transpose()?,
            server_name: self.server_name.clone(),
            identity: match (&self.client_cert, &self.client_key) {
                (None, None) => None,
                (Some(certificate), Some(key)) => Some((
                    read_pem(certificate, "--client-cert", "CERTIFICATE")?,
                    read_pem(key, "--client-key", "PRIVATE KEY")?,
                )),
                _ => bail!("give both --client-cert and --client-key"),
            },
        }))
    }
}

/// The TLS options, with their PEM files read.
#[derive(Default)]
struct Tls {
    /// `None` trusts the system's.
    authority: Option<String>,
    server_name: Option<String>,
    /// A certificate chain and its key.
    identity: Option<(String, String)>,
}

impl Tls {
    fn config(self) -> ClientTlsConfig {
        let mut config = match self.authority {
            Some(pem) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
            None => {
                let mut system = RootCertStore::empty();
                system.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                ClientTlsConfig::new().trust_anchors(system.roots)
            }
        };
        if let Some(name) = self.server_name {
            config = config.domain_name(name);
        }
        if let Some((chain, key)) = self.identity {
            config = config.identity(Identity::from_pem(chain, key));
        }
        config
    }
}
