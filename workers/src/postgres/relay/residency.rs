//! Whose session a connection is, and what that client has left in it.
//!
//! A connection stays as it is between one client's transactions. It is reset when it changes
//! hands, and after a transaction that others shared.

use std::{collections::BTreeSet, sync::Arc};

use postgres_protocol::message::frontend;

use super::{
    Client, Dialect, Pins, Relay, Routines, Settings, Visit,
    guests::{OWNER_HIDES_SETTING, objection},
    session_use::{Change, SessionUse},
    settings::{AppliedSettings, NO_SETTINGS, Reading},
};
use crate::{
    Fault, Statement, WorkerId,
    postgres::{
        Claim,
        internal_statements::{GUARD, RELEASE_GUARD, UNDO_GUARD},
        wire::{OWN_PORTAL, TransactionStatus, Wire},
    },
    sql::Effect,
};

/// How many routines may call each other in a row before the rest count as unknown.
const MAX_LOOKUPS: usize = 8;

const NO_PRIVILEGE: &str = "42501";

const RESET_SETTINGS: &str =
    "RESET ALL; SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; SET client_encoding = 'UTF8'";

/// In the order of `Pins`, less the last. `OURS` stands for the condition that leaves out the connection's claim.
const READ_PINS: &str = "SELECT \
    EXISTS (SELECT FROM pg_catalog.pg_locks WHERE locktype = 'advisory' AND pid = pg_catalog.pg_backend_pid() OURS), \
    EXISTS (SELECT FROM pg_catalog.pg_listening_channels()), \
    EXISTS (SELECT FROM pg_catalog.pg_depend WHERE refclassid = 'pg_catalog.pg_namespace'::pg_catalog.regclass \
        AND refobjid = pg_catalog.pg_my_temp_schema()), \
    EXISTS (SELECT FROM pg_catalog.pg_cursors WHERE is_holdable), \
    EXISTS (SELECT FROM pg_catalog.pg_prepared_statements WHERE from_sql)";

#[derive(Default)]
pub(in crate::postgres) struct Residency {
    /// A client has used the session since it was last reset.
    is_used: bool,
    resident: Option<Resident>,
    /// Someone other than the resident has used this transaction.
    is_shared: bool,
    pub(super) settings: AppliedSettings,
    /// The client of the last job, and its start-up settings.
    visitor: Option<(Arc<Client>, Settings)>,
    /// What the last job's SQL may have done, until the session has been looked at.
    pub(super) unseen: SessionUse,
    /// The last job has committed, so its client would not know that `unseen` was lost.
    has_committed_unseen: bool,
    /// The names of a lookup whose reply is still to be read.
    lookup: Option<Vec<String>>,
    /// Read again after the transaction, when no local value can hide the session's.
    changed: BTreeSet<String>,
    /// Those that a local value did hide.
    hidden: BTreeSet<String>,
    must_read_pins: bool,
    has_defined_routines: bool,
    has_touched_prepared: bool,
    pub(super) has_claim: bool,
}

struct Resident {
    client: Arc<Client>,
    worker: WorkerId,
    settings: Settings,
    pins: Pins,
    /// It has asked for state in this transaction, and an advisory lock outlasts a rollback.
    has_made_state: bool,
    /// It may have a setting that cannot be read, and so stays until `DISCARD ALL`.
    has_unnamed_setting: bool,
}

/// What the checks on a session need of its connection.
pub(in crate::postgres) struct Session<'a> {
    pub wire: &'a mut Wire,
    pub routines: &'a Routines,
    pub login: Option<&'a String>,
}

impl Residency {
    pub fn is_pinned(&self) -> bool {
        let is_pinned = |resident: &Resident| resident.pins.are_any() && !resident.client.is_gone();
        self.resident.as_ref().is_some_and(is_pinned)
    }

    pub fn is_used(&self) -> bool {
        self.is_used
    }

    pub fn is_shared(&self) -> bool {
        self.is_shared
    }

    pub fn share(&mut self) {
        self.is_shared = true;
    }

    /// Whether the session may outlast this transaction, so that no reset may travel with its commit.
    pub fn may_stay(&self) -> bool {
        let must_look = self.must_read_pins || !self.hidden.is_empty();
        self.resident.is_some() && (!self.is_shared || self.is_pinned() || must_look)
    }

    /// Whether SQL may have deallocated our statements, since this was last asked.
    pub fn take_touched_prepared(&mut self) -> bool {
        std::mem::take(&mut self.has_touched_prepared)
    }

    /// For a session that is about to be reset.
    pub fn vacate(&mut self, wire: &mut Wire) {
        *self = Self::default();
        wire.listener = None;
    }

    /// Takes a client in, and says whether the session must be reset first.
    pub(super) fn admit(
        &mut self,
        relay: &Relay,
        worker: WorkerId,
        has_begun: bool,
        wire: &mut Wire,
    ) -> bool {
        let (client, is_guest) = (&relay.client, relay.visit == Visit::Guest);
        let is_back = client.visit(worker);
        let own = self.resident.as_mut();
        let own = own.filter(|resident| Arc::ptr_eq(&resident.client, client));
        let is_resident = own.is_some();
        if let (Some(resident), Visit::Discard) = (own, relay.visit) {
            resident.pins = Pins::default();
            client.set_pin(None);
        }
        let keeps_session = match relay.visit {
            _ if has_begun => true,
            Visit::Guest => self.is_pinned(),
            Visit::Discard => false,
            Visit::Own | Visit::Rehearsal { .. } => is_resident && (is_back || self.is_pinned()),
        };
        if !keeps_session {
            self.vacate(wire);
        }
        self.is_used = true;
        self.is_shared |= is_guest || (has_begun && !is_resident);
        self.visitor = Some((Arc::clone(client), Arc::clone(&relay.startup)));
        match &mut self.resident {
            _ if is_guest => {}
            Some(resident) if is_resident => resident.settings = Arc::clone(&relay.settings),
            resident => {
                wire.listener = Some(Arc::clone(client));
                *resident = Some(Resident {
                    client: Arc::clone(client),
                    worker,
                    settings: Arc::clone(&relay.settings),
                    pins: Pins::default(),
                    has_made_state: false,
                    has_unnamed_setting: false,
                });
            }
        }
        !keeps_session
    }

    /// For statements from gRPC, in a session that keeps its client's state.
    pub async fn admit_statements(&mut self, wire: &mut Wire) -> Result<(), Fault> {
        self.check_guest(&SessionUse::default(), Visit::Guest)?;
        (self.is_shared, self.visitor) = (true, None);
        self.switch_now(&NO_SETTINGS, wire).await
    }

    pub(super) fn check_guest(&self, uses: &SessionUse, visit: Visit) -> Result<(), Fault> {
        let refusal = match &self.resident {
            _ if visit != Visit::Guest => None,
            Some(owner) if owner.has_unnamed_setting => Some(OWNER_HIDES_SETTING.into()),
            _ => objection(uses, &self.settings),
        };
        refusal.map_or(Ok(()), |why| Err(Fault::Forbidden(why)))
    }

    /// On gRPC, every setting lasts as long as the transaction.
    pub fn note_statements(&mut self, statements: &[Statement], savepoints: usize) {
        let may_set = |sql: &&crate::Sql| sql.effect != Effect::Rows || sql.sets_config;
        for sql in statements
            .iter()
            .map(|statement| &*statement.sql)
            .filter(may_set)
        {
            let mut uses = SessionUse::default();
            uses.add(&SessionUse::of(&sql.text, Dialect::default()), &[]);
            let locals = uses.changes.into_iter().filter_map(|change| match change {
                Change::Set(name) | Change::Local(name) => Some(Change::Local(name)),
                _ => None,
            });
            let locals: Vec<Change> = locals.collect();
            self.settings
                .note_changes(&locals, &NO_SETTINGS, savepoints);
        }
    }

    pub fn note_rollback_to(&mut self, savepoints_before: usize) {
        self.settings.note_rollback_to(savepoints_before);
    }

    pub fn note_savepoints(&mut self, kept: usize) {
        self.settings.note_savepoints(kept);
    }

    /// A guest's settings, such as `synchronous_commit`, must not govern the owner's commit.
    pub async fn restore_owner(&mut self, wire: &mut Wire) -> Result<(), Fault> {
        if !self.is_shared {
            return Ok(());
        }
        let owner = self.resident.as_ref().map(|resident| &resident.settings);
        let settings = Arc::clone(owner.unwrap_or(&NO_SETTINGS));
        self.switch_now(&settings, wire).await
    }

    async fn switch_now(&mut self, wanted: &Settings, wire: &mut Wire) -> Result<(), Fault> {
        if self.settings.differ_from(wanted) && self.settings.queue_switch(wanted, wire)? > 0 {
            frontend::sync(&mut wire.outbox);
            wire.finish(Ok(())).await?;
        }
        Ok(())
    }

    /// Notes what the steps may do, before they run. Returns the names to look up behind them.
    pub(super) fn expect(&mut self, relay: &Relay, routines: &Routines) -> Vec<String> {
        if matches!(relay.visit, Visit::Rehearsal { .. }) {
            return Vec::new();
        }
        for step in &relay.steps {
            match step {
                super::Step::Execute { sql, arguments, .. } => {
                    self.unseen.add(&sql.uses, arguments)
                }
                _ => step
                    .sql()
                    .iter()
                    .for_each(|sql| self.unseen.add(&sql.uses, &[])),
            }
        }
        if self.unseen.defines_routines {
            routines.forget();
        }
        let unknown = routines.expand(&mut self.unseen);
        self.note_flags(relay.visit);
        unknown
    }

    fn note_flags(&mut self, visit: Visit) {
        let unseen = &self.unseen;
        self.has_defined_routines |= unseen.defines_routines;
        self.has_touched_prepared |= unseen.touches_prepared;
        if let Some(resident) = self.resident.as_mut().filter(|_| visit != Visit::Guest) {
            let hides_setting = unseen.may_hide_setting();
            resident.has_unnamed_setting |= hides_setting;
            resident.has_made_state |= unseen.makes_state.is_some() || hides_setting;
            self.must_read_pins |= hides_setting;
            // Behind a pooler, a client that unlocks everything releases the connection's claim too.
            let may_matter = resident.pins.are_any() || self.has_claim;
            self.must_read_pins |=
                unseen.may_make_state || (unseen.may_release_state && may_matter);
        }
    }

    /// The guard keeps a role that may not read the catalog from losing its transaction.
    pub(super) fn queue_lookup(
        &mut self,
        names: Vec<String>,
        is_guarded: bool,
        wire: &mut Wire,
    ) -> Result<(), Fault> {
        let lookup = Routines::lookup(&names);
        match is_guarded {
            true => [GUARD.1, &lookup, RELEASE_GUARD.1]
                .iter()
                .try_for_each(|sql| wire.queue_command(OWN_PORTAL, sql))?,
            false => wire.queue_command(OWN_PORTAL, &lookup)?,
        }
        frontend::sync(&mut wire.outbox);
        self.lookup = Some(names);
        Ok(())
    }

    async fn read_lookup(&mut self, session: &mut Session<'_>) -> Result<(), Fault> {
        let Some(names) = self.lookup.take() else {
            return Ok(());
        };
        let was_open = session.wire.status == TransactionStatus::Open;
        match session.wire.rows().await {
            Ok(rows) => session.routines.learn(names, &rows),
            Err(Fault::Sql(error)) if error.sqlstate == NO_PRIVILEGE => {
                session.routines.learn(names, &[]);
                if was_open {
                    session.wire.query(UNDO_GUARD).await?;
                }
            }
            Err(fault @ Fault::Lost(_)) => return Err(fault),
            Err(fault) if was_open => return Err(fault),
            Err(_) => {}
        }
        Ok(())
    }

    async fn follow_calls(&mut self, session: &mut Session<'_>) -> Result<(), Fault> {
        for _ in 0..MAX_LOOKUPS {
            self.read_lookup(session).await?;
            let unknown = session.routines.expand(&mut self.unseen);
            if unknown.is_empty() {
                return Ok(());
            }
            let is_guarded = session.wire.status == TransactionStatus::Open;
            self.queue_lookup(unknown, is_guarded, session.wire)?;
        }
        self.unseen.may_make_state = true;
        self.unseen.changes.push(Change::Any);
        self.read_lookup(session).await
    }

    /// After steps that failed. The database undoes their settings, but not their advisory locks.
    pub(super) async fn note_failure(&mut self, session: &mut Session<'_>) -> Result<(), Fault> {
        self.must_read_pins |= self.lookup.is_some();
        self.unseen = SessionUse::default();
        match self.read_lookup(session).await {
            Err(fault @ Fault::Lost(_)) => Err(fault),
            _ => Ok(()),
        }
    }

    /// After steps that have committed. `settle` looks at the session, since no fault there may
    /// pass for theirs.
    pub(super) fn note_commit(&mut self) {
        self.has_committed_unseen = self.unseen.changes_session_settings();
    }

    /// After steps that succeeded in a transaction that goes on.
    pub(super) async fn observe(
        &mut self,
        session: &mut Session<'_>,
        visit: Visit,
        has_query: bool,
        savepoints: usize,
    ) -> Result<(), Fault> {
        // With no lookup, `expect` knew every name.
        let followed = match self.lookup {
            Some(_) => Box::pin(self.follow_calls(session)).await,
            None => Ok(()),
        };
        self.note_flags(visit);
        let unseen = std::mem::take(&mut self.unseen);
        followed?;
        self.check_guest(&unseen, visit)?;
        if unseen.changes.is_empty() {
            return Ok(());
        }
        let reading = self.note_changes(&unseen, savepoints);
        self.changed.extend(reading.names.iter().cloned());
        let may_be_set = |name: &&String| reading.is_wide || reading.names.contains(*name);
        if visit != Visit::Guest {
            self.hidden
                .extend(self.settings.locals().filter(may_be_set).cloned());
        }
        Box::pin(self.read_settings(session, &reading, has_query, unseen.resets())).await?;
        if let Some(resident) = self.resident.as_mut().filter(|_| visit != Visit::Guest) {
            resident.settings = Arc::clone(self.settings.values());
        }
        Ok(())
    }

    fn note_changes(&mut self, unseen: &SessionUse, savepoints: usize) -> Reading {
        let startup = self
            .visitor
            .as_ref()
            .map_or(&*NO_SETTINGS, |(_, startup)| startup);
        self.settings
            .note_changes(&unseen.changes, startup, savepoints)
    }

    /// Reads what the visitor's SQL has set, restores what it has reset, and tells its client.
    async fn read_settings(
        &mut self,
        Session { wire, login, .. }: &mut Session<'_>,
        reading: &Reading,
        may_take_snapshot: bool,
        has_reset: bool,
    ) -> Result<(), Fault> {
        if !reading.is_empty() {
            match may_take_snapshot {
                true => wire.queue_command(OWN_PORTAL, &reading.query())?,
                false => {
                    (reading.shows()).try_for_each(|show| wire.queue_command(OWN_PORTAL, &show))?
                }
            }
            frontend::sync(&mut wire.outbox);
            let rows = wire.rows().await?;
            let shown = |(name, mut row): (&String, Vec<String>)| (name.clone(), row.pop());
            let values = match may_take_snapshot {
                true => Reading::values_in(rows),
                false => reading.names.iter().zip(rows).map(shown).collect(),
            };
            self.settings.note_values(values, *login);
        }
        let settings = Arc::clone(self.settings.values());
        if has_reset {
            self.switch_now(&settings, wire).await?;
        }
        if let Some((client, _)) = &self.visitor {
            client.deliver(&[], |progress| {
                progress.settings = Some(settings);
                progress.reported = Some(Arc::clone(&wire.reported));
            });
        }
        Ok(())
    }

    /// Ends the transaction, and finds what it has left. Says whether the session stays its client's.
    pub async fn settle(
        &mut self,
        session: &mut Session<'_>,
        claim: Option<Claim>,
    ) -> Result<bool, Fault> {
        if self.lookup.is_some() {
            Box::pin(self.read_lookup(session)).await?;
        }
        let stays = self.may_stay();
        let is_open = session.wire.status != TransactionStatus::Idle;
        if is_open && stays {
            session.wire.query("ROLLBACK").await?;
        } else if is_open {
            return Ok(false);
        }
        self.settings.note_transaction_end();
        if !self.unseen.calls.is_empty() {
            Box::pin(self.follow_calls(session)).await?;
        }
        let visit = match self.resident {
            Some(_) => Visit::Own,
            None => Visit::Guest,
        };
        self.note_flags(visit);
        let mut unseen = std::mem::take(&mut self.unseen);
        if let (Err(Fault::Forbidden(why)), Some((client, _))) =
            (self.check_guest(&unseen, visit), &self.visitor)
        {
            client.close(&why);
        }
        unseen
            .changes
            .retain(|change| !matches!(change, Change::Local(_)));
        self.has_committed_unseen = unseen.changes_session_settings();
        let (mut reading, earlier) = (
            self.note_changes(&unseen, 0),
            std::mem::take(&mut self.changed),
        );
        if !self.is_shared && !is_open {
            let is_kept = |name: &String| self.settings.values().contains_key(name);
            reading.names.extend(earlier.into_iter().filter(is_kept));
        }
        let hidden = std::mem::take(&mut self.hidden);
        if let Some(owner) = self
            .resident
            .as_ref()
            .filter(|_| !is_open && !hidden.is_empty())
        {
            reading.names.extend(hidden);
            self.visitor = Some((Arc::clone(&owner.client), Settings::default()));
        }
        if !reading.is_empty() || unseen.resets() {
            Box::pin(self.read_settings(session, &reading, true, unseen.resets())).await?;
        }
        self.settings.note_committed();
        (self.has_committed_unseen, self.visitor) = (false, None);
        if std::mem::take(&mut self.has_defined_routines) {
            session.routines.forget();
        }
        self.read_pins(session.wire, claim).await?;
        let has_refused_guests =
            (self.resident.as_ref()).is_some_and(|owner| owner.has_unnamed_setting);
        if self.is_shared && self.is_pinned() && has_refused_guests {
            self.is_shared = false;
        } else if self.is_shared && self.is_pinned() {
            session.wire.query(RESET_SETTINGS).await?;
            (self.settings, self.is_shared) = (AppliedSettings::default(), false);
        }
        let is_there = |resident: &Resident| !resident.client.is_gone();
        Ok(!self.is_shared && self.resident.as_ref().is_some_and(is_there))
    }

    async fn read_pins(&mut self, wire: &mut Wire, claim: Option<Claim>) -> Result<(), Fault> {
        let Some(resident) = &mut self.resident else {
            return Ok(());
        };
        if std::mem::take(&mut self.must_read_pins) {
            let ours = claim.map(Claim::exclusion).unwrap_or_default();
            let retake = claim.map(Claim::statement).unwrap_or_default();
            let sql = format!("{};{retake}", READ_PINS.replace("OURS", &ours));
            let rows = wire.query(&sql).await?;
            let has = |index| {
                rows.first()
                    .and_then(|row| row.get(index))
                    .is_some_and(|cell: &String| cell == "t")
            };
            resident.pins = Pins(std::array::from_fn(has));
            resident.pins.0[5] = resident.has_unnamed_setting;
            let pin = resident
                .pins
                .are_any()
                .then_some((resident.worker, resident.pins));
            resident.client.set_pin(pin);
        }
        resident.has_made_state = false;
        Ok(())
    }
}

impl Drop for Residency {
    fn drop(&mut self) {
        if let Some(resident) = &self.resident
            && (resident.pins.are_any() || resident.has_made_state)
        {
            let why = "the database connection that held its session's state was lost";
            resident.client.close(why);
        }
        if let Some((client, _)) = self.visitor.as_ref().filter(|_| self.has_committed_unseen) {
            client.close("the database connection was lost before its new settings could be read");
        }
    }
}
