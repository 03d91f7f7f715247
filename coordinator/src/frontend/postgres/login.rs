//! Asks a client for its token, as the password of the token's service.

use std::sync::Arc;

use bytes::Bytes;
use txcoord_workers::relay::put_message;

use super::{
    PostgresPort,
    link::Link,
    message::Body,
    problem::{Halt, fatal, violation},
    scram::{self, Verifier},
};
use crate::{frontend::auth::Login, model::excerpt, service::Principal};

const OK: u32 = 0;
const CLEARTEXT: u32 = 3;
const SASL: u32 = 10;
const SASL_CONTINUE: u32 = 11;
const SASL_FINAL: u32 = 12;

/// `tls` is `None` without TLS, and otherwise holds the channel binding, if there is one.
pub(super) async fn authenticate(
    port: &PostgresPort,
    link: &mut Link,
    user: &str,
    tls: Option<Option<Arc<[u8]>>>,
) -> Result<(Arc<Principal>, Option<String>), Halt> {
    let failed = |advice: &str| {
        let user = excerpt(user);
        fatal(
            "28P01",
            format!("password authentication failed for user \"{user}\"{advice}"),
        )
    };
    let admitted = match (port.callers.login(user), tls) {
        (Login::Open(anyone), _) => (anyone, None),
        (Login::HashOnly, Some(_)) => {
            let token = Body(ask(link, CLEARTEXT, &[]).await?).string()?;
            let token = String::from_utf8_lossy(&token).into_owned();
            let header = format!("Bearer {token}");
            let principal = port.callers.authenticate(|| Some(&header)).ok();
            let principal = principal.filter(|found| *found.name == *user && !found.is_revoked);
            (principal.ok_or_else(|| failed(""))?, Some(token))
        }
        (Login::HashOnly, None) => {
            return Err(failed(
                "; only its token's hash is known, so it can log in only over TLS",
            ));
        }
        (login, tls) => {
            let known = match login {
                Login::Known(principal, token) => Some((principal, token)),
                _ => None,
            };
            let token = known.as_ref().map(|(_, token)| &**token);
            let verifier = Verifier::of(&port.secret, user, token);
            let is_proven = prove(link, &verifier, tls.flatten().as_deref()).await?;
            let (principal, token) = known.filter(|_| is_proven).ok_or_else(|| failed(""))?;
            (principal, Some(token.to_string()))
        }
    };
    tell(link, OK, &[]);
    Ok(admitted)
}

async fn prove(link: &mut Link, verifier: &Verifier, binding: Option<&[u8]>) -> Result<bool, Halt> {
    let malformed = |why| violation(format!("malformed SCRAM message: {why}"));
    let mut first = Body(ask(link, SASL, scram::mechanisms(binding)).await?);
    let (mechanism, _length) = (first.string()?, first.number()?);
    let exchange = verifier
        .begin(&mechanism, &first.0, binding)
        .map_err(malformed)?;
    let last = ask(link, SASL_CONTINUE, exchange.challenge().as_bytes()).await?;
    let signature = exchange.finish(&last).map_err(malformed)?;
    Ok(signature
        .inspect(|signature| tell(link, SASL_FINAL, signature.as_bytes()))
        .is_some())
}

fn tell(link: &mut Link, kind: u32, data: &[u8]) {
    put_message(
        &mut link.outbox,
        b'R',
        &[&kind.to_be_bytes(), data].concat(),
    );
}

async fn ask(link: &mut Link, kind: u32, data: &[u8]) -> Result<Bytes, Halt> {
    tell(link, kind, data);
    link.flush().await?;
    loop {
        match link.next_tag() {
            Some(b'X') => return Err(Halt::Gone),
            Some(tag) if tag != b'p' => {
                return Err(violation(format!(
                    "expected a password, got message type {tag}"
                )));
            }
            _ => {}
        }
        match link.take()? {
            Some((_, body)) => return Ok(body),
            None => link.receive().await?,
        }
    }
}
