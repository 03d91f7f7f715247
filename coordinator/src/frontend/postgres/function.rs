//! Reads a `SELECT` of one of txcoord's functions.

use txcoord_workers::relay::{Arguments, Token, unquote};

use super::{
    command::Words,
    message::TEXT_OID,
    problem::{Halt, refusal},
    value::{BOOL_OID, INT8_OID, TEXT_ARRAY_OID, Value, type_named},
};
use crate::model::{Error, Reason, excerpt};

/// Of parentheses, casts and arrays around a value.
const MAX_DEPTH: usize = 8;
const MAX_ELEMENTS: usize = 4_096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Function {
    Context,
    Scope,
    Join,
    Kind,
    TransactionId,
    ScopeId,
    OnlyRead,
    Outcome,
}

type Parameters = &'static [(&'static str, u32)];

const FUNCTIONS: [(&str, Function, Parameters); 8] = [
    ("context", Function::Context, &[]),
    (
        "scope",
        Function::Scope,
        &[
            ("parent", TEXT_OID),
            ("propagation", TEXT_OID),
            ("name", TEXT_OID),
            ("timeout_ms", INT8_OID),
            ("labels", TEXT_ARRAY_OID),
            ("idempotency_key", TEXT_OID),
            ("traceparent", TEXT_OID),
            ("require_primary", BOOL_OID),
        ],
    ),
    ("join", Function::Join, &[("parent", TEXT_OID)]),
    ("kind", Function::Kind, &[]),
    ("transaction_id", Function::TransactionId, &[]),
    ("scope_id", Function::ScopeId, &[]),
    ("only_read", Function::OnlyRead, &[]),
    (
        "outcome",
        Function::Outcome,
        &[
            ("id", TEXT_OID),
            ("idempotency_key", TEXT_OID),
            ("scope_id", TEXT_OID),
        ],
    ),
];

#[derive(Debug, PartialEq)]
pub(super) struct Call {
    pub function: Function,
    pub column: String,
    arguments: Vec<(&'static str, Expression)>,
}

#[derive(Debug, PartialEq)]
enum Expression {
    Value(Value),
    /// Its index, and its type unless the client declares one.
    Param(usize, u32),
    Array(Vec<Expression>),
}

/// `None` if the statement calls none of txcoord's functions.
pub(super) fn parse(mut words: Words<'_>) -> Result<Option<Call>, Halt> {
    let Some((name, function, parameters)) = first_called(words.clone()) else {
        return Ok(None);
    };
    let misplaced = || {
        let names: Vec<&str> = parameters.iter().map(|(name, _)| *name).collect();
        let message = format!(
            "txcoord.{name} must be a statement of its own, with literals or parameters as its arguments: \
             SELECT txcoord.{name}({})",
            names.join(", ")
        );
        Halt::from(Error::new(Reason::ForbiddenStatement, message).with("function", name))
    };
    if !words.take("select") || called(&mut words).is_none() {
        return Err(misplaced());
    }
    let mut arguments: Vec<(&'static str, Expression)> = Vec::new();
    let mut has_named = false;
    while !words.take_symbol(b')') {
        if !arguments.is_empty() && !words.take_symbol(b',') {
            return Err(misplaced());
        }
        let given_name = take_name(&mut words);
        has_named |= given_name.is_some();
        let parameter = match &given_name {
            Some(given) => parameters.iter().find(|(name, _)| name == given),
            None => parameters.get(arguments.len()).filter(|_| !has_named),
        };
        let is_new = |(name, _): &&(&str, u32)| arguments.iter().all(|(other, _)| other != name);
        let &(parameter, oid) = parameter.filter(is_new).ok_or_else(misplaced)?;
        arguments.push((
            parameter,
            expression(&mut words, oid, 0).ok_or_else(misplaced)?,
        ));
    }
    let is_text = take_casts(&mut words).is_some_and(|oid| oid.is_none_or(|oid| oid == TEXT_OID));
    let is_named = words.take("as");
    let column = match words.next() {
        Some((alias, _)) => alias.identifier().filter(|alias| !alias.is_empty()),
        None => (!is_named).then(|| name.into()),
    };
    match column.filter(|_| is_text && words.next().is_none()) {
        Some(column) => Ok(Some(Call {
            function,
            column,
            arguments,
        })),
        None => Err(misplaced()),
    }
}

/// The first of txcoord's functions that a statement calls.
fn first_called(mut words: Words<'_>) -> Option<(&'static str, Function, Parameters)> {
    let mut windows = words.text.as_bytes().windows(7);
    windows.find(|at| at[1] | 0x20 == b'x' && at.eq_ignore_ascii_case(b"txcoord"))?;
    while words.peek().is_some() {
        if let Some(found) = called(&mut words) {
            return Some(found);
        }
    }
    None
}

/// Takes at least one token, and `txcoord.name(` if that is what comes.
fn called(words: &mut Words<'_>) -> Option<(&'static str, Function, Parameters)> {
    let (schema, _) = words.next()?;
    if !(schema.is("txcoord") || schema == Token::Name("txcoord")) || !words.take_symbol(b'.') {
        return None;
    }
    let name = words.next()?.0.identifier()?;
    let found = FUNCTIONS.into_iter().find(|(known, ..)| *known == name);
    found.filter(|_| words.take_symbol(b'('))
}

/// `name =>` or `name :=`.
fn take_name(words: &mut Words<'_>) -> Option<String> {
    let mut after = words.clone();
    let name = after.next()?.0.identifier()?;
    let is_arrow = match after.take_symbol(b':') {
        true => after.take_symbol(b'='),
        false => after.take_symbol(b'=') && after.take_symbol(b'>'),
    };
    is_arrow.then(|| *words = after).map(|()| name)
}

fn expression(words: &mut Words<'_>, oid: u32, depth: usize) -> Option<Expression> {
    let text = |text: String| Expression::Value(Value::Text(text));
    let (token, spelling) = words.next().filter(|_| depth < MAX_DEPTH)?;
    let mut found = match token {
        Token::Placeholder(number @ 1..=0xFFFF) => Expression::Param(number - 1, oid),
        Token::Literal => text(string(spelling, words.dialect.backslash_escapes)?),
        Token::Symbol(b'-' | b'0'..=b'9') => {
            let mut number = spelling.to_owned();
            while let Some(Token::Symbol(digit @ b'0'..=b'9')) = words.peek() {
                words.next();
                number.push(digit.into());
            }
            text(number)
        }
        Token::Symbol(b'(') => {
            expression(words, oid, depth + 1).filter(|_| words.take_symbol(b')'))?
        }
        _ if token.is("null") => Expression::Value(Value::Null),
        _ if token.is_any(&["true", "false"]) => text(spelling.into()),
        _ if token.is("cast") && words.take_symbol(b'(') => {
            let inner = expression(words, oid, depth + 1).filter(|_| words.take("as"))?;
            cast(inner, take_type(words).filter(|_| words.take_symbol(b')'))?)
        }
        _ if token.is("array") && words.take_symbol(b'[') => {
            let mut elements = Vec::new();
            while !words.take_symbol(b']') {
                let goes_on = elements.is_empty() || words.take_symbol(b',');
                (goes_on && elements.len() < MAX_ELEMENTS).then_some(())?;
                elements.push(expression(words, TEXT_OID, depth + 1)?);
            }
            Expression::Array(elements)
        }
        _ => return None,
    };
    if let Some(oid) = take_casts(words)? {
        found = cast(found, oid);
    }
    Some(found)
}

/// `None` for an escape that gives a character by its number, which could be read wrongly.
fn string(literal: &str, backslash_escapes: bool) -> Option<String> {
    let has_escapes =
        literal.starts_with(['e', 'E']) || (backslash_escapes && literal.starts_with('\''));
    let mut escapes = literal
        .split("\\\\")
        .flat_map(|part| part.split('\\').skip(1));
    let is_numeric =
        |rest: &str| rest.starts_with(|c: char| c.is_ascii_digit() || "xuU".contains(c));
    (!has_escapes || !escapes.any(is_numeric)).then(|| unquote(literal, backslash_escapes))
}

fn cast(expression: Expression, oid: u32) -> Expression {
    match expression {
        Expression::Param(index, _) => Expression::Param(index, oid),
        other => other,
    }
}

/// The type of the first of any `::type` that come next. The outer `None` is for a bad one.
fn take_casts(words: &mut Words<'_>) -> Option<Option<u32>> {
    let mut first = None;
    while words.take_symbol(b':') {
        let oid = words.take_symbol(b':').then(|| take_type(words))??;
        first.get_or_insert(oid);
    }
    Some(first)
}

fn take_type(words: &mut Words<'_>) -> Option<u32> {
    let mut name = words.next()?.0.identifier()?;
    if name == "pg_catalog" && words.take_symbol(b'.') {
        name = words.next()?.0.identifier()?;
    }
    if name == "character" && words.take("varying") {
        name = "varchar".into();
    }
    let is_array = words.take_symbol(b'[');
    type_named(&name, is_array).filter(|_| !is_array || words.take_symbol(b']'))
}

impl Call {
    pub fn opens_scope(&self) -> bool {
        matches!(self.function, Function::Scope | Function::Join)
    }

    /// The types of its parameters, of which the client has declared some.
    pub fn param_types(&self, mut types: Vec<u32>) -> Result<Vec<u32>, Halt> {
        const UNKNOWN_OID: u32 = 705;
        let mut pending: Vec<&Expression> = self.arguments.iter().map(|(_, value)| value).collect();
        while let Some(expression) = pending.pop() {
            match expression {
                Expression::Param(index, oid) => {
                    types.resize(types.len().max(index + 1), 0);
                    if matches!(types[*index], 0 | UNKNOWN_OID) {
                        types[*index] = *oid;
                    }
                }
                Expression::Array(elements) => pending.extend(elements),
                Expression::Value(_) => {}
            }
        }
        match types.iter().position(|oid| *oid == 0) {
            Some(index) => Err(refusal(
                "42P18",
                format!("could not determine data type of parameter ${}", index + 1),
            )),
            None => Ok(types),
        }
    }

    /// `None` if it is not given.
    pub fn argument(
        &self,
        name: &str,
        types: &[u32],
        bound: Option<&Arguments<'_>>,
    ) -> Result<Option<Value>, Error> {
        let found = self.arguments.iter().find(|(given, _)| *given == name);
        let value = found.map(|(_, expression)| expression.value(types, bound));
        value
            .transpose()
            .map_err(|why| Error::invalid(name, excerpt(&why)))
    }
}

impl Expression {
    fn value(&self, types: &[u32], bound: Option<&Arguments<'_>>) -> Result<Value, String> {
        match self {
            Self::Value(value) => Ok(value.clone()),
            Self::Array(elements) => {
                let values = elements.iter().map(|element| element.value(types, bound));
                values.collect::<Result<_, _>>().map(Value::Array)
            }
            Self::Param(index, _) => {
                let given = bound.and_then(|bound| {
                    Some((bound, *bound.values.get(*index)?, types.get(*index)?))
                });
                let (bound, bytes, oid) =
                    given.ok_or_else(|| format!("there is no parameter ${}", index + 1))?;
                Value::decode(bytes, *oid, bound.is_binary(*index))
            }
        }
    }
}
