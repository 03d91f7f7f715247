//! What a database's functions, procedures and triggers may do to a session, read from their source.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use rustc_hash::FxHashMap;

use super::{session_use::SessionUse, settings::literal};
use crate::lock;

/// How long a routine that another program has replaced may go unnoticed.
const MAX_AGE: Duration = Duration::from_secs(10);
const MAX_NAMES: usize = 20_000;

/// By name, whatever the schema. Most names are no routine of a user's, and so do nothing.
#[derive(Default)]
pub(in crate::postgres) struct Routines(Mutex<FxHashMap<String, Known>>);

struct Known {
    since: Instant,
    uses: Option<Arc<SessionUse>>,
}

impl Routines {
    /// Adds to `uses` what its calls do, and theirs in turn. Returns the names that must be looked up.
    pub(super) fn expand(&self, uses: &mut SessionUse) -> Vec<String> {
        if uses.calls.is_empty() {
            return Vec::new();
        }
        let (known, now) = (lock(&self.0), Instant::now());
        let (mut unknown, mut index) = (Vec::new(), 0);
        while let Some(name) = uses.calls.get(index) {
            match known.get(name).filter(|known| now < known.since + MAX_AGE) {
                Some(Known { uses: its, .. }) => its.iter().for_each(|its| uses.add(its, &[])),
                None => unknown.push(name.clone()),
            }
            index += 1;
        }
        unknown
    }

    /// Gives each name's place, with the source of each routine and trigger behind it.
    pub(super) fn lookup(names: &[String]) -> String {
        let names: Vec<String> = names.iter().map(|name| literal(name)).collect();
        format!(
            "SELECT place, pg_catalog.encode(pg_catalog.convert_to(CASE WHEN p.prosrc = '' \
             THEN pg_catalog.pg_get_functiondef(p.oid) ELSE p.prosrc END, pg_catalog.getdatabaseencoding()), 'hex') \
             FROM pg_catalog.unnest(ARRAY[{}]::pg_catalog.name[]) WITH ORDINALITY n(name, place), LATERAL \
             (SELECT oid FROM pg_catalog.pg_proc WHERE proname = name UNION ALL \
             SELECT t.tgfoid FROM pg_catalog.pg_class c JOIN pg_catalog.pg_trigger t ON t.tgrelid = c.oid WHERE c.relname = name) f, \
             LATERAL (SELECT oid, prosrc FROM pg_catalog.pg_proc WHERE oid = f.oid AND oid >= 16384 OFFSET 0) p",
            names.join(",")
        )
    }

    /// Takes the rows of `lookup`.
    pub(super) fn learn(&self, names: Vec<String>, rows: &[Vec<String>]) {
        let mut found = vec![SessionUse::default(); names.len()];
        for row in rows {
            if let [place, source] = row.as_slice()
                && let (Ok(place), Ok(source)) = (place.parse::<usize>(), hex::decode(source))
                && let Some(uses) = found.get_mut(place.wrapping_sub(1))
            {
                uses.add(&SessionUse::of_body(&String::from_utf8_lossy(&source)), &[]);
            }
        }
        let (mut known, since) = (lock(&self.0), Instant::now());
        if known.len() >= MAX_NAMES {
            known.clear();
        }
        for (name, uses) in names.into_iter().zip(found) {
            let uses = (!uses.is_harmless()).then(|| Arc::new(uses));
            known.insert(name, Known { since, uses });
        }
    }

    pub(in crate::postgres) fn forget(&self) {
        lock(&self.0).clear();
    }
}
