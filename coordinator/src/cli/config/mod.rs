//! Takes each option from its flag, else the environment, else the config file, else its default.
//!
//! The command line is parsed twice. The first pass serves `--help` and finds what it leaves
//! unset. The second has the values of the environment and the file as defaults, so they go
//! through the flags' own parsers and never show in the help.

mod file;

use std::{env, ffi::OsString, path::PathBuf};

use anyhow::{anyhow, bail};
use clap::{
    Arg, ArgAction, ArgMatches, Command, CommandFactory, FromArgMatches,
    builder::BoolishValueParser, parser::ValueSource,
};

use self::file::ConfigFile;
use crate::cli::{Cli, usage};

/// The option that names the file. A subcommand that has it takes all its options in layers.
const CONFIG: &str = "config";

/// An option's values from outside the command line.
struct Setting {
    /// Where to look, for error messages.
    origin: String,
    values: Vec<String>,
}

pub fn load() -> anyhow::Result<Cli> {
    let arguments: Vec<OsString> = env::args_os().collect();
    let mut command = Cli::command().mut_subcommands(|subcommand| match is_layered(&subcommand) {
        true => subcommand.mut_args(prepare),
        false => subcommand,
    });
    let parse = |command: Command| {
        let matches = command.try_get_matches_from(&arguments);
        matches.map_err(usage::explain)
    };

    let mut matches = parse(command.clone())?;
    if let Some((name, given)) = matches.subcommand() {
        for (id, values) in fallbacks(&command, name, given)? {
            command = command.mut_subcommand(name, |subcommand| {
                subcommand.mut_arg(id, |option| option.default_values(values))
            });
        }
        matches = parse(command)?;
    }
    Cli::from_arg_matches(&matches).map_err(usage::explain)
}

/// Names an option's variable in its help, and lets `--switch=false` override a lower layer.
fn prepare(option: Arg) -> Arg {
    let help = option.get_help().map(ToString::to_string);
    let help = format!("{} [env: {}]", help.unwrap_or_default(), variable(&option));
    let option = option.help(help);
    match option.get_action() {
        ArgAction::SetTrue => option
            .action(ArgAction::Set)
            .value_name("BOOL")
            .value_parser(BoolishValueParser::new())
            .num_args(0..=1)
            .require_equals(true)
            .default_missing_value("true")
            .default_value("false")
            .hide_default_value(true)
            .hide_possible_values(true),
        // So that `--pool-size -1` is a bad pool size, not an unknown flag.
        _ => option.allow_negative_numbers(true),
    }
}

/// The checked values, by option id, for what the command line of subcommand `name` leaves unset.
fn fallbacks(
    command: &Command,
    name: &str,
    given: &ArgMatches,
) -> anyhow::Result<Vec<(String, Vec<String>)>> {
    let Some(subcommand) = command.find_subcommand(name).filter(|sub| is_layered(sub)) else {
        return Ok(Vec::new());
    };
    let path = given.get_one::<PathBuf>(CONFIG).cloned().or_else(|| {
        let path = env::var_os("TXCOORD_CONFIG").filter(|path| !path.is_empty());
        path.map(PathBuf::from)
    });
    // One file can serve both `serve` and `dev`, so it may hold the keys of either.
    let layered = command.get_subcommands().filter(|sub| is_layered(sub));
    let keys: Vec<&str> = layered.flat_map(options).map(key).collect();
    let mut file = match path {
        Some(path) => ConfigFile::read(&path, &keys)?,
        None => ConfigFile::default(),
    };

    let mut fallbacks = Vec::new();
    for option in options(subcommand) {
        if given.value_source(key(option)) == Some(ValueSource::CommandLine) {
            continue;
        }
        if let Some(setting) = from_environment(option)?.or_else(|| file.take(key(option))) {
            check(option, &setting)?;
            fallbacks.push((key(option).to_owned(), setting.values));
        }
    }
    Ok(fallbacks)
}

fn from_environment(option: &Arg) -> anyhow::Result<Option<Setting>> {
    let origin = variable(option);
    let values = match env::var(&origin) {
        Err(env::VarError::NotPresent) => return Ok(None),
        Err(env::VarError::NotUnicode(_)) => bail!("{origin}: expected UTF-8 text"),
        // Compose and Helm templates leave a variable empty to mean unset.
        Ok(text) if text.trim().is_empty() => return Ok(None),
        Ok(text) if repeats(option) => text.split_whitespace().map(str::to_owned).collect(),
        Ok(text) => vec![text.trim().to_owned()],
    };
    Ok(Some(Setting { origin, values }))
}

/// Runs the option's parser now, while a bad value can still be blamed on its origin.
fn check(option: &Arg, Setting { origin, values }: &Setting) -> anyhow::Result<()> {
    if values.len() != 1 && !repeats(option) {
        bail!("{origin}: expected one value, not a list");
    }
    let alone = Arg::new("value").long("value");
    let alone = alone.value_parser(option.get_value_parser().clone());
    let mut parser = Command::new("check").no_binary_name(true).arg(alone);
    for value in values {
        parser
            .try_get_matches_from_mut([format!("--value={value}")])
            .map_err(|error| anyhow!("{origin}: {}", usage::value_problem(&error)))?;
    }
    Ok(())
}

fn is_layered(subcommand: &Command) -> bool {
    subcommand.get_arguments().any(|arg| key(arg) == CONFIG)
}

fn options(subcommand: &Command) -> impl Iterator<Item = &Arg> {
    subcommand.get_arguments().filter(|arg| key(arg) != CONFIG)
}

fn repeats(option: &Arg) -> bool {
    matches!(option.get_action(), ArgAction::Append)
}

fn key(option: &Arg) -> &str {
    option.get_id().as_str()
}

fn variable(option: &Arg) -> String {
    format!("TXCOORD_{}", key(option).to_uppercase())
}
