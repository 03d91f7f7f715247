//! TLS for the gRPC port, and for calls to the same port of other nodes.

use std::{fs, path::Path};

use anyhow::{Context, bail, ensure};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity, ServerTlsConfig};

use crate::cli::ServerFlags;

/// With `client_ca`, a caller must show a certificate that it has signed.
pub fn server_tls(
    certificate: Option<&Path>,
    key: Option<&Path>,
    client_ca: Option<&Path>,
) -> anyhow::Result<Option<ServerTlsConfig>> {
    let (certificate, key) = match (certificate, key, client_ca) {
        (None, None, None) => return Ok(None),
        (Some(certificate), Some(key), _) => (certificate, key),
        _ => bail!("TLS needs both --tls-cert and --tls-key"),
    };

    let mut config = ServerTlsConfig::new()
        .identity(identity(certificate, key)?)
        .timeout(std::time::Duration::from_secs(10));
    if let Some(path) = client_ca {
        config = config.client_ca_root(Certificate::from_pem(read_pem(
            path,
            "--tls-client-ca",
            "CERTIFICATE",
        )?));
    }
    Ok(Some(config))
}

/// A node shows other nodes its own certificate, if they ask for one.
pub fn peer_tls(flags: &ServerFlags) -> anyhow::Result<Option<ClientTlsConfig>> {
    let Some((certificate, key)) = flags.tls_cert.as_deref().zip(flags.tls_key.as_deref()) else {
        return Ok(None);
    };
    let authority = flags.cluster_tls_ca.as_deref().context(
        "with TLS, --cluster needs --cluster-tls-ca, to check the other nodes' certificates",
    )?;
    let mut config = ClientTlsConfig::new()
        .identity(identity(certificate, key)?)
        .ca_certificate(Certificate::from_pem(read_pem(
            authority,
            "--cluster-tls-ca",
            "CERTIFICATE",
        )?));
    if let Some(name) = &flags.cluster_tls_name {
        config = config.domain_name(name);
    }
    // Now, rather than at the first call to another node.
    Endpoint::from_static("https://localhost")
        .tls_config(config.clone())
        .context("cannot use --cluster-tls-ca with --cluster-tls-name")?;
    Ok(Some(config))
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
