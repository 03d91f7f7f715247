//! Settles a type for each of a statement's parameters, by having the server parse it.
//!
//! The server infers types where it can, as it does for quoted literals. A type is declared only
//! where inference fails, or would change what the value means.

use std::{collections::BTreeMap, fmt::Write, ops::Range};

use postgres_protocol::Oid;
use tokio_postgres::types::Type;
use txcoord_proto::packed::{Value, value::Kind};

use super::{
    cache::Form,
    lexer::{Lexer, Token},
    numbers::{self, Size},
    prepare::{Description, Parser},
};
use crate::{
    Fault, Sql, SqlError,
    sql::{MAX_PARAMS, wrong_param_count},
};

/// With more numbers in doubt than this, those with the same neighbours are tried together.
const MAX_TRIED_ALONE: usize = 16;

/// How many placeholders around an error may be to blame for it, and how many errors are mended so.
const SUSPECTS: usize = 4;
const MAX_MENDS: usize = 64;

/// Placeholders, by index, and the types to try for them.
type Group = (Vec<usize>, Vec<Oid>);

impl Parser<'_> {
    /// Also says whether the statement is `Prepared::plain`.
    pub async fn settle_types(
        &mut self,
        values: &[Value],
        value_types: &[Oid],
    ) -> Result<(Form, Description, bool), Fault> {
        let blank = Form {
            rewritten: None,
            sources: (0..values.len()).collect(),
            declared: vec![0; values.len()],
        };
        let (mut form, mut plain) = (blank.clone(), true);
        let inferred = loop {
            match self.describe(&form).await? {
                Ok(description) => break description,
                Err(error) if mend(&mut form, &error, self.sql, value_types) => plain = false,
                Err(error) if values.iter().all(|value| Size::of(value) == Size::Other) => {
                    return Err(Fault::Sql(error));
                }
                Err(error) => {
                    (form, plain) = (blank, false);
                    break self
                        .search(&mut form, values, value_types)
                        .await?
                        .ok_or(Fault::Sql(error))?;
                }
            }
        };
        if inferred.params.len() != form.sources.len() {
            let why = wrong_param_count(inferred.params.len(), values.len());
            return Err(Fault::BadParams(why));
        }
        let mut groups = self.numbers_in_doubt(&form, &inferred, values, value_types);
        let mut by_type: BTreeMap<Oid, Vec<usize>> = BTreeMap::new();
        let before = form.declared.clone();
        for (index, (source, inferred)) in form.sources.iter().zip(&inferred.params).enumerate() {
            let (natural, value) = (value_types[*source], &values[*source]);
            if natural == 0 || natural == *inferred || Size::of(value) != Size::Other {
                continue;
            }
            // Bytes that travel in binary mean nothing under another type.
            if matches!(value.kind, Some(Kind::BytesValue(_) | Kind::NativeValue(_))) {
                form.declared[index] = natural;
            } else if loses_meaning(natural, *inferred) {
                by_type.entry(natural).or_default().push(index);
            }
        }
        groups.extend(
            by_type
                .into_iter()
                .map(|(natural, indexes)| (indexes, vec![natural])),
        );
        if groups.is_empty() && form.declared == before {
            return Ok((form, inferred, plain));
        }
        let typed = self.declare_what_parses(&mut form, &groups).await?;
        let mut params = form
            .declared
            .iter()
            .zip(inferred.params.iter().zip(&typed.params));
        plain &= typed.columns == inferred.columns
            && params.all(|(declared, (before, after))| *declared != 0 || before == after);
        Ok((form, typed, plain))
    }

    fn numbers_in_doubt(
        &self,
        form: &Form,
        inferred: &Description,
        values: &[Value],
        value_types: &[Oid],
    ) -> Vec<Group> {
        let tokens: Vec<Token<'_>> = Lexer::new(form.text(self.sql))
            .map(|(token, _)| token)
            .collect();
        let (mut found, stored) = (BTreeMap::new(), numbers::stored_values(&tokens));
        for (at, token) in tokens.iter().enumerate() {
            if let Token::Placeholder(number) = token
                && let index = number.wrapping_sub(1)
                && form.declared.get(index) == Some(&0)
            {
                let (source, inferred) = (form.sources[index], inferred.params[index]);
                let around = [at.wrapping_sub(1), at + 1].map(|at| tokens.get(at).copied());
                let candidates = numbers::candidates(
                    value_types[source],
                    Size::of(&values[source]),
                    inferred,
                    around,
                    stored[at],
                );
                let symbols = around.map(|token| match token {
                    Some(Token::Symbol(symbol)) => symbol,
                    _ => 0,
                });
                if !candidates.is_empty() {
                    found.insert(index, (candidates, inferred, symbols));
                }
            }
        }
        let is_alone = found.len() <= MAX_TRIED_ALONE;
        let mut groups: BTreeMap<_, Vec<usize>> = BTreeMap::new();
        for (index, likeness) in found {
            groups
                .entry((is_alone.then_some(index), likeness))
                .or_default()
                .push(index);
        }
        groups
            .into_iter()
            .map(|((_, (candidates, ..)), indexes)| (indexes, candidates))
            .collect()
    }

    /// Gives each group the first of its types under which the statement parses, and leaves that prepared.
    async fn declare_what_parses(
        &mut self,
        form: &mut Form,
        groups: &[Group],
    ) -> Result<Description, Fault> {
        let declare = |form: &mut Form, indexes: &[usize], oid| {
            indexes.iter().for_each(|index| form.declared[*index] = oid)
        };
        let mut best = form.clone();
        groups
            .iter()
            .for_each(|(indexes, types)| declare(&mut best, indexes, types[0]));
        if let Ok(description) = self.describe(&best).await? {
            *form = best;
            return Ok(description);
        }
        let mut latest = None;
        for (indexes, types) in groups {
            // The only group's first type has just failed.
            for oid in &types[usize::from(groups.len() == 1)..] {
                declare(form, indexes, *oid);
                latest = self.describe(form).await?.ok();
                if latest.is_some() {
                    break;
                }
                declare(form, indexes, 0);
            }
        }
        match latest {
            Some(description) => Ok(description),
            None => self.describe(form).await?.map_err(Fault::Sql),
        }
    }

    /// For a statement that parses neither with no types declared nor with all of them, such as
    /// `name = $1 AND day < current_date + $2`. Declares those that the errors point to.
    async fn search(
        &mut self,
        form: &mut Form,
        values: &[Value],
        value_types: &[Oid],
    ) -> Result<Option<Description>, Fault> {
        let literals = values
            .iter()
            .zip(value_types)
            .map(|(value, natural)| numbers::literal_type(*natural, Size::of(value)));
        let literals: Vec<Oid> = literals.collect();
        let all = Form {
            declared: literals.clone(),
            ..form.clone()
        };
        if let Ok(description) = self.describe(&all).await? {
            *form = all;
            return Ok(Some(description));
        }
        renumber(form, self.sql);
        let mut described = self.describe(form).await?;
        'mending: for _ in 0..MAX_MENDS {
            let Err(error) = &described else { break };
            let Some(position) = error.position else {
                if !declare_named(form, error, value_types) {
                    break;
                }
                described = self.describe(form).await?;
                continue;
            };
            let text = form.text(self.sql);
            let at = text
                .char_indices()
                .nth(position.saturating_sub(1))
                .map_or(text.len(), |(at, _)| at);
            let mut suspects: Vec<(usize, usize)> = placeholders(text)
                .map(|(number, place)| (place.start.abs_diff(at), number.wrapping_sub(1)))
                .filter(|(_, index)| {
                    form.declared.get(*index) == Some(&0) && literals[form.sources[*index]] != 0
                })
                .collect();
            suspects.sort_unstable();
            for (_, index) in suspects.into_iter().take(SUSPECTS) {
                form.declared[index] = literals[form.sources[index]];
                let trial = self.describe(form).await?;
                if !matches!(&trial, Err(same) if same.position == Some(position)) {
                    described = trial;
                    continue 'mending;
                }
                form.declared[index] = 0;
            }
            return Ok(None);
        }
        Ok(described.ok())
    }
}

fn placeholders(text: &str) -> impl Iterator<Item = (usize, Range<usize>)> {
    Lexer::new(text).filter_map(|(token, place)| match token {
        Token::Placeholder(number) => Some((number, place)),
        _ => None,
    })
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
    let uses: Vec<_> = placeholders(&sql.text).take(MAX_PARAMS + 1).collect();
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

/// Whether reading a value as the inferred type would drop its type, its fraction, its time or its time zone.
fn loses_meaning(natural: Oid, inferred: Oid) -> bool {
    let poorer: &[Type] = match Type::from_oid(natural) {
        Some(Type::DATE) => &[Type::INTERVAL],
        Some(Type::TIMESTAMP) => &[Type::INTERVAL, Type::DATE, Type::TIME],
        Some(Type::TIMESTAMPTZ) => &[Type::INTERVAL, Type::DATE, Type::TIME, Type::TIMESTAMP],
        Some(Type::NUMERIC_ARRAY) => &[Type::INT2_ARRAY, Type::INT4_ARRAY, Type::INT8_ARRAY],
        Some(Type::TIMESTAMP_ARRAY) => &[Type::DATE_ARRAY],
        Some(Type::TIMESTAMPTZ_ARRAY) => &[Type::DATE_ARRAY, Type::TIMESTAMP_ARRAY],
        _ => &[],
    };
    inferred == Type::TEXT.oid() || poorer.iter().any(|poorer| poorer.oid() == inferred)
}
