//! Turns what the registry measures into metrics and log lines.

use super::Coordinator;
use crate::model::{Measure, Reason};

impl Coordinator {
    pub(super) fn record(&self, measure: Measure) {
        let metrics = &self.services.metrics;
        match measure {
            Measure::Waited { source, duration } => metrics
                .of(source)
                .pool_waits
                .observe(duration.as_secs_f64()),
            Measure::Deadlock(reason) => metrics.count_deadlock(reason),
            Measure::Ended {
                transaction,
                definition,
                outcome,
                error,
                duration,
            } => {
                metrics.count_ending(outcome, error.as_ref(), duration);
                macro_rules! log {
                    ($level:ident) => {
                        tracing::$level!(
                            parent: self.tracer.span(transaction),
                            transaction_id = self.services.node.transaction_id(transaction),
                            trace_id = self.trace_id_of(transaction, &definition),
                            name = definition.name.as_str(),
                            outcome = outcome.name(),
                            reason = error.as_ref().map(|error| error.reason().name()),
                            cause = error.as_ref().map(|error| error.cause().public()),
                            duration_ms = duration.as_millis() as i64,
                            "a transaction ended"
                        )
                    };
                }
                match error.as_ref().map(|error| error.reason()) {
                    // These are the application's own business.
                    None
                    | Some(
                        Reason::SqlError | Reason::UnexpectedRollback | Reason::AlreadyCommitted,
                    ) => log!(debug),
                    Some(_) => log!(warn),
                }
            }
        }
    }
}
