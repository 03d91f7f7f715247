//! Prepares a statement, and settles a type for each of its parameters.
//!
//! The server infers types where it can, as it does for quoted literals, so a value that does not
//! fit is refused rather than cast. A type is declared only where inference fails or would lose
//! part of the value.

use std::fmt::Write;

use fallible_iterator::FallibleIterator;
use postgres_protocol::{
    Oid,
    message::{backend::Message, frontend},
};
use tokio_postgres::types::Type;
use txcoord_proto::packed::{Value, value::Kind};

use super::{
    cache::{Form, Prepared, Shape, StatementCache},
    internal_statements::{GUARD, RELEASE_GUARD, UNDO_GUARD},
    lexer::{Lexer, Token},
    schema_check,
    transaction::Transaction,
    values::natural_type,
    wire::{Wire, out_of_step},
};
use crate::{
    Fault, Sql, SqlError, Work,
    output::Output,
    sql::{Effect, MAX_PARAMS, wrong_param_count},
};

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
        work,
        sql,
        name: &name,
    };
    let settling = async {
        let (mut form, mut description, mut plain) =
            parser.settle_types(values, &value_types, output).await?;
        if !plain && value_types != own_types {
            value_types = own_types;
            (form, description, plain) = parser.settle_types(values, &value_types, output).await?;
        }
        let columns = description.columns.iter().map(|(_, oid)| *oid);
        let oids = description.params.iter().copied().chain(columns).collect();
        cache.catalog.load(oids, parser.wire).await?;
        Ok::<_, Fault>((form, description, plain))
    };
    let (form, description, plain) = settling.await.or_else(|fault| {
        wire.queue_close(&name)?;
        Err(fault)
    })?;
    let params = description.params.iter().map(|oid| cache.catalog.get(*oid));
    let prepared = Prepared {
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
struct Parser<'a> {
    wire: &'a mut Wire,
    transaction: &'a mut Transaction,
    work: &'a Work,
    sql: &'a Sql,
    name: &'a str,
}

impl Parser<'_> {
    /// Also says whether the statement is `Prepared::plain`.
    async fn settle_types(
        &mut self,
        values: &[Value],
        value_types: &[Oid],
        output: &Output<'_>,
    ) -> Result<(Form, Description, bool), Fault> {
        let mut form = Form {
            rewritten: None,
            sources: (0..values.len()).collect(),
            declared: vec![0; values.len()],
        };
        let mut plain = true;
        let description = loop {
            output.check_cancelled()?;
            match self.describe(&form).await? {
                Ok(description) => break description,
                Err(error) if mend(&mut form, &error, self.sql, value_types) => plain = false,
                Err(error) => return Err(Fault::Sql(error)),
            }
        };
        if description.params.len() != form.sources.len() {
            let why = wrong_param_count(description.params.len(), values.len());
            return Err(Fault::BadParams(why));
        }
        // Bytes that travel in binary mean nothing under another type, so their type must be declared.
        let mut needed = form.clone();
        let mut exact = form.clone();
        for (index, (source, inferred)) in form.sources.iter().zip(&description.params).enumerate()
        {
            let natural = value_types[*source];
            let kind = &values[*source].kind;
            let is_binary = matches!(kind, Some(Kind::BytesValue(_) | Kind::NativeValue(_)));
            if natural != 0
                && natural != *inferred
                && (is_binary || loses_meaning(natural, *inferred))
            {
                exact.declared[index] = natural;
                if is_binary {
                    needed.declared[index] = natural;
                }
            }
        }
        if exact.declared == form.declared {
            return Ok((form, description, plain));
        }
        let (form, typed) = match self.describe(&exact).await? {
            Ok(typed) => (exact, typed),
            Err(_) => {
                let typed = self.describe(&needed).await?;
                (needed, typed.map_err(Fault::Sql)?)
            }
        };
        let inferred = description.params.iter().zip(&typed.params);
        let mut params = form.declared.iter().zip(inferred);
        plain &= typed.columns == description.columns
            && params.all(|(declared, (before, after))| *declared != 0 || before == after);
        Ok((form, typed, plain))
    }

    /// One round trip. After the inner error, a statement with parameters can be tried again.
    async fn describe(&mut self, form: &Form) -> Result<Result<Description, Box<SqlError>>, Fault> {
        let (name, sql) = (self.name, self.sql);
        let guarded = self.work.transaction.is_some() && !form.declared.is_empty();
        self.wire.queue_close(name)?;
        let controls = self.transaction.queue_controls(self.work, self.wire)?;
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
    let uses: Vec<_> = placeholders(sql).take(MAX_PARAMS + 1).collect();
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
    let declared = form.sources.iter().map(|source| form.declared[*source]);
    form.declared = declared.collect();
    form.rewritten = Some(text);
    true
}

/// Whether reading a value as the inferred type would drop its type, its time or its time zone.
fn loses_meaning(natural: Oid, inferred: Oid) -> bool {
    let poorer: &[Type] = match Type::from_oid(natural) {
        Some(Type::DATE) => &[Type::INTERVAL],
        Some(Type::TIMESTAMP) => &[Type::INTERVAL, Type::DATE, Type::TIME],
        Some(Type::TIMESTAMPTZ) => &[Type::INTERVAL, Type::DATE, Type::TIME, Type::TIMESTAMP],
        Some(Type::TIMESTAMP_ARRAY) => &[Type::DATE_ARRAY],
        Some(Type::TIMESTAMPTZ_ARRAY) => &[Type::DATE_ARRAY, Type::TIMESTAMP_ARRAY],
        _ => &[],
    };
    inferred == Type::TEXT.oid() || poorer.iter().any(|poorer| poorer.oid() == inferred)
}
