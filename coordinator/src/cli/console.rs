//! Terminal output that neither panics on a closed pipe nor lets outside text drive the terminal.

use std::io::{self, Write};

/// Writes `text` and a newline to stdout. The server goes on if nobody is reading.
pub fn print(text: &str) {
    let _ = writeln!(io::stdout().lock(), "{text}");
}

pub fn print_error(error: &anyhow::Error) {
    let line = one_line(&format!("{error:#}"));
    let _ = writeln!(io::stderr().lock(), "error: {line}");
}

/// Turns each run of control characters into a space.
pub fn one_line(text: &str) -> String {
    let pieces = text.split(char::is_control).map(str::trim);
    let pieces: Vec<&str> = pieces.filter(|piece| !piece.is_empty()).collect();
    pieces.join(" ")
}

/// Whether `text` looks like the name of an option, as no URL or `password=...` does.
pub fn is_plain_word(text: &str) -> bool {
    let is_plain = |c: char| c.is_alphanumeric() || matches!(c, '_' | '-');
    !text.is_empty() && text.chars().all(is_plain)
}

/// Quotes `text`, if it needs it, as one word of a shell command.
pub fn shell_word(text: &str) -> String {
    let is_safe = |c: char| c.is_ascii_alphanumeric() || "_-./:@".contains(c);
    if text.chars().all(is_safe) {
        text.to_owned()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}
