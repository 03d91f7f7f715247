//! The session settings that a connection has, and the statements that change and read them.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::{Arc, LazyLock},
};

use postgres_protocol::{escape::escape_identifier, message::frontend};

use super::session_use::{Argument, Change};
use crate::postgres::wire::{OWN_PORTAL, Wire};

/// Values by name. A client's names are in lower case, and it has UTF-8 unless they say otherwise.
pub type Settings = Arc<BTreeMap<String, String>>;

pub(super) static NO_SETTINGS: LazyLock<Settings> = LazyLock::new(Settings::default);

/// The first resets the second, and either can forbid other settings.
const ROLES: [&str; 2] = ["session_authorization", "role"];
const ENCODING: &str = "client_encoding";

/// Its parameters are UTF-8 bytes, so that the session's encoding does not matter.
const SET: &str = "SELECT pg_catalog.set_config(pg_catalog.convert_from($1, 'UTF8'), \
                   pg_catalog.convert_from($2, 'UTF8'), false) IS NULL";

#[derive(Default)]
pub(super) struct AppliedSettings {
    values: Settings,
    /// Names whose values may not be those of `values`.
    doubtful: BTreeSet<String>,
    /// Names that a rollback of this transaction may change.
    changed: BTreeSet<String>,
    /// The transaction's own settings, each with the number of savepoints that it was made under.
    locals: Vec<(String, usize)>,
}

/// The names to read once some statements have run.
#[derive(Default)]
pub(super) struct Reading {
    pub names: BTreeSet<String>,
    /// Also each of PostgreSQL's own settings that the session has changed.
    pub is_wide: bool,
}

impl AppliedSettings {
    pub fn values(&self) -> &Settings {
        &self.values
    }

    pub fn differ_from(&self, wanted: &Settings) -> bool {
        self.values != *wanted || self.doubtful.iter().any(|name| !self.is_local(name))
    }

    pub fn locals(&self) -> impl Iterator<Item = &String> {
        self.locals.iter().map(|(name, _)| name)
    }

    pub fn is_local(&self, name: &str) -> bool {
        self.locals.iter().any(|(local, _)| local == name)
    }

    /// Queues the statements that give the session `wanted`, and returns how many there are.
    pub fn queue_switch(&mut self, wanted: &Settings, wire: &mut Wire) -> io::Result<usize> {
        let known = self.values.keys().chain(wanted.keys());
        let differing = known.filter(|name| self.values.get(*name) != wanted.get(*name));
        let names: BTreeSet<String> = differing.chain(&self.doubtful).cloned().collect();
        let (skipped, names): (BTreeSet<_>, BTreeSet<_>) =
            names.into_iter().partition(|name| self.is_local(name));
        let has = |name: &&str| wanted.contains_key(*name) || names.contains(*name);
        let switches_roles = !names.is_empty() && !ROLES.iter().any(|name| self.is_local(name));
        let roles: Vec<&str> = match ROLES.iter().position(has) {
            Some(first) if switches_roles => ROLES[first..].to_vec(),
            _ => Vec::new(),
        };
        let value = |name: &str| wanted.get(name).map(String::as_str);
        let others = names
            .iter()
            .map(String::as_str)
            .filter(|name| !ROLES.contains(name));
        let others =
            others.map(|name| (name, value(name).or((name == ENCODING).then_some("UTF8"))));
        let as_login = roles.iter().map(|name| (*name, None));
        let as_wanted = roles
            .iter()
            .filter_map(|name| Some((*name, Some(value(name)?))));
        let mut count = 0;
        for (name, value) in as_login.chain(others).chain(as_wanted) {
            if count == 0 {
                wire.unnamed = None;
                frontend::parse("", SET, [], &mut wire.outbox)?;
            }
            count += 1;
            wire.queue_bound(OWN_PORTAL, "", &[Some(name), value])?;
        }
        let unswitched = names
            .iter()
            .filter(|name| ROLES.contains(&name.as_str()) && !switches_roles);
        self.doubtful = skipped.into_iter().chain(unswitched.cloned()).collect();
        self.changed.extend(names);
        self.values = Arc::clone(wanted);
        Ok(count)
    }

    /// For a switch that no rollback can undo.
    pub fn note_committed(&mut self) {
        self.changed.clear();
    }

    pub fn note_rollback_to(&mut self, savepoints_before: usize) {
        self.locals.retain(|(_, level)| *level <= savepoints_before);
        self.doubtful.extend(self.changed.iter().cloned());
    }

    pub fn note_savepoints(&mut self, kept: usize) {
        self.locals
            .iter_mut()
            .for_each(|(_, level)| *level = kept.min(*level));
    }

    pub fn note_transaction_end(&mut self) {
        self.locals.clear();
        self.doubtful.append(&mut self.changed);
    }

    /// Notes what statements that succeeded have done, and returns what is left to read.
    pub fn note_changes(
        &mut self,
        changes: &[Change],
        startup: &Settings,
        savepoints: usize,
    ) -> Reading {
        let mut reading = Reading::default();
        let is_wide = changes.contains(&Change::Any);
        for change in changes {
            match change {
                Change::Local(name) if !self.is_local(name) => {
                    self.locals.push((name.clone(), savepoints));
                }
                Change::Set(name) => {
                    self.locals.retain(|(local, _)| local != name);
                    reading.names.insert(name.clone());
                }
                Change::Mention(Argument::Text(name)) if is_wide && !self.is_local(name) => {
                    reading.names.insert(name.clone());
                }
                Change::Reset(name) => self.note_reset(name, startup, &mut reading),
                Change::ResetAll => {
                    let names = self
                        .values
                        .keys()
                        .chain(&reading.names)
                        .chain(self.locals());
                    let mut names: BTreeSet<String> = names.cloned().collect();
                    // A pooler applies the login's encoding with SET.
                    names.insert(ENCODING.into());
                    for name in names.iter().filter(|name| !ROLES.contains(&name.as_str())) {
                        self.note_reset(name, startup, &mut reading);
                    }
                }
                _ => {}
            }
        }
        if is_wide {
            let names = self.values.keys().map(String::as_str).chain(ROLES);
            let names = names.filter(|name| !self.is_local(name));
            reading.names.extend(names.map(String::from));
            reading.is_wide = true;
        }
        reading
    }

    fn note_reset(&mut self, name: &str, startup: &Settings, reading: &mut Reading) {
        reading.names.remove(name);
        self.locals.retain(|(local, _)| local != name);
        self.changed.insert(name.into());
        let values = Arc::make_mut(&mut self.values);
        match startup.get(name) {
            Some(value) => _ = values.insert(name.into(), value.clone()),
            None => _ = values.remove(name),
        }
        if startup.contains_key(name) || name == ENCODING {
            self.doubtful.insert(name.into());
        }
    }

    /// Takes the values that the session was seen to have.
    pub fn note_values(&mut self, values: Vec<(String, Option<String>)>, login: Option<&String>) {
        for (name, value) in values {
            if self.is_local(&name) || name.starts_with("transaction_") {
                continue;
            }
            let is_default = |value: &String| match name.as_str() {
                ENCODING => value == "UTF8",
                "role" => value == "none",
                "session_authorization" => Some(value) == login,
                _ => false,
            };
            let value = value.filter(|value| !is_default(value));
            self.doubtful.remove(&name);
            if self.values.get(&name) == value.as_ref() {
                continue;
            }
            self.changed.insert(name.clone());
            match value {
                Some(value) => _ = Arc::make_mut(&mut self.values).insert(name, value),
                None => _ = Arc::make_mut(&mut self.values).remove(&name),
            }
        }
    }
}

impl Reading {
    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    /// Gives each name and value in hex. The value of a setting that does not exist is `-`.
    pub fn query(&self) -> String {
        let names: Vec<String> = self.names.iter().map(|name| literal(name)).collect();
        let hex = |text| format!("pg_catalog.encode(pg_catalog.convert_to({text}, 'UTF8'), 'hex')");
        let wide = " UNION SELECT pg_catalog.lower(name) FROM pg_catalog.pg_settings WHERE source = 'session'";
        format!(
            "SELECT {}, COALESCE({}, '-') FROM (SELECT pg_catalog.unnest(ARRAY[{}]::pg_catalog.text[]){}) s(name)",
            hex("name"),
            hex("pg_catalog.current_setting(name, true)"),
            names.join(","),
            if self.is_wide { wide } else { "" }
        )
    }

    pub fn values_in(rows: Vec<Vec<String>>) -> Vec<(String, Option<String>)> {
        let text = |cell: &String| String::from_utf8(hex::decode(cell).ok()?).ok();
        let pair = |row: Vec<String>| Some((text(row.first()?)?, text(row.get(1)?)));
        rows.into_iter().filter_map(pair).collect()
    }

    /// Unlike a query, these take no snapshot. Each fails if its setting does not exist.
    pub fn shows(&self) -> impl Iterator<Item = String> {
        let names = self.names.iter();
        names.map(|name| format!("SHOW {}", escape_identifier(name)))
    }
}

/// An expression that gives `text`, whatever the session's settings.
pub(super) fn literal(text: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_.".contains(&byte);
    match text.bytes().all(is_plain) {
        true => format!("'{text}'"),
        false => format!(
            "pg_catalog.convert_from(pg_catalog.decode('{}', 'hex'), pg_catalog.getdatabaseencoding())",
            hex::encode(text.replace('\0', ""))
        ),
    }
}
