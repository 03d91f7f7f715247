//! Splits SQL into tokens by PostgreSQL's rules for comments, quotes and placeholders.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Token<'a> {
    Word(&'a str),
    /// A double-quoted name, without its quotes.
    Name(&'a str),
    Literal,
    Placeholder(usize),
    Symbol(u8),
}

impl Token<'_> {
    pub fn is(&self, keyword: &str) -> bool {
        matches!(self, Self::Word(word) if word.eq_ignore_ascii_case(keyword))
    }
}

/// Yields each token and its place. Whatever is left open runs to the end of the text.
pub(super) struct Lexer<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, at: 0 }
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
                self.skip_quoted(b'\'', false);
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
                Token::Name(self.text[start..self.at].trim_matches('"'))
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

fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || !byte.is_ascii()
}
