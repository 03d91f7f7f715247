//! The client commands. They use nothing but the public gRPC API.
//!
//! - `flags`: their options. `reply`: a call's answer, or why there is none.
//! - `ps`, `trees`: open scopes. `listings`: workers, nodes and doubts.
//! - `outcome`: `outcome`, `kill` and `kill-worker`. `run`, `program`: `run` and its file. `json`: proto3 JSON.

mod flags;
mod json;
mod listings;
mod outcome;
mod program;
mod ps;
mod reply;
mod run;
mod trees;

use std::{io::ErrorKind, process::ExitCode};

use anyhow::anyhow;

pub use self::flags::AdminCommand;
use crate::cli::console;

/// Scripts depend on these numbers. 2 is clap's, for a missing command.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Exit {
    Done = 0,
    Failed = 1,
    RolledBack = 3,
    Undecided = 4,
    Incomplete = 5,
    /// Work has committed, although the command failed or asked for a rollback.
    Committed = 6,
}

/// What a command has to say. Outside text in it has been made printable.
struct Report {
    /// For stdout.
    lines: Vec<String>,
    /// For stderr.
    notes: Vec<String>,
    exit: Exit,
}

pub async fn run(command: AdminCommand) -> anyhow::Result<ExitCode> {
    let report = match command {
        AdminCommand::Ps(flags) if flags.watch => {
            return ps::watch(&flags).await.map(|()| ExitCode::SUCCESS);
        }
        AdminCommand::Ps(flags) => ps::once(&flags).await,
        AdminCommand::Kill(flags) => outcome::kill(flags).await,
        AdminCommand::KillWorker(flags) => outcome::kill_worker(flags).await,
        AdminCommand::Outcome(flags) => outcome::tell(flags).await,
        AdminCommand::Workers(flags) => listings::workers(&flags).await,
        AdminCommand::InDoubt(flags) => listings::in_doubt(&flags).await,
        AdminCommand::Nodes(flags) => listings::nodes(&flags).await,
        AdminCommand::Run(flags) => run::run(&flags).await,
    }?;
    let mut exit = report.exit;
    if let Err(error) = console::write(&report.text())
        && error.kind() != ErrorKind::BrokenPipe
    {
        console::print_error(&anyhow!("done, but cannot write the output: {error}"));
        // Never `Failed`, which says of a program that it has not run.
        if exit == Exit::Done {
            exit = Exit::Incomplete;
        }
    }
    report.print_notes();
    Ok(ExitCode::from(exit as u8))
}

impl Report {
    fn new(lines: Vec<String>, exit: Exit) -> Self {
        let notes = Vec::new();
        Self { lines, notes, exit }
    }

    fn listing(lines: Vec<String>, unreachable_nodes: &[String]) -> Self {
        let mut report = Self::new(lines, Exit::Done);
        for node in unreachable_nodes {
            let node = console::one_line(node);
            let note = format!("warning: incomplete: node {node} did not answer");
            report.notes.push(note);
            report.exit = Exit::Incomplete;
        }
        report
    }

    fn text(&self) -> String {
        self.lines.iter().flat_map(|line| [line, "\n"]).collect()
    }

    fn print_notes(&self) {
        self.notes.iter().for_each(|note| console::print_note(note));
    }
}

/// At most six characters.
fn age(milliseconds: u64) -> String {
    let seconds = milliseconds / 1000;
    match seconds {
        0 => format!("{milliseconds}ms"),
        1..60 => format!("{seconds}.{}s", milliseconds % 1000 / 100),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        3600..360_000 => format!("{}h{:02}m", seconds / 3600, seconds % 3600 / 60),
        _ => format!("{}d", seconds / 86_400),
    }
}

/// `ROLLED_BACK`, as in the manual and in errors.
fn outcome_name(outcome: txcoord_proto::v1::Outcome) -> &'static str {
    outcome.as_str_name().trim_start_matches("OUTCOME_")
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_age_is_rounded_down_to_what_fits_its_column() {
        let ages = [999, 59_999, 3_599_999, 359_999_999, 360_000_000].map(super::age);
        assert_eq!(ages, ["999ms", "59.9s", "59m59s", "99h59m", "4d"]);
    }
}
