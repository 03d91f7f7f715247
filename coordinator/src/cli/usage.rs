//! Turns clap's errors into one line that repeats no URL or password.

use std::error::Error as _;

use anyhow::anyhow;
use clap::error::{ContextKind, ContextValue, ErrorKind};

use crate::text::is_plain_word;

const HIDDEN: &str = "...";

/// Describes a mistake on the command line. A request for help or the version is served instead,
/// and ends the process.
pub fn explain(mut error: clap::Error) -> anyhow::Error {
    let kind = error.kind();
    if !error.use_stderr() || kind == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    if let (ErrorKind::ValueValidation, Some(flag)) = (kind, error.get(ContextKind::InvalidArg)) {
        let flag = flag.to_string();
        let flag = flag.split([' ', '[']).next().unwrap_or_default();
        return anyhow!("{flag}: {}", value_problem(&error));
    }

    match kind {
        ErrorKind::InvalidSubcommand => {
            hide_unless(&mut error, ContextKind::InvalidSubcommand, is_plain_word);
        }
        ErrorKind::UnknownArgument => hide_unless(&mut error, ContextKind::InvalidArg, |word| {
            word.starts_with('-') && is_plain_word(word)
        }),
        _ => hide_unless(&mut error, ContextKind::InvalidValue, str::is_empty),
    }
    let rendered = error.to_string();
    let problem = rendered.split("\n\n").next().unwrap_or_default();
    let problem = problem.trim_start_matches("error: ");
    let similar = error.get(ContextKind::SuggestedArg);
    match similar.or(error.get(ContextKind::SuggestedSubcommand)) {
        Some(similar) => anyhow!("{problem}; did you mean {similar}?"),
        None => anyhow!("{problem}; see --help"),
    }
}

/// Why an option's parser refused a value, without the value.
pub fn value_problem(error: &clap::Error) -> String {
    match (error.source(), error.get(ContextKind::ValidValue)) {
        (Some(cause), _) => cause.to_string(),
        (None, Some(ContextValue::Strings(valid))) if !valid.is_empty() => {
            format!("expected one of {}", valid.join(", "))
        }
        (None, _) => "expected a value".to_owned(),
    }
}

fn hide_unless(error: &mut clap::Error, part: ContextKind, is_harmless: fn(&str) -> bool) {
    if matches!(error.get(part), Some(typed) if !is_harmless(&typed.to_string())) {
        error.insert(part, ContextValue::String(HIDDEN.to_owned()));
    }
}
