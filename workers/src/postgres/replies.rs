//! Reads the replies to the statements of one round trip.

use std::sync::Arc;

use postgres_protocol::message::backend::Message;

use super::{
    cache::{Hit, Shape, StatementCache},
    catalog::Catalog,
    prepare::Description,
    schema_check,
    transaction::{Control, Transaction},
    values,
    wire::{Wire, out_of_step},
};
use crate::{Fault, ResultForm, Work, output::Output};

/// One round trip, as it was queued.
#[derive(Default)]
pub(super) struct Trip {
    /// The index of its first statement in the work.
    pub start: usize,
    pub controls: Vec<Control>,
    pub statements: Vec<Queued>,
    pub probed: bool,
    pub resets: bool,
    /// The transaction's commit and the reset follow its statements.
    pub commits: bool,
    /// Each statement's reply is sent as soon as it is ready, so that its span has its own time.
    pub timed_apart: bool,
}

pub(super) struct Queued {
    pub hit: Hit,
    pub guarded: bool,
}

/// What reading a round trip has found so far.
#[derive(Default)]
pub(super) struct Replies {
    /// The statement that the server was binding, when it has not started to run.
    pub binding: Option<usize>,
    /// Statements whose columns have changed since they were cached, by name.
    pub reshaped: Vec<(String, Arc<Shape>)>,
}

impl Replies {
    pub async fn read(
        &mut self,
        work: &Work,
        trip: &Trip,
        wire: &mut Wire,
        transaction: &mut Transaction,
        cache: &mut StatementCache,
        output: &mut Output<'_>,
    ) -> Result<(), Fault> {
        transaction.read_controls(&trip.controls, wire).await?;
        for (index, Queued { hit, guarded }) in trip.statements.iter().enumerate() {
            output.begin_statement();
            if *guarded {
                wire.completion().await?;
            }
            self.binding = Some(index);
            schema_check::read_check(hit.pending_schema_checks(), wire).await?;
            if hit.parse_again {
                let fresh = Description::read(wire).await?;
                if !fresh.matches(&hit.prepared) {
                    let shape = Shape::of(fresh.columns, &mut cache.catalog);
                    self.reshaped.push((hit.prepared.name.clone(), shape));
                    cache.remove(&work.statements[trip.start + index].sql.text, wire)?;
                }
            }
            let Message::BindComplete = wire.next().await? else {
                return Err(out_of_step());
            };
            self.binding = None;
            if *guarded {
                wire.completion().await?;
            }
            let is_this = |(name, _): &&(String, _)| *name == hit.prepared.name;
            let reshaped = self.reshaped.iter().rfind(is_this);
            let shape = reshaped.map_or(&hit.prepared.shape, |(_, shape)| shape);
            read_rows(shape, &hit.prepared.shape, wire, transaction, output).await?;
        }
        if trip.probed
            && let Some(row) = wire.completion().await?.pop()
        {
            transaction.xid = row.first().and_then(|xid| xid.parse().ok());
        }
        Ok(())
    }

    /// A type that first appeared in mid round trip could not be looked up then, and was kept as
    /// Native. This gives such columns their names and values.
    pub async fn mend_new_types(
        &self,
        trip: &Trip,
        wire: &mut Wire,
        catalog: &mut Catalog,
        output: &mut Output<'_>,
    ) -> Result<(), Fault> {
        for (name, shape) in &self.reshaped {
            let oids = shape.types.iter().map(|kind| kind.oid).collect();
            catalog.load(oids, wire).await?;
            let reshaped = (trip.start..)
                .zip(&trip.statements)
                .filter(|(_, queued)| queued.hit.prepared.name == *name);
            // The statements of a batch share one result.
            let results = if output.is_batch() { 1 } else { usize::MAX };
            for (position, _) in reshaped.take(results) {
                let as_native = output.result_form(position) == ResultForm::Native;
                let columns = shape.types.iter().enumerate();
                for (index, guessed) in columns.filter(|(_, kind)| !kind.known) {
                    let kind = catalog.get(guessed.oid);
                    output.amend(position, |result, room| {
                        values::decode_column_again(result, index, &kind, as_native, room)
                    })?;
                }
            }
        }
        Ok(())
    }
}

async fn read_rows(
    shape: &Shape,
    asked_as: &Shape,
    wire: &mut Wire,
    transaction: &mut Transaction,
    output: &mut Output<'_>,
) -> Result<(), Fault> {
    output.set_columns(&shape.columns);
    let mut returned = 0;
    let form = output.result_form(output.position());
    loop {
        match wire.next().await? {
            Message::DataRow(row) => {
                returned += 1;
                let row =
                    values::decode_row(row, &shape.types, &asked_as.types, form, output.room())?;
                output.push_row(row, wire.has_message()).await?;
            }
            Message::CommandComplete(body) => {
                let count = transaction.note_tag(body.tag()?);
                return output.end_statement(count.unwrap_or(returned), None).await;
            }
            _ => return Err(out_of_step()),
        }
    }
}
