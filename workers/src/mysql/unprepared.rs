//! Statements that MySQL cannot prepare, such as CREATE PROCEDURE. They are sent as text.
//!
//! The server runs every statement in a text, so a caller's text is sent that way only when it is
//! known to hold just one.

use mysql_async::Error;

use super::lexer::{Lexer, Reading};

const UNSUPPORTED_PS: u16 = 1295;

/// The server says this only after it has parsed the whole text as one statement. A second
/// statement is a syntax error instead.
pub(super) fn is_unpreparable(error: &Error) -> bool {
    matches!(error, Error::Server(refusal) if refusal.code == UNSUPPORTED_PS)
}

/// A failed attempt to prepare SHOW WARNINGS would replace the warnings that it is meant to show.
pub(super) fn shows_diagnostics(text: &str) -> bool {
    let mut tokens = Lexer::new(text, Reading::USUAL);
    let mut next_is = |words: &[&str]| tokens.next().is_some_and(|token| token.is_any(words));
    next_is(&["show"])
        && next_is(&["warnings", "errors", "count"])
        && !text.trim_end().trim_end_matches(';').contains(';')
}
