//! Outside text, made safe for a terminal or a log. `toml_file` reads the files that users write.

mod toml_file;

pub use self::toml_file::{line_at, read_toml};

/// Control characters, line separators, and what changes the direction of the text around it.
fn drives_terminal(character: char) -> bool {
    character.is_control()
        || matches!(
            character,
            '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
        )
}

/// Turns each run of characters that drive a terminal into a space.
pub fn one_line(text: &str) -> String {
    let pieces = text.split(drives_terminal).map(str::trim);
    let pieces: Vec<&str> = pieces.filter(|piece| !piece.is_empty()).collect();
    pieces.join(" ")
}

/// Shows them as escapes, such as `\n`: for data, of which nothing may be lost.
pub fn printable(text: &str) -> String {
    escape(text, |character| character.escape_default().to_string())
}

/// The same value, for JSON on one line. A serializer escapes only the ASCII controls.
pub fn printable_json(json: &str) -> String {
    escape(json, |character| format!("\\u{:04x}", u32::from(character)))
}

fn escape(text: &str, spell: impl Fn(char) -> String) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match drives_terminal(character) {
            true => escaped.push_str(&spell(character)),
            false => escaped.push(character),
        }
    }
    escaped
}

/// Whether `text` looks like the name of an option, as no URL or `password=...` does.
pub fn is_plain_word(text: &str) -> bool {
    let is_plain = |c: char| c.is_alphanumeric() || matches!(c, '_' | '-');
    !text.is_empty() && text.chars().all(is_plain)
}
