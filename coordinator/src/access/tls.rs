//! TLS for the gRPC port.

use std::{fs, path::Path};

use anyhow::{Context, bail, ensure};
use tonic::transport::{Certificate, Identity, ServerTlsConfig};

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
    let identity = Identity::from_pem(
        read_pem(certificate, "--tls-cert", "CERTIFICATE")?,
        read_pem(key, "--tls-key", "PRIVATE KEY")?,
    );
    let mut config = ServerTlsConfig::new()
        .identity(identity)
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
