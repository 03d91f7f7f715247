//! Statements of our own that nearly every transaction runs, and so are worth preparing.

use std::io;

use postgres_protocol::message::frontend;

use super::{connection::PgConnection, reset::RESET};

/// A savepoint around a step that may have to be tried again. It is released before any row is
/// written, so it never takes a subtransaction id.
pub(super) const GUARD: InternalStatement =
    InternalStatement::new("txcoord_guard", "SAVEPOINT txcoord_guard");
pub(super) const RELEASE_GUARD: InternalStatement =
    InternalStatement::new("txcoord_release", "RELEASE txcoord_guard");
pub(super) const UNDO_GUARD: &str = "ROLLBACK TO txcoord_guard;RELEASE txcoord_guard";

/// Asks for the transaction's id, which shows whether it has written.
pub(super) const PROBE: InternalStatement = InternalStatement::new(
    "txcoord_xid",
    "SELECT pg_catalog.txid_current_if_assigned()",
);

/// Its name can be fixed, because it stands for the same text on every connection.
#[derive(Clone, Copy)]
pub(super) struct InternalStatement {
    pub name: &'static str,
    pub text: &'static str,
}

impl InternalStatement {
    pub const fn new(name: &'static str, text: &'static str) -> Self {
        Self { name, text }
    }
}

impl PgConnection {
    pub(super) fn queue_internal(
        &mut self,
        portal: &str,
        own: InternalStatement,
    ) -> io::Result<()> {
        if self.cache.internal_are_prepared {
            self.wire.queue_prepared(portal, own.name)
        } else {
            self.wire.queue_command(portal, own.text)
        }
    }

    /// After any failure in the round trip, they must count as not prepared.
    pub(super) fn prepare_internal(&mut self) -> io::Result<()> {
        if std::mem::replace(&mut self.cache.internal_are_prepared, true) {
            return Ok(());
        }
        let marking_probe = self.marking_probe();
        let fixed = [GUARD, RELEASE_GUARD, PROBE]
            .into_iter()
            .chain(RESET.map(|(step, _)| step))
            .map(|own| (own.name, own.text));
        for (name, text) in fixed.chain([(&*self.cache.marking_probe, &*marking_probe)]) {
            self.wire.queue_close(name)?;
            frontend::parse(name, text, [], &mut self.wire.outbox)?;
        }
        Ok(())
    }

    pub(super) fn marking_probe(&self) -> String {
        match &self.id_marking {
            Some(marking) => format!("{}, {marking}", PROBE.text),
            None => PROBE.text.into(),
        }
    }
}
