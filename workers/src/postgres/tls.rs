//! libpq's `sslmode`, `sslrootcert`, `sslcert` and `sslkey`.

use std::{env, path::PathBuf, sync::Arc};

use rustls::ClientConfig;

use crate::{
    ConnectError,
    tls::{self, Roots, Verification},
    url::Url,
};

pub(super) struct TlsPolicy {
    /// Whether to ask for TLS, in each attempt to connect.
    pub attempts: &'static [bool],
    pub config: Arc<ClientConfig>,
}

impl TlsPolicy {
    pub fn take_from(url: &mut Url) -> Result<Self, ConnectError> {
        let mut option = |key: &str| {
            url.take(key)
                .or_else(|| env::var(format!("PG{}", key.to_uppercase())).ok())
        };
        let (mode, root, certificate, key) = (
            option("sslmode"),
            option("sslrootcert"),
            option("sslcert"),
            option("sslkey"),
        );
        let system = root.as_deref() == Some("system");
        let mode = mode.unwrap_or_else(|| if system { "verify-full" } else { "prefer" }.into());
        if system && mode != "verify-full" {
            return Err(ConnectError::new(
                "sslrootcert=system needs sslmode=verify-full",
            ));
        }
        let attempts: &[bool] = match mode.as_str() {
            "disable" => {
                return Ok(Self {
                    attempts: &[false],
                    config: tls::client_config(Verification::None, None)?,
                });
            }
            "allow" => &[false, true],
            "prefer" => &[true, false],
            "require" | "verify-ca" | "verify-full" => &[true],
            _ => {
                return Err(ConnectError::new(
                    "sslmode must be disable, allow, prefer, require, verify-ca or verify-full",
                ));
            }
        };
        let roots = if system {
            Some(Roots::System)
        } else {
            file(root, "root.crt").map(Roots::File)
        };
        // As in libpq, a root certificate that is at hand is used in every mode.
        let verification = match (roots, mode.as_str()) {
            (Some(roots), "verify-full") => Verification::ChainAndName(roots),
            (Some(roots), _) => Verification::Chain(roots),
            (None, "verify-ca" | "verify-full") => {
                let problem = format!(
                    "sslmode={mode} needs a root certificate: set sslrootcert to a file, or to system"
                );
                return Err(ConnectError::new(problem));
            }
            (None, _) => Verification::None,
        };
        let identity = match (
            file(certificate, "postgresql.crt"),
            file(key, "postgresql.key"),
        ) {
            (Some(_), None) => return Err(ConnectError::new("sslcert needs sslkey")),
            (certificate, key) => certificate.zip(key),
        };
        Ok(Self {
            attempts,
            config: tls::client_config(verification, identity)?,
        })
    }
}

/// The file that was named, else libpq's default if that exists.
fn file(named: Option<String>, default: &str) -> Option<PathBuf> {
    let fallback =
        || Some(env::home_dir()?.join(".postgresql").join(default)).filter(|path| path.exists());
    named.map(PathBuf::from).or_else(fallback)
}
