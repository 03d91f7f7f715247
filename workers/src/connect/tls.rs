//! TLS to a database, with the checks that its own client library would make.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    SupportedProtocolVersion,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms},
    pki_types::{
        CertificateDer, CertificateRevocationListDer, PrivateKeyDer, ServerName, UnixTime,
        pem::PemObject,
    },
    server::ParsedCertificate,
};
use x509_cert::{
    Certificate,
    der::{Decode, Encode, oid::db::rfc4519::COMMON_NAME},
    ext::pkix::SubjectAltName,
};

use crate::ConnectError;

pub(crate) enum Roots {
    System,
    File(PathBuf),
}

pub(crate) enum Verification {
    /// Encrypts, with whoever answers.
    None,
    Chain(Roots),
    ChainAndName(Roots),
}

/// `crls` are files of revocation lists. `identity` is the paths of a client certificate and its key.
pub(crate) fn client_config(
    verification: Verification,
    crls: &[PathBuf],
    identity: Option<(PathBuf, PathBuf)>,
    versions: &[&'static SupportedProtocolVersion],
) -> Result<ClientConfig, ConnectError> {
    let (roots, checks_name) = match verification {
        Verification::None => (None, false),
        Verification::Chain(roots) => (Some(Trusted::load(&roots, crls)?), false),
        Verification::ChainAndName(roots) => (Some(Trusted::load(&roots, crls)?), true),
    };
    let provider = Arc::new(crypto_provider());
    let verifier = Verifier {
        roots,
        checks_name,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(versions)
        .map_err(|error| ConnectError::from_chain(&error))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let Some((certificate, key)) = identity else {
        return Ok(builder.with_no_client_auth());
    };
    builder
        .with_client_auth_cert(read_pem(&certificate, "certificate")?, read_key(&key)?)
        .map_err(|error| unreadable(&key, &error))
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, ConnectError> {
    let pem = fs::read(path).map_err(|error| unreadable(path, &error))?;
    if String::from_utf8_lossy(&pem).contains("ENCRYPTED") {
        let problem =
            "it is encrypted, and sslpassword is not supported; decrypt it with openssl pkey";
        return Err(unreadable(path, &problem));
    }
    PrivateKeyDer::from_pem_slice(&pem).map_err(|error| unreadable(path, &error))
}

/// ring builds with a C compiler alone, which the provider that rustls prefers does not.
#[allow(deprecated)]
pub fn crypto_provider() -> CryptoProvider {
    crypto::ring::default_provider()
}

pub(crate) fn load_roots(roots: &Roots) -> Result<Vec<CertificateDer<'static>>, ConnectError> {
    match roots {
        Roots::System => Ok(rustls_native_certs::load_native_certs().certs),
        Roots::File(path) => read_pem(path, "certificate"),
    }
}

fn read_pem<T: PemObject>(path: &Path, what: &str) -> Result<Vec<T>, ConnectError> {
    let items = T::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match items.map_err(|error| unreadable(path, &error))? {
        none if none.is_empty() => Err(unreadable(path, &format!("it holds no PEM {what}"))),
        items => Ok(items),
    }
}

fn unreadable(path: &Path, problem: &dyn std::fmt::Display) -> ConnectError {
    ConnectError::new(format!("cannot use {}: {problem}", path.display()))
}

#[derive(Debug)]
struct Trusted {
    certificates: Vec<CertificateDer<'static>>,
    store: RootCertStore,
    /// Only rustls's whole verifier can check revocation lists.
    revocation: Option<Arc<WebPkiServerVerifier>>,
}

impl Trusted {
    fn load(roots: &Roots, crls: &[PathBuf]) -> Result<Self, ConnectError> {
        let certificates = load_roots(roots)?;
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(certificates.iter().cloned());
        Ok(Self {
            revocation: revocation_verifier(&store, crls)?,
            certificates,
            store,
        })
    }
}

fn revocation_verifier(
    store: &RootCertStore,
    crls: &[PathBuf],
) -> Result<Option<Arc<WebPkiServerVerifier>>, ConnectError> {
    let mut builder =
        WebPkiServerVerifier::builder_with_provider(store.clone().into(), crypto_provider().into())
            .enforce_revocation_expiration();
    let mut verifier = None;
    // Built after each file, so that an error names the right one.
    for path in crls {
        let lists: Vec<CertificateRevocationListDer> = read_pem(path, "revocation list")?;
        builder = builder.with_crls(lists);
        let built = builder.clone().build();
        verifier = Some(built.map_err(|error| unreadable(path, &error))?);
    }
    Ok(verifier)
}

/// Beyond the web's rules, it takes what PostgreSQL's manual tells people to make: a self-signed
/// certificate that is its own root, and a host name in the common name alone.
#[derive(Debug)]
struct Verifier {
    roots: Option<Trusted>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(roots) = &self.roots else {
            return Ok(ServerCertVerified::assertion());
        };
        let fields = parse(presented)?.tbs_certificate;
        if roots.certificates.contains(presented) {
            let seconds = |time: x509_cert::time::Time| time.to_unix_duration().as_secs();
            let valid = seconds(fields.validity.not_before)..=seconds(fields.validity.not_after);
            if !valid.contains(&now.as_secs()) {
                return Err(CertificateError::Expired.into());
            }
        } else if let Some(verifier) = &roots.revocation {
            match verifier.verify_server_cert(presented, intermediates, name, &[], now) {
                // It checks the name last, and our rules for that follow.
                Ok(_)
                | Err(Error::InvalidCertificate(
                    CertificateError::NotValidForName
                    | CertificateError::NotValidForNameContext { .. },
                )) => {}
                Err(error) => return Err(error),
            }
        } else {
            let parsed = ParsedCertificate::try_from(presented)?;
            let (store, all) = (&roots.store, self.algorithms.all);
            verify_server_cert_signed_by_trust_anchor(&parsed, store, intermediates, now, all)?;
        }
        if self.checks_name {
            if matches!(fields.get::<SubjectAltName>(), Ok(None)) {
                let mut attributes = fields.subject.0.iter().flat_map(|part| part.0.iter());
                let common_name = attributes.find(|attribute| attribute.oid == COMMON_NAME);
                let common_name =
                    common_name.and_then(|attribute| str::from_utf8(attribute.value.value()).ok());
                if !common_name.is_some_and(|pattern| names_host(pattern, &name.to_str())) {
                    return Err(CertificateError::NotValidForName.into());
                }
            } else {
                verify_server_name(&ParsedCertificate::try_from(presented)?, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    /// By the bare key, so that a version 1 certificate, which rustls cannot parse, still encrypts.
    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let fields = parse(certificate)?.tbs_certificate;
        let key = fields.subject_public_key_info.to_der();
        let key = key.map_err(|_| CertificateError::BadEncoding)?.into();
        crypto::verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse(certificate: &CertificateDer<'_>) -> Result<Certificate, Error> {
    Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding.into())
}

fn names_host(pattern: &str, host: &str) -> bool {
    match (pattern.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, rest))) => domain.eq_ignore_ascii_case(rest),
        _ => pattern.eq_ignore_ascii_case(host),
    }
}
