//! The statements that txcoord answers itself: transaction control, and a few that concern the client alone.

use std::iter::Peekable;

use txcoord_workers::relay::{Dialect, Lexer, Piece, Token, unquote};

use super::{
    function::{self, Call},
    options::boolean,
    problem::{Halt, refusal},
};
use crate::model::{Error, Isolation, Reason, excerpt};

#[derive(Debug, PartialEq)]
pub(super) enum Command {
    Empty,
    /// With its command tag.
    Begin(Modes, &'static str),
    Commit {
        chains: bool,
    },
    Rollback {
        chains: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    SetTransaction(Modes),
    /// `None` for all.
    Deallocate(Option<String>),
    DiscardAll,
    Call(Call),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Modes {
    pub isolation: Option<Isolation>,
    pub read_only: Option<bool>,
    pub deferrable: Option<bool>,
}

impl Modes {
    pub fn or(self, earlier: Self) -> Self {
        Self {
            isolation: self.isolation.or(earlier.isolation),
            read_only: self.read_only.or(earlier.read_only),
            deferrable: self.deferrable.or(earlier.deferrable),
        }
    }
}

impl Command {
    /// `None` for a statement that goes to the database. `piece` is part of `text`.
    pub fn parse(piece: &Piece<'_>, text: &str, dialect: Dialect) -> Result<Option<Self>, Halt> {
        let mut words = Words::new(&text[piece.place.clone()], dialect);
        if let Some(call) = function::parse(words.clone())? {
            return Ok(Some(Self::Call(call)));
        }
        let verb = words.next().and_then(|(token, _)| match token {
            Token::Word(word) if word.len() <= "deallocate".len() => token.identifier(),
            _ => None,
        });
        let command = match verb.as_deref().unwrap_or_default() {
            "begin" => {
                words.take_any(&["work", "transaction"]);
                Self::Begin(words.modes()?, "BEGIN")
            }
            "start" => {
                words.expect("transaction")?;
                Self::Begin(words.modes()?, "START TRANSACTION")
            }
            "commit" | "rollback" if words.take("prepared") => return Err(two_phase()),
            "prepare" if is_two_phase(&piece.head) => return Err(two_phase()),
            "commit" | "end" => {
                words.take_any(&["work", "transaction"]);
                Self::Commit {
                    chains: words.chain()?,
                }
            }
            verb @ ("rollback" | "abort") => {
                words.take_any(&["work", "transaction"]);
                match verb == "rollback" && words.take("to") {
                    true => Self::RollbackTo(words.name_after("savepoint")?),
                    false => Self::Rollback {
                        chains: words.chain()?,
                    },
                }
            }
            "savepoint" => Self::Savepoint(words.name()?),
            "release" => Self::Release(words.name_after("savepoint")?),
            "deallocate" if piece.head.last().is_some_and(|last| last.is("all")) => {
                words.take("prepare");
                words.expect("all")?;
                Self::Deallocate(None)
            }
            "deallocate" => Self::Deallocate(Some(words.name_after("prepare")?)),
            "discard" if words.take("all") => Self::DiscardAll,
            "set" => match words.set_transaction()? {
                Some(modes) => Self::SetTransaction(modes),
                None => return Ok(None),
            },
            _ => return Ok(None),
        };
        words.end()?;
        Ok(Some(command))
    }

    /// Whether it may run in a block that has failed.
    pub fn runs_after_failure(&self) -> bool {
        match self {
            Self::Empty | Self::Commit { .. } | Self::Rollback { .. } | Self::RollbackTo(_) => true,
            Self::Call(call) => !call.opens_scope(),
            _ => false,
        }
    }
}

/// `PREPARE transaction AS ...` merely names a statement.
fn is_two_phase(head: &[Token<'_>]) -> bool {
    matches!(head, [_, noun, next, ..] if noun.is("transaction") && !next.is("as") && *next != Token::Symbol(b'('))
}

fn two_phase() -> Halt {
    let message = "PREPARE TRANSACTION and its kin are the coordinator's job; join one transaction \
                   from a connection to each data source, and COMMIT";
    Error::new(Reason::ForbiddenStatement, message).into()
}

/// A statement's tokens, each with its text.
#[derive(Clone)]
pub(super) struct Words<'a> {
    pub text: &'a str,
    pub dialect: Dialect,
    tokens: Peekable<Lexer<'a>>,
}

impl<'a> Words<'a> {
    pub fn new(text: &'a str, dialect: Dialect) -> Self {
        let tokens = dialect.tokens(text).peekable();
        Self {
            text,
            dialect,
            tokens,
        }
    }

    pub fn peek(&mut self) -> Option<Token<'a>> {
        self.tokens.peek().map(|(token, _)| *token)
    }

    pub fn next(&mut self) -> Option<(Token<'a>, &'a str)> {
        let (token, place) = self.tokens.next()?;
        Some((token, &self.text[place]))
    }

    pub fn take(&mut self, keyword: &str) -> bool {
        self.take_any(&[keyword])
    }

    fn take_any(&mut self, keywords: &[&str]) -> bool {
        self.tokens
            .next_if(|(token, _)| token.is_any(keywords))
            .is_some()
    }

    pub fn take_symbol(&mut self, symbol: u8) -> bool {
        self.tokens
            .next_if(|(token, _)| *token == Token::Symbol(symbol))
            .is_some()
    }

    fn expect(&mut self, keyword: &str) -> Result<(), Halt> {
        match self.take(keyword) {
            true => Ok(()),
            false => Err(self.syntax_error()),
        }
    }

    fn end(&mut self) -> Result<(), Halt> {
        self.peek().map_or(Ok(()), |_| Err(self.syntax_error()))
    }

    fn syntax_error(&mut self) -> Halt {
        let message = match self.next() {
            Some((_, text)) => format!("syntax error at or near \"{}\"", excerpt(text)),
            None => "syntax error at end of input".into(),
        };
        refusal("42601", message)
    }

    fn name(&mut self) -> Result<String, Halt> {
        let name = self
            .peek()
            .and_then(Token::identifier)
            .filter(|name| !name.is_empty());
        let name = name.ok_or_else(|| self.syntax_error())?;
        self.next();
        Ok(name)
    }

    /// The keyword is optional, and may itself be the name.
    fn name_after(&mut self, keyword: &str) -> Result<String, Halt> {
        match self.take(keyword) && self.peek().is_none() {
            true => Ok(keyword.into()),
            false => self.name(),
        }
    }

    fn chain(&mut self) -> Result<bool, Halt> {
        if !self.take("and") {
            return Ok(false);
        }
        let chains = !self.take("no");
        self.expect("chain").map(|()| chains)
    }

    fn modes(&mut self) -> Result<Modes, Halt> {
        let mut modes = Modes::default();
        while self.peek().is_some() {
            if modes != Modes::default() {
                self.take_symbol(b',');
            }
            if self.take("isolation") {
                self.expect("level")?;
                modes.isolation = Some(self.isolation()?);
            } else if self.take("read") {
                let is_only = self.take("only");
                if !is_only {
                    self.expect("write")?;
                }
                modes.read_only = Some(is_only);
            } else {
                modes.deferrable = Some(!self.take("not"));
                self.expect("deferrable")?;
            }
        }
        Ok(modes)
    }

    fn isolation(&mut self) -> Result<Isolation, Halt> {
        if self.take("serializable") {
            return Ok(Isolation::Serializable);
        }
        if self.take("repeatable") {
            return self.expect("read").map(|()| Isolation::RepeatableRead);
        }
        self.expect("read")?;
        match self.take("uncommitted") {
            true => Ok(Isolation::ReadUncommitted),
            false => self.expect("committed").map(|()| Isolation::ReadCommitted),
        }
    }

    /// What follows `SET`, if it sets a transaction's modes.
    fn set_transaction(&mut self) -> Result<Option<Modes>, Halt> {
        self.take_any(&["local", "session"]);
        let name = self.next().and_then(|(token, _)| token.identifier());
        let name = name.unwrap_or_default().to_lowercase();
        if self.take_symbol(b'.') {
            return match name == "txcoord" {
                true => Err(refusal(
                    "55P02",
                    "txcoord's settings can be set only at start-up, as in options='-c txcoord.timeout=2h'",
                )),
                false => Ok(None),
            };
        }
        let mode = match name.as_str() {
            "transaction" if self.take("snapshot") => return Ok(None),
            "transaction" if self.peek().is_none() => return Err(self.syntax_error()),
            "transaction" => return self.modes().map(Some),
            "transaction_isolation" | "transaction_read_only" | "transaction_deferrable" => &name,
            _ => return Ok(None),
        };
        if !self.take_symbol(b'=') {
            self.expect("to")?;
        }
        let value = match self.next() {
            Some((Token::Literal, text)) => unquote(text, self.dialect.backslash_escapes),
            Some((token, text)) => token.identifier().unwrap_or_else(|| text.into()),
            None => return Err(self.syntax_error()),
        };
        let mut modes = Modes::default();
        match mode.as_str() {
            "transaction_isolation" => modes.isolation = Isolation::from_sql(&value),
            "transaction_read_only" => modes.read_only = boolean(&value),
            _ => modes.deferrable = boolean(&value),
        }
        let invalid = || {
            refusal(
                "22023",
                format!(
                    "invalid value for parameter \"{mode}\": \"{}\"",
                    excerpt(&value)
                ),
            )
        };
        (modes != Modes::default())
            .then_some(Some(modes))
            .ok_or_else(invalid)
    }
}
