//! `txcoord ps`.

use std::{
    env,
    io::{self, ErrorKind, IsTerminal},
    time::SystemTime,
};

use anyhow::Context;
use terminal_size::{Height, Width, terminal_size_of};
use tokio::time::sleep;
use txcoord_proto::v1;

use super::{
    Exit, Report,
    flags::PsFlags,
    json,
    reply::{CommandError, within},
    trees,
};
use crate::{
    cli::{connection::Connection, console, table::clip},
    model::Reason,
};

const HOME_AND_CLEAR: &str = "\x1b[H\x1b[J";

pub(super) async fn once(flags: &PsFlags) -> anyhow::Result<Report> {
    let question = &flags.question;
    let connection = question.connection.connect(question.timeout).await?;
    report(flags, &list(flags, &connection).await?)
}

/// Outlasts a restart of the server. Ends when nobody reads it.
pub(super) async fn watch(flags: &PsFlags) -> anyhow::Result<()> {
    let question = &flags.question;
    let connection = question.connection.connect(question.timeout).await?;
    let redraws = !question.json
        && io::stdout().is_terminal()
        && env::var_os("TERM").is_none_or(|term| term != "dumb");
    loop {
        let mut report = match list(flags, &connection).await {
            Ok(answer) => report(flags, &answer)?,
            Err(failure)
                if failure.is(Reason::Unauthenticated) || failure.is(Reason::PermissionDenied) =>
            {
                return Err(failure.into());
            }
            Err(failure) => Report {
                lines: Vec::new(),
                notes: vec![console::one_line(&format!("error: {failure}"))],
                exit: Exit::Failed,
            },
        };
        if !question.json {
            let now = humantime::format_rfc3339_seconds(SystemTime::now());
            let title = format!("{now}  {}", question.connection.endpoint);
            report.lines.insert(0, title);
        }
        let written = if redraws {
            console::write(&screen(report))
        } else {
            report.print_notes();
            console::write(&report.text())
        };
        match written {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
            written => written.context("cannot write the listing")?,
        }
        sleep(flags.interval).await;
    }
}

async fn list(
    flags: &PsFlags,
    connection: &Connection,
) -> Result<v1::ListScopesResponse, CommandError> {
    let limit = flags.limit as u32;
    let mut admin = connection.admin();
    let listing = admin.list_scopes(v1::ListScopesRequest { limit });
    within(flags.question.timeout, listing).await
}

fn report(flags: &PsFlags, answer: &v1::ListScopesResponse) -> anyhow::Result<Report> {
    let lines = match flags.question.json {
        true => vec![json::line(answer)?],
        false => [
            trees::render(&answer.scopes, columns()),
            trees::pins(&answer.pins, columns()),
        ]
        .concat(),
    };
    let mut report = Report::listing(lines, &answer.unreachable_nodes);
    let (shown, total) = (answer.scopes.len() as u64, answer.total);
    if shown < total {
        let note = format!("warning: showing {shown} of {total} open scopes; see --limit");
        report.notes.push(note);
    }
    Ok(report)
}

/// Nothing is cut short for a pipe, unless `COLUMNS` asks for it.
fn columns() -> usize {
    let of_terminal = terminal_size_of(io::stdout()).map(|(Width(columns), _)| columns.into());
    let asked = || env::var("COLUMNS").ok()?.parse().ok();
    of_terminal.or_else(asked).unwrap_or(usize::MAX)
}

/// What fits the terminal. The notes go first, where no listing can push them out.
fn screen(report: Report) -> String {
    let Report {
        mut lines, notes, ..
    } = report;
    lines.splice(1..1, notes);
    let height = terminal_size_of(io::stdout()).map_or(usize::MAX, |(_, Height(rows))| rows.into());
    // The cursor takes the last row.
    if lines.len() >= height {
        let hidden = lines.drain(height.saturating_sub(2)..).count();
        lines.push(format!("… {hidden} more lines"));
    }
    let width = columns();
    let lines = lines.iter().map(|line| clip(line, width) + "\n");
    format!("{HOME_AND_CLEAR}{}", lines.collect::<String>())
}
