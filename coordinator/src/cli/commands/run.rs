//! `txcoord run`.

use txcoord_proto::v1::{self, Outcome, step_result};

use super::{
    Exit, Report,
    flags::RunFlags,
    json, outcome_name, program,
    reply::{CommandError, within},
};
use crate::{
    cli::{
        console::{one_line, printable_json, shell_word},
        table::{align, text_of},
    },
    model::Reason,
};

pub(super) async fn run(flags: &RunFlags) -> anyhow::Result<Report> {
    let request = program::read(&flags.file)?;
    let definition = request.program.iter().flat_map(|root| &root.definition);
    let key: String = definition.map(|root| &*root.idempotency_key).collect();
    let connection = flags.connection.connect(flags.timeout).await?;
    match within(flags.timeout, connection.transactions().run(request)).await {
        Ok(response) => Ok(finished(&response, flags.json)),
        Err(failure) => failed(&failure, &key, flags.json),
    }
}

fn finished(response: &v1::RunResponse, as_json: bool) -> Report {
    let exit = match response.outcome() {
        Outcome::Committed | Outcome::NoTransaction | Outcome::Pending => Exit::Done,
        Outcome::RolledBack => Exit::RolledBack,
        Outcome::Unknown | Outcome::Unspecified => Exit::Undecided,
    };
    // The program has run, so nothing from here on may fail the command.
    if as_json && let Ok(line) = json::line(response) {
        return Report::new(vec![line], exit);
    }
    let mut lines: Vec<String> = response.results.iter().flat_map(step).collect();
    let mut last = verdict(response.outcome(), &response.transaction_id);
    if response.attempts > 1 {
        last += &format!(" after {} attempts", response.attempts);
    }
    lines.push(last);
    Report::new(lines, exit)
}

fn step(step: &v1::StepResult) -> Vec<String> {
    let mut lines = Vec::new();
    if !step.name.is_empty() {
        lines.push(format!("-- {}", one_line(&step.name)));
    }
    match &step.result {
        Some(step_result::Result::ResultSet(result)) => {
            lines.extend(table(result));
            let warnings = result.warnings.iter();
            lines.extend(warnings.map(|warning| one_line(&format!("warning: {warning}"))));
        }
        Some(step_result::Result::Error(v1::Error {
            reason, message, ..
        })) => lines.push(one_line(&format!("caught {reason}: {message}"))),
        None => {}
    }
    lines.push(String::new());
    lines
}

fn table(result: &v1::ResultSet) -> Vec<String> {
    let rows = |count: u64| format!("{count} row{}", if count == 1 { "" } else { "s" });
    if result.columns.is_empty() {
        let id = result.last_insert_id.map(|id| format!(", insert id {id}"));
        let (count, id) = (rows(result.rows_affected), id.unwrap_or_default());
        return vec![format!("({count} affected{id})")];
    }
    let names = result.columns.iter().map(|column| column.name.clone());
    let mut cells = vec![names.collect()];
    for row in &result.rows {
        cells.push(row.values.iter().map(text_of).collect());
    }
    let mut lines = align(&cells);
    lines.push(format!("({})", rows(result.rows.len() as u64)));
    lines
}

fn verdict(outcome: Outcome, transaction_id: &str) -> String {
    one_line(&format!("{} {transaction_id}", outcome_name(outcome)))
}

/// It says that the program was rolled back only where the coordinator has said so.
fn failed(failure: &CommandError, key: &str, as_json: bool) -> anyhow::Result<Report> {
    let error = match failure {
        CommandError::Refused(error) => error.clone(),
        CommandError::Lost(_) => v1::Error {
            reason: Reason::OutcomeUnknown.name().into(),
            message: failure.to_string(),
            metadata: [("retryable".into(), "false".into())].into(),
        },
    };
    let detail = |name: &str| error.metadata.get(name).map_or("", String::as_str);
    let is = |reason: Reason| error.reason == reason.name();
    let stated = Outcome::from_str_name(&format!("OUTCOME_{}", detail("outcome")));
    let is_child_in_doubt = is(Reason::OutcomeUnknown)
        && matches!(stated, Some(Outcome::RolledBack | Outcome::Committed));
    let is_about_child = is_child_in_doubt || error.metadata.contains_key("child");
    let outcome = match stated {
        Some(outcome) if is_about_child => outcome,
        // This attempt was undone, but the id is that of the one that committed.
        _ if is(Reason::AlreadyCommitted) => Outcome::Committed,
        _ if is(Reason::OutcomeUnknown) => Outcome::Unknown,
        Some(outcome) => outcome,
        None if is(Reason::NodeLost) || is(Reason::Cancelled) => Outcome::Unknown,
        None => Outcome::Unspecified,
    };
    let exit = match outcome {
        _ if is_child_in_doubt => Exit::Undecided,
        Outcome::Unspecified => Exit::Failed,
        Outcome::RolledBack => Exit::RolledBack,
        Outcome::Committed | Outcome::NoTransaction => Exit::Committed,
        Outcome::Unknown | Outcome::Pending => Exit::Undecided,
    };

    let subject = detail("transaction_id");
    let id = if is_about_child { "" } else { subject };
    let mut report = Report::new(Vec::new(), exit);
    if as_json {
        report.lines.push(printable_json(&format!(
            r#"{{"outcome":"{}","transactionId":{},"error":{}}}"#,
            outcome.as_str_name(),
            serde_json::Value::from(id),
            json::line(&error)?,
        )));
    } else if exit != Exit::Failed {
        report.lines.push(verdict(outcome, id));
    }
    report.notes.push(one_line(&format!("error: {failure}")));
    let places = ["statement_index", "sqlstate", "constraint", "detail"];
    for name in places.into_iter().filter(|name| !detail(name).is_empty()) {
        let value = one_line(detail(name));
        report.notes.push(format!("  {name}: {value}"));
    }
    if outcome == Outcome::Unknown {
        report.notes.push(one_line(&how_to_find_out(id, key)));
    } else if is_child_in_doubt {
        let note = "That is about a child's work, which may have committed by itself.";
        let child = one_line(&format!("  transaction_id: {subject}"));
        report.notes.extend([note.into(), child]);
    }
    Ok(report)
}

fn how_to_find_out(transaction_id: &str, key: &str) -> String {
    let way = match (transaction_id, key) {
        ("", "") => "look in the database, and next time set an idempotencyKey".to_owned(),
        (id, "") => format!("ask `txcoord outcome {}`", shell_word(id)),
        (_, key) => format!("ask `txcoord outcome --key={}`", shell_word(key)),
    };
    format!("It may have committed. Before running it again, {way}.")
}
