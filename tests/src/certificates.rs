//! Throwaway certificates for the TLS tests.

use std::fs;

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, CertifiedIssuer, DnType,
    IsCa, KeyIdMethod, KeyPair, RevokedCertParams, date_time_ymd,
};
use tempfile::NamedTempFile;

/// Text, and a file that holds it.
pub struct Saved {
    pub text: String,
    file: NamedTempFile,
}

impl Saved {
    pub fn new(text: impl Into<String>) -> Self {
        let (text, file) = (text.into(), NamedTempFile::new().unwrap());
        fs::write(&file, &text).unwrap();
        Self { text, file }
    }

    pub fn replace(&mut self, text: impl Into<String>) {
        self.text = text.into();
        fs::write(&self.file, &self.text).unwrap();
    }

    pub fn path(&self) -> &str {
        self.file.path().to_str().unwrap()
    }
}

pub struct Identity {
    pub cert: Saved,
    pub key: Saved,
}

pub struct Authority {
    pub cert: Saved,
    issuer: CertifiedIssuer<'static, KeyPair>,
}

impl Authority {
    pub fn new(name: &str) -> Self {
        let mut params = subject(name, &[]);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let cert = Saved::new(issuer.pem());
        Self { cert, issuer }
    }

    pub fn issue(&self, params: CertificateParams) -> Identity {
        let key = KeyPair::generate().unwrap();
        Identity {
            cert: Saved::new(params.signed_by(&key, &self.issuer).unwrap().pem()),
            key: Saved::new(key.serialize_pem()),
        }
    }

    /// A revocation list that names one serial number.
    pub fn revoke(&self, serial_number: u64) -> Saved {
        let revoked = RevokedCertParams {
            serial_number: serial_number.into(),
            revocation_time: date_time_ymd(2001, 1, 1),
            reason_code: None,
            invalidity_date: None,
        };
        let list = CertificateRevocationListParams {
            this_update: date_time_ymd(2001, 1, 1),
            next_update: date_time_ymd(2999, 1, 1),
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: vec![revoked],
            key_identifier_method: KeyIdMethod::Sha256,
        };
        Saved::new(list.signed_by(&self.issuer).unwrap().pem().unwrap())
    }
}

pub fn subject(common_name: &str, alternative_names: &[&str]) -> CertificateParams {
    let names: Vec<String> = alternative_names.iter().map(|&name| name.into()).collect();
    let mut params = CertificateParams::new(names).unwrap();
    params
        .distinguished_name
        .push(DnType::CommonName, common_name);
    params
}

/// What `openssl req -x509` makes: its own authority, named by its common name alone.
pub fn self_signed(common_name: &str) -> Identity {
    let (mut params, key) = (subject(common_name, &[]), KeyPair::generate().unwrap());
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    Identity {
        cert: Saved::new(params.self_signed(&key).unwrap().pem()),
        key: Saved::new(key.serialize_pem()),
    }
}
