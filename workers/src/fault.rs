//! The ways in which database work fails.

use std::{error::Error, fmt, time::Duration};

use crate::Receipt;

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
    /// The database takes no more connections, so the work did not start.
    DatabaseFull,
    Lost(Loss),
}

impl Fault {
    pub(crate) fn lost(why: impl fmt::Display) -> Self {
        Self::Lost(Loss::new(why, None))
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
            Self::DatabaseFull => "POOL_TIMEOUT",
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
    pub doubt: Option<Doubt>,
    /// The database said that it was ending the session, so all that it sent before has arrived.
    pub(crate) announced: bool,
}

impl Loss {
    pub(crate) fn new(why: impl fmt::Display, doubt: Option<Doubt>) -> Self {
        Self {
            why: why.to_string(),
            doubt,
            announced: false,
        }
    }
}

/// A commit, or a statement that commits by itself, was sent and not answered.
#[derive(Clone, Debug)]
pub enum Doubt {
    /// The database can be asked how it ended.
    Traceable(Receipt),
    Untraceable,
}

/// An error as the database reported it. `message` and `detail` may quote callers' data.
#[derive(Clone, Debug, Default)]
pub struct SqlError {
    pub sqlstate: String,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    pub constraint: Option<String>,
    pub table: Option<String>,
    pub column: Option<String>,
    /// The character of the SQL that it points to, counted from 1.
    pub position: Option<usize>,
    /// MySQL's error number, which says more than its SQLSTATE.
    pub vendor_code: Option<u16>,
    pub aftermath: Aftermath,
}

/// What a failed statement leaves of its transaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Aftermath {
    /// Only the statement is undone.
    GoesOn,
    /// Nothing more can run until a savepoint rollback.
    #[default]
    Aborted,
    /// The database has rolled back all of it, savepoints included.
    RolledBack,
}

impl SqlError {
    pub fn is_duplicate(&self) -> bool {
        self.sqlstate == "23505" || self.vendor_code == Some(1062)
    }

    pub fn is_deadlock(&self) -> bool {
        self.sqlstate == "40P01" || self.vendor_code == Some(1213)
    }

    /// Whether a write was refused because the transaction, the session or the server is read-only.
    pub(crate) fn is_read_only(&self) -> bool {
        self.sqlstate == "25006" || matches!(self.vendor_code, Some(1290 | 1836))
    }

    /// Whether the transaction lost a race: a serialization failure or a deadlock.
    pub fn is_conflict(&self) -> bool {
        matches!(self.sqlstate.as_str(), "40001" | "40P01")
    }
}

/// Why a database cannot be used, in one line with no secret in it.
#[derive(Clone, Debug)]
pub struct ConnectError {
    message: String,
    silence: bool,
    full: bool,
    shared_session: bool,
    names_address: bool,
}

impl ConnectError {
    pub(crate) fn new(message: impl AsRef<str>) -> Self {
        Self {
            message: message.as_ref().replace('\n', " "),
            silence: false,
            full: false,
            shared_session: false,
            names_address: false,
        }
    }

    pub(crate) fn silence(waited: Duration) -> Self {
        Self {
            silence: true,
            ..Self::new(format!("no answer in {waited:?}"))
        }
    }

    /// `full` says that the database was at a limit on its connections.
    pub(crate) fn refusal(message: &str, full: bool) -> Self {
        Self {
            full,
            ..Self::new(message)
        }
    }

    pub fn is_full(&self) -> bool {
        self.full
    }

    pub(crate) fn shared_session() -> Self {
        Self {
            shared_session: true,
            ..Self::new(
                "it is a pooler that shares sessions between connections, such as PgBouncer in \
                 transaction or statement mode; point txcoord at the database itself, or at a \
                 pool in session mode",
            )
        }
    }

    /// The address leads to a pooler that shares sessions, so a retry cannot help.
    pub fn is_shared_session(&self) -> bool {
        self.shared_session
    }

    /// Names the address that failed, unless the error already does.
    pub(crate) fn at(mut self, address: impl fmt::Display) -> Self {
        if !std::mem::replace(&mut self.names_address, true) {
            self.message = format!("cannot connect to {address}: {}", self.message);
        }
        self
    }

    /// Adds the failure of an address that was tried before.
    pub(crate) fn after(mut self, earlier: Self) -> Self {
        self.message = format!("{}; {}", earlier.message, self.message);
        self.full |= earlier.full;
        self.silence |= earlier.silence;
        self.shared_session |= earlier.shared_session;
        self
    }

    /// The database neither answered nor refused.
    pub(crate) fn is_silence(&self) -> bool {
        self.silence
    }

    /// Drivers keep the useful part of an error in its sources.
    pub(crate) fn from_chain(error: &dyn Error) -> Self {
        let mut text = error.to_string();
        let mut source = error.source();
        while let Some(cause) = source {
            text = format!("{text}: {cause}");
            source = cause.source();
        }
        Self::new(text)
    }
}

impl fmt::Display for ConnectError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl Error for ConnectError {}

/// Fails because a URL, or what it leads to, cannot be used.
pub(crate) fn reject<T>(why: impl AsRef<str>) -> Result<T, ConnectError> {
    Err(ConnectError::new(why))
}
