//! Runs statements, as many in each round trip as is safe.
//!
//! A round trip has one Sync, at its end. After an error the server skips to that Sync, so nothing
//! runs behind a failed `BEGIN` or a failed statement.

use std::sync::{Arc, atomic::Ordering};

use bytes::BytesMut;
use postgres_protocol::message::{backend::Message, frontend};

use super::{
    cache::{Hit, Shape},
    connection::{Control, PgConnection, Residue},
    prepare::{GUARD, RELEASE_GUARD, UNDO_GUARD},
    values,
    wire::out_of_step,
    witness,
};
use crate::{
    Delivery, Doubt, Fault, SqlError, Statement, Work, connection::DoubtCell, output::Output,
    sql::Effect,
};

/// Bounds the memory that a long batch takes at once.
const MAX_TRIP_BYTES: usize = 256 * 1024;

/// Asks for the transaction's id, which shows whether it has written.
const PROBE: &str = "SELECT pg_catalog.txid_current_if_assigned()";
const PROBE_NAME: &str = "txcoord_xid";
const ASSIGNING_PROBE: &str = "SELECT pg_catalog.txid_current()";

/// Keeps the guard's release from replacing the caller's bound statement.
const GUARD_PORTAL: &str = "txcoord_guard";

/// One round trip, as it was queued.
struct Trip {
    /// The index of its first statement in the work.
    start: usize,
    controls: Vec<Control>,
    statements: Vec<Queued>,
    probed: bool,
    resets: bool,
}

struct Queued {
    hit: Hit,
    guarded: bool,
}

/// What reading a round trip has found so far.
#[derive(Default)]
struct Progress {
    /// The statement that the server was binding, when it has not started to run.
    binding: Option<usize>,
    /// Statements whose columns have changed since they were cached, by name.
    reshaped: Vec<(String, Arc<Shape>)>,
}

impl Trip {
    fn opens_transaction(&self) -> bool {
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
                self.prepare(work, statement, output).await?;
                continue;
            };
            if work.transaction.is_none() {
                doubt.set(Some(Doubt::Untraceable));
            }
            let completed = self.complete_trip(work, &trip, output).await;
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
        };
        let schema_version = self.database.schema_version.load(Ordering::Relaxed);
        let mut bind = BytesMut::new();
        for statement in &work.statements[start..] {
            let Some(hit) = self
                .cache
                .take_hit(&statement.sql, &statement.params, schema_version)
            else {
                break;
            };
            bind.clear();
            if let Err(why) = values::encode_bind(&hit.prepared, &statement.params, &mut bind) {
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
            trip.statements.push(Queued { hit, guarded });
            if work.trace.is_some() && matches!(work.delivery, Delivery::Separate) {
                // Otherwise all replies come at the end, and the first span gets all the time.
                frontend::flush(&mut self.wire.outbox);
            }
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
            self.wire.queue_command("", GUARD)?;
        }
        witness::queue_check(hit.witnesses_to_check(), &mut self.wire)?;
        if hit.parse_again {
            self.wire.queue_close(&prepared.name)?;
            let text = prepared.form.text(&statement.sql);
            self.wire
                .queue_parse_and_describe(&prepared.name, text, &prepared.form.declared)?;
        }
        self.wire.outbox.extend_from_slice(bind);
        if guarded {
            self.wire.queue_command(GUARD_PORTAL, RELEASE_GUARD)?;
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
        if writable && !self.standby && queued.iter().any(|statement| statement.sql.notifies) {
            self.wire.queue_command("", ASSIGNING_PROBE)?;
        } else if !work.savepoints.is_empty() && self.id_marking.is_some() {
            // Under a savepoint, the mark's log record may not carry the id.
            self.wire.queue_command("", PROBE)?;
        } else if queued
            .iter()
            .any(|statement| statement.sql.effect != Effect::Rows)
        {
            // Such a statement may have deallocated the prepared probe.
            self.wire.queue_command("", &self.marking_probe())?;
        } else {
            if !std::mem::replace(&mut self.cache.probe_prepared, true) {
                self.wire.queue_close(PROBE_NAME)?;
                frontend::parse(PROBE_NAME, &self.marking_probe(), [], &mut self.wire.outbox)?;
            }
            self.wire.queue_prepared("", PROBE_NAME)?;
        }
        Ok(true)
    }

    fn marking_probe(&self) -> String {
        self.id_marking
            .as_ref()
            .map_or(PROBE.into(), |marking| format!("{PROBE}, {marking}"))
    }

    /// Also returns `Ok` when it has undone a statement that a schema change had made stale.
    async fn complete_trip(
        &mut self,
        work: &Work,
        trip: &Trip,
        output: &mut Output<'_>,
    ) -> Result<(), Fault> {
        let mut progress = Progress::default();
        let reading = self.read_trip(work, trip, output, &mut progress).await;
        if matches!(reading, Err(Fault::ResultTooLarge)) {
            output.give_up(Fault::ResultTooLarge);
        }
        let all_ran = reading.is_ok();
        let result = self.wire.finish(reading).await;
        if matches!(result, Err(Fault::Lost(_))) {
            return result;
        }
        if trip.resets {
            // The statement's outcome stands. A session that is not clean is reset or closed.
            let _ = self.read_reset().await;
        }
        let queued = &work.statements[trip.start..trip.start + trip.statements.len()];
        self.note_effects(queued)?;
        if work.transaction.is_none() {
            self.forget_transaction();
        }
        let Err(fault) = result else {
            return self.mend_new_types(trip, &progress, output).await;
        };

        if all_ran || output.position() == trip.start + queued.len() {
            // The failure came with the last statement's own commit, or from the probe behind it.
            output.rewind(trip.start + queued.len() - 1);
        }
        self.cache.probe_prepared = false;
        self.cache.distrust();
        let failed = output.position() - trip.start;
        for (index, (statement, Queued { hit, .. })) in
            queued.iter().zip(&trip.statements).enumerate().skip(failed)
        {
            if hit.parse_again || progress.binding == Some(index) {
                self.cache.remove(&statement.sql.text, &mut self.wire)?;
            }
        }
        match (
            &fault,
            progress.binding.map(|index| &trip.statements[index]),
        ) {
            (Fault::Sql(error), Some(queued)) if !queued.hit.verified && may_be_stale(error) => {
                self.undo_stale(trip, queued, output).await
            }
            _ => Err(fault),
        }
    }

    async fn undo_stale(
        &mut self,
        trip: &Trip,
        stale: &Queued,
        output: &mut Output<'_>,
    ) -> Result<(), Fault> {
        self.catalog.clear();
        if stale.guarded {
            self.wire.query(UNDO_GUARD).await?;
        } else if trip.opens_transaction() {
            self.wire.query("ROLLBACK").await?;
            self.forget_transaction();
            output.rewind(trip.start);
        }
        Ok(())
    }

    fn note_effects(&mut self, statements: &[Statement]) -> Result<(), Fault> {
        for statement in statements {
            self.transaction.asked_for_id |= statement.sql.asks_for_id;
            match statement.sql.effect {
                Effect::Prepared => {
                    self.residue = Residue::PreparedStatements;
                    self.cache.clear(&mut self.wire)?;
                }
                Effect::Schema => {
                    self.transaction.changed_schema = true;
                    self.database.schema_version.fetch_add(1, Ordering::Relaxed);
                    self.catalog.clear();
                }
                Effect::Rows | Effect::Setting | Effect::Other => {}
            }
        }
        Ok(())
    }

    async fn read_trip(
        &mut self,
        work: &Work,
        trip: &Trip,
        output: &mut Output<'_>,
        progress: &mut Progress,
    ) -> Result<(), Fault> {
        self.read_controls(&trip.controls).await?;
        for (index, Queued { hit, guarded }) in trip.statements.iter().enumerate() {
            output.begin_statement();
            if *guarded {
                self.wire.completion().await?;
            }
            progress.binding = Some(index);
            witness::read_check(hit.witnesses_to_check(), &mut self.wire).await?;
            if hit.parse_again {
                self.check_description(&work.statements[trip.start + index], hit, progress)
                    .await?;
            }
            let Message::BindComplete = self.wire.next().await? else {
                return Err(out_of_step());
            };
            progress.binding = None;
            if *guarded {
                self.wire.completion().await?;
            }
            let reshaped = progress
                .reshaped
                .iter()
                .rfind(|(name, _)| *name == hit.prepared.name);
            self.read_rows(
                reshaped.map_or(&hit.prepared.shape, |(_, shape)| shape),
                output,
            )
            .await?;
        }
        if trip.probed
            && let Some(row) = self.wire.completion().await?.pop()
        {
            self.transaction.xid = row.first().and_then(|xid| xid.parse().ok());
        }
        Ok(())
    }

    /// Compares a statement that was parsed again with what is cached of it.
    async fn check_description(
        &mut self,
        statement: &Statement,
        hit: &Hit,
        progress: &mut Progress,
    ) -> Result<(), Fault> {
        let fresh = self.read_description().await?;
        let Shape { columns, types } = &*hit.prepared.shape;
        let cached_columns = columns
            .iter()
            .zip(types)
            .map(|(column, kind)| (&column.name, kind.oid));
        if !cached_columns.eq(fresh.columns.iter().map(|(name, oid)| (name, *oid)))
            || !hit
                .prepared
                .params
                .iter()
                .map(|param| param.oid)
                .eq(fresh.params)
        {
            progress
                .reshaped
                .push((hit.prepared.name.clone(), self.shape_of(fresh.columns)));
            self.cache.remove(&statement.sql.text, &mut self.wire)?;
        }
        Ok(())
    }

    async fn read_rows(&mut self, shape: &Shape, output: &mut Output<'_>) -> Result<(), Fault> {
        output.set_columns(&shape.columns);
        let mut returned = 0;
        let as_native = output.wants_native(output.position());
        loop {
            match self.wire.next().await? {
                Message::DataRow(row) => {
                    returned += 1;
                    output
                        .push_row(
                            values::decode_row(&row, &shape.types, as_native)?,
                            self.wire.has_message(),
                        )
                        .await?;
                }
                Message::CommandComplete(body) => {
                    let tag = body.tag()?;
                    let count = tag.rsplit(' ').next().and_then(|count| count.parse().ok());
                    self.transaction.changed_rows |= count > Some(0)
                        && ["INSERT", "UPDATE", "DELETE", "MERGE"]
                            .iter()
                            .any(|verb| tag.starts_with(verb));
                    return output.end_statement(count.unwrap_or(returned), None).await;
                }
                _ => return Err(out_of_step()),
            }
        }
    }

    /// A type that first appeared in mid round trip could not be looked up then, and was kept as
    /// Native. This gives such columns their names and values.
    async fn mend_new_types(
        &mut self,
        trip: &Trip,
        progress: &Progress,
        output: &mut Output<'_>,
    ) -> Result<(), Fault> {
        for (name, shape) in &progress.reshaped {
            self.catalog
                .load(
                    shape.types.iter().map(|kind| kind.oid).collect(),
                    &mut self.wire,
                )
                .await?;
            let reshaped = (trip.start..)
                .zip(&trip.statements)
                .filter(|(_, queued)| queued.hit.prepared.name == *name);
            for (position, _) in reshaped {
                let as_native = output.wants_native(position);
                let result = &mut output.results_mut()[position];
                for (index, guessed) in shape
                    .types
                    .iter()
                    .enumerate()
                    .filter(|(_, kind)| !kind.known)
                {
                    values::decode_column_again(
                        result,
                        index,
                        &self.catalog.get(guessed.oid),
                        as_native,
                    );
                }
            }
        }
        Ok(())
    }
}

/// Whether the next statement must wait for this one's reply.
fn ends_trip(work: &Work, statement: &Statement) -> bool {
    work.transaction.is_none()
        || !matches!(statement.sql.effect, Effect::Rows | Effect::Setting)
        || (statement.expect_rows.is_some() && !work.undone_on_failure)
}

/// Conflicts, cancels, lock timeouts and exhausted resources would only happen again.
fn may_be_stale(error: &SqlError) -> bool {
    !["25", "40", "53", "55", "57"]
        .iter()
        .any(|class| error.sqlstate.starts_with(class))
}
