//! libpq's `ssl*` parameters, and the handshake that they describe.

use std::{
    env,
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use rustls::{
    ClientConfig, KeyLog, SignatureScheme, SupportedProtocolVersion,
    client::{ResolvesClientCert, Resumption},
    sign::CertifiedKey,
    version::{TLS12, TLS13},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_postgres::tls::{ChannelBinding, MakeTlsConnect, TlsConnect, TlsStream};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{parameters::choose, socket::Socket};
use crate::{
    ConnectError,
    connect::{
        tls::{self, Roots, Verification},
        url::Url,
    },
    fault::reject,
};

/// With each one's minor number.
const VERSIONS: [(&str, u8); 4] = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];

pub(super) struct TlsPolicy {
    /// Whether to ask for TLS, in each attempt to connect.
    attempts: &'static [bool],
    config: Arc<ClientConfig>,
    direct: bool,
    certificate_mode: CertificateMode,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum CertificateMode {
    Disable,
    Allow,
    Require,
}

impl TlsPolicy {
    pub fn take_from(url: &mut Url) -> Result<Self, ConnectError> {
        let negotiations = [("postgres", false), ("direct", true)];
        let direct = choice(url, "sslnegotiation", &negotiations)?.unwrap_or(false);
        let sends_name = choice(url, "sslsni", &[("0", false), ("1", true)])?.unwrap_or(true);
        let certificate_modes = [
            ("disable", CertificateMode::Disable),
            ("allow", CertificateMode::Allow),
            ("require", CertificateMode::Require),
        ];
        let certificate_mode =
            choice(url, "sslcertmode", &certificate_modes)?.unwrap_or(CertificateMode::Allow);
        let versions = take_versions(url)?;
        let (crl, crl_directory) = (option(url, "sslcrl"), option(url, "sslcrldir"));
        let key_log = url.take("sslkeylogfile");
        // It matters only for an encrypted key, and that is refused.
        url.take("sslpassword");
        let [mode, root, certificate, key] =
            ["sslmode", "sslrootcert", "sslcert", "sslkey"].map(|key| option(url, key));
        let system = root.as_deref() == Some("system");
        let mode = mode.unwrap_or_else(|| if system { "verify-full" } else { "prefer" }.into());
        if system && mode != "verify-full" {
            return reject("sslrootcert=system needs sslmode=verify-full");
        }
        let attempts: &[bool] = match mode.as_str() {
            "disable" if certificate_mode == CertificateMode::Require => {
                return reject("sslcertmode=require needs TLS, and sslmode is disable");
            }
            "disable" => {
                return Ok(Self {
                    attempts: &[false],
                    config: tls::client_config(Verification::None, &[], None, &versions)?.into(),
                    direct,
                    certificate_mode,
                });
            }
            "allow" | "prefer" if certificate_mode == CertificateMode::Require => &[true],
            "allow" => &[false, true],
            "prefer" => &[true, false],
            "require" | "verify-ca" | "verify-full" => &[true],
            _ => {
                return reject(
                    "sslmode must be disable, allow, prefer, require, verify-ca or verify-full",
                );
            }
        };
        let roots = match system {
            true => Some(Roots::System),
            false => file(root, "root.crt").map(Roots::File),
        };
        // As in libpq, a root certificate that is at hand is used in every mode.
        let verification = match (roots, mode.as_str()) {
            (Some(roots), "verify-full") => Verification::ChainAndName(roots),
            (Some(roots), _) => Verification::Chain(roots),
            (None, "verify-ca" | "verify-full") => {
                return reject(format!(
                    "sslmode={mode} needs a root certificate: set sslrootcert to a file, or to system"
                ));
            }
            (None, _) => Verification::None,
        };
        let certificate = file(certificate, "postgresql.crt");
        let identity = match (certificate, file(key, "postgresql.key")) {
            _ if certificate_mode == CertificateMode::Disable => None,
            (Some(_), None) => return reject("sslcert needs sslkey"),
            (certificate, key) => certificate.zip(key),
        };
        if identity.is_none() && certificate_mode == CertificateMode::Require {
            return reject("sslcertmode=require needs sslcert");
        }
        // As in libpq, revocation lists count only beside a root certificate.
        let crls = match verification {
            Verification::None => Vec::new(),
            _ => revocation_lists(crl, crl_directory)?,
        };
        let mut config = tls::client_config(verification, &crls, identity, &versions)?;
        config.enable_sni = sends_name;
        if let Some(path) = key_log {
            config.key_log = Arc::new(KeyLogFile::open(&path)?);
        }
        Ok(Self {
            attempts,
            config: Arc::new(config),
            direct,
            certificate_mode,
        })
    }

    pub fn needs_certificate(&self) -> bool {
        self.certificate_mode == CertificateMode::Require
    }

    /// The handshake of each attempt to reach `host`, or none for an attempt in the clear.
    pub fn attempts(&self, host: &str) -> impl Iterator<Item = Option<Handshake>> {
        let handshake = |direct| {
            Some(Handshake {
                host: host.into(),
                config: Arc::clone(&self.config),
                direct,
                needs_certificate: self.needs_certificate(),
            })
        };
        self.attempts.iter().flat_map(move |tls| match tls {
            // Servers before PostgreSQL 17 hang up on a direct handshake.
            true if self.direct => vec![handshake(true), handshake(false)],
            true => vec![handshake(false)],
            false => vec![None],
        })
    }
}

#[derive(Clone)]
pub(super) struct Handshake {
    host: String,
    config: Arc<ClientConfig>,
    /// Starts without asking the server whether it has TLS.
    direct: bool,
    needs_certificate: bool,
}

impl Handshake {
    pub async fn run(&self, mut stream: TcpStream) -> io::Result<(Socket, Option<ChannelBinding>)> {
        let mut config = ClientConfig::clone(&self.config);
        if self.direct {
            config.alpn_protocols = vec![b"postgresql".into()];
        } else {
            let mut request = BytesMut::new();
            frontend::ssl_request(&mut request);
            stream.write_all(&request).await?;
            if stream.read_u8().await? != b'S' {
                let problem = "the server does not offer TLS";
                return Err(io::Error::new(io::ErrorKind::Unsupported, problem));
            }
        }
        let certificate = Arc::new(WatchedCertificate {
            resolver: Arc::clone(&config.client_auth_cert_resolver),
            was_sent: AtomicBool::new(false),
        });
        if self.needs_certificate {
            config.client_auth_cert_resolver = certificate.clone();
            // A resumed session asks for no certificate.
            config.resumption = Resumption::disabled();
        }
        let mut maker = MakeRustlsConnect::new(config);
        let connector = MakeTlsConnect::<TcpStream>::make_tls_connect(&mut maker, &self.host)
            .map_err(io::Error::other)?;
        let stream = connector.connect(stream).await.map_err(|error| {
            // The ordinary handshake comes next, and its error says more.
            let kind = match self.direct {
                true => io::ErrorKind::ConnectionRefused,
                false => io::ErrorKind::Other,
            };
            io::Error::new(kind, format!("TLS failed: {error}"))
        })?;
        if self.needs_certificate && !certificate.was_sent.load(Ordering::Relaxed) {
            return Err(io::Error::other(
                "the server asked for no client certificate, and sslcertmode is require",
            ));
        }
        let binding = stream.channel_binding();
        Ok((Box::new(stream), Some(binding)))
    }
}

/// Notes whether one handshake sent the client certificate.
#[derive(Debug)]
struct WatchedCertificate {
    resolver: Arc<dyn ResolvesClientCert>,
    was_sent: AtomicBool,
}

impl ResolvesClientCert for WatchedCertificate {
    fn resolve(&self, issuers: &[&[u8]], schemes: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        let certificate = self.resolver.resolve(issuers, schemes);
        self.was_sent
            .store(certificate.is_some(), Ordering::Relaxed);
        certificate
    }

    fn has_certs(&self) -> bool {
        self.resolver.has_certs()
    }
}

/// Session keys, in the format that Wireshark reads. rustls's own takes no path.
#[derive(Debug)]
struct KeyLogFile(File);

impl KeyLogFile {
    fn open(path: &str) -> Result<Self, ConnectError> {
        let mut options = File::options();
        let file = options.append(true).create(true).mode(0o600).open(path);
        file.map(Self)
            .map_err(|error| ConnectError::new(format!("cannot use sslkeylogfile {path}: {error}")))
    }
}

impl KeyLog for KeyLogFile {
    fn log(&self, label: &str, client_random: &[u8], secret: &[u8]) {
        let (client_random, secret) = (hex::encode(client_random), hex::encode(secret));
        let line = format!("{label} {client_random} {secret}\n");
        // A debugging aid must not fail a connection.
        let _ = (&self.0).write_all(line.as_bytes());
    }
}

/// From the URL, else from libpq's variable for it.
fn option(url: &mut Url, key: &str) -> Option<String> {
    let variable = format!("PG{}", key.to_uppercase().replace('_', ""));
    url.take(key)
        .or_else(|| env::var(variable).ok().filter(|value| !value.is_empty()))
}

fn choice<T: Copy>(
    url: &mut Url,
    key: &str,
    choices: &[(&str, T)],
) -> Result<Option<T>, ConnectError> {
    choose(key, option(url, key), choices)
}

fn take_versions(url: &mut Url) -> Result<Vec<&'static SupportedProtocolVersion>, ConnectError> {
    let min = choice(url, "ssl_min_protocol_version", &VERSIONS)?.unwrap_or(0);
    let max = choice(url, "ssl_max_protocol_version", &VERSIONS)?.unwrap_or(u8::MAX);
    let versions: Vec<_> = [(3, &TLS13), (2, &TLS12)]
        .into_iter()
        .filter_map(|(minor, version)| (min..=max).contains(&minor).then_some(version))
        .collect();
    if versions.is_empty() {
        return reject(
            "ssl_min_protocol_version and ssl_max_protocol_version must allow TLSv1.2 or TLSv1.3, \
             the versions that txcoord has",
        );
    }
    Ok(versions)
}

/// In a directory, the lists are the files that `openssl rehash` names `HASH.r0` and so on.
fn revocation_lists(
    named: Option<String>,
    directory: Option<String>,
) -> Result<Vec<PathBuf>, ConnectError> {
    let Some(directory) = directory else {
        return Ok(file(named, "root.crl").into_iter().collect());
    };
    let unusable = |why| ConnectError::new(format!("cannot use sslcrldir {directory}: {why}"));
    let is_list = |path: &PathBuf| {
        let extension = path.extension();
        let number = extension.and_then(|end| end.to_str()?.strip_prefix('r'));
        number.is_some_and(|number| number.parse::<u32>().is_ok())
    };
    let mut lists: Vec<PathBuf> = fs::read_dir(&directory)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
        .map_err(|error| unusable(error.to_string()))?;
    lists.retain(is_list);
    lists.extend(named.map(PathBuf::from));
    if lists.is_empty() {
        let problem = "it holds no list; run openssl rehash on it";
        return Err(unusable(problem.into()));
    }
    Ok(lists)
}

/// The file that was named, else libpq's default if that exists.
fn file(named: Option<String>, default: &str) -> Option<PathBuf> {
    let fallback =
        || Some(env::home_dir()?.join(".postgresql").join(default)).filter(|path| path.exists());
    named.map(PathBuf::from).or_else(fallback)
}
