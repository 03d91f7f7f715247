//! `txcoord workers`, `in-doubt` and `nodes`.

use prost::Message;
use txcoord_proto::v1;

use super::{Report, age, flags::QuestionFlags, json, outcome_name, reply::within};
use crate::cli::table::align;

pub(super) async fn workers(flags: &QuestionFlags) -> anyhow::Result<Report> {
    let mut admin = flags.connection.connect(flags.timeout).await?.admin();
    let answer = within(flags.timeout, admin.list_workers(v1::ListWorkersRequest {})).await?;
    let rows = answer.workers.iter().map(|worker| {
        let role = if worker.replica { " (replica)" } else { "" };
        let session = (worker.session_id != 0).then(|| worker.session_id.to_string());
        let work = match (worker.busy, &*worker.transaction_id) {
            (false, _) => "(idle)",
            (true, "") => "(no transaction)",
            (true, id) => id,
        };
        [
            worker.node.clone(),
            worker.id.clone(),
            format!("{}{role}", worker.data_source),
            session.unwrap_or_default(),
            work.to_owned(),
        ]
    });
    let header = ["NODE", "WORKER", "SOURCE", "SESSION", "TRANSACTION"];
    let lines = lines(flags, &answer, header, rows)?;
    Ok(Report::listing(lines, &answer.unreachable_nodes))
}

pub(super) async fn in_doubt(flags: &QuestionFlags) -> anyhow::Result<Report> {
    let mut admin = flags.connection.connect(flags.timeout).await?.admin();
    let asking = admin.list_in_doubt(v1::ListInDoubtRequest {});
    let answer = within(flags.timeout, asking).await?;
    let rows = answer.transactions.iter().map(|doubt| {
        [
            doubt.transaction_id.clone(),
            age(doubt.age_ms),
            outcome_name(doubt.decision()).to_owned(),
            doubt.data_source.clone(),
            doubt.branch.clone(),
        ]
    });
    let header = ["TRANSACTION", "AGE", "DECISION", "SOURCE", "BRANCH"];
    let lines = lines(flags, &answer, header, rows)?;
    Ok(Report::listing(lines, &answer.unreachable_nodes))
}

pub(super) async fn nodes(flags: &QuestionFlags) -> anyhow::Result<Report> {
    let mut admin = flags.connection.connect(flags.timeout).await?.admin();
    let answer = within(flags.timeout, admin.list_nodes(v1::ListNodesRequest {})).await?;
    let rows = answer.nodes.iter().map(|node| {
        let state = node.state().as_str_name();
        [
            node.id.clone(),
            state.trim_start_matches("NODE_STATE_").to_lowercase(),
            node.version.clone(),
            node.address.clone(),
        ]
    });
    let header = ["NODE", "STATE", "VERSION", "ADDRESS"];
    Ok(Report::listing(lines(flags, &answer, header, rows)?, &[]))
}

/// The answer as JSON, or the rows as a table.
fn lines<const COLUMNS: usize>(
    flags: &QuestionFlags,
    answer: &impl Message,
    header: [&str; COLUMNS],
    rows: impl Iterator<Item = [String; COLUMNS]>,
) -> anyhow::Result<Vec<String>> {
    if flags.json {
        return Ok(vec![json::line(answer)?]);
    }
    let or_dash = |cell: String| if cell.is_empty() { "-".into() } else { cell };
    let mut table = vec![header.map(str::to_owned).to_vec()];
    table.extend(rows.map(|row| row.map(or_dash).to_vec()));
    Ok(align(&table))
}
