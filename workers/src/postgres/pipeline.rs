//! Sends statements, as many in each round trip as is safe.
//!
//! A round trip has one Sync, at its end. After an error the server skips to that Sync, so nothing
//! runs behind a failed `BEGIN` or a failed statement.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use bytes::BytesMut;
use postgres_protocol::message::frontend;

use super::{
    cache::{Hit, StatementCache},
    catalog::PgType,
    internal_statements::{ENCODING_CHECK, GUARD, RELEASE_GUARD, UNDO_GUARD},
    prepare::prepare,
    replies::{Queued, Replies, Trip},
    reset::{Reset, Residue},
    schema_check,
    transaction::{Control, Transaction},
    values,
    wire::{TransactionStatus, Wire},
};
use crate::{
    Delivery, Doubt, Fault, SqlError, Statement, Work, connection::DoubtCell, output::Output,
    sql::Effect,
};

/// Bounds the memory that a long batch takes at once.
const MAX_TRIP_BYTES: usize = 256 * 1024;

const QUICK_TRIP: Duration = Duration::from_millis(10);
const LOOK_AHEAD: usize = 32;

const DIVISION_BY_ZERO: &str = "22012";

/// Keeps the guard's release from replacing the caller's bound statement.
const GUARD_PORTAL: &str = "txcoord_guard";

/// Runs one `Work` on the parts of a connection.
pub(super) struct Pipeline<'a> {
    pub wire: &'a mut Wire,
    pub transaction: &'a mut Transaction,
    pub cache: &'a mut StatementCache,
    pub reset: &'a mut Reset,
    pub work: &'a Work,
    /// Set if the commit may travel with the last statement.
    pub commit: Option<EarlyCommit>,
}

pub(super) struct EarlyCommit {
    pub doubt: Doubt,
    /// A statement that must come right before it.
    pub preamble: Option<&'static str>,
}

impl Pipeline<'_> {
    pub async fn run(&mut self, output: &mut Output<'_>, doubt: &DoubtCell) -> Result<(), Fault> {
        let work = self.work;
        // A stream cannot take back rows or correct them later, so it starts from a fresh description.
        if matches!(work.delivery, Delivery::Stream(_)) {
            self.cache.remove(&work.statements[0].sql.text, self.wire)?;
        }
        while let Some(statement) = work.statements.get(output.position()) {
            output.begin_statement();
            output.check_cancelled()?;
            self.reset.note(Residue::SessionState);
            let Some(trip) = self.queue_trip(output.position())? else {
                let preparing = prepare(work, self.wire, self.transaction, self.cache, output);
                Box::pin(preparing).await?;
                continue;
            };
            if work.transaction.is_none() {
                doubt.set(Some(Doubt::Untraceable));
            }
            if let Some(commit) = self.commit.as_ref().filter(|_| trip.commits) {
                doubt.set(Some(commit.doubt.clone()));
            }
            let started = has_spans(work).then(Instant::now);
            output
                .share_timing(started.is_some() && !trip.timed_apart && trip.statements.len() > 1);
            let completed = self.complete_trip(&trip, output).await;
            if let Some(was_quick) = started.map(|started| started.elapsed() < QUICK_TRIP) {
                for Queued { hit, .. } in &trip.statements {
                    hit.prepared.was_quick.store(was_quick, Ordering::Relaxed);
                }
            }
            if trip.commits && self.wire.has_committed {
                // No later fault may hide the commit. Results that it has cost are left out.
                self.transaction.forget(self.cache);
                if completed.is_err() {
                    self.reset.note(Residue::SessionState);
                    output.rewind(output.position().min(work.statements.len() - 1));
                }
                return Ok(());
            }
            if trip.commits && !matches!(completed, Err(Fault::Lost(_))) {
                doubt.set(None);
            }
            // The server sends a lone statement's completion before it commits. It ended the session
            // without sending one, so nothing was committed.
            if matches!(&completed, Err(Fault::Lost(loss)) if loss.announced)
                && !trip.commits
                && output.position() == 0
                && statement.sql.effect == Effect::Rows
                && statement.expect_rows.is_none()
                && output.check_cancelled().is_ok()
            {
                doubt.set(None);
            }
            completed?;
            output.share_timing(false);
            if self.wire.has_foreign_encoding() {
                output.rewind(output.position().saturating_sub(1));
                return Err(foreign_encoding());
            }
        }
        Ok(())
    }

    /// Queues nothing if the first statement has to be prepared.
    fn queue_trip(&mut self, start: usize) -> Result<Option<Trip>, Fault> {
        let work = self.work;
        let mut trip = Trip {
            start,
            ..Trip::default()
        };
        let schema_version = self.cache.schema_version();
        // Timing each statement costs the database a write, so it is skipped where all were quick.
        let is_quick = |statement: &Statement| self.cache.was_quick(&statement.sql);
        let ahead = &work.statements[start..];
        trip.timed_apart =
            has_spans(work) && ahead.len() > 1 && !ahead.iter().take(LOOK_AHEAD).all(is_quick);
        let mut bind = BytesMut::new();
        for statement in ahead {
            let params = statement.decode_params();
            let Some(hit) = self.cache.take_hit(&statement.sql, &params, schema_version) else {
                break;
            };
            let form = statement.result_form;
            // If such a column's type has changed, its text would pass for the value.
            let is_text = |column: &Arc<PgType>| column.binary && column.comes_as_text(form);
            if hit.parse_again && hit.prepared.shape.types.iter().any(is_text) {
                self.cache.remove(&statement.sql.text, self.wire)?;
                break;
            }
            bind.clear();
            if let Err(why) = values::encode_bind(&hit.prepared, &params, form, &mut bind) {
                if !hit.verified {
                    // The types on record may be out of date, so it gets a second chance.
                    self.cache.remove(&statement.sql.text, self.wire)?;
                } else if trip.statements.is_empty() {
                    return Err(Fault::BadParams(why));
                }
                break;
            }
            if trip.statements.is_empty() {
                trip.controls =
                    self.transaction
                        .queue_controls(work, self.wire, &mut self.cache.internal)?;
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
        // A wrong row count must be seen before the commit, and a schema change needs more after it.
        let is_plain = |statement: &Statement| {
            statement.expect_rows.is_none()
                && matches!(statement.sql.effect, Effect::Rows | Effect::Setting)
        };
        let is_last = start + queued.len() == work.statements.len();
        if let Some(commit) = &self.commit
            && is_last
            && queued.iter().all(is_plain)
            && !self.reset.deallocates()
        {
            trip.commits = true;
            self.wire.has_committed = false;
            self.cache.internal.prepare(self.wire)?;
            self.cache.internal.queue("", ENCODING_CHECK, self.wire)?;
            if let Some(sql) = commit.preamble {
                self.wire.queue_command("", sql)?;
            }
            self.reset.queue("COMMIT", self.wire, self.cache)?;
            return Ok(Some(trip));
        }
        trip.probed = work.transaction.is_some()
            && self.transaction.xid.is_none()
            && self.cache.internal.queue_probe(work, queued, self.wire)?;
        frontend::sync(&mut self.wire.outbox);
        trip.resets = work.transaction.is_none()
            && work.statements.len() == 1
            && queued[0].sql.effect == Effect::Rows;
        if trip.resets {
            self.reset.queue("", self.wire, self.cache)?;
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
            self.cache.internal.queue("", GUARD, self.wire)?;
        }
        schema_check::queue_check(hit.pending_schema_checks(), self.wire)?;
        if hit.parse_again {
            self.wire.queue_close(&prepared.name)?;
            let text = prepared.form.text(&statement.sql);
            self.wire
                .queue_parse_and_describe(&prepared.name, text, &prepared.form.declared)?;
        }
        self.wire.outbox.extend_from_slice(bind);
        if guarded {
            let internal = &self.cache.internal;
            internal.queue(GUARD_PORTAL, RELEASE_GUARD, self.wire)?;
            frontend::close(b'P', GUARD_PORTAL, &mut self.wire.outbox)?;
        }
        frontend::execute("", 0, &mut self.wire.outbox)?;
        if statement.sql.effect != Effect::Rows {
            self.cache.distrust();
        }
        Ok(())
    }

    /// Also returns `Ok` when it has undone a statement that a schema change had made stale.
    async fn complete_trip(&mut self, trip: &Trip, output: &mut Output<'_>) -> Result<(), Fault> {
        let work = self.work;
        let mut replies = Replies::default();
        let reading = replies
            .read(work, trip, self.wire, self.transaction, self.cache, output)
            .await;
        if matches!(reading, Err(Fault::ResultTooLarge)) {
            output.give_up(Fault::ResultTooLarge);
        }
        let all_ran = reading.is_ok();
        let result = match all_ran && trip.commits {
            true => self.read_commit().await,
            false => self.wire.finish(reading).await,
        };
        if matches!(result, Err(Fault::Lost(_))) {
            return result;
        }
        if trip.resets {
            // The statement's outcome stands. A session that is not clean is reset or closed.
            let _ = self.reset.read(self.wire, self.cache).await;
        }
        let queued = &work.statements[trip.start..trip.start + trip.statements.len()];
        note_effects(queued, self.transaction, self.cache, self.reset, self.wire)?;
        let has_ended = trip.commits && self.wire.status == TransactionStatus::Idle;
        if work.transaction.is_none() || has_ended {
            self.transaction.forget(self.cache);
        }
        let Err(fault) = result else {
            if replies.reshaped.is_empty() {
                return Ok(());
            }
            let mending = replies.mend_new_types(trip, self.wire, &mut self.cache.catalog, output);
            return Box::pin(mending).await;
        };

        if !has_ended && (all_ran || output.position() == trip.start + queued.len()) {
            // The failure came with the last statement's own commit, or from the probe behind it.
            output.rewind(trip.start + queued.len() - 1);
        }
        self.cache.internal.forget();
        self.cache.distrust();
        let failed = output.position() - trip.start;
        for (index, (statement, Queued { hit, .. })) in
            queued.iter().zip(&trip.statements).enumerate().skip(failed)
        {
            if hit.parse_again || replies.binding == Some(index) {
                self.cache.remove(&statement.sql.text, self.wire)?;
            }
        }
        match (&fault, replies.binding.map(|index| &trip.statements[index])) {
            (Fault::Sql(error), Some(queued)) if !queued.hit.verified && may_be_stale(error) => {
                Box::pin(self.undo_stale(trip, queued, output)).await
            }
            _ => Err(fault),
        }
    }

    /// Reads the rest of a round trip that commits.
    async fn read_commit(&mut self) -> Result<(), Fault> {
        let mut reading = self.wire.completion().await.map_err(|fault| match fault {
            Fault::Sql(error) if error.sqlstate == DIVISION_BY_ZERO => foreign_encoding(),
            other => other,
        });
        while reading.is_ok() && !self.wire.has_committed {
            reading = self.wire.completion().await;
        }
        if reading.is_err() {
            return self.wire.finish(reading.map(drop)).await;
        }
        // The commit stands. A session that is not clean is reset or closed.
        let _ = self.reset.read(self.wire, self.cache).await;
        Ok(())
    }

    async fn undo_stale(
        &mut self,
        trip: &Trip,
        stale: &Queued,
        output: &mut Output<'_>,
    ) -> Result<(), Fault> {
        self.cache.catalog.clear();
        if stale.guarded {
            self.wire.query(UNDO_GUARD).await?;
        } else if matches!(trip.controls.first(), Some(Control::Begin { .. })) {
            self.wire.query("ROLLBACK").await?;
            self.transaction.forget(self.cache);
            output.rewind(trip.start);
        }
        Ok(())
    }
}

pub(super) fn note_effects(
    statements: &[Statement],
    transaction: &mut Transaction,
    cache: &mut StatementCache,
    reset: &mut Reset,
    wire: &mut Wire,
) -> Result<(), Fault> {
    for statement in statements {
        transaction.asked_for_id |= statement.sql.asks_for_id;
        match statement.sql.effect {
            Effect::Prepared => {
                reset.note(Residue::PreparedStatements);
                cache.clear(wire)?;
            }
            Effect::Schema => {
                transaction.changed_schema = true;
                cache.announce_schema_change();
                cache.catalog.clear();
            }
            Effect::Rows | Effect::Setting | Effect::Other => {}
        }
    }
    Ok(())
}

fn foreign_encoding() -> Fault {
    Fault::Forbidden("client_encoding must stay UTF8".into())
}

/// Conflicts, cancels, lock timeouts and exhausted resources would only happen again.
fn may_be_stale(error: &SqlError) -> bool {
    let class = error.sqlstate.get(..2);
    !matches!(class, Some("25" | "40" | "53" | "55" | "57"))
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
