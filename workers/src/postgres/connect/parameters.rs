//! libpq's connection parameters: their other spellings, their values, and those we cannot honour.

use super::service_file;
use crate::{ConnectError, connect::url::Url};

/// A parameter, the values that ask only for what we do anyway, and why no other is possible.
const LIMITED: [(&str, &[&str], &str); 12] = [
    (
        "client_encoding",
        &["UTF8", "UTF-8", "unicode", "auto"],
        "the API's text is UTF-8",
    ),
    ("gssencmode", &["disable", "prefer"], NO_GSSAPI),
    ("sslcompression", &["0"], "txcoord's TLS cannot compress"),
    (
        "replication",
        &["0", "false", "off", "no"],
        "a replication connection cannot run prepared statements",
    ),
    ("min_protocol_version", &["3.0"], ONE_PROTOCOL),
    (
        "max_protocol_version",
        &["3.0", "3.2", "latest"],
        ONE_PROTOCOL,
    ),
    ("scram_client_key", &[], NO_SCRAM_KEYS),
    ("scram_server_key", &[], NO_SCRAM_KEYS),
    ("oauth_issuer", &[], NO_OAUTH),
    ("oauth_client_id", &[], NO_OAUTH),
    ("oauth_client_secret", &[], NO_OAUTH),
    ("oauth_scope", &[], NO_OAUTH),
];

const NO_GSSAPI: &str = "txcoord has no GSSAPI";
const ONE_PROTOCOL: &str = "txcoord speaks protocol 3.0";
const NO_SCRAM_KEYS: &str = "txcoord's SCRAM login needs the password";
const NO_OAUTH: &str = "txcoord has no OAuth login";

/// libpq too ignores these unless the server asks for GSSAPI, and then our login fails.
const GSSAPI_ONLY: [&str; 3] = ["krbsrvname", "gsslib", "gssdelegation"];

/// Leaves each parameter under its usual name, with those of the URL's service added.
pub(super) fn normalize(url: &mut Url) -> Result<(), ConnectError> {
    rename_aliases(url);
    if let Some(service) = url.take("service") {
        for (key, value) in service_file::read(&service)? {
            url.set_default(&key, value)?;
        }
    }
    Ok(())
}

fn rename_aliases(url: &mut Url) {
    for (key, value) in &mut url.options {
        match (key.as_str(), value.as_str()) {
            ("ssl", "true") | ("requiressl", "1") => {
                (*key, *value) = ("sslmode".into(), "require".into());
            }
            ("requiressl", "0") => (*key, *value) = ("sslmode".into(), "prefer".into()),
            ("keepalives_retries", _) => *key = "keepalives_count".into(),
            _ => {}
        }
    }
}

/// Call it once every parameter that has an effect is taken.
pub(super) fn check_rest(mut url: Url) -> Result<(), ConnectError> {
    for (key, allowed, reason) in LIMITED {
        let is_allowed = |value: &str| allowed.iter().any(|one| one.eq_ignore_ascii_case(value));
        if url.take(key).is_some_and(|value| !is_allowed(&value)) {
            return Err(ConnectError::new(match allowed {
                [] => format!("{key} is not supported: {reason}"),
                _ => format!("{key} must be {}: {reason}", list(allowed)),
            }));
        }
    }
    let mut keys = url.options.iter().map(|(key, _)| key.as_str());
    match keys.find(|key| !GSSAPI_ONLY.contains(key)) {
        None => Ok(()),
        Some(_) if url.query_may_hold_password => Err(ConnectError::new(
            "the URL has an unknown parameter, which may be part of its password; \
             write a password's ? and & as %3F and %26",
        )),
        Some(key) => Err(ConnectError::new(format!("unknown parameter {key}"))),
    }
}

/// A negative number counts as 0, as in libpq.
pub(super) fn take_number(url: &mut Url, key: &str) -> Result<Option<u64>, ConnectError> {
    let number = url.take(key).map(|text| text.trim().parse::<i128>());
    let number = number
        .transpose()
        .map_err(|_| ConnectError::new(format!("{key} must be a whole number")))?;
    Ok(number.map(|number| number.clamp(0, i32::MAX.into()) as u64))
}

/// What `value` means, among the `choices` for `key`.
pub(super) fn choose<T: Copy>(
    key: &str,
    value: Option<String>,
    choices: &[(&str, T)],
) -> Result<Option<T>, ConnectError> {
    let Some(value) = value else { return Ok(None) };
    let mut known = choices.iter();
    match known.find(|(name, _)| name.eq_ignore_ascii_case(&value)) {
        Some((_, meaning)) => Ok(Some(*meaning)),
        None => {
            let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
            Err(ConnectError::new(format!("{key} must be {}", list(&names))))
        }
    }
}

pub(super) fn take_choice<T: Copy>(
    url: &mut Url,
    key: &str,
    choices: &[(&str, T)],
) -> Result<Option<T>, ConnectError> {
    choose(key, url.take(key), choices)
}

fn list(names: &[&str]) -> String {
    match names {
        [most @ .., last] if !most.is_empty() => format!("{} or {last}", most.join(", ")),
        _ => names.concat(),
    }
}
