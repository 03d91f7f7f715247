//! `txcoord completions`.

use std::io::ErrorKind;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, console};

pub const EXAMPLES: &str = "\
Examples:
  source <(txcoord completions bash)
  txcoord completions zsh > ~/.zfunc/_txcoord
  txcoord completions fish > ~/.config/fish/completions/txcoord.fish";

pub fn print(shell: Shell) -> anyhow::Result<()> {
    // The generator would offer hidden commands.
    let all = Cli::command();
    let shown = all.get_subcommands().filter(|sub| !sub.is_hide_set());
    let mut command = clap::Command::new("txcoord")
        .version(env!("CARGO_PKG_VERSION"))
        .subcommands(shown.cloned());
    // Not straight to stdout, where the generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "txcoord", &mut script);
    match console::write(&String::from_utf8(script)?) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write the script"),
    }
}
