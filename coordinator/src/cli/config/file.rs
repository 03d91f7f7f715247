//! The config file's options. No error quotes the file: it holds passwords.

use std::{collections::HashMap, path::Path};

use anyhow::{Context, bail, ensure};
use toml::{Spanned, Value};

use super::Setting;
use crate::text::{is_plain_word, line_at, read_toml};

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
