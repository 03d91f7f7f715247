//! Statements of our own that nearly every transaction runs, and so are worth preparing.

use std::io;

use postgres_protocol::message::frontend;

use super::{connection::PgConnection, reset::RESET};

/// A savepoint around a step that may have to be tried again. It is released before any row is
/// written, so it never takes a subtransaction id.
pub(super) const GUARD: Own = Own("txcoord_guard", "SAVEPOINT txcoord_guard");
pub(super) const RELEASE_GUARD: Own = Own("txcoord_release", "RELEASE txcoord_guard");
pub(super) const UNDO_GUARD: &str = "ROLLBACK TO txcoord_guard;RELEASE txcoord_guard";

/// Asks for the transaction's id, which shows whether it has written.
pub(super) const PROBE: &str = "SELECT pg_catalog.txid_current_if_assigned()";
pub(super) const PROBE_NAME: &str = "txcoord_xid";

/// Its name when prepared, and its text.
#[derive(Clone, Copy)]
pub(super) struct Own(pub &'static str, pub &'static str);

impl PgConnection {
    pub(super) fn queue_own(&mut self, portal: &str, Own(name, text): Own) -> io::Result<()> {
        if self.cache.own_are_prepared {
            self.wire.queue_prepared(portal, name)
        } else {
            self.wire.queue_command(portal, text)
        }
    }

    /// After any failure in the round trip, they must count as not prepared.
    pub(super) fn prepare_own(&mut self) -> io::Result<()> {
        if std::mem::replace(&mut self.cache.own_are_prepared, true) {
            return Ok(());
        }
        let probe = self.marking_probe();
        let fixed = [GUARD, RELEASE_GUARD]
            .into_iter()
            .chain(RESET)
            .map(|Own(name, text)| (name, text));
        for (name, text) in fixed.chain([(PROBE_NAME, &*probe)]) {
            self.wire.queue_close(name)?;
            frontend::parse(name, text, [], &mut self.wire.outbox)?;
        }
        Ok(())
    }

    pub(super) fn marking_probe(&self) -> String {
        self.id_marking
            .as_ref()
            .map_or(PROBE.into(), |marking| format!("{PROBE}, {marking}"))
    }
}
