//! Reads a TOML file as editors save it. No error quotes the file, which may hold passwords.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, anyhow, ensure};
use serde::de::DeserializeOwned;
use txcoord_workers::encoding;

const MAX_BYTES: u64 = 1 << 20;

/// Also returns the file's text. `what` names the file in errors.
pub fn read_toml<T: DeserializeOwned>(path: &Path, what: &str) -> anyhow::Result<(T, String)> {
    let name = path.display().to_string();
    ensure!(
        !name.contains("://"),
        "the {what} must be the path of a TOML file, not a URL"
    );
    let text = read_text(path).with_context(|| format!("cannot read {what} {name}"))?;
    let parsed = toml::from_str(&text).map_err(|error| {
        let line = line_at(&text, error.span().unwrap_or_default().start);
        let problem = pasted_character(&text, line).unwrap_or(error.message());
        anyhow!("{name}, line {line}: not valid TOML: {problem}")
    })?;
    Ok((parsed, text))
}

pub fn line_at(text: &str, offset: usize) -> usize {
    let before = text.bytes().take(offset);
    before.filter(|byte| *byte == b'\n').count() + 1
}

/// Bytes that are not valid become U+FFFD: harmless in a comment, and refused in a value.
fn read_text(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    let mut file = File::open(path)?.take(MAX_BYTES + 1);
    ensure!(
        file.read_to_end(&mut bytes)? as u64 <= MAX_BYTES,
        "it is larger than 1 MiB"
    );
    let (Ok(text) | Err(text)) = encoding::decode(&bytes);
    ensure!(
        !text.contains('\0'),
        "its encoding is not known; save it as UTF-8"
    );
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Finds a hard-to-see character that was pasted from a web page or a word processor.
fn pasted_character(text: &str, line: usize) -> Option<&'static str> {
    let line = text.lines().nth(line - 1)?;
    line.chars().find_map(|character| match character {
        '\u{a0}' => Some("the line has a no-break space; retype its spaces"),
        '“' | '”' | '‘' | '’' => Some("the line has curly quotes; retype them"),
        _ => None,
    })
}
