//! The ways in which database work fails.

use std::{error::Error, fmt};

/// Why a worker could not do what it was asked.
#[derive(Clone, Debug)]
pub enum Fault {
    /// The database refused a statement or a commit.
    Sql(Box<SqlError>),
    /// This earlier error left the transaction unable to run anything.
    Aborted(Box<SqlError>),
    RowCount {
        expected: u64,
        actual: u64,
    },
    /// The parameters do not suit the statement, which did not run.
    BadParams(String),
    /// The statement did something that only the coordinator may do.
    Forbidden(String),
    ResultTooLarge,
    /// The reader of a stream went away or stopped reading.
    ReaderGone,
    Cancelled,
    Lost(Loss),
}

impl Fault {
    pub(crate) fn lost(why: impl fmt::Display) -> Self {
        Self::Lost(Loss {
            why: why.to_string(),
            in_doubt: false,
        })
    }

    /// A short label that quotes no data, for spans.
    pub(crate) fn label(&self) -> &str {
        match self {
            Self::Sql(error) => &error.sqlstate,
            Self::Aborted(_) => "25P02",
            Self::RowCount { .. } => "ROW_COUNT_MISMATCH",
            Self::BadParams(_) => "INVALID_REQUEST",
            Self::Forbidden(_) => "FORBIDDEN_STATEMENT",
            Self::ResultTooLarge => "LIMIT_EXCEEDED",
            Self::ReaderGone | Self::Cancelled => "CANCELLED",
            Self::Lost(_) => "WORKER_LOST",
        }
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        Self::lost(format_args!("its database connection failed: {error}"))
    }
}

/// A worker has stopped, and its connection is closed.
#[derive(Clone, Debug)]
pub struct Loss {
    pub why: String,
    /// Something that commits had been sent and not answered.
    pub in_doubt: bool,
}

/// An error as the database reported it. `message` and `detail` may quote callers' data.
#[derive(Clone, Debug, Default)]
pub struct SqlError {
    pub sqlstate: String,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    pub constraint: Option<String>,
}

impl SqlError {
    /// Whether the transaction lost a race: a serialization failure or a deadlock.
    pub fn is_conflict(&self) -> bool {
        matches!(self.sqlstate.as_str(), "40001" | "40P01")
    }
}

/// Why a database cannot be used, in one line with no secret in it.
#[derive(Clone, Debug)]
pub struct ConnectError(pub(crate) String);

impl ConnectError {
    /// Drivers keep the useful part of an error in its sources.
    pub(crate) fn from_chain(error: &dyn Error) -> Self {
        let mut text = error.to_string();
        let mut source = error.source();
        while let Some(cause) = source {
            text = format!("{text}: {cause}");
            source = cause.source();
        }
        Self(text.replace('\n', " "))
    }
}

impl fmt::Display for ConnectError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl Error for ConnectError {}
