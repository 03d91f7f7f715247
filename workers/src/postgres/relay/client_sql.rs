//! A client's SQL: where its statements end, and what each is.

use std::{
    borrow::Cow,
    ops::Range,
    sync::{Arc, LazyLock},
};

use bytes::Bytes;

use super::{Settings, session_use::SessionUse};
use crate::{
    Sql,
    postgres::{
        inspect::{Seen, Statements, check_control},
        lexer::{Lexer, Token},
    },
    sql::{Effect, mentions},
};

/// Encodings in which the second byte of a character can look like a backslash.
const UNSAFE_ENCODINGS: [&str; 7] = [
    "SJIS",
    "SHIFT_JIS_2004",
    "BIG5",
    "GBK",
    "UHC",
    "GB18030",
    "JOHAB",
];

const READING_VERBS: [&str; 11] = [
    "select", "with", "values", "table", "show", "set", "reset", "declare", "fetch", "move",
    "close",
];

/// The settings that decide how a session splits SQL into tokens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dialect {
    /// `standard_conforming_strings` is off.
    pub backslash_escapes: bool,
    /// An index into the encodings that need care.
    pub unsafe_encoding: Option<u8>,
}

/// One statement of a text.
pub struct Piece<'a> {
    /// Its first few tokens.
    pub head: Vec<Token<'a>>,
    pub place: Range<usize>,
    pub copies_in: bool,
}

impl Dialect {
    pub fn of(reported: &Settings) -> Self {
        let value = |name| reported.get(name).map(String::as_str);
        let encoding = value("client_encoding");
        let mut encodings = (0..).zip(UNSAFE_ENCODINGS);
        Self {
            backslash_escapes: value("standard_conforming_strings") == Some("off"),
            unsafe_encoding: encodings
                .find_map(|(at, name)| (Some(name) == encoding).then_some(at)),
        }
    }

    /// A text of the same length and the same tokens. Characters that are not UTF-8 become letters.
    pub fn readable(self, bytes: &[u8]) -> Cow<'_, str> {
        if let Ok(text) = str::from_utf8(bytes)
            && (self.unsafe_encoding.is_none() || text.is_ascii())
        {
            return Cow::Borrowed(text);
        }
        let is_shift_jis = self.unsafe_encoding.is_some_and(|index| index < 2);
        let mut is_second = false;
        let letter = |byte: &u8| {
            let is_part = !byte.is_ascii() || (is_second && *byte >= b'@');
            let stands_alone = is_shift_jis && (0xA1..=0xDF).contains(byte);
            is_second =
                self.unsafe_encoding.is_some() && !is_second && !byte.is_ascii() && !stands_alone;
            char::from(if is_part { b'g' + byte % 20 } else { *byte })
        };
        Cow::Owned(bytes.iter().map(letter).collect())
    }

    pub fn tokens(self, text: &str) -> Lexer<'_> {
        Lexer::new(text).with_backslash_escapes(self.backslash_escapes)
    }

    pub fn split(self, text: &str) -> impl Iterator<Item = Piece<'_>> {
        Statements(self.tokens(text)).map(|statement| Piece {
            copies_in: statement.copies_from_client,
            head: statement.head,
            place: statement.place,
        })
    }
}

/// Any number of statements, as a client sent them.
#[derive(Debug)]
pub struct ClientSql {
    pub sql: Arc<Sql>,
    /// Unless they are the text of `sql`.
    bytes: Option<Bytes>,
    pub dialect: Dialect,
    pub statements: usize,
    /// It would control the transaction, so it must never reach a database.
    pub is_control: bool,
    /// It is more than `SET`, `RESET` and `SHOW`.
    pub is_query: bool,
    /// It writes nothing, unless through a function.
    pub only_reads: bool,
    pub copies_in: bool,
    /// PostgreSQL may refuse it in a transaction block, and commits it at once outside one.
    pub runs_alone: bool,
    pub(super) uses: SessionUse,
}

impl ClientSql {
    pub fn new(bytes: &[u8], dialect: Dialect) -> Self {
        let text = dialect.readable(bytes);
        let mut seen = Seen::default();
        let tokens = dialect.tokens(&text);
        let (mut previous, mut has_write_word, mut has_other_verb) = (Token::Literal, false, false);
        let noted = tokens.inspect(|(token, place)| {
            seen.note(*token, &text[place.clone()]);
            has_write_word |= token.is_any(&["into", "delete"])
                || (token.is("update") && !previous.is_any(&["for", "key"]));
            previous = *token;
        });
        let (mut statements, mut verb, mut effect) = (0, None, None);
        let (mut is_control, mut is_query, mut copies_in, mut runs_alone) = Default::default();
        for statement in Statements(noted) {
            let its_verb = statement.verb();
            let its_effect = Effect::of(&its_verb, &text[statement.place]);
            effect = Some(effect.map_or(its_effect, |so_far: Effect| so_far.and(its_effect)));
            verb.get_or_insert(its_verb);
            statements += 1;
            has_other_verb |= !(statement
                .head
                .iter()
                .find(|token| **token != Token::Symbol(b'(')))
            .is_some_and(|verb| verb.is_any(&READING_VERBS));
            is_control |= check_control(&statement.head).is_err();
            is_query |= !is_setting(&statement.head);
            copies_in |= statement.copies_from_client;
            runs_alone = statements == 1 && must_run_alone(&statement.head);
        }
        let uses = SessionUse::of(&text, dialect);
        let bytes = matches!(text, Cow::Owned(_)).then(|| Bytes::copy_from_slice(bytes));
        let is_control = is_control || seen.sets_isolation();
        let (verb, effect) = (verb.unwrap_or_default(), effect.unwrap_or(Effect::Setting));
        let sql = seen.into_sql(text.into_owned(), verb, effect);
        Self {
            sql: Arc::new(sql),
            bytes,
            dialect,
            statements,
            is_control,
            is_query,
            only_reads: !has_write_word && !has_other_verb,
            copies_in,
            runs_alone,
            uses,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        self.bytes.as_deref().unwrap_or(self.sql.text.as_bytes())
    }

    pub fn text(&self) -> &str {
        &self.sql.text
    }

    /// The session state that it makes or releases, and that only a pinned connection can keep.
    pub fn needs_pin_for(&self) -> Option<&'static str> {
        self.uses.makes_state
    }

    /// Whether later statements must wait until the session has been looked at.
    pub fn ends_job(&self) -> bool {
        self.copies_in || self.uses.resets() || self.uses.touches_prepared
    }

    /// Whether its parameters may say which setting it changes.
    pub fn needs_arguments(&self) -> bool {
        !self.uses.changes.is_empty()
    }

    pub fn only_shows(&self) -> bool {
        self.sql.verb == "SHOW" && self.statements == 1
    }

    pub fn may_declare_cursor(&self) -> bool {
        self.sql.effect != Effect::Rows && mentions(self.text(), "declare")
    }

    /// Unlike a `FETCH` or an `EXECUTE`, whose columns are another statement's.
    pub(super) fn has_fixed_columns(&self) -> bool {
        self.sql.effect == Effect::Rows
    }

    /// False if parsing it fixes something that depends on the time, a setting or the session.
    pub(super) fn means_the_same_to_all(&self) -> bool {
        let is_plain = |byte: &u8| byte.is_ascii() && *byte != b'\\';
        self.sql.effect == Effect::Rows
            && !self.sql.literals_may_drift
            && self.bytes().iter().all(is_plain)
    }

    /// Stands for a FunctionCall message, whose function could be any.
    pub(super) fn function_call() -> &'static Arc<Self> {
        static SQL: LazyLock<Arc<ClientSql>> = LazyLock::new(|| ClientSql::opaque("CALL"));
        &SQL
    }

    /// Stands for a statement that SQL's `PREPARE` made.
    pub(super) fn execute() -> &'static Arc<Self> {
        static SQL: LazyLock<Arc<ClientSql>> = LazyLock::new(|| ClientSql::opaque("EXECUTE"));
        &SQL
    }

    fn opaque(verb: &str) -> Arc<Self> {
        let mut sql = Self::new(verb.as_bytes(), Dialect::default());
        sql.uses.may_make_state = true;
        Arc::new(sql)
    }
}

fn is_setting(head: &[Token<'_>]) -> bool {
    let imports_snapshot = head.get(2).is_some_and(|token| token.is("snapshot"));
    head[0].is_any(&["set", "reset", "show"]) && !(imports_snapshot && head[1].is("transaction"))
}

fn must_run_alone(head: &[Token<'_>]) -> bool {
    let objects = ["database", "tablespace", "system", "subscription"];
    head[0].is_any(&["vacuum", "reindex", "cluster"])
        || (head[0].is_any(&["create", "alter", "drop"])
            && (head.get(1).is_some_and(|noun| noun.is_any(&objects))
                || head.iter().any(|token| token.is("concurrently"))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn statements_end_where_the_sessions_settings_say() {
        let count = |sql: &[u8], dialect| ClientSql::new(sql, dialect).statements;
        let escapes = Dialect {
            backslash_escapes: true,
            ..Dialect::default()
        };
        let shift_jis = Dialect {
            unsafe_encoding: Some(0),
            ..Dialect::default()
        };
        assert_eq!(count(br"select '\'; commit --'", Dialect::default()), 2);
        assert_eq!(count(br"select '\'; commit --'", escapes), 1);
        assert_eq!(count(b"select E'\x95\\'; commit", shift_jis), 2);
        assert_eq!(count(b"select E'\xb1\\'; commit'", shift_jis), 1);
        assert_eq!(count(b"select E'\x95\\'; commit'", Dialect::default()), 1);
    }

    #[test]
    fn the_bytes_stay_as_they_came() {
        let sql = ClientSql::new(b"select '\xe9'", Dialect::default());
        assert_eq!((sql.bytes(), sql.text().len()), (&b"select '\xe9'"[..], 10));
    }
}
