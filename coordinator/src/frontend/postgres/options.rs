//! What a client asks for in its start-up message.

use std::{collections::BTreeMap, time::Duration};

use super::{
    message::Body,
    problem::{Halt, fatal, violation},
};
use crate::model::excerpt;

/// A longer time is a mistake, and may overflow a timer.
const MAX_TIMEOUT: Duration = Duration::from_secs(366 * 24 * 60 * 60);

#[derive(Default)]
pub(super) struct Options {
    pub user: String,
    pub database: String,
    /// By lower-case name. Those of txcoord are here too, so that `SHOW` gives them.
    pub settings: BTreeMap<String, String>,
    /// The protocol extensions that it asks for, none of which we have.
    pub extensions: Vec<String>,
    pub timeout: Option<Duration>,
    pub idle_timeout: Option<Duration>,
    pub uses_replicas: bool,
}

impl Options {
    pub fn read(mut body: Body) -> Result<Self, Halt> {
        let mut text = || {
            let bytes = body
                .string()
                .map_err(|_| violation("invalid startup packet layout"))?;
            String::from_utf8(bytes.into())
                .map_err(|_| fatal("22021", "start-up parameters must be UTF-8"))
        };
        let (mut options, mut switches, mut given) = (Self::default(), Vec::new(), Vec::new());
        loop {
            let name = text()?;
            if name.is_empty() {
                break;
            }
            let value = text()?;
            match name.as_str() {
                "user" => options.user = value,
                "database" => options.database = value,
                "options" => switches = read_switches(&value)?,
                "replication" if boolean(&value) == Some(false) => {}
                "replication" => {
                    return Err(fatal(
                        "0A000",
                        "txcoord takes no replication connections; connect to the database itself",
                    ));
                }
                _ if name.starts_with("_pq_.") => options.extensions.push(name),
                _ => given.push((name, value)),
            }
        }
        if options.user.is_empty() {
            return Err(fatal(
                "28000",
                "no PostgreSQL user name specified in startup packet",
            ));
        }
        if options.database.is_empty() {
            options.database.clone_from(&options.user);
        }
        for (name, value) in switches.into_iter().chain(given) {
            options.set(name.to_lowercase(), value)?;
        }
        Ok(options)
    }

    fn set(&mut self, name: String, value: String) -> Result<(), Halt> {
        let invalid = |expected: &str| {
            let value = excerpt(&value);
            fatal(
                "22023",
                format!("invalid value for parameter \"{name}\": \"{value}\"; expected {expected}"),
            )
        };
        let timeout =
            || duration(&value).ok_or_else(|| invalid("a time above zero, like 30s, 5min or 2h"));
        match name.as_str() {
            "txcoord.timeout" => self.timeout = Some(timeout()?),
            "txcoord.idle_timeout" => self.idle_timeout = Some(timeout()?),
            "txcoord.replicas" => {
                self.uses_replicas = boolean(&value).ok_or_else(|| invalid("on or off"))?
            }
            _ if name.starts_with("txcoord.") => {
                let known = "txcoord.timeout, txcoord.idle_timeout and txcoord.replicas";
                return Err(fatal(
                    "42704",
                    format!("unrecognized configuration parameter \"{name}\"; there are {known}"),
                ));
            }
            _ if name.starts_with("transaction_") && name != "transaction_timeout" => {
                return Err(fatal(
                    "22023",
                    format!("\"{name}\" belongs to a transaction; set default_{name}"),
                ));
            }
            _ => {}
        }
        self.settings.insert(name, value);
        Ok(())
    }
}

/// A bare number is milliseconds, as for PostgreSQL's own timeouts.
fn duration(text: &str) -> Option<Duration> {
    let millis = text.trim().parse().map(Duration::from_millis);
    let duration = millis.or_else(|_| humantime::parse_duration(text.trim()));
    duration
        .ok()
        .filter(|duration| !duration.is_zero() && *duration <= MAX_TIMEOUT)
}

/// As PostgreSQL reads one.
pub(super) fn boolean(text: &str) -> Option<bool> {
    let text = text.trim().to_ascii_lowercase();
    let starts =
        |words: [&str; 2]| !text.is_empty() && words.iter().any(|word| word.starts_with(&text));
    match text.as_str() {
        "on" | "1" => Some(true),
        "of" | "off" | "0" => Some(false),
        _ if starts(["true", "yes"]) => Some(true),
        _ => starts(["false", "no"]).then_some(false),
    }
}

/// `-c name=value` and `--name=value`, where a backslash keeps a space.
fn read_switches(text: &str) -> Result<Vec<(String, String)>, Halt> {
    let (mut words, mut chars) = (vec![String::new()], text.chars());
    while let Some(next) = chars.next() {
        match (next, words.last_mut()) {
            ('\\', Some(word)) => word.extend(chars.next()),
            (_, Some(word)) if !next.is_ascii_whitespace() => word.push(next),
            _ => words.push(String::new()),
        }
    }
    let mut words = words
        .iter()
        .map(String::as_str)
        .filter(|word| !word.is_empty());
    let mut settings = Vec::new();
    while let Some(word) = words.next() {
        let setting = match word {
            "-c" => words.next(),
            _ => word.strip_prefix("--").or(word.strip_prefix("-c")),
        };
        let (name, value) = setting
            .and_then(|setting| setting.split_once('='))
            .ok_or_else(|| {
                fatal(
                    "42601",
                    format!(
                        "invalid start-up option \"{}\"; write -c name=value",
                        excerpt(word)
                    ),
                )
            })?;
        settings.push((name.replace('-', "_"), value.to_owned()));
    }
    Ok(settings)
}
