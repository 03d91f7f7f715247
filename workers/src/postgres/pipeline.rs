//! Sends statements, as many in each round trip as is safe.
//!
//! A round trip has one Sync, at its end. After an error the server skips to that Sync, so nothing
//! runs behind a failed `BEGIN` or a failed statement.

use std::{
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

use bytes::BytesMut;
use postgres_protocol::message::frontend;

use super::{
    cache::Hit,
    connection::{Control, PgConnection, Residue},
    internal_statements::{GUARD, PROBE, RELEASE_GUARD},
    schema_check, values,
};
use crate::{
    Delivery, Doubt, Fault, Statement, Work, connection::DoubtCell, output::Output, sql::Effect,
};

/// Bounds the memory that a long batch takes at once.
const MAX_TRIP_BYTES: usize = 256 * 1024;

const QUICK_TRIP: Duration = Duration::from_millis(10);
const LOOK_AHEAD: usize = 32;

const ASSIGNING_PROBE: &str = "SELECT pg_catalog.txid_current()";

/// Keeps the guard's release from replacing the caller's bound statement.
const GUARD_PORTAL: &str = "txcoord_guard";

/// One round trip, as it was queued.
pub(super) struct Trip {
    /// The index of its first statement in the work.
    pub start: usize,
    pub controls: Vec<Control>,
    pub statements: Vec<Queued>,
    pub probed: bool,
    pub resets: bool,
    /// Each statement's reply is sent as soon as it is ready, so that its span has its own time.
    timed_apart: bool,
}

pub(super) struct Queued {
    pub hit: Hit,
    pub guarded: bool,
}

impl Trip {
    pub fn opens_transaction(&self) -> bool {
        matches!(self.controls.first(), Some(Control::Begin { .. }))
    }
}

impl PgConnection {
    pub(super) async fn run_statements(
        &mut self,
        work: &Work,
        output: &mut Output<'_>,
        doubt: &DoubtCell,
    ) -> Result<(), Fault> {
        // A stream cannot take back rows or mend them later, so it starts from a fresh description.
        if matches!(work.delivery, Delivery::Stream(_)) {
            self.cache
                .remove(&work.statements[0].sql.text, &mut self.wire)?;
        }
        while let Some(statement) = work.statements.get(output.position()) {
            output.begin_statement();
            output.check_cancelled()?;
            self.residue = self.residue.max(Residue::SessionState);
            let Some(trip) = self.queue_trip(work, output.position())? else {
                Box::pin(self.prepare(work, statement, output)).await?;
                continue;
            };
            if work.transaction.is_none() {
                doubt.set(Some(Doubt::Untraceable));
            }
            let started = has_spans(work).then(Instant::now);
            output
                .share_timing(started.is_some() && !trip.timed_apart && trip.statements.len() > 1);
            let completed = self.complete_trip(work, &trip, output).await;
            if let Some(was_quick) = started.map(|started| started.elapsed() < QUICK_TRIP) {
                for queued in &trip.statements {
                    queued
                        .hit
                        .prepared
                        .was_quick
                        .store(was_quick, Ordering::Relaxed);
                }
            }
            // A lone statement commits only after its completion is sent, and none has come.
            if matches!(&completed, Err(Fault::Lost(loss)) if loss.announced)
                && output.position() == 0
                && statement.sql.effect == Effect::Rows
                && statement.expect_rows.is_none()
                && output.check_cancelled().is_ok()
            {
                doubt.set(None);
            }
            completed?;
            output.share_timing(false);
            if self.wire.foreign_encoding {
                output.rewind(output.position().saturating_sub(1));
                return Err(Fault::Forbidden("client_encoding must stay UTF8".into()));
            }
        }
        Ok(())
    }

    /// Queues nothing if the first statement has to be prepared.
    fn queue_trip(&mut self, work: &Work, start: usize) -> Result<Option<Trip>, Fault> {
        let mut trip = Trip {
            start,
            controls: Vec::new(),
            statements: Vec::new(),
            probed: false,
            resets: false,
            timed_apart: false,
        };
        let schema_version = self.database.schema_version.load(Ordering::Relaxed);
        // That costs the database a write for each statement, so it is spared where all were quick.
        let is_quick = |statement: &Statement| self.cache.was_quick(&statement.sql);
        trip.timed_apart = has_spans(work)
            && work.statements.len() > start + 1
            && !work.statements[start..]
                .iter()
                .take(LOOK_AHEAD)
                .all(is_quick);
        let mut bind = BytesMut::new();
        for statement in &work.statements[start..] {
            let params = statement.decode_params();
            let Some(hit) = self.cache.take_hit(&statement.sql, &params, schema_version) else {
                break;
            };
            bind.clear();
            if let Err(why) = values::encode_bind(&hit.prepared, &params, &mut bind) {
                if !hit.verified {
                    // The types on record may be out of date, so it gets a second chance.
                    self.cache.remove(&statement.sql.text, &mut self.wire)?;
                } else if trip.statements.is_empty() {
                    return Err(Fault::BadParams(why));
                }
                break;
            }
            if trip.statements.is_empty() {
                trip.controls = self.queue_controls(work)?;
            }
            // A round trip that opens the transaction needs no guard: it can be redone whole.
            let guarded = self.transaction.begun && !hit.verified;
            self.queue_statement(statement, &hit, guarded, &bind)?;
            if trip.timed_apart {
                frontend::flush(&mut self.wire.outbox);
            }
            trip.statements.push(Queued { hit, guarded });
            if ends_trip(work, statement) || self.wire.outbox.len() > MAX_TRIP_BYTES {
                break;
            }
        }
        if trip.statements.is_empty() {
            return Ok(None);
        }
        let queued = &work.statements[start..start + trip.statements.len()];
        trip.probed = work.transaction.is_some() && self.queue_probe(work, queued)?;
        frontend::sync(&mut self.wire.outbox);
        trip.resets = work.transaction.is_none()
            && work.statements.len() == 1
            && queued[0].sql.effect == Effect::Rows;
        if trip.resets {
            self.queue_reset("")?;
        }
        Ok(Some(trip))
    }

    fn queue_statement(
        &mut self,
        statement: &Statement,
        hit: &Hit,
        guarded: bool,
        bind: &[u8],
    ) -> Result<(), Fault> {
        let prepared = &hit.prepared;
        if guarded {
            self.queue_internal("", GUARD)?;
        }
        schema_check::queue_check(hit.pending_schema_checks(), &mut self.wire)?;
        if hit.parse_again {
            self.wire.queue_close(&prepared.name)?;
            let text = prepared.form.text(&statement.sql);
            self.wire
                .queue_parse_and_describe(&prepared.name, text, &prepared.form.declared)?;
        }
        self.wire.outbox.extend_from_slice(bind);
        if guarded {
            self.queue_internal(GUARD_PORTAL, RELEASE_GUARD)?;
            frontend::close(b'P', GUARD_PORTAL, &mut self.wire.outbox)?;
        }
        frontend::execute("", 0, &mut self.wire.outbox)?;
        if statement.sql.effect != Effect::Rows {
            self.cache.distrust();
        }
        Ok(())
    }

    fn queue_probe(&mut self, work: &Work, queued: &[Statement]) -> Result<bool, Fault> {
        // The probe takes a snapshot, which must not come before a caller's LOCK TABLE.
        if self.transaction.xid.is_some()
            || queued
                .iter()
                .all(|statement| statement.sql.effect == Effect::Setting)
        {
            return Ok(false);
        }
        let writable = work
            .transaction
            .as_ref()
            .is_some_and(|mode| !mode.read_only);
        // Any other statement may have deallocated the prepared probes.
        let only_rows = queued
            .iter()
            .all(|statement| statement.sql.effect == Effect::Rows);
        // Under a savepoint, the mark's log record may not carry the id.
        let marks = work.savepoints.is_empty();
        if writable && !self.standby && queued.iter().any(|statement| statement.sql.notifies) {
            self.wire.queue_command("", ASSIGNING_PROBE)?;
        } else if only_rows {
            self.prepare_internal()?;
            let name = if marks {
                &self.cache.marking_probe
            } else {
                PROBE.name
            };
            self.wire.queue_prepared("", name)?;
        } else if marks {
            self.wire.queue_command("", &self.marking_probe())?;
        } else {
            self.wire.queue_command("", PROBE.text)?;
        }
        Ok(true)
    }
}

/// Whether each statement has a span of its own.
fn has_spans(work: &Work) -> bool {
    work.trace.is_some() && matches!(work.delivery, Delivery::Separate)
}

/// Whether the next statement must wait for this one's reply.
fn ends_trip(work: &Work, statement: &Statement) -> bool {
    work.transaction.is_none()
        || !matches!(statement.sql.effect, Effect::Rows | Effect::Setting)
        || (statement.expect_rows.is_some() && !work.undone_on_failure)
}
