//! Lays out a play of the demo for the terminal.

use std::env;

use opentelemetry_sdk::trace::SpanData;
use txcoord_proto::v1::ResultSet;

use super::{client::Record, shop::Day, waterfall};
use crate::cli::{
    DemoFlags,
    console::{one_line, shell_word},
    table::{align, text_of},
};

const STORY: &str = "
A shop takes two orders. Inventory is a separate process that joins each order's transaction:
both see the same database NUMBER. PENDING leaves the outcome to the enclosing scope.
";

const MORAL: &str = "
The failed discount undid only itself: ada paid in full. Bob could not pay, so his order and the
other process's reservation were undone together. His audit row had its own transaction, and stays.
";

const RUN_REQUEST: &str =
    r#"{"program": {"steps": [{"statement": {"sql": "select * from txcoord_demo.audit"}}]}}"#;

pub fn render(day: &Day, addresses: &DemoFlags, spans: &[SpanData]) -> String {
    let (number, _) = day.dialect.transaction_number();
    let header = [
        "scope",
        "propagation",
        "kind",
        number,
        "time",
        "outcome",
        "",
    ];
    let mut scopes = vec![header.map(str::to_owned).to_vec()];
    add_scope(&mut scopes, &day.root, "", "");

    let mut lines = vec![STORY.replace("NUMBER", number)];
    lines.extend(indented(&scopes));
    lines.push(MORAL.to_owned());
    for (name, result) in &day.tables {
        lines.extend(indented(&table(name, result)));
        lines.push(String::new());
    }
    let is_order = |span: &&SpanData| {
        span.name == "tx.scope orders.place"
            && span.span_context.trace_id().to_string() == day.trace_id
    };
    for (order, whose) in spans.iter().filter(is_order).zip(["ada", "bob"]) {
        lines.push(format!(
            "The spans of {whose}'s order, with their times in milliseconds:\n"
        ));
        lines.extend(indented(&waterfall::rows(order, spans)));
        lines.push(String::new());
    }
    if !day.trace_id.is_empty() {
        lines.push(format!("trace: {}\n", one_line(&day.trace_id)));
    }
    lines.extend(suggestions(addresses));
    lines.join("\n")
}

/// `branch` leads this scope's row, and `indent` those of its descendants.
fn add_scope(rows: &mut Vec<Vec<String>>, scope: &Record, branch: &str, indent: &str) {
    let note = match &scope.refused_by {
        Some(rule) => format!("{}: fails {rule}", scope.note),
        None => scope.note.clone(),
    };
    rows.push(vec![
        format!("{branch}{}", scope.name),
        scope.propagation.clone(),
        scope.kind.clone(),
        one_line(scope.txid.as_deref().unwrap_or("-")),
        format!("{:5.1} ms", scope.elapsed.as_secs_f64() * 1e3),
        scope.outcome.clone(),
        one_line(&note),
    ]);
    for (index, child) in scope.children.iter().enumerate() {
        let (branch, below) = match index + 1 == scope.children.len() {
            true => ("└─ ", "   "),
            false => ("├─ ", "│  "),
        };
        let (branch, below) = (format!("{indent}{branch}"), format!("{indent}{below}"));
        add_scope(rows, child, &branch, &below);
    }
}

fn table(name: &str, result: &ResultSet) -> Vec<Vec<String>> {
    let mut header = vec![format!("{name:<8}")];
    header.extend(result.columns.iter().map(|column| one_line(&column.name)));
    let mut rows = vec![header];
    for row in &result.rows {
        let mut cells = vec![String::new()];
        cells.extend(row.values.iter().map(|value| one_line(&text_of(value))));
        rows.push(cells);
    }
    rows
}

fn indented(rows: &[Vec<String>]) -> impl Iterator<Item = String> + use<> {
    align(rows).into_iter().map(|line| format!("  {line}"))
}

fn suggestions(
    DemoFlags {
        endpoint,
        postgres_url,
    }: &DemoFlags,
) -> Vec<String> {
    let program = env::current_exe().unwrap_or_else(|_| "txcoord".into());
    let program = shell_word(&program.to_string_lossy());
    let address = shell_word(endpoint.trim_start_matches("http://"));
    let endpoint = shell_word(endpoint);
    let mut again = format!("    {program} demo --endpoint {endpoint}");
    let mut lines = vec!["Try next, or follow docs/tutorial.md".to_owned()];
    if let Some(url) = postgres_url.as_deref().map(shell_word) {
        lines.push("  Connect as to any PostgreSQL:".to_owned());
        lines.push(format!("    psql {url} -c 'table txcoord_demo.orders'"));
        again += &format!(" --postgres-url {url}");
    }
    lines.extend([
        "  Watch open transactions, and who blocks whom:".to_owned(),
        format!("    {program} ps --watch --endpoint {endpoint}"),
        "  Call the gRPC API, with no .proto files:".to_owned(),
        format!("    grpcurl -plaintext -d '{RUN_REQUEST}' \\"),
        format!("      {address} txcoord.v1.TransactionService/Run"),
        "  Play this again:".to_owned(),
        again,
        "  See traces in Jaeger: docs/tracing.md".to_owned(),
    ]);
    lines
}
