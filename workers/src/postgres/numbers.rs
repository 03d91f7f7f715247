//! Which types make a number parameter act as that number would in the SQL.
//!
//! The server infers `int4` in `7 / $1` and `text` in `doc -> $1`, whatever the value. So a number's own
//! type is declared wherever that could matter. If the statement then fails to parse, as `name = $1`
//! does for a text column, the inferred type stays.

use postgres_protocol::Oid;
use tokio_postgres::types::Type;
use txcoord_proto::packed::{Value, value::Kind};

use super::lexer::Token;

const CLAUSES: [&str; 7] = ["values", "set", "case", "from", "where", "on", "returning"];

/// What a value is like, where that decides its type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Size {
    /// A whole number that fits an `int4`.
    Small,
    Large,
    /// No number, or one that travels in binary.
    Other,
    /// For a place whose type suits both small and large numbers.
    Any,
}

impl Size {
    pub fn of(value: &Value) -> Self {
        let is_small = match &value.kind {
            Some(Kind::IntValue(number)) => i32::try_from(*number).is_ok(),
            Some(Kind::DoubleValue(number)) => f64::from(*number as i32) == *number,
            Some(Kind::DecimalValue(text)) => text.parse::<i32>().is_ok(),
            _ => return Self::Other,
        };
        if is_small { Self::Small } else { Self::Large }
    }

    pub fn takes(self, value: &Value) -> bool {
        let size = Self::of(value);
        size == self || (self == Self::Any && size != Self::Other)
    }
}

/// Whether a place of this type does for every number of that natural type.
pub(super) fn suits_any(natural: Oid, settled: Oid) -> bool {
    let roomy = [Type::NUMERIC, Type::FLOAT8, Type::FLOAT4];
    settled == natural || roomy.iter().any(|kind| kind.oid() == settled)
}

/// The type that the number would have as a literal.
pub(super) fn literal_type(natural: Oid, size: Size) -> Oid {
    match size {
        Size::Small if natural == Type::INT8.oid() => Type::INT4.oid(),
        Size::Small | Size::Large if natural == Type::FLOAT8.oid() => Type::NUMERIC.oid(),
        _ => natural,
    }
}

/// The types to declare in place of the inferred one, best first. `around` are the placeholder's neighbours.
pub(super) fn candidates(
    natural: Oid,
    size: Size,
    inferred: Oid,
    around: [Option<Token<'_>>; 2],
    is_stored: bool,
) -> Vec<Oid> {
    let is_among = |token: Option<Token<'_>>, symbols: &[u8]| matches!(token, Some(Token::Symbol(symbol)) if symbols.contains(&symbol));
    let in_arithmetic = around.into_iter().any(|token| is_among(token, b"+-*/%^"));
    let is_compared = !in_arithmetic && is_among(around[0], b"=<>");
    let (is_integer, is_small) = (natural == Type::INT8.oid(), size == Size::Small);
    let literal = literal_type(natural, size);
    match Type::from_oid(inferred) {
        _ if size == Size::Other || inferred == natural => vec![],
        // A `float8` would be stored in a `varchar` with an exponent.
        Some(Type::NUMERIC | Type::OID | Type::VARCHAR | Type::BPCHAR) => vec![],
        // `0.1` is equal to no `real`, but callers mean the nearest one.
        Some(Type::FLOAT4) if !in_arithmetic => vec![],
        // As a `numeric`, a whole number would keep a column's index from being used.
        Some(Type::INT4) if is_small && (is_integer || is_compared) => vec![],
        Some(Type::INT8) if is_small && is_compared => vec![],
        // An integer column would round a fraction away, so that is refused.
        Some(Type::INT2 | Type::INT4 | Type::INT8) if !is_integer && is_stored => vec![],
        Some(Type::INT2 | Type::INT4 | Type::INT8) if !is_integer => vec![literal],
        // The wider type is tried first, since it cannot overflow.
        _ if literal != natural => vec![natural, literal],
        _ => vec![natural],
    }
}

/// For each token, whether it is by itself a column's new value in an `INSERT` or `UPDATE`.
pub(super) fn stored_values<'a>(tokens: &[Token<'a>]) -> Vec<bool> {
    let symbol = |at: usize| match tokens.get(at) {
        Some(Token::Symbol(symbol)) => *symbol,
        _ => 0,
    };
    // For each depth of parentheses, the keyword of the clause that is being read.
    let (mut clauses, mut inserts) = (vec![Token::Literal], false);
    let is_stored = |(at, token): (usize, &Token<'a>)| {
        let depth = clauses.len() - 1;
        let (before, after) = (symbol(at.wrapping_sub(1)), symbol(at + 1));
        let in_row = inserts && depth > 0 && clauses[depth - 1].is("values");
        let is_cell = in_row && b"(,".contains(&before) && b",)".contains(&after);
        let is_assigned = clauses[depth].is("set") && before == b'=' && b"\0,);".contains(&after);
        inserts |= token.is("insert");
        match token {
            Token::Symbol(b'(') => clauses.push(Token::Literal),
            Token::Symbol(b')') if depth > 0 => _ = clauses.pop(),
            _ if token.is_any(&CLAUSES) => clauses[depth] = *token,
            _ => {}
        }
        is_cell || is_assigned
    };
    tokens.iter().enumerate().map(is_stored).collect()
}
