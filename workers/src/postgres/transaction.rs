//! A connection's transaction and its savepoints, as far as the server has confirmed them.

use std::{fmt::Write, sync::Arc};

use super::{
    cache::StatementCache,
    internal_statements::InternalStatements,
    wire::{OWN_PORTAL, Wire},
};
use crate::{Delivery, Fault, Isolation, KeyProgress, KeyRecord, SqlError, Vote, Work};

/// The locks that writes take.
const HAS_WRITTEN: &str = "SELECT 1 FROM pg_catalog.pg_locks WHERE pid = pg_catalog.pg_backend_pid() \
                           AND mode IN ('RowExclusiveLock', 'AccessExclusiveLock') LIMIT 1";

/// A write to a foreign table gives no transaction id, and in a function no row count either.
const HAS_WRITTEN_FOREIGN: &str = "SELECT 1 FROM pg_catalog.pg_foreign_table WHERE ftrelid IN \
    (SELECT relation FROM pg_catalog.pg_lock_status() WHERE pid = pg_catalog.pg_backend_pid() AND mode <> 'AccessShareLock') LIMIT 1";

/// Asked first, because it is far cheaper and most databases have no foreign table.
const HAS_FOREIGN_TABLES: &str = "SELECT 1 FROM pg_catalog.pg_foreign_table LIMIT 1";

#[derive(Default)]
pub(super) struct Transaction {
    pub begun: bool,
    read_only: bool,
    savepoints: Vec<u64>,
    /// The first error. Until a savepoint rollback clears it, nothing else may run.
    pub error: Option<Box<SqlError>>,
    /// Known from the first write on.
    pub xid: Option<i64>,
    pub asked_for_id: bool,
    pub changed_schema: bool,
    /// A statement, or the vote, showed that it changed rows. With no id, they are in a foreign table.
    pub changed_rows: bool,
    pub key_progress: KeyProgress,
    pub key: Option<Arc<KeyRecord>>,
}

/// A command that brings the transaction in line with a `Work`.
pub(super) enum Control {
    Begin {
        read_only: bool,
    },
    Key(Arc<KeyRecord>),
    /// Releases every savepoint but this many.
    Keep(usize),
    Savepoint(u64),
}

impl Transaction {
    /// Queues whatever must come before the work's next statement.
    pub fn queue_controls(
        &self,
        work: &Work,
        wire: &mut Wire,
        internal: &mut InternalStatements,
    ) -> Result<Vec<Control>, Fault> {
        let Some(mode) = &work.transaction else {
            return Ok(Vec::new());
        };
        let mut controls = Vec::new();
        if !self.begun {
            wire.queue_command("", &begin(mode.isolation, mode.read_only, work))?;
            let read_only = mode.read_only;
            controls.push(Control::Begin { read_only });
            // Before any savepoint, so that no rollback to one can undo it.
            if let Some(record) = &work.key {
                internal.queue_key(record, wire)?;
                controls.push(Control::Key(Arc::clone(record)));
            }
        }
        let shared = self.savepoints_kept(work);
        if let Some(ended) = self.savepoints.get(shared) {
            wire.queue_command(portal_for(work), &format!("RELEASE txcoord_{ended}"))?;
            controls.push(Control::Keep(shared));
        }
        for savepoint in &work.savepoints[shared..] {
            wire.queue_command(portal_for(work), &format!("SAVEPOINT txcoord_{savepoint}"))?;
            controls.push(Control::Savepoint(*savepoint));
        }
        Ok(controls)
    }

    /// Records each control only once the server confirms it, since any of them can fail.
    pub async fn read_controls(
        &mut self,
        controls: &[Control],
        wire: &mut Wire,
    ) -> Result<(), Fault> {
        for control in controls {
            if matches!(control, Control::Key(_)) {
                self.key_progress = KeyProgress::Refused;
            }
            wire.completion().await?;
            self.confirm(control);
        }
        Ok(())
    }

    pub fn confirm(&mut self, control: &Control) {
        match *control {
            Control::Begin { read_only } => {
                self.begun = true;
                self.read_only = read_only;
            }
            Control::Key(ref record) => {
                self.key = Some(Arc::clone(record));
                (self.key_progress, self.changed_rows) = (KeyProgress::Recorded, true);
            }
            Control::Keep(count) => self.savepoints.truncate(count),
            Control::Savepoint(savepoint) => self.savepoints.push(savepoint),
        }
    }

    /// Takes a statement's command tag, and returns the row count in it.
    pub fn note_tag(&mut self, tag: &str) -> Option<u64> {
        let count = tag.rsplit(' ').next().and_then(|count| count.parse().ok());
        let writes = ["INSERT", "UPDATE", "DELETE", "MERGE"];
        self.changed_rows |= count > Some(0) && writes.iter().any(|verb| tag.starts_with(verb));
        count
    }

    /// How many of the open savepoints stay open for `work`.
    pub fn savepoints_kept(&self, work: &Work) -> usize {
        let pairs = self.savepoints.iter().zip(&work.savepoints);
        pairs.take_while(|(open, wanted)| open == wanted).count()
    }

    /// Returns how many savepoints come before it, if it was ever created here.
    pub async fn rollback_to(
        &mut self,
        savepoint: u64,
        wire: &mut Wire,
        cache: &mut StatementCache,
    ) -> Result<Option<usize>, Fault> {
        let savepoints = &mut self.savepoints;
        let index = savepoints.iter().position(|open| *open == savepoint);
        if let Some(index) = index {
            savepoints.truncate(index + 1);
            wire.query(&format!("ROLLBACK TO txcoord_{savepoint}"))
                .await?;
            cache.distrust();
            self.error = None;
        }
        Ok(index)
    }

    /// For a transaction that has ended. Only now can other connections see its schema changes.
    pub fn forget(&mut self, cache: &mut StatementCache) {
        if std::mem::take(self).changed_schema {
            cache.announce_schema_change();
        }
        cache.distrust();
    }

    pub fn check_not_failed(&self) -> Result<(), Fault> {
        self.error.clone().map(Fault::Aborted).map_or(Ok(()), Err)
    }

    /// False if there is no transaction to commit.
    pub async fn may_commit(&self, wire: &mut Wire) -> Result<bool, Fault> {
        self.check_not_failed()?;
        // Before PostgreSQL 16, `set_config` can switch a read-only transaction to read-write, and
        // back. A write still shows, because it gives the transaction an id.
        if self.read_only
            && self.xid.is_some()
            && !(self.asked_for_id && wire.query(HAS_WRITTEN).await?.is_empty())
        {
            return Err(Fault::Forbidden(
                "the read-only transaction has written, or taken an exclusive lock".into(),
            ));
        }
        Ok(self.begun)
    }

    pub async fn vote(&mut self, wire: &mut Wire) -> Result<Vote, Fault> {
        if !self.may_commit(wire).await? || self.read_only {
            return Ok(Vote::OnlyRead);
        }
        if self.xid.is_none() && !self.changed_rows {
            self.changed_rows = !wire.query(HAS_FOREIGN_TABLES).await?.is_empty()
                && !wire.query(HAS_WRITTEN_FOREIGN).await?.is_empty();
        }
        if self.xid.is_none() && !self.changed_rows {
            return Ok(Vote::OnlyRead);
        }
        wire.query("SET CONSTRAINTS ALL IMMEDIATE").await?;
        Ok(Vote::Wrote)
    }
}

pub(super) fn begin(isolation: Option<Isolation>, read_only: bool, work: &Work) -> String {
    let mut sql = String::from("BEGIN");
    if let Some(isolation) = isolation {
        let _ = write!(sql, " ISOLATION LEVEL {}", isolation.sql().to_lowercase());
    }
    if read_only {
        sql.push_str(" READ ONLY");
    }
    if let Delivery::Relay(relay) = &work.delivery {
        sql.extend(relay.begin_options(read_only));
    }
    sql
}

/// The portal for our own statements within `work`.
pub(super) fn portal_for(work: &Work) -> &'static str {
    match work.delivery {
        Delivery::Relay(_) => OWN_PORTAL,
        _ => "",
    }
}
