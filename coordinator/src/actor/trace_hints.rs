//! Points out the classic mistakes, as events on a scope's span.

use std::{sync::Arc, time::Duration};

use opentelemetry::KeyValue;
use txcoord_workers::Sql;

/// From this many runs on, one statement counts as an N+1.
const MANY_REPEATS: i64 = 10;
const MAX_TALLIED_STATEMENTS: usize = 64;
const LONG_GAP: Duration = Duration::from_secs(1);

pub(super) type Hint = (&'static str, Vec<KeyValue>);

/// How often a scope has sent each statement.
#[derive(Default)]
pub(super) struct Tally(Vec<(Arc<Sql>, i64)>);

impl Tally {
    pub fn add(&mut self, sql: &Arc<Sql>, times: i64) {
        let text = sql.public_text();
        let mut texts = self.0.iter().map(|(known, _)| known.public_text());
        match texts.position(|known| known == text) {
            Some(index) => self.0[index].1 += times,
            None => {
                // Evict the oldest least-run statement, so that a loop late in a long scope is seen.
                if self.0.len() == MAX_TALLIED_STATEMENTS
                    && let Some(rarest) = (0..self.0.len()).min_by_key(|index| self.0[*index].1)
                {
                    self.0.remove(rarest);
                }
                self.0.push((Arc::clone(sql), times));
            }
        }
    }

    /// Returns the statements that ran many times. The rest count for the parent, whose loop may be
    /// calling a method for each row.
    pub fn close(mut self, parent: Option<&mut Self>) -> Vec<(Arc<Sql>, i64)> {
        let many = self.0.extract_if(.., |(_, count)| *count >= MANY_REPEATS);
        let many = many.collect();
        if let Some(parent) = parent {
            self.0
                .iter()
                .for_each(|(sql, count)| parent.add(sql, *count));
        }
        many
    }
}

pub(super) fn on_repeats(query_text: KeyValue, count: i64) -> Hint {
    let advice = "fetch the rows in one query, or write them with ExecuteBatch";
    let attributes = vec![
        query_text,
        KeyValue::new("tx.repeat_count", count),
        KeyValue::new("tx.advice", advice),
    ];
    ("tx.repeated_statement", attributes)
}

/// For a transaction that has held a connection, and so its locks, without using it.
pub(super) fn on_gap(gap: Duration) -> Option<Hint> {
    let advice = "do slow work before the first statement, or after the commit";
    (gap >= LONG_GAP).then(|| {
        let attributes = vec![
            KeyValue::new("tx.idle_ms", gap.as_millis() as i64),
            KeyValue::new("tx.advice", advice),
        ];
        ("tx.idle_holding_locks", attributes)
    })
}

pub(super) fn on_warning(warning: &str) -> Hint {
    let advice = KeyValue::new("tx.advice", warning.to_owned());
    ("tx.ignored_attribute", vec![advice])
}
