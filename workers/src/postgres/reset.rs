//! Leaves a session as it was when new, between transactions.

use postgres_protocol::message::{backend::Message, frontend};

use super::{
    connection::{PgConnection, Residue},
    internal_statements::InternalStatement,
    wire::TransactionStatus,
};
use crate::Fault;

/// `DISCARD ALL`, less the parts that would drop our prepared statements and their plans.
/// `RESET ALL` comes first, so that a caller's settings do not govern the rest.
///
/// Each step comes with the tag of its answer. A function could replace one by `PREPARE`, but only
/// with a query, which has another tag.
pub(super) const RESET: [(InternalStatement, &str); 8] = [
    (
        InternalStatement::new("txcoord_settings", "RESET ALL"),
        "RESET",
    ),
    (
        InternalStatement::new("txcoord_user", "SET SESSION AUTHORIZATION DEFAULT"),
        "SET",
    ),
    (
        InternalStatement::new("txcoord_role", "RESET ROLE"),
        "RESET",
    ),
    (
        InternalStatement::new("txcoord_cursors", "CLOSE ALL"),
        "CLOSE CURSOR ALL",
    ),
    (
        InternalStatement::new("txcoord_channels", "UNLISTEN *"),
        "UNLISTEN",
    ),
    (
        InternalStatement::new("txcoord_temp", "DISCARD TEMP"),
        "DISCARD TEMP",
    ),
    (
        InternalStatement::new("txcoord_sequences", "DISCARD SEQUENCES"),
        "DISCARD SEQUENCES",
    ),
    (
        InternalStatement::new(
            "txcoord_locks",
            "SELECT pg_catalog.pg_advisory_unlock_all()",
        ),
        "SELECT 1",
    ),
];

impl PgConnection {
    /// Queues the reset behind `first`, so that the two share a round trip.
    pub(super) fn queue_reset(&mut self, first: &str) -> Result<(), Fault> {
        if !first.is_empty() {
            self.wire.queue_command("", first)?;
        }
        for (step, _) in RESET {
            self.queue_internal("", step)?;
        }
        if let Some(claim) = self.claim() {
            self.wire.queue_command("", &claim.statement())?;
            // A pooler applies our login's settings with SET, which RESET ALL has just undone.
            self.wire
                .queue_command("", "SET client_encoding = 'UTF8'")?;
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
        let mut awaited = &RESET[..];
        loop {
            match self.wire.next().await {
                Ok(Message::CommandComplete(body)) => {
                    if let [(_, tag), rest @ ..] = awaited
                        && body.tag()? == *tag
                    {
                        awaited = rest;
                    }
                }
                Ok(Message::ReadyForQuery(_)) => break,
                Ok(_) => {}
                Err(fault) => {
                    self.cache.internal_are_prepared = false;
                    return self.wire.finish(Err(fault)).await;
                }
            }
        }
        if self.wire.status != TransactionStatus::Idle || !awaited.is_empty() {
            return Err(Fault::lost("its session could not be reset"));
        }
        self.residue = Residue::None;
        Ok(())
    }
}
