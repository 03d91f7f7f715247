//! Leaves a session as it was when new, between transactions.

use postgres_protocol::message::{backend::Message, frontend};

use super::{
    connection::{PgConnection, Residue},
    own::Own,
    wire::Status,
};
use crate::Fault;

/// `DISCARD ALL`, less the parts that would drop our prepared statements and their plans.
/// `RESET ALL` comes first, so that a caller's settings do not govern the rest.
pub(super) const RESET: [Own; 8] = [
    Own("txcoord_settings", "RESET ALL"),
    Own("txcoord_user", "SET SESSION AUTHORIZATION DEFAULT"),
    Own("txcoord_role", "RESET ROLE"),
    Own("txcoord_cursors", "CLOSE ALL"),
    Own("txcoord_channels", "UNLISTEN *"),
    Own("txcoord_temp", "DISCARD TEMP"),
    Own("txcoord_sequences", "DISCARD SEQUENCES"),
    Own(
        "txcoord_locks",
        "SELECT pg_catalog.pg_advisory_unlock_all()",
    ),
];

/// How the database answers those. A function could replace one by `PREPARE`, but only with a
/// query, which has another tag.
const RESET_TAGS: [&str; 8] = [
    "RESET",
    "SET",
    "RESET",
    "CLOSE CURSOR ALL",
    "UNLISTEN",
    "DISCARD TEMP",
    "DISCARD SEQUENCES",
    "SELECT 1",
];

impl PgConnection {
    /// Queues the reset behind `first`, so that the two share a round trip.
    pub(super) fn queue_reset(&mut self, first: &str) -> Result<(), Fault> {
        if !first.is_empty() {
            self.wire.queue_command("", first)?;
        }
        for step in RESET {
            self.queue_own("", step)?;
        }
        if self.residue == Residue::PreparedStatements {
            self.cache.clear(&mut self.wire)?;
            self.wire.queue_command("", "DEALLOCATE ALL")?;
        }
        frontend::sync(&mut self.wire.outbox);
        Ok(())
    }

    /// Reads the rest of the reset's reply. The session counts as clean only if all went well.
    pub(super) async fn read_reset(&mut self) -> Result<(), Fault> {
        let mut awaited = &RESET_TAGS[..];
        loop {
            match self.wire.next().await {
                Ok(Message::CommandComplete(body)) => {
                    if awaited.first() == Some(&body.tag()?) {
                        awaited = &awaited[1..];
                    }
                }
                Ok(Message::ReadyForQuery(_)) => break,
                Ok(_) => {}
                Err(fault) => {
                    self.cache.own_are_prepared = false;
                    return self.wire.finish(Err(fault)).await;
                }
            }
        }
        if self.wire.status != Status::Idle || !awaited.is_empty() {
            return Err(Fault::lost("its session could not be reset"));
        }
        self.residue = Residue::None;
        Ok(())
    }
}
