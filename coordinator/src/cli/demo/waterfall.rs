//! Draws spans as a trace viewer does: each under its parent, with a bar for its time.

use std::time::SystemTime;

use opentelemetry::trace::Status;
use opentelemetry_sdk::trace::SpanData;

const BAR_COLUMNS: usize = 36;

/// A row for `root` and for each of its descendants in `spans`: name, milliseconds and bar.
pub fn rows(root: &SpanData, spans: &[SpanData]) -> Vec<Vec<String>> {
    let seconds_at = |time: SystemTime| {
        time.duration_since(root.start_time)
            .unwrap_or_default()
            .as_secs_f64()
    };
    let column_at =
        |time| (seconds_at(time) / seconds_at(root.end_time) * BAR_COLUMNS as f64) as usize;
    let (mut rows, mut to_draw) = (Vec::new(), vec![(root, 0)]);
    while let Some((span, depth)) = to_draw.pop() {
        let start = column_at(span.start_time).min(BAR_COLUMNS - 1);
        let end = column_at(span.end_time).clamp(start + 1, BAR_COLUMNS);
        let milliseconds = (seconds_at(span.end_time) - seconds_at(span.start_time)) * 1e3;
        let failed = if matches!(span.status, Status::Error { .. }) {
            " failed"
        } else {
            ""
        };
        rows.push(vec![
            format!("{}{}", "  ".repeat(depth), span.name),
            format!("{milliseconds:5.1}"),
            format!("{}{}{failed}", " ".repeat(start), "█".repeat(end - start)),
        ]);
        let id = span.span_context.span_id();
        let mut children: Vec<&SpanData> = spans
            .iter()
            .filter(|child| child.parent_span_id == id)
            .collect();
        children.sort_by_key(|child| child.start_time);
        to_draw.extend(children.into_iter().rev().map(|child| (child, depth + 1)));
    }
    rows
}
