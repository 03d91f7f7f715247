//! Prepares a statement, and settles a type for each of its parameters.
//!
//! The server infers types where it can, as it does for quoted literals, so a value that does not
//! fit is refused rather than cast. A type is declared only where inference fails or would lose
//! part of the value.

use std::{
    fmt::Write,
    sync::{Arc, atomic::Ordering},
};

use fallible_iterator::FallibleIterator;
use postgres_protocol::{
    Oid,
    message::{backend::Message, frontend},
};
use tokio_postgres::types::Type;
use txcoord_proto::v1::{Column, value::Kind};

use super::{
    cache::{Form, Prepared, Shape},
    connection::PgConnection,
    lexer::{Lexer, Token},
    values::natural_type,
    wire::out_of_step,
};
use crate::{Fault, Sql, SqlError, Statement, Work, output::Output};

/// A savepoint around a step that may have to be tried again. It is released before any row is
/// written, so it never takes a subtransaction id.
pub(super) const GUARD: &str = "SAVEPOINT txcoord_guard";
pub(super) const RELEASE_GUARD: &str = "RELEASE txcoord_guard";
pub(super) const UNDO_GUARD: &str = "ROLLBACK TO txcoord_guard;RELEASE txcoord_guard";

/// The protocol counts parameters in 16 bits.
const MAX_PARAMS: usize = u16::MAX as usize;

/// The server's account of a statement.
pub(super) struct Description {
    pub params: Vec<Oid>,
    pub columns: Vec<(String, Oid)>,
}

impl PgConnection {
    pub(super) async fn prepare(
        &mut self,
        work: &Work,
        statement: &Statement,
        output: &Output<'_>,
    ) -> Result<(), Fault> {
        let Statement {
            sql,
            params: values,
            ..
        } = statement;
        if values.len() > MAX_PARAMS {
            return Err(Fault::BadParams(format!(
                "PostgreSQL takes at most {MAX_PARAMS} parameters"
            )));
        }
        let earlier = self.cache.remove(&sql.text, &mut self.wire)?;
        // A NULL suits any type, so it keeps the one that its place had before.
        let value_types: Vec<Oid> = (values.iter().enumerate())
            .map(|(index, value)| match (&value.kind, &earlier) {
                (None, Some(earlier)) => earlier.value_types.get(index).copied().unwrap_or(0),
                _ => natural_type(value),
            })
            .collect();
        let name = self.cache.reserve(&mut self.wire)?;
        let schema_version = self.database.schema_version.load(Ordering::Relaxed);
        let settled = self
            .settle_types(work, &name, statement, &value_types, output)
            .await;
        let described = match settled {
            Ok((form, description)) => self
                .resolve(&description)
                .await
                .map(|()| (form, description)),
            Err(fault) => Err(fault),
        };
        let (form, description) = described.or_else(|fault| {
            self.wire.queue_close(&name)?;
            Err(fault)
        })?;
        let prepared = Prepared {
            name,
            form,
            value_types,
            params: description
                .params
                .iter()
                .map(|oid| self.catalog.get(*oid))
                .collect(),
            shape: self.shape_of(description.columns),
        };
        self.cache.insert(sql, prepared, schema_version);
        Ok(())
    }

    async fn resolve(&mut self, description: &Description) -> Result<(), Fault> {
        let columns = description.columns.iter().map(|(_, oid)| *oid);
        let oids = description.params.iter().copied().chain(columns).collect();
        self.catalog.load(oids, &mut self.wire).await
    }

    pub(super) fn shape_of(&mut self, columns: Vec<(String, Oid)>) -> Arc<Shape> {
        let types: Vec<_> = columns
            .iter()
            .map(|(_, oid)| self.catalog.get(*oid))
            .collect();
        let columns = (columns.into_iter().zip(&types))
            .map(|((name, _), column)| Column {
                name,
                type_name: column.name.clone(),
            })
            .collect();
        Arc::new(Shape { columns, types })
    }

    async fn settle_types(
        &mut self,
        work: &Work,
        name: &str,
        statement: &Statement,
        value_types: &[Oid],
        output: &Output<'_>,
    ) -> Result<(Form, Description), Fault> {
        let sql = &statement.sql;
        let mut form = first_form(statement)?;
        let description = loop {
            output.check_cancelled()?;
            match self.describe(work, name, sql, &form).await? {
                Ok(description) => break description,
                Err(error) if mend(&mut form, &error, sql, value_types) => {}
                Err(error) => return Err(Fault::Sql(error)),
            }
        };
        if description.params.len() != form.sources.len() {
            return Err(wrong_count(description.params.len(), statement));
        }
        let mut exact = form.clone();
        for ((declared, source), inferred) in exact
            .declared
            .iter_mut()
            .zip(&form.sources)
            .zip(&description.params)
        {
            if *declared == 0 && loses_meaning(value_types[*source], *inferred) {
                *declared = value_types[*source];
            }
        }
        if exact.declared == form.declared {
            return Ok((form, description));
        }
        if let Ok(description) = self.describe(work, name, sql, &exact).await? {
            return Ok((exact, description));
        }
        let description = self
            .describe(work, name, sql, &form)
            .await?
            .map_err(Fault::Sql)?;
        Ok((form, description))
    }

    /// One round trip. After the inner error, a statement with parameters can be tried again.
    async fn describe(
        &mut self,
        work: &Work,
        name: &str,
        sql: &Sql,
        form: &Form,
    ) -> Result<Result<Description, Box<SqlError>>, Fault> {
        let guarded = work.transaction.is_some() && !form.declared.is_empty();
        self.wire.queue_close(name)?;
        let controls = self.queue_controls(work)?;
        if guarded {
            self.wire.queue_command("", GUARD)?;
        }
        self.wire
            .queue_parse_and_describe(name, form.text(sql), &form.declared)?;
        if guarded {
            self.wire.queue_command("", RELEASE_GUARD)?;
        }
        frontend::sync(&mut self.wire.outbox);

        let reading = async {
            self.read_controls(&controls).await?;
            if guarded {
                self.wire.completion().await?;
            }
            match self.read_description().await {
                Err(Fault::Sql(error)) if may_be_about_types(&error) => Ok(Err(error)),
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

    pub(super) async fn read_description(&mut self) -> Result<Description, Fault> {
        let Message::ParameterDescription(body) = self.wire.next().await? else {
            return Err(out_of_step());
        };
        let params = body.parameters().collect()?;
        let columns = match self.wire.next().await? {
            Message::NoData => Vec::new(),
            Message::RowDescription(body) => body
                .fields()
                .map(|field| Ok((field.name().to_owned(), field.type_oid())))
                .collect()?,
            _ => return Err(out_of_step()),
        };
        Ok(Description { params, columns })
    }
}

/// Declares only the values that travel in binary, whose bytes mean nothing without their type.
fn first_form(statement: &Statement) -> Result<Form, Fault> {
    let highest = placeholders(&statement.sql)
        .map(|(number, _)| number)
        .max()
        .unwrap_or(0);
    let given = statement.params.len();
    // In a function's body or a PREPARE, a placeholder is not one of this statement's parameters.
    if given > highest || (given < highest && statement.sql.effect == crate::sql::Effect::Rows) {
        return Err(wrong_count(highest, statement));
    }
    let declared = statement.params.iter().map(|value| match value.kind {
        Some(Kind::BytesValue(_) | Kind::NativeValue(_)) => natural_type(value),
        _ => 0,
    });
    Ok(Form {
        rewritten: None,
        sources: (0..given).collect(),
        declared: declared.collect(),
    })
}

fn wrong_count(wanted: usize, statement: &Statement) -> Fault {
    Fault::BadParams(format!(
        "the statement takes {wanted} parameters, and {} were given",
        statement.params.len()
    ))
}

fn placeholders(sql: &Sql) -> impl Iterator<Item = (usize, std::ops::Range<usize>)> {
    Lexer::new(&sql.text).filter_map(|(token, place)| match token {
        Token::Placeholder(number) => Some((number, place)),
        _ => None,
    })
}

fn may_be_about_types(error: &SqlError) -> bool {
    error.sqlstate.starts_with("42")
}

/// Changes the form in answer to an error, or says that nothing is left to try.
fn mend(form: &mut Form, error: &SqlError, sql: &Sql, value_types: &[Oid]) -> bool {
    const INDETERMINATE: &str = "42P18";
    const INCONSISTENT: &str = "42P08";
    const NO_SUCH_FUNCTION: &str = "42883";
    const AMBIGUOUS_FUNCTION: &str = "42725";
    const MISMATCH: &str = "42804";
    match error.sqlstate.as_str() {
        INDETERMINATE => declare_named(form, error, value_types),
        INCONSISTENT => renumber(form, sql) || declare_named(form, error, value_types),
        NO_SUCH_FUNCTION | AMBIGUOUS_FUNCTION | MISMATCH => {
            declare_typed(form, value_types) || renumber(form, sql)
        }
        _ => false,
    }
}

/// Gives the parameter that the error names its value's type, or text.
fn declare_named(form: &mut Form, error: &SqlError, value_types: &[Oid]) -> bool {
    let after_dollar = error.message.split_once('$').map_or("", |(_, rest)| rest);
    let digits = after_dollar.split(|c: char| !c.is_ascii_digit()).next();
    let index = digits.and_then(|digits| digits.parse::<usize>().ok()?.checked_sub(1));
    let Some(index) = index.filter(|index| form.declared.get(*index) == Some(&0)) else {
        return false;
    };
    form.declared[index] = match value_types[form.sources[index]] {
        0 => Type::TEXT.oid(),
        natural => natural,
    };
    true
}

fn declare_typed(form: &mut Form, value_types: &[Oid]) -> bool {
    let before = form.declared.clone();
    for (declared, source) in form.declared.iter_mut().zip(&form.sources) {
        if *declared == 0 {
            *declared = value_types[*source];
        }
    }
    form.declared != before
}

/// Gives each use of a placeholder its own number, so that each takes its own type as a literal
/// would. This is what makes `$1 IS NULL OR id = $1` work.
fn renumber(form: &mut Form, sql: &Sql) -> bool {
    let uses: Vec<_> = placeholders(sql).collect();
    let known = |number: &usize| (1..=form.declared.len()).contains(number);
    if form.rewritten.is_some()
        || uses.len() <= form.declared.len()
        || uses.len() > MAX_PARAMS
        || !uses.iter().all(|(number, _)| known(number))
    {
        return false;
    }
    let (mut text, mut copied) = (String::new(), 0);
    for (index, (_, place)) in uses.iter().enumerate() {
        let _ = write!(text, "{}${}", &sql.text[copied..place.start], index + 1);
        copied = place.end;
    }
    text.push_str(&sql.text[copied..]);
    form.sources = uses.iter().map(|(number, _)| number - 1).collect();
    form.declared = form
        .sources
        .iter()
        .map(|source| form.declared[*source])
        .collect();
    form.rewritten = Some(text);
    true
}

/// Whether reading a value as the inferred type would drop its type or its time zone.
fn loses_meaning(natural: Oid, inferred: Oid) -> bool {
    let is = |oid: Oid, types: &[Type]| types.iter().any(|known| known.oid() == oid);
    let moments = [Type::DATE, Type::TIMESTAMP, Type::TIMESTAMPTZ];
    natural != 0
        && (inferred == Type::TEXT.oid()
            || (is(natural, &moments) && inferred == Type::INTERVAL.oid())
            || (natural == Type::TIMESTAMPTZ.oid()
                && is(inferred, &[Type::DATE, Type::TIME, Type::TIMESTAMP]))
            || (natural == Type::TIMESTAMPTZ_ARRAY.oid()
                && inferred == Type::TIMESTAMP_ARRAY.oid()))
}
