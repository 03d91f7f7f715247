//! Reads the replies of a round trip, and undoes a statement that a schema change had made stale.

use std::sync::{Arc, atomic::Ordering};

use postgres_protocol::message::backend::Message;

use super::{
    cache::{Hit, Shape},
    connection::{PgConnection, Residue},
    internal_statements::UNDO_GUARD,
    pipeline::{Queued, Trip},
    schema_check, values,
    wire::out_of_step,
};
use crate::{Fault, SqlError, Statement, Work, output::Output, sql::Effect};

/// What reading a round trip has found so far.
#[derive(Default)]
struct Progress {
    /// The statement that the server was binding, when it has not started to run.
    binding: Option<usize>,
    /// Statements whose columns have changed since they were cached, by name.
    reshaped: Vec<(String, Arc<Shape>)>,
}

impl PgConnection {
    /// Also returns `Ok` when it has undone a statement that a schema change had made stale.
    pub(super) async fn complete_trip(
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
            if progress.reshaped.is_empty() {
                return Ok(());
            }
            return Box::pin(self.mend_new_types(trip, &progress, output)).await;
        };

        if all_ran || output.position() == trip.start + queued.len() {
            // The failure came with the last statement's own commit, or from the probe behind it.
            output.rewind(trip.start + queued.len() - 1);
        }
        self.cache.internal_are_prepared = false;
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
                Box::pin(self.undo_stale(trip, queued, output)).await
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
            schema_check::read_check(hit.pending_schema_checks(), &mut self.wire).await?;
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
                    let row = values::decode_row(row, &shape.types, as_native, output.room())?;
                    output.push_row(row, self.wire.has_message()).await?;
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
            // The statements of a batch share one result.
            let results = if output.is_batch() { 1 } else { usize::MAX };
            for (position, _) in reshaped.take(results) {
                let as_native = output.wants_native(position);
                for (index, guessed) in shape
                    .types
                    .iter()
                    .enumerate()
                    .filter(|(_, kind)| !kind.known)
                {
                    let kind = self.catalog.get(guessed.oid);
                    output.amend(position, |result, room| {
                        values::decode_column_again(result, index, &kind, as_native, room)
                    })?;
                }
            }
        }
        Ok(())
    }
}

/// Conflicts, cancels, lock timeouts and exhausted resources would only happen again.
fn may_be_stale(error: &SqlError) -> bool {
    !["25", "40", "53", "55", "57"]
        .iter()
        .any(|class| error.sqlstate.starts_with(class))
}
