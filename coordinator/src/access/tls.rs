//! TLS for the gRPC port, and for calls to the same port of other nodes.

use std::{fs, path::Path, time::Duration};

use anyhow::{Context, bail, ensure};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity, ServerTlsConfig};

use crate::cli::ServerFlags;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// With `--tls-client-ca`, a caller must show a certificate that it has signed.
pub fn server_tls(flags: &ServerFlags) -> anyhow::Result<Option<ServerTlsConfig>> {
    let (certificate, key) = match (&flags.tls_cert, &flags.tls_key, &flags.tls_client_ca) {
        (None, None, None) => return Ok(None),
        (Some(certificate), Some(key), _) => (certificate, key),
        _ => bail!("TLS needs both --tls-cert and --tls-key"),
    };

    let mut config = ServerTlsConfig::new()
        .identity(identity(certificate, key)?)
        .timeout(HANDSHAKE_TIMEOUT);
    if let Some(path) = &flags.tls_client_ca {
        config = config.client_ca_root(authority(path, "--tls-client-ca")?);
    }
    Ok(Some(config))
}

/// A node shows other nodes its own certificate, if they ask for one.
pub fn peer_tls(flags: &ServerFlags) -> anyhow::Result<Option<ClientTlsConfig>> {
    let Some((certificate, key)) = flags.tls_cert.as_deref().zip(flags.tls_key.as_deref()) else {
        return Ok(None);
    };
    let path = flags.cluster_tls_ca.as_deref().context(
        "with TLS, --cluster needs --cluster-tls-ca, to check the other nodes' certificates",
    )?;
    let mut config = ClientTlsConfig::new()
        .identity(identity(certificate, key)?)
        .ca_certificate(authority(path, "--cluster-tls-ca")?);
    if let Some(name) = &flags.cluster_tls_name {
        config = config.domain_name(name);
    }
    // Now, rather than at the first call to another node.
    Endpoint::from_static("https://localhost")
        .tls_config(config.clone())
        .context("cannot use --cluster-tls-ca with --cluster-tls-name")?;
    Ok(Some(config))
}

fn authority(path: &Path, flag: &str) -> anyhow::Result<Certificate> {
    read_pem(path, flag, "CERTIFICATE").map(Certificate::from_pem)
}

fn identity(certificate: &Path, key: &Path) -> anyhow::Result<Identity> {
    Ok(Identity::from_pem(
        read_pem(certificate, "--tls-cert", "CERTIFICATE")?,
        read_pem(key, "--tls-key", "PRIVATE KEY")?,
    ))
}

pub fn read_pem(path: &Path, flag: &str, label: &str) -> anyhow::Result<String> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {flag} {}", path.display()))?;
    let text = String::from_utf8_lossy(&bytes);
    ensure!(
        text.contains(&format!("{label}-----")),
        "{flag} {} holds no PEM {label}",
        path.display()
    );
    ensure!(
        !text.contains("ENCRYPTED"),
        "{flag} {} is encrypted; give it without a passphrase",
        path.display()
    );
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}
