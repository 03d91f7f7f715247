//! Terminal output that neither panics on a closed pipe nor lets outside text drive the terminal.

use std::io::{self, Write};

pub use crate::text::{one_line, printable, printable_json};

/// Writes `text` and a newline to stdout. The server goes on if nobody is reading.
pub fn print(text: &str) {
    let _ = writeln!(io::stdout().lock(), "{text}");
}

/// For output that is a command's whole purpose, so that its loss must be known.
pub fn write(text: &str) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(text.as_bytes())?;
    stdout.flush()
}

/// Writes `text` and a newline to stderr.
pub fn print_note(text: &str) {
    let _ = writeln!(io::stderr().lock(), "{text}");
}

pub fn print_error(error: &anyhow::Error) {
    print_note(&format!("error: {}", one_line(&format!("{error:#}"))));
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
