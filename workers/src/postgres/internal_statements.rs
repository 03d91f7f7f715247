//! Statements of our own that nearly every transaction runs, and so are worth preparing.

use std::io;

use postgres_protocol::message::frontend;

use super::{LEDGER_SCHEMA, transaction::portal_for, wire::Wire};
use crate::{KeyRecord, Statement, Work, sql::Effect};

/// A name and a text. The name can be fixed, because it means the same on every connection.
type Internal = (&'static str, &'static str);

/// A savepoint around a command that may have to be tried again. It is released before any row is
/// written, so it never takes a subtransaction id.
pub(super) const GUARD: Internal = ("txcoord_guard", "SAVEPOINT txcoord_guard");
pub(super) const RELEASE_GUARD: Internal = ("txcoord_release", "RELEASE txcoord_guard");
pub(super) const UNDO_GUARD: &str = "ROLLBACK TO txcoord_guard;RELEASE txcoord_guard";

/// Asks for the transaction's id, which shows whether it has written.
const PROBE: Internal = (
    "txcoord_xid",
    "SELECT pg_catalog.txid_current_if_assigned()",
);
const ASSIGNING_PROBE: &str = "SELECT pg_catalog.txid_current()";

/// Fails unless the session's encoding is UTF-8. The database reports a change only at the next Sync,
/// which is too late for a commit that goes before it.
pub(super) const ENCODING_CHECK: Internal = (
    "txcoord_encoding",
    "SELECT 1 OPERATOR(pg_catalog./) (pg_catalog.pg_client_encoding() OPERATOR(pg_catalog.=) 'UTF8')::pg_catalog.int4",
);

/// `DISCARD ALL`, less the parts that would drop our prepared statements and their plans.
/// `RESET ALL` comes first, so that a caller's settings do not govern the rest.
///
/// Each has a name, a text and the tag of its answer. A function could replace one by `PREPARE`, but only
/// with a query, which has another tag.
pub(super) const RESET: [(&str, &str, &str); 8] = [
    ("txcoord_settings", "RESET ALL", "RESET"),
    ("txcoord_user", "SET SESSION AUTHORIZATION DEFAULT", "SET"),
    ("txcoord_role", "RESET ROLE", "RESET"),
    ("txcoord_cursors", "CLOSE ALL", "CLOSE CURSOR ALL"),
    ("txcoord_channels", "UNLISTEN *", "UNLISTEN"),
    ("txcoord_temp", "DISCARD TEMP", "DISCARD TEMP"),
    (
        "txcoord_sequences",
        "DISCARD SEQUENCES",
        "DISCARD SEQUENCES",
    ),
    (
        "txcoord_locks",
        "SELECT pg_catalog.pg_advisory_unlock_all()",
        "SELECT 1",
    ),
];

pub(super) struct InternalStatements {
    are_prepared: bool,
    /// Prepared only when needed, since a database may have no ledger.
    is_key_prepared: bool,
    key_name: String,
    /// The probe that also writes the id mark. Its text, and so its name, differs between connections.
    marking_name: String,
    marking_text: String,
    /// The server is a replica, which gives out no transaction ids.
    standby: bool,
}

impl InternalStatements {
    /// `id_marking` is the probe's extra column, where there is a sequence to mark ids in.
    pub fn new(prefix: &str, id_marking: Option<String>, standby: bool) -> Self {
        Self {
            are_prepared: false,
            is_key_prepared: false,
            key_name: format!("{prefix}_key"),
            marking_name: format!("{prefix}_mark"),
            marking_text: match id_marking {
                Some(marking) => format!("{}, {marking}", PROBE.1),
                None => PROBE.1.into(),
            },
            standby,
        }
    }

    /// Makes them count as not prepared. It must follow any failure in a round trip.
    pub fn forget(&mut self) {
        (self.are_prepared, self.is_key_prepared) = (false, false);
    }

    pub fn queue(&self, portal: &str, (name, text): Internal, wire: &mut Wire) -> io::Result<()> {
        match self.are_prepared {
            true => wire.queue_prepared(portal, name),
            false => wire.queue_command(portal, text),
        }
    }

    pub fn are_prepared(&self) -> bool {
        self.are_prepared
    }

    pub fn prepare(&mut self, wire: &mut Wire) -> io::Result<()> {
        if std::mem::replace(&mut self.are_prepared, true) {
            return Ok(());
        }
        let fixed = [GUARD, RELEASE_GUARD, PROBE, ENCODING_CHECK]
            .into_iter()
            .chain(RESET.map(|(name, text, _)| (name, text)));
        for (name, text) in fixed.chain([(&*self.marking_name, &*self.marking_text)]) {
            wire.queue_close(name)?;
            frontend::parse(name, text, [], &mut wire.outbox)?;
        }
        Ok(())
    }

    /// A duplicate fails, so the database skips the rest of the round trip.
    pub fn queue_key(&mut self, record: &KeyRecord, wire: &mut Wire) -> io::Result<()> {
        // The reset then fails if a function has deallocated them all, and they are prepared again.
        self.prepare(wire)?;
        if !std::mem::replace(&mut self.is_key_prepared, true) {
            let insert = format!(
                "INSERT INTO {LEDGER_SCHEMA}.idempotency_keys (idempotency_key, transaction_id) VALUES ($1, $2)"
            );
            wire.queue_close(&self.key_name)?;
            frontend::parse(&self.key_name, &insert, [], &mut wire.outbox)?;
        }
        let values = [Some(&*record.key), Some(&record.transaction_id)];
        wire.queue_bound("", &self.key_name, &values)
    }

    /// Asks for the transaction's id behind the `queued` statements, and says whether it did.
    pub fn queue_probe(
        &mut self,
        work: &Work,
        queued: &[Statement],
        wire: &mut Wire,
    ) -> io::Result<bool> {
        let all_are = |effect| queued.iter().all(|queued| queued.sql.effect == effect);
        // The probe takes a snapshot, which must not come before a caller's LOCK TABLE.
        if all_are(Effect::Setting) {
            return Ok(false);
        }
        let writable = matches!(&work.transaction, Some(mode) if !mode.read_only);
        // Under a savepoint, the mark's log record may not carry the id.
        let (marks, portal) = (work.savepoints.is_empty(), portal_for(work));
        if writable && !self.standby && queued.iter().any(|statement| statement.sql.notifies) {
            wire.queue_command(portal, ASSIGNING_PROBE)?;
        } else if all_are(Effect::Rows) {
            self.prepare(wire)?;
            wire.queue_prepared(portal, if marks { &self.marking_name } else { PROBE.0 })?;
        } else {
            // Any other statement may have deallocated the prepared probes.
            wire.queue_command(portal, if marks { &self.marking_text } else { PROBE.1 })?;
        }
        Ok(true)
    }
}
