//! Decides from its keywords what a statement is, and refuses transaction control.
//!
//! The first keywords are enough: the server takes one statement per Parse message, and refuses
//! COMMIT in a procedure or a DO block inside a transaction.

use std::ops::Range;

use super::{
    lexer::{Lexer, Token},
    relay::session_warning,
};
use crate::{
    Refusal, Sql,
    sql::{Effect, Tokens, mentions},
};

/// How many of a statement's first tokens can matter.
const HEAD: usize = 12;

const TRANSACTION_CONTROL: [&str; 8] = [
    "BEGIN",
    "START",
    "COMMIT",
    "END",
    "ROLLBACK",
    "ABORT",
    "SAVEPOINT",
    "RELEASE",
];

const SETTING_MODE: &str = "setting a transaction's isolation or read-only mode";

/// What a statement holds, anywhere in it.
#[derive(Default)]
pub(super) struct Seen {
    highest_placeholder: usize,
    temporal_literal: bool,
    notify: bool,
    transaction_id: bool,
    set_config: bool,
    advisory_lock: bool,
    into_temporary: bool,
    isolation_setting: bool,
}

impl Seen {
    pub fn note(&mut self, token: Token<'_>, text: &str) {
        match token {
            Token::Placeholder(number) => {
                self.highest_placeholder = self.highest_placeholder.max(number)
            }
            Token::Literal => {
                let relative = ["now", "today", "tomorrow", "yesterday"];
                self.temporal_literal |= text.bytes().any(|byte| byte.is_ascii_digit())
                    || relative.iter().any(|word| mentions(text, word));
                self.isolation_setting |= text.eq_ignore_ascii_case("'transaction_isolation'");
            }
            Token::Word(word) | Token::Name(word) => {
                let is = |name: &str| word.eq_ignore_ascii_case(name);
                self.notify |= is("notify") || is("pg_notify");
                self.transaction_id |= is("txid_current") || is("pg_current_xact_id");
                self.set_config |= is("set_config");
                self.advisory_lock |= word.len() >= 16 && mentions(word, "advisory_lock");
                self.into_temporary |= is("temp") || is("temporary");
            }
            Token::Symbol(_) => {}
        }
    }

    pub fn sets_isolation(&self) -> bool {
        self.set_config && self.isolation_setting
    }

    pub fn into_sql(self, text: String, verb: String, effect: Effect) -> Sql {
        Sql {
            sensitive: effect != Effect::Rows && mentions(&text, "password"),
            notifies: self.notify || matches!(verb.as_str(), "DO" | "CALL"),
            asks_for_id: self.transaction_id,
            sets_config: self.set_config,
            session_warning: None,
            literals_may_drift: self.temporal_literal,
            // In a function's body or a PREPARE, a placeholder is not one of this statement's parameters.
            param_count: (effect == Effect::Rows || self.highest_placeholder == 0)
                .then_some(self.highest_placeholder),
            tokens: masking_tokens,
            effect,
            verb,
            text,
        }
    }
}

pub(crate) fn inspect(text: String) -> Result<Sql, Refusal> {
    if text.contains('\0') {
        return Err(Refusal::Invalid("SQL cannot hold a NUL character".into()));
    }
    let mut seen = Seen::default();
    let tokens = Lexer::new(&text);
    let noted = tokens.inspect(|(token, place)| seen.note(*token, &text[place.clone()]));
    let mut verb = None;
    let mut several = false;
    for statement in Statements(noted) {
        if statement.copies_from_client || statement.copies_to_client {
            return Err(Refusal::Invalid(
                "COPY to or from the client is not supported; use ExecuteBatch or Query".into(),
            ));
        }
        check_control(&statement.head)?;
        several |= verb.replace(statement.verb()).is_some();
    }
    if several {
        return Err(Refusal::Invalid(
            "it holds several statements; send each as its own Statement".into(),
        ));
    }
    let verb = verb.ok_or_else(|| Refusal::Invalid("it holds no statement".into()))?;
    if seen.sets_isolation() {
        return Err(Refusal::Forbidden(format!(
            "{SETTING_MODE} is the coordinator's job; put it in the Definition"
        )));
    }
    let effect = Effect::of(&verb, &text);
    let may_keep_state =
        effect != Effect::Rows || seen.set_config || seen.advisory_lock || seen.into_temporary;
    Ok(Sql {
        session_warning: may_keep_state.then(|| session_warning(&text)).flatten(),
        ..seen.into_sql(text, verb, effect)
    })
}

pub(super) fn statement_ends(text: &str) -> Vec<usize> {
    Statements(Lexer::new(text))
        .map(|statement| statement.place.end)
        .collect()
}

fn masking_tokens(text: &str) -> Tokens<'_> {
    let mut lexer = Lexer::new(text);
    Box::new(std::iter::from_fn(move || {
        let (token, place) = lexer.next()?;
        // `standard_conforming_strings` decides where this one ends, so any of the rest may be in it.
        if text[place.start..].starts_with('\'') && text[place.clone()].contains("\\'") {
            lexer.by_ref().for_each(drop);
            return Some((place.start..text.len(), true));
        }
        Some((place, token == Token::Literal))
    }))
}

/// Groups tokens into statements.
pub(super) struct Statements<I>(pub I);

#[derive(Default)]
pub(super) struct Outline<'a> {
    /// Its first tokens. There is at least one.
    pub head: Vec<Token<'a>>,
    pub place: Range<usize>,
    pub copies_from_client: bool,
    copies_to_client: bool,
}

impl Outline<'_> {
    pub fn verb(&self) -> String {
        let first_word = self.head.iter().find_map(|token| match token {
            Token::Word(word) => Some(word),
            _ => None,
        });
        let short_word = first_word.filter(|word| word.len() <= 16);
        short_word.map_or_else(|| "SQL".into(), |word| word.to_ascii_uppercase())
    }
}

impl<'a, I: Iterator<Item = (Token<'a>, Range<usize>)>> Iterator for Statements<I> {
    type Item = Outline<'a>;

    fn next(&mut self) -> Option<Outline<'a>> {
        let (mut outline, mut previous) = (Outline::default(), Token::Literal);
        // Semicolons are part of a statement within a rule's parentheses and a BEGIN ATOMIC body.
        let (mut parentheses, mut in_body) = (0_usize, false);
        for (token, place) in &mut self.0 {
            let head = &mut outline.head;
            match token {
                Token::Symbol(b';') if head.is_empty() => continue,
                Token::Symbol(b';') if parentheses == 0 && !in_body => break,
                Token::Symbol(b'(') => parentheses += 1,
                Token::Symbol(b')') => parentheses = parentheses.saturating_sub(1),
                _ if token.is("atomic") && previous.is("begin") => in_body = head[0].is("create"),
                _ if token.is("end")
                    && (previous == Token::Symbol(b';') || previous.is("atomic")) =>
                {
                    in_body = false
                }
                _ if token.is_any(&["stdin", "stdout"])
                    && previous.is_any(&["from", "to"])
                    && parentheses == 0
                    && head[0].is("copy") =>
                {
                    outline.copies_from_client = previous.is("from");
                    outline.copies_to_client = previous.is("to");
                }
                _ => {}
            }
            if head.is_empty() {
                head.reserve(HEAD);
                outline.place.start = place.start;
            }
            if head.len() < HEAD {
                head.push(token);
            }
            (outline.place.end, previous) = (place.end, token);
        }
        (!outline.head.is_empty()).then_some(outline)
    }
}

pub(super) fn check_control(head: &[Token<'_>]) -> Result<(), Refusal> {
    let forbid = |what: &str, instead: &str| {
        Err(Refusal::Forbidden(format!(
            "{what} is the coordinator's job; {instead}"
        )))
    };
    let use_rpcs = "use Begin, Commit, Rollback, a NESTED scope or the savepoint RPCs";
    if let Some(verb) = TRANSACTION_CONTROL.iter().find(|verb| head[0].is(verb)) {
        return forbid(verb, use_rpcs);
    }
    match head {
        // `PREPARE transaction AS ...` merely names a statement.
        [verb, noun, next, ..]
            if verb.is("prepare")
                && noun.is("transaction")
                && !next.is("as")
                && *next != Token::Symbol(b'(') =>
        {
            forbid("PREPARE TRANSACTION", use_rpcs)
        }
        [verb, rest @ ..] if (verb.is("set") || verb.is("reset")) && changes_mode(rest) => {
            forbid(SETTING_MODE, "put it in the Definition")
        }
        _ => Ok(()),
    }
}

fn changes_mode(tokens: &[Token<'_>]) -> bool {
    match tokens {
        [scope, rest @ ..] if scope.is("local") || scope.is("session") => changes_mode(rest),
        [noun, modes @ ..] if noun.is("transaction") => modes
            .iter()
            .any(|mode| mode.is("isolation") || mode.is("write")),
        // A name in Unicode escapes could be anything.
        [prefix, Token::Symbol(b'&'), ..] if prefix.is("u") => true,
        [Token::Word(name) | Token::Name(name), ..] => {
            name.eq_ignore_ascii_case("transaction_read_only")
                || name.eq_ignore_ascii_case("transaction_isolation")
        }
        _ => false,
    }
}

impl Effect {
    pub(super) fn of(verb: &str, text: &str) -> Self {
        match verb {
            "SELECT" | "INSERT" | "UPDATE" | "DELETE" | "MERGE" | "WITH" | "VALUES" | "TABLE" => {
                Self::Rows
            }
            "SET" | "RESET" | "SHOW" | "LOCK" => Self::Setting,
            "PREPARE" | "DEALLOCATE" | "DISCARD" => Self::Prepared,
            "DO" if mentions(text, "prepare") || mentions(text, "deallocate") => Self::Prepared,
            "ALTER" | "DROP" => Self::Schema,
            "DO" if mentions(text, "alter") || mentions(text, "drop") => Self::Schema,
            _ => Self::Other,
        }
    }

    /// Of two statements in one text.
    pub(super) fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Prepared, _) | (_, Self::Prepared) => Self::Prepared,
            (Self::Schema, _) | (_, Self::Schema) => Self::Schema,
            _ if self == other => self,
            _ => Self::Other,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(sql: &str) -> Result<Sql, Refusal> {
        inspect(sql.to_owned())
    }

    #[test]
    fn transaction_control_is_forbidden_in_any_spelling() {
        for sql in [
            "commit",
            " ;; End",
            "/* a /* b */ */COMMIT/**/and chain",
            "-- x\rabort",
            "\u{b}\u{c}rollback to a",
            "select 1; commit",
            "select 'a''', e'\\'', $x$ $$ $x$; begin",
            "prepare transaction $$x$$",
            "prepare transaction U&'x'",
            "set local transaction read write",
            "set U&\"transaction_isolation\" = 'read committed'",
            "select set_config('transaction_isolation', null, true)",
            "reset \"transaction_read_only\"",
            "create function f() returns int begin atomic select 1; end; commit",
        ] {
            assert!(matches!(check(sql), Err(Refusal::Forbidden(_))), "{sql}");
        }
    }

    #[test]
    fn look_alikes_pass() {
        for sql in [
            "select 'x; commit', \"a; end\", $t$; commit$t$ -- ; commit",
            "select case when true then 1 end;",
            "select é$1, $1 /* ; commit",
            "prepare transaction as select 1",
            "set session characteristics as transaction read write",
            "create function f() returns int begin atomic select case when true then 1 end; select 2; end",
            "create rule r as on insert to t do (notify a; notify b)",
            "copy (select 1 from stdin) to '/dev/null'",
        ] {
            assert!(check(sql).is_ok(), "{sql}");
        }
    }

    #[test]
    fn text_that_is_not_one_statement_is_invalid() {
        for sql in [
            "",
            " ; -- nothing",
            "select 1; select 2",
            "select '\0'",
            "copy t from stdin",
        ] {
            assert!(matches!(check(sql), Err(Refusal::Invalid(_))), "{sql}");
        }
    }

    #[test]
    fn strings_and_numbers_are_masked() {
        for (sql, masked) in [
            (
                "select 'a''b', e'\\'é', $x$ ' $x$ -- c",
                "select ?, ?, ? -- c",
            ),
            (
                "select 12, 1.5e-3, 0x1F, 1_000, 2-1",
                "select ?, ?, ?, ?, ?-?",
            ),
            (
                "select t1.\"2\" from t1 where k = $12",
                "select t1.\"2\" from t1 where k = $12",
            ),
            ("select 'left open", "select ?"),
            ("select 'it\\'s secret', 1", "select ?"),
        ] {
            assert_eq!(check(sql).unwrap().without_literals(100), masked);
        }
    }

    #[test]
    fn the_table_is_the_first_outside_parentheses() {
        for (sql, table) in [
            ("update only shop.stock set a = 1", Some("stock")),
            (
                "insert into \"Order lines\"(a) select 1 from b",
                Some("Order lines"),
            ),
            (
                "select extract(day from a), a is distinct from b from c, d",
                Some("c"),
            ),
            ("with a as (select 1 from b) delete from c", Some("c")),
            ("create table if not exists a (b int)", Some("a")),
            ("call restock(1)", Some("restock")),
            ("select 1 from (select 1 from a) b", None),
            ("select 1 from \"a\nb\"", None),
            ("select 'from a'", None),
        ] {
            assert_eq!(check(sql).unwrap().table(), table, "{sql}");
        }
    }

    #[test]
    fn a_password_literal_is_not_public() {
        assert_eq!(
            check("alter role a Password 'x'").unwrap().public_text(),
            "ALTER"
        );
    }
}
