//! Errors as callers get them, and causes as transactions remember them.

use std::{borrow::Cow, collections::BTreeMap};

/// Errors travel in gRPC trailers, which clients cap at 8 KiB.
const MAX_MESSAGE_BYTES: usize = 900;
const MAX_DETAIL_BYTES: usize = 500;

macro_rules! reasons {
    ($($variant:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Reason {
            $($variant,)*
        }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

reasons! {
    InvalidRequest = "INVALID_REQUEST",
    IllegalTransactionState = "ILLEGAL_TRANSACTION_STATE",
    IncompatibleDefinition = "INCOMPATIBLE_DEFINITION",
    RollbackOnly = "ROLLBACK_ONLY",
    UnexpectedRollback = "UNEXPECTED_ROLLBACK",
    ProgramFailed = "PROGRAM_FAILED",
    SqlError = "SQL_ERROR",
    RowCountMismatch = "ROW_COUNT_MISMATCH",
    ForbiddenStatement = "FORBIDDEN_STATEMENT",
    TransactionTimedOut = "TRANSACTION_TIMED_OUT",
    ScopeBusy = "SCOPE_BUSY",
    ScopeEnded = "SCOPE_ENDED",
    UnknownScope = "UNKNOWN_SCOPE",
    PoolTimeout = "POOL_TIMEOUT",
    PoolDeadlock = "POOL_DEADLOCK",
    SelfDeadlock = "SELF_DEADLOCK",
    DistributedDeadlock = "DISTRIBUTED_DEADLOCK",
    WorkerLost = "WORKER_LOST",
    OutcomeUnknown = "OUTCOME_UNKNOWN",
    AlreadyCommitted = "ALREADY_COMMITTED",
    LimitExceeded = "LIMIT_EXCEEDED",
    Cancelled = "CANCELLED",
    ShuttingDown = "SHUTTING_DOWN",
    Unauthenticated = "UNAUTHENTICATED",
    PermissionDenied = "PERMISSION_DENIED",
    NodeLost = "NODE_LOST",
}

/// Whether rerunning the whole transaction is safe and may help.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Retry {
    #[default]
    No,
    Yes,
    /// Yes, and `Run` does so by itself: the transaction lost a race.
    Conflict,
}

impl Retry {
    pub(super) fn when(is_safe: bool) -> Self {
        if is_safe { Self::Yes } else { Self::No }
    }
}

/// Why work was, or must be, undone.
#[derive(Clone, Debug, Default)]
pub struct Cause {
    pub text: String,
    /// Stands in for `text` in spans and logs, when that may quote callers' data.
    redacted: Option<String>,
    pub retry: Retry,
}

impl Cause {
    pub fn new(text: impl Into<String>) -> Self {
        Self {
            text: clip(text.into(), MAX_MESSAGE_BYTES),
            ..Self::default()
        }
    }

    pub fn public(&self) -> &str {
        self.redacted.as_deref().unwrap_or(&self.text)
    }

    /// The same cause, within a sentence.
    pub fn phrased(&self, sentence: impl Fn(&str) -> String) -> Self {
        let phrase = |text: &str| clip(sentence(text), MAX_MESSAGE_BYTES);
        Self {
            text: phrase(&self.text),
            redacted: self.redacted.as_deref().map(phrase),
            retry: self.retry,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    reason: Reason,
    cause: Cause,
    metadata: BTreeMap<Cow<'static, str>, String>,
}

impl Error {
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self::caused(reason, Cause::new(message))
    }

    pub fn caused(reason: Reason, cause: Cause) -> Self {
        Self(Box::new(Details {
            reason,
            cause,
            metadata: BTreeMap::new(),
        }))
    }

    pub fn invalid(field: &str, problem: impl std::fmt::Display) -> Self {
        Self::new(Reason::InvalidRequest, format!("{field}: {problem}")).with("field", field)
    }

    pub fn limit(limit: &str, message: impl Into<String>) -> Self {
        Self::new(Reason::LimitExceeded, message).with("limit", limit)
    }

    pub fn unknown_scope() -> Self {
        let message = "this server never issued that scope, or has forgotten it; a scope does not \
                       outlive the server, so ask for its outcome before running the work again";
        Self::new(Reason::UnknownScope, message)
    }

    pub fn shutting_down() -> Self {
        let message = "the server is shutting down, and nothing was run; use another, or wait for its restart";
        Self::new(Reason::ShuttingDown, message).retry(Retry::Yes)
    }

    pub fn with(mut self, key: impl Into<Cow<'static, str>>, value: impl ToString) -> Self {
        self.0
            .metadata
            .insert(key.into(), clip(value.to_string(), MAX_DETAIL_BYTES));
        self
    }

    pub fn retry(mut self, retry: Retry) -> Self {
        self.0.cause.retry = retry;
        self
    }

    /// Gives the text for spans and logs, in place of a message that may quote callers' data.
    pub fn redacted(mut self, text: impl Into<String>) -> Self {
        self.0.cause.redacted = Some(clip(text.into(), MAX_MESSAGE_BYTES));
        self
    }

    pub fn noting(mut self, note: &str) -> Self {
        self.0.cause = self.0.cause.phrased(|text| format!("{text}; {note}"));
        self
    }

    pub fn reason(&self) -> Reason {
        self.0.reason
    }

    pub fn cause(&self) -> &Cause {
        &self.0.cause
    }

    pub fn metadata(&self) -> &BTreeMap<Cow<'static, str>, String> {
        &self.0.metadata
    }

    /// This error as the cause of a rollback.
    pub fn to_cause(&self) -> Cause {
        self.cause()
            .phrased(|text| format!("{}: {text}", self.reason().name()))
    }
}

/// The start of a caller's text, for an error to quote. Escapes can make a text six times as long.
pub fn excerpt(text: &str) -> &str {
    let end = text.char_indices().nth(MAX_DETAIL_BYTES);
    end.map_or(text, |(end, _)| &text[..end])
}

/// Cuts out the middle of a long text, whose ends say what happened and what to do.
fn clip(text: String, max_bytes: usize) -> String {
    if text.len() <= max_bytes {
        return text;
    }
    let boundary = |near: usize| {
        (0..=near)
            .rfind(|at| text.is_char_boundary(*at))
            .unwrap_or(0)
    };
    let head = boundary(max_bytes * 2 / 3);
    let tail = boundary(text.len() - max_bytes / 4);
    format!("{}…{}", &text[..head], &text[tail..])
}
