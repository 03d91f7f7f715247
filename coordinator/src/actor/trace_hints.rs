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
        match self
            .0
            .iter()
            .position(|(known, _)| known.public_text() == sql.public_text())
        {
            Some(index) => self.0[index].1 += times,
            None => {
                // The oldest of the rarest makes way, so that a loop late in a long scope is seen.
                if self.0.len() == MAX_TALLIED_STATEMENTS
                    && let Some(rarest) = (0..self.0.len()).min_by_key(|index| self.0[*index].1)
                {
                    self.0.remove(rarest);
                }
                self.0.push((Arc::clone(sql), times));
            }
        }
    }

    /// The rest count for the parent, whose loop may be calling a method for each row.
    pub fn close(self, mut parent: Option<&mut Self>) -> Vec<Hint> {
        let mut advice = Vec::new();
        for (sql, count) in self.0 {
            if count >= MANY_REPEATS {
                advice.push((
                    "tx.repeated_statement",
                    vec![
                        KeyValue::new("db.query.text", sql.public_text().to_owned()),
                        KeyValue::new("tx.repeat_count", count),
                        KeyValue::new(
                            "tx.advice",
                            "fetch the rows in one query, or write them with ExecuteBatch",
                        ),
                    ],
                ));
            } else if let Some(parent) = &mut parent {
                parent.add(&sql, count);
            }
        }
        advice
    }
}

/// For a transaction that has held a connection, and so its locks, without using it.
pub(super) fn on_gap(gap: Duration) -> Option<Hint> {
    (gap >= LONG_GAP).then(|| {
        (
            "tx.idle_holding_locks",
            vec![
                KeyValue::new("tx.idle_ms", gap.as_millis() as i64),
                KeyValue::new(
                    "tx.advice",
                    "do slow work before the first statement, or after the commit",
                ),
            ],
        )
    })
}

pub(super) fn on_warning(warning: &str) -> Hint {
    (
        "tx.ignored_attribute",
        vec![KeyValue::new("tx.advice", warning.to_owned())],
    )
}
