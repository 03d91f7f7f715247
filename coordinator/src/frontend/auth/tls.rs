//! TLS for the gRPC and PostgreSQL ports, and for calls to other nodes.

use std::{
    fs,
    path::Path,
    sync::{Arc, Mutex},
};

use anyhow::{Context, bail, ensure};
use ring::digest;
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
    server::WebPkiClientVerifier,
};
use tokio_rustls::TlsAcceptor;
use txcoord_workers::crypto_provider;
use x509_cert::{
    Certificate,
    der::{Decode, oid::db::rfc5912 as oids},
};

use super::AuthFiles;
use crate::{cluster::PeerTls, lock};

const HTTP2: &[u8] = b"h2";
const POSTGRES: &[u8] = b"postgresql";
const MISMATCH: &str = "cannot use --tls-cert with --tls-key";

/// What new connections use. A connection keeps the certificates that it was made with.
pub struct Certificates(Mutex<Loaded>);

struct Loaded {
    acceptor: TlsAcceptor,
    postgres: (TlsAcceptor, Option<Arc<[u8]>>),
    peer: Option<PeerTls>,
}

impl Certificates {
    /// `None` for a server without TLS.
    pub fn read(files: &AuthFiles, in_cluster: bool) -> anyhow::Result<Option<Self>> {
        Ok(load(files, in_cluster)?.map(|loaded| Self(Mutex::new(loaded))))
    }

    /// Replaces all of them, or none.
    pub fn reload(&self, files: &AuthFiles) -> anyhow::Result<()> {
        let loaded = load(files, self.peer().is_some())?;
        *lock(&self.0) = loaded.context("turning TLS off takes a restart")?;
        Ok(())
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        lock(&self.0).acceptor.clone()
    }

    /// Also gives the certificate's hash, for SCRAM's channel binding, where that is defined.
    pub fn for_postgres(&self) -> (TlsAcceptor, Option<Arc<[u8]>>) {
        lock(&self.0).postgres.clone()
    }

    /// `None` outside a cluster.
    pub fn peer(&self) -> Option<PeerTls> {
        lock(&self.0).peer.clone()
    }
}

fn load(files: &AuthFiles, in_cluster: bool) -> anyhow::Result<Option<Loaded>> {
    let identity = match (&files.tls_cert, &files.tls_key, &files.tls_client_ca) {
        (None, None, None) => return Ok(None),
        (Some(certificate), Some(key), _) => Identity::read(certificate, key)?,
        _ => bail!("TLS needs both --tls-cert and --tls-key"),
    };
    Ok(Some(Loaded {
        acceptor: acceptor(files, &identity, HTTP2)?,
        postgres: (
            acceptor(files, &identity, POSTGRES)?,
            identity.chain.first().and_then(channel_binding),
        ),
        peer: in_cluster.then(|| peer_tls(files, identity)).transpose()?,
    }))
}

/// With `--tls-client-ca`, a caller must show a certificate that it has signed.
fn acceptor(
    files: &AuthFiles,
    identity: &Identity,
    protocol: &[u8],
) -> anyhow::Result<TlsAcceptor> {
    let provider = Arc::new(crypto_provider());
    let verifier = match &files.tls_client_ca {
        Some(path) => {
            let roots = authorities(path, "--tls-client-ca")?;
            WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider))
                .build()?
        }
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(identity.chain.clone(), identity.key.clone_key())
        .context(MISMATCH)?;
    config.alpn_protocols.push(protocol.into());
    Ok(Arc::new(config).into())
}

/// RFC 5929's `tls-server-end-point`: a hash by the algorithm of the certificate's signature.
fn channel_binding(certificate: &CertificateDer<'_>) -> Option<Arc<[u8]>> {
    let signature = Certificate::from_der(certificate)
        .ok()?
        .signature_algorithm
        .oid;
    let algorithm = match signature {
        oids::SHA_256_WITH_RSA_ENCRYPTION | oids::ECDSA_WITH_SHA_256 => &digest::SHA256,
        oids::SHA_384_WITH_RSA_ENCRYPTION | oids::ECDSA_WITH_SHA_384 => &digest::SHA384,
        oids::SHA_512_WITH_RSA_ENCRYPTION | oids::ECDSA_WITH_SHA_512 => &digest::SHA512,
        _ => return None,
    };
    Some(digest::digest(algorithm, certificate).as_ref().into())
}

/// A node shows other nodes its own certificate, if they ask for one.
fn peer_tls(files: &AuthFiles, identity: Identity) -> anyhow::Result<PeerTls> {
    let path = files.cluster_tls_ca.as_deref().context(
        "with TLS, --cluster needs --cluster-tls-ca, to check the other nodes' certificates",
    )?;
    let mut config = ClientConfig::builder_with_provider(Arc::new(crypto_provider()))
        .with_safe_default_protocol_versions()?
        .with_root_certificates(authorities(path, "--cluster-tls-ca")?)
        .with_client_auth_cert(identity.chain, identity.key)
        .context(MISMATCH)?;
    config.alpn_protocols.push(HTTP2.into());
    let name = files.cluster_tls_name.clone().map(ServerName::try_from);
    Ok(PeerTls {
        connector: Arc::new(config).into(),
        name: name.transpose().context("cannot use --cluster-tls-name")?,
    })
}

struct Identity {
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
}

impl Identity {
    fn read(certificate: &Path, key: &Path) -> anyhow::Result<Self> {
        let chain = certificates(certificate, "--tls-cert")?;
        let text = read_pem(key, "--tls-key", "PRIVATE KEY")?;
        // The parser's error may quote a line of the key.
        let parsed = PrivateKeyDer::from_pem_slice(text.as_bytes()).ok();
        let key =
            parsed.with_context(|| format!("--tls-key {} is not valid PEM", key.display()))?;
        Ok(Self { chain, key })
    }
}

fn authorities(path: &Path, flag: &str) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    let (usable, _) = roots.add_parsable_certificates(certificates(path, flag)?);
    ensure!(
        usable > 0,
        "{flag} {} holds no usable certificate",
        path.display()
    );
    Ok(roots)
}

fn certificates(path: &Path, flag: &str) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let text = read_pem(path, flag, "CERTIFICATE")?;
    let parsed: Result<_, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    parsed
        .ok()
        .with_context(|| format!("{flag} {} is not valid PEM", path.display()))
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
