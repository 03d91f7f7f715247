//! The fixed limits on one request. Each is far above real use.

use crate::model::{Definition, Error};

pub struct Limit {
    name: &'static str,
    most: usize,
    unit: &'static str,
}

pub const STEPS: Limit = Limit {
    name: "steps",
    most: 100_000,
    unit: "statements and steps in one request",
};
pub const PARAM_ROWS: Limit = Limit {
    name: "param_rows",
    most: 1_000_000,
    unit: "rows of parameters in one batch",
};
pub const RETRY_ATTEMPTS: Limit = Limit {
    name: "retry_attempts",
    most: 1_000,
    unit: "attempts",
};
pub const BACKOFF_MS: Limit = Limit {
    name: "backoff_ms",
    most: 60_000,
    unit: "ms of backoff",
};
pub const FAILURE_TYPES: Limit = Limit {
    name: "failure_types",
    most: 1_000,
    unit: "types in a Failure",
};
pub const NAME_SIZE: Limit = Limit {
    name: "name_size",
    most: 512,
    unit: "bytes in a key or a savepoint's name",
};
pub const SESSION_OPERATIONS: Limit = Limit {
    name: "waiters",
    most: 1_000,
    unit: "operations running on one Session",
};
pub const LIST_ENTRIES: Limit = Limit {
    name: "list_entries",
    most: 1_000_000,
    unit: "labels, rules and failure types in one request",
};
pub const DEFINITION_SIZE: Limit = Limit {
    name: "definition_size",
    most: 16 * 1024,
    unit: "bytes of name, labels and rules in a Definition",
};

/// What an entry of a Definition's lists counts for at least, since even an empty one takes memory.
pub const MIN_ENTRY_BYTES: usize = 8;

impl Limit {
    /// For when counting has stopped at the limit.
    pub fn exceeded(&self) -> Error {
        let Self { name, most, unit } = self;
        let message = format!("the request is over the limit of {most} {unit}; nothing was run");
        Error::limit(name, message)
    }

    pub fn check(&self, amount: usize) -> Result<(), Error> {
        let Self { name, most, unit } = self;
        if amount <= *most {
            return Ok(());
        }
        let message = format!("{amount} is over the limit of {most} {unit}; nothing was run");
        Err(Error::limit(name, message))
    }
}

pub fn check_definition(definition: &Definition) -> Result<(), Error> {
    let lists = [
        &definition.labels,
        &definition.rollback_for,
        &definition.no_rollback_for,
    ];
    let entries = lists.into_iter().flatten();
    let listed: usize = entries.map(|entry| entry.len().max(MIN_ENTRY_BYTES)).sum();
    DEFINITION_SIZE.check(definition.name.len() + listed)
}

pub fn check_key(key: &str) -> Result<(), Error> {
    if key.is_empty() || key.contains('\0') {
        let problem = "it cannot be empty or hold a NUL character";
        return Err(Error::invalid("idempotency_key", problem));
    }
    NAME_SIZE.check(key.len())
}

pub fn too_deep() -> Error {
    Error::limit(
        "nesting_depth",
        "the request nests more than 100 messages deep, which is about 32 programs; nothing was run",
    )
}
