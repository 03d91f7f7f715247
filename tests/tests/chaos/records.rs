//! What the tellers did, and what they were told.

use txcoord_tests::prelude::*;

/// One transfer, and every attempt at it. Only one with a key has several.
#[derive(Debug, Default)]
pub struct Order {
    pub key: Option<String>,
    pub declined: bool,
    pub attempts: Vec<Attempt>,
    /// GetOutcome said that one of the attempts has committed.
    pub key_committed: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Style {
    Calls,
    Session,
    Run,
    Port,
}

#[derive(Debug)]
pub struct Attempt {
    pub id: i64,
    pub style: Style,
    /// Tells whether the coordinator can still remember it.
    pub restarts_before: u64,
    pub transfer: Transaction,
    pub audit_row: Transaction,
    /// It got an error that is no part of a transfer's plan.
    pub was_disturbed: bool,
    /// Errors that no injected fault explains.
    pub surprises: Vec<CallError>,
}

#[derive(Debug, Default)]
pub struct Transaction {
    /// Empty if the teller never learned it.
    pub id: String,
    pub commit_requested: bool,
    pub told_unknown: bool,
    pub said_already_committed: bool,
    /// Each is `Committed` or `RolledBack`, with the answer that said so.
    pub claims: Vec<(Outcome, String)>,
}

impl Transaction {
    pub fn hear(&mut self, outcome: Outcome, source: impl Into<String>) {
        if is_final(outcome) {
            self.claims.push((outcome, source.into()));
        }
    }

    /// Takes note of an error from the call that ends it.
    pub fn hear_error(&mut self, error: &CallError) {
        self.told_unknown |= error.reason == "OUTCOME_UNKNOWN";
        self.said_already_committed |= error.reason == "ALREADY_COMMITTED";
        let says_so = matches!(
            error.reason.as_str(),
            "WORKER_LOST" | "UNEXPECTED_ROLLBACK" | "TRANSACTION_TIMED_OUT" | "ALREADY_COMMITTED"
        );
        if says_so || error.get("retryable") == "true" {
            self.hear(RolledBack, format!("{}: {}", error.reason, error.message));
        }
    }

    pub fn said_committed(&self) -> bool {
        self.claims.iter().any(|(said, _)| *said == Committed)
    }
}

impl Order {
    /// What GetOutcome said of the key, after all the attempts so far.
    pub fn hear_of_key(&mut self, outcome: Outcome) {
        if outcome == Committed {
            self.key_committed = true;
        } else {
            for attempt in &mut self.attempts {
                attempt.transfer.hear(outcome, "GetOutcome by key");
            }
        }
    }
}

pub fn is_final(outcome: Outcome) -> bool {
    matches!(outcome, Committed | RolledBack)
}
