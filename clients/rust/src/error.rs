//! The one error type, and its reasons.

use std::{
    collections::HashMap,
    error::Error as StdError,
    fmt,
    sync::{Arc, Mutex, Weak},
};

use tonic_types::StatusExt;
use txcoord_proto::{ERROR_DOMAIN, v1 as pb};

use crate::lock::lock;

/// A result whose error is [`Error`] unless said otherwise.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Any error, as a callback returns it.
pub type BoxError = Box<dyn StdError + Send + Sync>;

macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// Why a call failed.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Reason {
            $($(#[$doc])* $variant,)*
            /// A reason newer than this crate. [`Error::reason_name`] has it.
            Other,
        }

        impl Reason {
            fn named(name: &str) -> Self {
                match name {
                    $($name => Self::$variant,)*
                    _ => Self::Other,
                }
            }

            fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                    Self::Other => "OTHER",
                }
            }
        }
    };
}

reasons! {
    /// The request or the client's set-up is malformed.
    InvalidRequest = "INVALID_REQUEST",
    /// The SQL would control the transaction.
    ForbiddenStatement = "FORBIDDEN_STATEMENT",
    /// A transaction is needed and there is none, or the reverse.
    IllegalTransactionState = "ILLEGAL_TRANSACTION_STATE",
    /// Stronger isolation was asked of an existing transaction.
    IncompatibleDefinition = "INCOMPATIBLE_DEFINITION",
    /// A savepoint was asked of a transaction that is marked rollback-only.
    RollbackOnly = "ROLLBACK_ONLY",
    /// Another scope held the call up for too long.
    ScopeBusy = "SCOPE_BUSY",
    /// The scope has ended, or an ancestor rolled it back.
    ScopeEnded = "SCOPE_ENDED",
    /// The database refused a statement or the commit.
    SqlError = "SQL_ERROR",
    /// A commit found the transaction marked, and rolled back.
    UnexpectedRollback = "UNEXPECTED_ROLLBACK",
    /// `expect_rows` was not met.
    RowCountMismatch = "ROW_COUNT_MISMATCH",
    /// A `fail` step ended a program.
    ProgramFailed = "PROGRAM_FAILED",
    /// The timeout or the idle timeout passed.
    TransactionTimedOut = "TRANSACTION_TIMED_OUT",
    /// The server lost its database connection, and the transaction is rolled back.
    WorkerLost = "WORKER_LOST",
    /// In a cluster, the node that held the scope, or was to begin it, is gone or out of reach.
    NodeLost = "NODE_LOST",
    /// Every database connection is held by a transaction that waits for another.
    PoolDeadlock = "POOL_DEADLOCK",
    /// A statement waits for a lock of a transaction that is suspended for it.
    SelfDeadlock = "SELF_DEADLOCK",
    /// Transactions wait for each other across data sources.
    DistributedDeadlock = "DISTRIBUTED_DEADLOCK",
    /// The work has committed before. With `child` in the metadata, only that child's work has.
    AlreadyCommitted = "ALREADY_COMMITTED",
    /// The server never issued the scope, or has forgotten it.
    UnknownScope = "UNKNOWN_SCOPE",
    /// No database connection came free in time.
    PoolTimeout = "POOL_TIMEOUT",
    /// One of the server's limits was passed.
    LimitExceeded = "LIMIT_EXCEEDED",
    /// The work may or may not have committed.
    OutcomeUnknown = "OUTCOME_UNKNOWN",
    /// The operation was cancelled.
    Cancelled = "CANCELLED",
    /// The server is draining, and no other was reached in time.
    ShuttingDown = "SHUTTING_DOWN",
    /// The token is missing or unknown.
    Unauthenticated = "UNAUTHENTICATED",
    /// The token may not do that.
    PermissionDenied = "PERMISSION_DENIED",
    /// From the client: the server was not reached, or the link broke. The work did not commit.
    ConnectionLost = "CONNECTION_LOST",
    /// From the client: a result lacks the row, the column or the type that was asked for.
    UnexpectedResult = "UNEXPECTED_RESULT",
    /// From the client: a before-commit callback failed. Its error is the `source`.
    CallbackFailed = "CALLBACK_FAILED",
}

/// A failure of txcoord, of the database behind it, or of the link to it.
#[derive(Clone)]
pub struct Error(Arc<Details>);

#[derive(Clone)]
struct Details {
    wire: pb::Error,
    /// The request was sent and the link broke, so the server may have acted on it.
    unanswered: bool,
    original: Option<String>,
    source: Option<Arc<dyn StdError + Send + Sync>>,
}

impl Error {
    /// What to match on.
    pub fn reason(&self) -> Reason {
        Reason::named(self.reason_name())
    }

    /// The reason as the server spells it, such as `SQL_ERROR`.
    pub fn reason_name(&self) -> &str {
        &self.0.wire.reason
    }

    /// What happened and what to do, for people.
    pub fn message(&self) -> &str {
        &self.0.wire.message
    }

    /// One entry of the error's metadata, such as `detail` or `statement_index`.
    pub fn metadata(&self, key: &str) -> Option<&str> {
        self.0.wire.metadata.get(key).map(String::as_str)
    }

    /// Whether rerunning the whole transaction is safe and may help.
    pub fn is_retryable(&self) -> bool {
        self.metadata("retryable") == Some("true")
    }

    /// The database's five-character code.
    pub fn sqlstate(&self) -> Option<&str> {
        self.metadata("sqlstate")
    }

    /// The name of the violated constraint.
    pub fn constraint(&self) -> Option<&str> {
        self.metadata("constraint")
    }

    /// The transaction whose outcome is unknown, or that has committed before.
    pub fn transaction_id(&self) -> Option<&str> {
        self.metadata("transaction_id").filter(|id| !id.is_empty())
    }

    /// The text of the error that this one replaced: the rules said to commit in spite of that
    /// error, and the commit failed.
    pub fn original(&self) -> Option<&str> {
        self.0.original.as_deref()
    }

    pub(crate) fn new(reason: Reason, message: impl Into<String>) -> Self {
        let retryable = matches!(reason, Reason::ConnectionLost | Reason::WorkerLost);
        Self::from_wire(pb::Error {
            reason: reason.name().into(),
            message: message.into(),
            metadata: HashMap::from([("retryable".into(), retryable.to_string())]),
        })
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(Reason::InvalidRequest, message)
    }

    pub(crate) fn from_wire(wire: pb::Error) -> Self {
        Self::of(Details {
            wire,
            unanswered: false,
            original: None,
            source: None,
        })
    }

    /// A status with no reason comes from gRPC itself, and says nothing of what ran.
    pub(crate) fn from_status(status: &tonic::Status) -> Self {
        match status.get_details_error_info() {
            Some(info) if info.domain == ERROR_DOMAIN => Self::from_wire(pb::Error {
                reason: info.reason,
                message: status.message().into(),
                metadata: info.metadata,
            }),
            _ => {
                let cause = status.source().map_or(status.message().into(), root_cause);
                Self::link_broke(&cause).unanswered()
            }
        }
    }

    pub(crate) fn link_broke(cause: &str) -> Self {
        let message =
            format!("the link to txcoord broke ({cause}), which rolls back its open scopes");
        Self::new(Reason::ConnectionLost, message)
    }

    pub(crate) fn unexpected_answer() -> Self {
        Self::link_broke("the answer does not fit the request").unanswered()
    }

    pub(crate) fn outcome_unknown(what: &str, cause: &Self) -> Self {
        let cause = cause.message();
        let message =
            format!("{what} may have committed; find out before running it again. Cause: {cause}");
        Self::new(Reason::OutcomeUnknown, message)
    }

    pub(crate) fn of_callback(error: BoxError) -> Self {
        error.downcast().map_or_else(
            |other| {
                let message = format!("a before-commit callback failed: {other}");
                Self::new(Reason::CallbackFailed, message)
                    .edit(|details| details.source = Some(other.into()))
            },
            |own| *own,
        )
    }

    pub(crate) fn unanswered(self) -> Self {
        self.edit(|details| details.unanswered = true)
    }

    pub(crate) fn is_unanswered(&self) -> bool {
        self.0.unanswered
    }

    pub(crate) fn about(self, transaction_id: &str) -> Self {
        self.edit(|details| {
            let metadata = &mut details.wire.metadata;
            metadata.insert("transaction_id".into(), transaction_id.into());
        })
    }

    pub(crate) fn replacing(self, original: String) -> Self {
        self.edit(|details| details.original = Some(original))
    }

    pub(crate) fn to_wire(&self) -> pb::Error {
        self.0.wire.clone()
    }

    fn edit(self, change: impl FnOnce(&mut Details)) -> Self {
        let mut details = Arc::unwrap_or_clone(self.0);
        change(&mut details);
        Self::of(details)
    }

    fn of(details: Details) -> Self {
        let error = Self(Arc::new(details));
        Witness::note(&error);
        error
    }
}

/// The transport's outer errors say only "transport error".
pub(crate) fn root_cause(mut error: &(dyn StdError + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.reason_name(), self.message())?;
        match self.original() {
            Some(original) => write!(f, " (while committing in spite of: {original})"),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Error")
            .field("reason", &self.reason_name())
            .field("message", &self.message())
            .field("metadata", &self.0.wire.metadata)
            .field("original", &self.original())
            .finish()
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}

/// Never `UNAVAILABLE`, which gRPC clients retry blindly.
#[cfg(feature = "tonic")]
impl From<Error> for tonic::Status {
    fn from(error: Error) -> Self {
        let code = match error.reason() {
            Reason::OutcomeUnknown => tonic::Code::Unknown,
            Reason::AlreadyCommitted => tonic::Code::AlreadyExists,
            _ if error.is_retryable() => tonic::Code::Aborted,
            _ => tonic::Code::Internal,
        };
        let mut status = Self::new(code, error.to_string());
        status.set_source(Arc::new(error));
        status
    }
}

tokio::task_local! {
    static WITNESS: Option<Witness>;
}

/// Tells which of txcoord's errors an application's error holds.
///
/// `source()` cannot: Diesel's errors and transparent wrappers skip it, and anyhow's is no
/// `std::error::Error`. So the errors made during an attempt are watched through weak pointers.
/// One that is still alive once the function has returned is held by what it returned.
#[derive(Clone, Default)]
pub(crate) struct Witness(Arc<Mutex<Vec<Weak<Details>>>>);

impl Witness {
    pub fn current() -> Option<Self> {
        WITNESS.try_with(Clone::clone).ok().flatten()
    }

    pub fn watch<F: Future>(witness: Option<Self>, work: F) -> impl Future<Output = F::Output> {
        WITNESS.scope(witness, work)
    }

    fn note(error: &Error) {
        if let Some(witness) = Self::current()
            && (error.is_retryable() || error.reason() == Reason::OutcomeUnknown)
        {
            let mut seen = lock(&witness.0);
            seen.retain(|error| error.strong_count() > 0);
            seen.push(Arc::downgrade(&error.0));
        }
    }

    /// Whether the surviving errors call for another attempt. Passes them on to any outer witness.
    pub fn advises_retry(self) -> bool {
        let alive: Vec<Error> = lock(&self.0)
            .iter()
            .filter_map(Weak::upgrade)
            .map(Error)
            .collect();
        alive.iter().for_each(Self::note);
        !alive.is_empty() && alive.iter().all(Error::is_retryable)
    }
}
