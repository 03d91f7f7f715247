//! Prepares a statement, and keeps it in the cache.

use fallible_iterator::FallibleIterator;
use postgres_protocol::{
    Oid,
    message::{backend::Message, frontend},
};
use txcoord_proto::packed::Value;

use super::{
    cache::{Form, Prepared, Shape, StatementCache},
    internal_statements::{GUARD, InternalStatements, RELEASE_GUARD, UNDO_GUARD},
    numbers::{self, Size},
    schema_check,
    transaction::Transaction,
    values::natural_type,
    wire::{Wire, out_of_step},
};
use crate::{Fault, Sql, SqlError, Work, output::Output, sql::Effect};

/// A statement as the server describes it.
pub(super) struct Description {
    pub params: Vec<Oid>,
    pub columns: Vec<(String, Oid)>,
    /// The rows of `schema_check::LOCKED_TABLES`, when the statement needs schema checks.
    locked_tables: Vec<Vec<String>>,
}

impl Description {
    /// Whether a statement that was parsed again is still as it was cached.
    pub fn matches(&self, cached: &Prepared) -> bool {
        let params = cached.params.iter().map(|param| &param.oid);
        let names = cached.shape.columns.iter().map(|column| &column.name);
        let columns = names.zip(cached.shape.types.iter().map(|kind| &kind.oid));
        params.eq(&self.params) && columns.eq(self.columns.iter().map(|(name, oid)| (name, oid)))
    }

    pub async fn read(wire: &mut Wire) -> Result<Description, Fault> {
        let Message::ParameterDescription(body) = wire.next().await? else {
            return Err(out_of_step());
        };
        let params = body.parameters().collect()?;
        let columns = match wire.next().await? {
            Message::NoData => Vec::new(),
            Message::RowDescription(body) => body
                .fields()
                .map(|field| Ok((field.name().to_owned(), field.type_oid())))
                .collect()?,
            _ => return Err(out_of_step()),
        };
        Ok(Self {
            params,
            columns,
            locked_tables: Vec::new(),
        })
    }
}

/// Prepares one statement of a `Work`, within that work's transaction.
pub(super) async fn prepare(
    work: &Work,
    wire: &mut Wire,
    transaction: &mut Transaction,
    cache: &mut StatementCache,
    output: &Output<'_>,
) -> Result<(), Fault> {
    let statement = &work.statements[output.position()];
    let (sql, values) = (&*statement.sql, &statement.decode_params());
    sql.check_param_count(values.len())
        .map_err(Fault::BadParams)?;
    let earlier = cache.remove(&sql.text, wire)?;
    let earlier = earlier.filter(|earlier| earlier.plain);
    let own_types: Vec<Oid> = values.iter().map(natural_type).collect();
    // A NULL keeps the type that its place had, or rows with NULLs here and there would each
    // prepare the statement again.
    let inherited = |(index, value): (usize, &Value)| match (&value.kind, &earlier) {
        (None, Some(earlier)) => earlier.value_types.get(index).copied().unwrap_or(0),
        _ => own_types[index],
    };
    let mut value_types: Vec<Oid> = values.iter().enumerate().map(inherited).collect();
    let name = cache.reserve(wire)?;
    let schema_version = cache.schema_version();
    let mut parser = Parser {
        wire,
        transaction,
        internal: &mut cache.internal,
        work,
        sql,
        name: &name,
        output,
    };
    let settling = async {
        let (mut form, mut description, mut plain) =
            parser.settle_types(values, &value_types).await?;
        if !plain && value_types != own_types {
            value_types = own_types;
            (form, description, plain) = parser.settle_types(values, &value_types).await?;
        }
        let columns = description.columns.iter().map(|(_, oid)| *oid);
        let oids = description.params.iter().copied().chain(columns).collect();
        cache.catalog.load(oids, parser.wire).await?;
        Ok::<_, Fault>((form, description, plain))
    };
    let (form, description, plain) = settling.await.or_else(|fault| {
        cache.internal.forget();
        wire.queue_close(&name)?;
        Err(fault)
    })?;
    let params = description.params.iter().map(|oid| cache.catalog.get(*oid));
    let mut sizes: Vec<Size> = values.iter().map(Size::of).collect();
    let mut is_roomy = vec![true; values.len()];
    for (source, settled) in form.sources.iter().zip(&description.params) {
        is_roomy[*source] &= numbers::suits_any(value_types[*source], *settled);
    }
    for (size, _) in sizes
        .iter_mut()
        .zip(is_roomy)
        .filter(|(size, is_roomy)| *is_roomy && **size != Size::Other)
    {
        *size = Size::Any;
    }
    let prepared = Prepared {
        sizes,
        plain,
        was_quick: false.into(),
        schema_checks: schema_check::queue_parse(&name, sql, &description.locked_tables, wire)?,
        name,
        form,
        value_types,
        params: params.collect(),
        shape: Shape::of(description.columns, &mut cache.catalog),
    };
    cache.insert(sql, prepared, schema_version);
    Ok(())
}

/// Has the server parse one statement under one name, as often as settling its types takes.
pub(super) struct Parser<'a> {
    wire: &'a mut Wire,
    transaction: &'a mut Transaction,
    internal: &'a mut InternalStatements,
    work: &'a Work,
    pub sql: &'a Sql,
    name: &'a str,
    output: &'a Output<'a>,
}

impl Parser<'_> {
    /// One round trip. After the inner error, a statement with parameters can be tried again.
    pub async fn describe(
        &mut self,
        form: &Form,
    ) -> Result<Result<Description, Box<SqlError>>, Fault> {
        self.output.check_cancelled()?;
        let (name, sql) = (self.name, self.sql);
        let guarded = self.work.transaction.is_some() && !form.declared.is_empty();
        self.wire.queue_close(name)?;
        let controls = self
            .transaction
            .queue_controls(self.work, self.wire, self.internal)?;
        if guarded {
            self.wire.queue_command("", GUARD.1)?;
        }
        self.wire
            .queue_parse_and_describe(name, form.text(sql), &form.declared)?;
        let needs_schema_checks = sql.effect == Effect::Rows && !form.declared.is_empty();
        if needs_schema_checks {
            self.wire.queue_command("", schema_check::LOCKED_TABLES)?;
        }
        if guarded {
            self.wire.queue_command("", RELEASE_GUARD.1)?;
        }
        frontend::sync(&mut self.wire.outbox);

        let reading = async {
            self.transaction.read_controls(&controls, self.wire).await?;
            if guarded {
                self.wire.completion().await?;
            }
            match Description::read(self.wire).await {
                Err(Fault::Sql(error)) if may_be_about_types(&error) => Ok(Err(error)),
                Ok(mut description) if needs_schema_checks => {
                    description.locked_tables = self.wire.completion().await?;
                    Ok(Ok(description))
                }
                other => other.map(Ok),
            }
        }
        .await;
        let described = self.wire.finish(reading).await?;
        if guarded && described.is_err() {
            self.wire.query(UNDO_GUARD).await?;
        }
        Ok(described)
    }
}

fn may_be_about_types(error: &SqlError) -> bool {
    error.sqlstate.starts_with("42")
}
