//! Leaves a session as it was when new, between transactions.

use postgres_protocol::message::{backend::Message, frontend};

use super::{
    Claim,
    cache::StatementCache,
    internal_statements::RESET,
    wire::{TransactionStatus, Wire},
};
use crate::Fault;

pub(super) struct Reset {
    residue: Residue,
    pub unread: Option<Unread>,
    claim: Option<Claim>,
}

/// What callers may have left on the session since it was last reset.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Residue {
    None,
    SessionState,
    PreparedStatements,
}

/// What is still to come of the reply to a commit.
pub(super) enum Unread {
    Reset,
    SkippedReset,
}

impl Reset {
    pub fn new(claim: Option<Claim>) -> Self {
        Self {
            residue: Residue::None,
            unread: None,
            claim,
        }
    }

    pub fn note(&mut self, residue: Residue) {
        self.residue = self.residue.max(residue);
    }

    pub fn is_needed(&self) -> bool {
        self.residue != Residue::None
    }

    /// Whether it drops every prepared statement.
    pub fn deallocates(&self) -> bool {
        self.residue == Residue::PreparedStatements
    }

    /// Whether the statements of `RESET` are all that it takes.
    pub fn is_plain(&self) -> bool {
        !self.deallocates() && self.claim.is_none()
    }

    pub async fn read_after_commit(
        &mut self,
        wire: &mut Wire,
        cache: &mut StatementCache,
    ) -> Result<(), Fault> {
        match self.unread.take() {
            Some(Unread::Reset) => self.read(wire, cache).await,
            Some(Unread::SkippedReset) => wire.finish(Ok(())).await,
            None => Ok(()),
        }
    }

    /// Rolls back and resets, unless the session is already clean.
    pub async fn run(&mut self, wire: &mut Wire, cache: &mut StatementCache) -> Result<(), Fault> {
        if !self.is_needed() {
            return Ok(());
        }
        let is_idle = wire.status == TransactionStatus::Idle;
        self.queue(if is_idle { "" } else { "ROLLBACK" }, wire, cache)?;
        self.read(wire, cache).await
    }

    /// Queues the reset behind `first`, so that the two share a round trip.
    pub fn queue(
        &self,
        first: &str,
        wire: &mut Wire,
        cache: &mut StatementCache,
    ) -> Result<(), Fault> {
        if !first.is_empty() {
            wire.queue_command("", first)?;
        }
        for (name, text, _) in RESET {
            cache.internal.queue("", (name, text), wire)?;
        }
        if let Some(claim) = self.claim {
            wire.queue_command("", &claim.statement())?;
            // A pooler applies our login's settings with SET, which RESET ALL has just undone.
            wire.queue_command("", "SET client_encoding = 'UTF8'")?;
        }
        if self.deallocates() {
            cache.clear(wire)?;
            wire.queue_command("", "DEALLOCATE ALL")?;
        }
        frontend::sync(&mut wire.outbox);
        Ok(())
    }

    /// Reads the rest of the reset's reply. The session counts as clean only if all went well.
    pub async fn read(&mut self, wire: &mut Wire, cache: &mut StatementCache) -> Result<(), Fault> {
        let mut awaited = &RESET[..];
        loop {
            match wire.next().await {
                Ok(Message::CommandComplete(body)) => {
                    if let [(.., tag), rest @ ..] = awaited
                        && body.tag()? == *tag
                    {
                        awaited = rest;
                    }
                }
                Ok(Message::ReadyForQuery(_)) => break,
                Ok(_) => {}
                Err(fault) => {
                    cache.internal.forget();
                    return wire.finish(Err(fault)).await;
                }
            }
        }
        if wire.status != TransactionStatus::Idle || !awaited.is_empty() {
            return Err(Fault::lost("its session could not be reset"));
        }
        self.residue = Residue::None;
        Ok(())
    }
}
