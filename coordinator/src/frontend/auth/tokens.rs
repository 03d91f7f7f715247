//! The tokens file. No error quotes it.

use std::{collections::HashMap, path::Path, sync::Arc};

use anyhow::{Context, anyhow, bail, ensure};
use ring::digest::{SHA256, digest};
use toml::{Table, Value};

use crate::{
    model::{Error, Reason, SourceId},
    service::Principal,
    text::{is_plain_word, read_toml},
};

const MIN_TOKEN_LENGTH: usize = 16;

/// A service, and its token unless the file has only the hash.
type Entry = (Arc<Principal>, Option<Arc<str>>);

/// By each token's SHA-256, so that the time a look-up takes says nothing of any token.
pub struct TokenTable(HashMap<[u8; 32], Entry>);

impl TokenTable {
    /// `source_names` are the data sources, in order.
    pub fn read(path: &Path, source_names: &[String]) -> anyhow::Result<Self> {
        let (services, _): (Table, _) = read_toml(path, "tokens file")?;
        let file = path.display();
        let mut table = HashMap::new();
        for (name, entry) in services {
            let (true, Value::Table(entry)) = (is_plain_word(&name), entry) else {
                bail!(
                    "{file}: every key must be under a [service] whose name has only letters, digits, '_' and '-'"
                );
            };
            let (principal, token) =
                parse(&name, entry, source_names).with_context(|| format!("{file}, [{name}]"))?;
            if let Some((other, _)) =
                table.insert(principal.token_hash, (Arc::new(principal), token))
            {
                bail!("{file}: [{name}] and [{}] have the same token", other.name);
            }
        }
        ensure!(!table.is_empty(), "{file} holds no token");
        Ok(Self(table))
    }

    /// Keeps as revoked the tokens of `earlier` that this table lacks.
    pub(super) fn succeed(&mut self, earlier: &Self) {
        for (hash, (principal, _)) in &earlier.0 {
            self.0.entry(*hash).or_insert_with(|| {
                let revoked = Principal {
                    is_revoked: true,
                    ..Principal::clone(principal)
                };
                (Arc::new(revoked), None)
            });
        }
    }

    /// What this table says of a caller that an earlier one admitted.
    pub(super) fn current(&self, caller: &Principal) -> Option<&Arc<Principal>> {
        self.0
            .get(&caller.token_hash)
            .map(|(principal, _)| principal)
    }

    pub(super) fn named(&self, name: &str) -> Option<Entry> {
        let is_it = |(principal, _): &&Entry| *principal.name == *name && !principal.is_revoked;
        self.0.values().find(is_it).cloned()
    }

    /// `header` is the value of `authorization`.
    pub fn authenticate(&self, header: Option<&str>) -> Result<Arc<Principal>, Error> {
        let refuse = |problem: &str| Error::new(Reason::Unauthenticated, problem);
        let bearer = header
            .and_then(|header| header.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let (_, token) = bearer.ok_or_else(|| {
            refuse("this server needs a token; send `authorization: Bearer TOKEN`")
        })?;
        self.0
            .get(&sha256(token.trim()))
            .map(|(principal, _)| Arc::clone(principal))
            .ok_or_else(|| refuse("the token is not one of this server's"))
    }
}

fn parse(
    name: &str,
    mut entry: Table,
    source_names: &[String],
) -> anyhow::Result<(Principal, Option<Arc<str>>)> {
    let mut take = |key: &str| {
        entry
            .remove(key)
            .or_else(|| entry.remove(&key.replace('_', "-")))
    };
    let mut plain = None;
    let hash = match (take("token"), take("token_sha256")) {
        (Some(Value::String(token)), None) => {
            let token = token.trim();
            let usable = token.len() >= MIN_TOKEN_LENGTH
                && token.bytes().all(|byte| byte.is_ascii_graphic());
            ensure!(
                usable,
                "token must be at least {MIN_TOKEN_LENGTH} ASCII characters with no space; `openssl rand -hex 32` makes one"
            );
            plain = Some(token.into());
            sha256(token)
        }
        (None, Some(Value::String(text))) => hex::FromHex::from_hex(text.trim())
            .map_err(|_| anyhow!("token_sha256 must be 64 hex digits"))?,
        _ => bail!("give either token or token_sha256, as a string"),
    };
    let mut switch = |key: &str| {
        let value = take(key).map_or(Some(false), |value| value.as_bool());
        value.with_context(|| format!("{key} must be true or false"))
    };
    let (read_only, admin) = (switch("read_only")?, switch("admin")?);
    let listed = match take("data_sources") {
        Some(Value::Array(listed)) => listed,
        single => single.into_iter().collect(),
    };
    if let Some(key) = entry.keys().next() {
        let is_harmless = is_plain_word(key) && key.len() < MIN_TOKEN_LENGTH;
        let shown = if is_harmless { key } else { "..." };
        bail!(
            "unknown key '{shown}'; the keys are token, token_sha256, data_sources, read_only and admin"
        );
    }
    ensure!(
        admin || !listed.is_empty(),
        "list its data_sources, or [\"*\"] for all"
    );
    let find = |listed: &Value| {
        let is_listed = |name: &String| listed.as_str() == Some(name.as_str());
        source_names.iter().position(is_listed).map(SourceId)
    };
    let sources = match listed.iter().map(find).collect() {
        _ if listed == [Value::from("*")] => None,
        None => bail!(
            "data_sources may name only {}, or be [\"*\"]",
            source_names.join(", ")
        ),
        sources => sources,
    };
    let principal = Principal {
        token_hash: hash,
        ..Principal::new(name, sources, read_only, admin)
    };
    Ok((principal, plain))
}

fn sha256(token: &str) -> [u8; 32] {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest(&SHA256, token.as_bytes()).as_ref());
    hash
}
