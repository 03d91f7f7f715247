//! Splits SQL into tokens as MySQL does, as far as keywords, placeholders and semicolons go.

/// Each doubles the readings of a statement.
pub(super) const MAX_VERSIONED_COMMENTS: u32 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Token<'a> {
    Word(&'a str),
    /// What stands between quotes of any kind, which may be a name or a string.
    Quoted(&'a str),
    /// With its offset in the text.
    Placeholder(usize),
    Symbol(u8),
}

impl Token<'_> {
    pub fn is_any(self, keywords: &[&str]) -> bool {
        keywords.iter().any(|keyword| self.is(keyword))
    }

    pub fn is(self, keyword: &str) -> bool {
        matches!(self, Self::Word(word) if word.eq_ignore_ascii_case(keyword))
    }
}

/// One way in which a server may read a text, as its version and `sql_mode` decide.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Reading {
    /// The quotes in which a backslash escapes.
    escaping_quotes: &'static [u8],
    /// A bit for each comment that names a version or a vendor, set if it is skipped.
    skipped: u32,
}

impl Reading {
    pub const USUAL: Self = Self {
        escaping_quotes: b"'\"",
        skipped: 0,
    };

    /// The usual one comes first. `None` if there are too many to try.
    pub fn all_of(text: &str) -> Option<Vec<Self>> {
        let modes: &[&[u8]] = if text.contains('\\') {
            &[b"'\"", b"'", b""]
        } else {
            &[b"'\""]
        };
        let mut readings = Vec::new();
        for &escaping_quotes in modes {
            let (mut skipped, mut most) = (0, 0);
            while skipped < 1 << most {
                let reading = Self {
                    escaping_quotes,
                    skipped,
                };
                if text.contains("/*!") || text.contains("/*M!") {
                    let mut lexer = Lexer::new(text, reading);
                    lexer.by_ref().for_each(drop);
                    most = most.max(lexer.versioned_comments);
                }
                if most > MAX_VERSIONED_COMMENTS {
                    return None;
                }
                readings.push(reading);
                skipped += 1;
            }
        }
        Some(readings)
    }
}

pub(super) struct Lexer<'a> {
    text: &'a str,
    at: usize,
    reading: Reading,
    versioned_comments: u32,
    in_executable_comment: bool,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str, reading: Reading) -> Self {
        Self {
            text,
            at: 0,
            reading,
            versioned_comments: 0,
            in_executable_comment: false,
        }
    }

    /// Where the last token ended.
    pub fn offset(&self) -> usize {
        self.at
    }

    fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.at..]
    }

    fn skip_while(&mut self, wanted: impl Fn(u8) -> bool) {
        self.at += self.rest().iter().take_while(|byte| wanted(**byte)).count();
    }

    /// From inside a comment to its end. It may hold others, `nesting` deep.
    fn skip_comment(&mut self, nesting: u8) {
        loop {
            match self.rest() {
                [] => return,
                [b'*', b'/', ..] => return self.at += 2,
                [b'/', b'*', ..] if nesting > 0 => {
                    self.at += 2;
                    self.skip_comment(nesting - 1);
                }
                _ => self.at += 1,
            }
        }
    }

    fn enter_executable_comment(&mut self, for_mariadb: bool) {
        self.at += if for_mariadb { 4 } else { 3 };
        let digits = self.rest().iter().take(6);
        let digits = digits.take_while(|byte| byte.is_ascii_digit()).count();
        if digits >= 5 {
            self.at += digits;
        }
        if digits >= 5 || for_mariadb {
            let bit = 1_u32.checked_shl(self.versioned_comments).unwrap_or(0);
            self.versioned_comments += 1;
            if self.reading.skipped & bit != 0 {
                return self.skip_comment(1);
            }
        }
        self.in_executable_comment = true;
    }

    fn quoted(&mut self, quote: u8) -> Token<'a> {
        self.at += 1;
        let start = self.at;
        loop {
            match *self.rest() {
                [] => return Token::Quoted(&self.text[start..]),
                [b'\\', _, ..] if self.reading.escaping_quotes.contains(&quote) => self.at += 2,
                [first, second, ..] if first == quote && second == quote => self.at += 2,
                [byte, ..] if byte == quote => {
                    self.at += 1;
                    return Token::Quoted(&self.text[start..self.at - 1]);
                }
                _ => self.at += 1,
            }
        }
    }
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        loop {
            let start = self.at;
            match *self.rest() {
                [] => return None,
                [b'#', ..] | [b'-', b'-'] | [b'-', b'-', ..=b' ' | 0x7f, ..] => {
                    self.skip_while(|byte| byte != b'\n')
                }
                [b'/', b'*', b'!', ..] => self.enter_executable_comment(false),
                [b'/', b'*', b'M', b'!', ..] => self.enter_executable_comment(true),
                [b'/', b'*', ..] => {
                    self.at += 2;
                    self.skip_comment(0);
                }
                [b'*', b'/', ..] if self.in_executable_comment => {
                    self.at += 2;
                    self.in_executable_comment = false;
                }
                [..=b' ', ..] => self.at += 1,
                [quote @ (b'\'' | b'"' | b'`'), ..] => return Some(self.quoted(quote)),
                [byte, ..] if is_in_word(byte) => {
                    self.skip_while(is_in_word);
                    return Some(Token::Word(&self.text[start..self.at]));
                }
                [byte, ..] => {
                    self.at += 1;
                    return Some(match byte {
                        b'?' => Token::Placeholder(start),
                        _ => Token::Symbol(byte),
                    });
                }
            }
        }
    }
}

fn is_in_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

/// The offsets of the placeholders, up to the first that is one too many.
pub(super) fn placeholders(text: &str, reading: Reading) -> Vec<usize> {
    let offset = |token| match token {
        Token::Placeholder(offset) => Some(offset),
        _ => None,
    };
    Lexer::new(text, reading)
        .filter_map(offset)
        .take(crate::sql::MAX_PARAMS + 1)
        .collect()
}
