//! Splits SQL into tokens by PostgreSQL's rules for comments, quotes and placeholders.

use std::ops::Range;

const MAX_NAME_BYTES: usize = 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    Word(&'a str),
    /// A double-quoted name, without its quotes.
    Name(&'a str),
    Literal,
    Placeholder(usize),
    Symbol(u8),
}

impl Token<'_> {
    pub fn is_any(&self, keywords: &[&str]) -> bool {
        keywords.iter().any(|keyword| self.is(keyword))
    }

    /// The name that it spells, as PostgreSQL folds and shortens it.
    pub fn identifier(self) -> Option<String> {
        let mut name = match self {
            Self::Word(word) => word.to_ascii_lowercase(),
            Self::Name(name) => name.replace("\"\"", "\""),
            _ => return None,
        };
        let end = (0..=MAX_NAME_BYTES.min(name.len())).rfind(|end| name.is_char_boundary(*end));
        name.truncate(end.unwrap_or(0));
        Some(name)
    }

    pub fn is(&self, keyword: &str) -> bool {
        matches!(self, Self::Word(word) if word.eq_ignore_ascii_case(keyword))
    }
}

/// Yields each token and its place. Whatever is left open runs to the end of the text.
#[derive(Clone)]
pub struct Lexer<'a> {
    text: &'a str,
    at: usize,
    backslash_escapes: bool,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str) -> Self {
        Self {
            text,
            at: 0,
            backslash_escapes: false,
        }
    }

    /// For a session that has `standard_conforming_strings` off.
    pub(super) fn with_backslash_escapes(mut self, are_on: bool) -> Self {
        self.backslash_escapes = are_on;
        self
    }

    pub fn text(&self) -> &'a str {
        self.text
    }

    fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.at..]
    }

    fn skip_while(&mut self, wanted: impl Fn(u8) -> bool) {
        self.at += self.rest().iter().take_while(|byte| wanted(**byte)).count();
    }

    fn skip_blanks(&mut self) {
        loop {
            match self.rest() {
                [b' ' | b'\t'..=b'\r', ..] => self.at += 1,
                [b'-', b'-', ..] => self.skip_while(|byte| byte != b'\n' && byte != b'\r'),
                [b'/', b'*', ..] => self.skip_block_comment(),
                _ => return,
            }
        }
    }

    fn skip_block_comment(&mut self) {
        let mut depth = 0_usize;
        loop {
            let (step, new_depth) = match self.rest() {
                [] => return,
                [b'/', b'*', ..] => (2, depth + 1),
                [b'*', b'/', ..] => (2, depth - 1),
                _ => (1, depth),
            };
            self.at += step;
            depth = new_depth;
            if depth == 0 {
                return;
            }
        }
    }

    /// Skips from an opening quote past its closing one.
    fn skip_quoted(&mut self, quote: u8, backslash_escapes: bool) {
        self.at += 1;
        loop {
            match *self.rest() {
                [] => return,
                [b'\\', _, ..] if backslash_escapes => self.at += 2,
                [first, second, ..] if first == quote && second == quote => self.at += 2,
                [byte, ..] => {
                    self.at += 1;
                    if byte == quote {
                        return;
                    }
                }
            }
        }
    }

    /// A string goes on, escapes and all, if only a line break parts it from the next quote.
    fn skip_to_continuation(&mut self) -> bool {
        let end = self.at;
        self.skip_blanks();
        let continues =
            self.rest().first() == Some(&b'\'') && self.text[end..self.at].contains(['\n', '\r']);
        if !continues {
            self.at = end;
        }
        continues
    }

    fn dollar(&mut self) -> Token<'a> {
        let start = self.at;
        self.at += 1;
        if self.rest().first().is_some_and(u8::is_ascii_digit) {
            self.skip_while(|byte| byte.is_ascii_digit());
            return Token::Placeholder(self.text[start + 1..self.at].parse().unwrap_or(usize::MAX));
        }
        self.skip_while(|byte| starts_word(byte) || byte.is_ascii_digit());
        if self.rest().first() != Some(&b'$') {
            self.at = start + 1;
            return Token::Symbol(b'$');
        }
        self.at += 1;
        let tag = &self.text[start..self.at];
        self.at = self.text[self.at..]
            .find(tag)
            .map_or(self.text.len(), |offset| self.at + offset + tag.len());
        Token::Literal
    }
}

impl<'a> Iterator for Lexer<'a> {
    type Item = (Token<'a>, Range<usize>);

    fn next(&mut self) -> Option<Self::Item> {
        self.skip_blanks();
        let start = self.at;
        let token = match *self.rest() {
            [] => return None,
            [b'\'', ..] => {
                self.skip_quoted(b'\'', self.backslash_escapes);
                Token::Literal
            }
            [b'e' | b'E', b'\'', ..] => {
                self.at += 1;
                self.skip_quoted(b'\'', true);
                while self.skip_to_continuation() {
                    self.skip_quoted(b'\'', true);
                }
                Token::Literal
            }
            [b'"', ..] => {
                self.skip_quoted(b'"', false);
                let name = &self.text[start + 1..self.at];
                Token::Name(name.strip_suffix('"').unwrap_or(name))
            }
            [b'$', ..] => self.dollar(),
            [byte, ..] if starts_word(byte) => {
                self.skip_while(|byte| starts_word(byte) || byte.is_ascii_digit() || byte == b'$');
                Token::Word(&self.text[start..self.at])
            }
            [byte, ..] => {
                self.at += 1;
                Token::Symbol(byte)
            }
        };
        Some((token, start..self.at))
    }
}

/// The text of a `Token::Literal`. Of the backslash escapes, it knows only those of one character.
pub fn unquote(literal: &str, backslash_escapes: bool) -> String {
    if let Some(rest) = literal.strip_prefix('$') {
        let tag = &literal[..rest.find('$').map_or(0, |at| at + 2)];
        let body = &literal[tag.len()..];
        return body.strip_suffix(tag).unwrap_or(body).to_owned();
    }
    let has_escapes = backslash_escapes || !literal.starts_with('\'');
    let body = literal.split_once('\'').map_or("", |(_, body)| body);
    let mut chars = body.strip_suffix('\'').unwrap_or(body).chars();
    let mut text = String::new();
    while let Some(next) = chars.next() {
        text.extend(match next {
            '\'' => chars.next(),
            '\\' if has_escapes => chars.next().map(|escaped| match escaped {
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                'b' => '\u{8}',
                'f' => '\u{c}',
                other => other,
            }),
            plain => Some(plain),
        });
    }
    text
}

fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || !byte.is_ascii()
}
