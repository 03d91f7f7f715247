//! The server's side of SCRAM-SHA-256 (RFC 5802 and 7677), with and without channel binding.

use std::num::NonZeroU32;

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use ring::{
    digest::{SHA256, digest},
    hmac::{self, HMAC_SHA256},
    pbkdf2::{self, PBKDF2_HMAC_SHA256},
};
use subtle::ConstantTimeEq;

/// The least that the RFC allows. A token is long and random, so more would add nothing.
const ITERATIONS: NonZeroU32 = NonZeroU32::new(4096).unwrap();

const BOUND: &str = "p=tls-server-end-point";

pub(super) fn mechanisms(binding: Option<&[u8]>) -> &'static [u8] {
    match binding {
        Some(_) => b"SCRAM-SHA-256-PLUS\0SCRAM-SHA-256\0\0",
        None => b"SCRAM-SHA-256\0\0",
    }
}

pub(super) struct Verifier {
    salt: Vec<u8>,
    password: Vec<u8>,
}

pub(super) struct Exchange<'a> {
    verifier: &'a Verifier,
    /// What the client's last message must start with.
    expected: String,
    client_first: String,
    challenge: String,
}

fn sign(key: &[u8], message: &[u8]) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(HMAC_SHA256, key), message)
}

impl Verifier {
    /// A user without a token gets a password that nobody knows, and so fails as a wrong one does.
    pub fn of(secret: &[u8], user: &str, token: Option<&str>) -> Self {
        Self {
            salt: sign(secret, user.as_bytes()).as_ref()[..16].to_vec(),
            password: token.map_or(secret, str::as_bytes).to_vec(),
        }
    }

    pub fn begin(
        &self,
        mechanism: &[u8],
        message: &[u8],
        binding: Option<&[u8]>,
    ) -> Result<Exchange<'_>, &'static str> {
        let message = str::from_utf8(message).map_err(|_| "it is not UTF-8")?;
        let (flag, client_first) = message.split_once(",,").ok_or("it has no header")?;
        let bound_to = match (mechanism, flag, binding) {
            (b"SCRAM-SHA-256-PLUS", BOUND, Some(binding)) => binding,
            (b"SCRAM-SHA-256", "n", _) | (b"SCRAM-SHA-256", "y", None) => &[],
            _ => return Err("its channel binding does not fit what was offered"),
        };
        let nonce = client_first
            .split(',')
            .nth(1)
            .and_then(|nonce| nonce.strip_prefix("r="));
        let nonce = nonce
            .filter(|_| client_first.starts_with("n="))
            .ok_or("it has no nonce")?;
        let nonce = format!("{nonce}{}", BASE64.encode(rand::random::<[u8; 18]>()));
        let header = BASE64.encode([flag.as_bytes(), b",,", bound_to].concat());
        Ok(Exchange {
            verifier: self,
            expected: format!("c={header},r={nonce}"),
            client_first: client_first.into(),
            challenge: format!("r={nonce},s={},i={ITERATIONS}", BASE64.encode(&self.salt)),
        })
    }
}

impl Exchange<'_> {
    pub fn challenge(&self) -> &str {
        &self.challenge
    }

    /// Our own proof, if the client's is right.
    pub fn finish(&self, message: &[u8]) -> Result<Option<String>, &'static str> {
        let message = str::from_utf8(message).map_err(|_| "it is not UTF-8")?;
        let (signed, proof) = message.rsplit_once(",p=").ok_or("it has no proof")?;
        let rest = signed.strip_prefix(&self.expected);
        rest.filter(|rest| rest.is_empty() || rest.starts_with(','))
            .ok_or("its nonce or its channel binding is wrong")?;
        let proof = BASE64
            .decode(proof)
            .map_err(|_| "its proof is not base64")?;
        let (Verifier { salt, password }, mut salted) = (self.verifier, [0; 32]);
        pbkdf2::derive(PBKDF2_HMAC_SHA256, ITERATIONS, salt, password, &mut salted);
        let transcript = [&self.client_first, &self.challenge, signed].join(",");
        let client_key = sign(&salted, b"Client Key");
        let signature = sign(
            digest(&SHA256, client_key.as_ref()).as_ref(),
            transcript.as_bytes(),
        );
        let pairs = client_key.as_ref().iter().zip(signature.as_ref());
        let expected: Vec<u8> = pairs.map(|(key, signature)| key ^ signature).collect();
        let ours = sign(sign(&salted, b"Server Key").as_ref(), transcript.as_bytes());
        Ok(bool::from(expected.ct_eq(&proof)).then(|| format!("v={}", BASE64.encode(ours))))
    }
}
