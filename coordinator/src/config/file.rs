//! Reads the TOML config file as editors save it. No error quotes the file: it holds passwords.

use std::{collections::HashMap, fs::File, io::Read, path::Path};

use anyhow::{Context, anyhow, bail, ensure};
use serde::de::DeserializeOwned;
use toml::{Spanned, Value};

use super::Setting;
use txcoord_workers::encoding;

use crate::cli::console::is_plain_word;

const MAX_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct ConfigFile {
    settings: HashMap<String, Setting>,
}

impl ConfigFile {
    pub fn read(path: &Path, known_keys: &[&str]) -> anyhow::Result<Self> {
        let name = path.display().to_string();
        let (table, text): (HashMap<Spanned<String>, Value>, _) = read_toml(path, "config file")?;
        let mut entries: Vec<(Spanned<String>, Value)> = table.into_iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);

        let mut settings = HashMap::new();
        for (written, value) in entries {
            let place = format!("{name}, line {}", line_at(&text, written.span().start));
            let written = written.into_inner();
            let key = written.replace('-', "_");
            if !known_keys.contains(&key.as_str()) {
                let shown = if is_plain_word(&key) { &written } else { "..." };
                bail!(
                    "{place}: unknown key '{shown}'; the keys are the options in --help, with no [section]"
                );
            }
            let origin = format!("{place}: {written}");
            ensure!(!settings.contains_key(&key), "{origin}: set twice");
            let values = flag_values(value).with_context(|| origin.clone())?;
            settings.insert(key, Setting { origin, values });
        }
        Ok(Self { settings })
    }

    pub(super) fn take(&mut self, key: &str) -> Option<Setting> {
        self.settings.remove(key)
    }
}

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

fn line_at(text: &str, offset: usize) -> usize {
    text.bytes()
        .take(offset)
        .filter(|byte| *byte == b'\n')
        .count()
        + 1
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

/// What web pages and word processors put in, and the eye does not see.
fn pasted_character(text: &str, line: usize) -> Option<&'static str> {
    let line = text.lines().nth(line - 1)?;
    line.chars().find_map(|character| match character {
        '\u{a0}' => Some("the line has a no-break space; retype its spaces"),
        '“' | '”' | '‘' | '’' => Some("the line has curly quotes; retype them"),
        _ => None,
    })
}

/// A TOML value as it would be typed after its flag, once for each item of an array.
fn flag_values(value: Value) -> anyhow::Result<Vec<String>> {
    let items = match value {
        Value::Array(items) => items,
        single => vec![single],
    };
    let as_text = |item: Value| match item {
        Value::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            bail!("holds text in an unknown encoding; save the file as UTF-8")
        }
        Value::String(text) => Ok(text),
        Value::Integer(number) => Ok(number.to_string()),
        Value::Float(number) => Ok(number.to_string()),
        Value::Boolean(switch) => Ok(switch.to_string()),
        _ => bail!("expected a string, a number, true or false"),
    };
    items.into_iter().map(as_text).collect()
}
