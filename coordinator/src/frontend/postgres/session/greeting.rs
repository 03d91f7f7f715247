//! What a client is told of its session: at login, and whenever a reported parameter changes.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use txcoord_workers::relay::put_message;

use super::Session;
use crate::{
    frontend::postgres::{message::put_strings, problem::Halt},
    lock,
};

/// How long a login needs no database connection, after one with the same settings.
const GREETING_LIFETIME: Duration = Duration::from_secs(60);

/// It would change with each transaction that goes to a replica.
const NEVER_RETOLD: &str = "in_hot_standby";

impl Session {
    pub(super) async fn greet(&mut self) -> Result<(), Halt> {
        let key = (self.source, Arc::clone(&self.startup));
        let known = lock(&self.port.greetings).get(&key).cloned();
        match known.filter(|(_, at)| at.elapsed() < GREETING_LIFETIME) {
            Some((reported, _)) => self.reported = reported,
            None => {
                self.run_nothing().await?;
                let greeting = (Arc::clone(&self.reported), Instant::now());
                lock(&self.port.greetings).put(key, greeting);
            }
        }
        // As the database spells them, so that they compare equal to what it shows.
        let startup = Arc::make_mut(&mut self.startup);
        for (name, value) in self.reported.iter() {
            startup
                .entry(name.to_lowercase())
                .and_modify(|given| given.clone_from(value));
            put_strings(&mut self.link.outbox, b'S', &[name, value]);
        }
        startup.retain(|name, value| name != "client_encoding" || value != "UTF8");
        self.settings = Arc::clone(&self.startup);
        self.reported_at_login = Arc::clone(&self.reported);
        self.told = Arc::clone(&self.reported);
        let key = [self.key.number.to_be_bytes(), self.key.secret.to_be_bytes()];
        put_message(&mut self.link.outbox, b'K', key.as_flattened());
        self.ready().await
    }

    pub(super) fn tell_parameters(&mut self) {
        if Arc::ptr_eq(&self.told, &self.reported) {
            return;
        }
        let has_changed = self.told != self.reported;
        for (name, value) in self.reported.iter().filter(|_| has_changed) {
            if self.told.get(name) != Some(value) && name != NEVER_RETOLD {
                put_strings(&mut self.link.outbox, b'S', &[name, value]);
            }
        }
        self.told = Arc::clone(&self.reported);
    }

    /// After a commit, which ends local settings, and of which no job brings a report.
    pub(super) fn report_session_values(&mut self) {
        let has_own_role = ["role", "session_authorization"]
            .iter()
            .any(|name| self.settings.get(*name) != self.startup.get(*name));
        for (name, value) in Arc::make_mut(&mut self.reported) {
            let session = self
                .settings
                .get(&name.to_lowercase())
                .or(self.reported_at_login.get(name));
            let is_utf8 = name == "client_encoding" && !self.settings.contains_key(name);
            match session {
                _ if is_utf8 => "UTF8".clone_into(value),
                Some(session) if name != "is_superuser" || !has_own_role => {
                    value.clone_from(session)
                }
                _ => {}
            }
        }
    }
}
