//! A call in flight, and its error.

use std::{
    collections::BTreeMap,
    fmt::Debug,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use tokio::{task::JoinHandle, time::timeout};
use tonic::{Code, Status};
use tonic_types::StatusExt;

/// Sent whether or not it is awaited. Dropping it hangs up.
#[must_use = "dropping a call hangs up"]
pub struct Call<T>(JoinHandle<Result<T, CallError>>);

impl<T: Send + 'static> Call<T> {
    pub(crate) fn send(call: impl Future<Output = Result<T, CallError>> + Send + 'static) -> Self {
        Self(tokio::spawn(call))
    }

    pub(crate) fn map<U: Send + 'static>(self, f: impl FnOnce(T) -> U + Send + 'static) -> Call<U> {
        Call::send(async { self.await.map(f) })
    }
}

impl<T: Debug> Call<T> {
    /// Checks that no answer comes for a while. A slow machine can only make this pass.
    pub async fn assert_waits(&mut self) {
        if let Ok(answer) = timeout(Duration::from_millis(150), self).await {
            panic!("the call should have waited, but got {answer:?}");
        }
    }
}

impl<T> Future for Call<T> {
    type Output = Result<T, CallError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let joined = Pin::new(&mut self.0).poll(context);
        joined.map(|answer| answer.expect("the call's task ended"))
    }
}

impl<T> Drop for Call<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// A status with its `ErrorInfo`, whose fields are empty when it has none.
#[derive(Clone, Debug, PartialEq)]
pub struct CallError {
    pub code: Code,
    pub message: String,
    pub domain: String,
    pub reason: String,
    pub metadata: BTreeMap<String, String>,
}

impl From<Status> for CallError {
    fn from(status: Status) -> Self {
        let (domain, reason, metadata) = status
            .get_details_error_info()
            .map(|info| (info.domain, info.reason, BTreeMap::from_iter(info.metadata)))
            .unwrap_or_default();
        Self {
            code: status.code(),
            message: status.message().to_owned(),
            domain,
            reason,
            metadata,
        }
    }
}

/// An error inside a message, which has no code or domain of its own and is given its reason's.
impl From<txcoord_proto::v1::Error> for CallError {
    fn from(error: txcoord_proto::v1::Error) -> Self {
        let mut error = Self {
            code: Code::Unknown,
            message: error.message,
            domain: txcoord_proto::ERROR_DOMAIN.to_owned(),
            reason: error.reason,
            metadata: BTreeMap::from_iter(error.metadata),
        };
        error.code = error.documented_code().unwrap_or(Code::Unknown);
        error
    }
}

impl CallError {
    /// A metadata value, empty when absent.
    pub fn get(&self, key: &str) -> &str {
        self.metadata.get(key).map_or("", String::as_str)
    }

    /// Asserts a metadata value.
    #[track_caller]
    pub fn has(&self, key: &str, value: &str) -> &Self {
        assert_eq!(self.get(key), value, "metadata {key} of {self:?}");
        self
    }

    /// Asserts that a metadata value contains `text`.
    #[track_caller]
    pub fn has_in(&self, key: &str, text: &str) -> &Self {
        assert!(self.get(key).contains(text), "no {text} in {key}: {self:?}");
        self
    }

    /// Asserts that the message contains `text`.
    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(self.message.contains(text), "no {text} in {self:?}");
        self
    }

    fn documented_code(&self) -> Option<Code> {
        Some(match self.reason.as_str() {
            "INVALID_REQUEST" | "FORBIDDEN_STATEMENT" => Code::InvalidArgument,
            "SQL_ERROR" if self.get("sqlstate").starts_with("40") => Code::Aborted,
            "SQL_ERROR"
            | "ILLEGAL_TRANSACTION_STATE"
            | "INCOMPATIBLE_DEFINITION"
            | "SCOPE_ENDED"
            | "SCOPE_BUSY"
            | "ROLLBACK_ONLY" => Code::FailedPrecondition,
            "UNEXPECTED_ROLLBACK"
            | "PROGRAM_FAILED"
            | "ROW_COUNT_MISMATCH"
            | "POOL_DEADLOCK"
            | "SELF_DEADLOCK"
            | "DISTRIBUTED_DEADLOCK"
            | "WORKER_LOST"
            | "NODE_LOST"
            | "TRANSACTION_TIMED_OUT" => Code::Aborted,
            "UNKNOWN_SCOPE" => Code::NotFound,
            "POOL_TIMEOUT" | "LIMIT_EXCEEDED" => Code::ResourceExhausted,
            "OUTCOME_UNKNOWN" => Code::Unknown,
            "ALREADY_COMMITTED" => Code::AlreadyExists,
            "CANCELLED" => Code::Cancelled,
            "SHUTTING_DOWN" => Code::Unavailable,
            "UNAUTHENTICATED" => Code::Unauthenticated,
            "PERMISSION_DENIED" => Code::PermissionDenied,
            _ => return None,
        })
    }
}

/// Assertions on an answer that must be an error. Each also checks what every error promises:
/// its domain, its gRPC code, a message and `retryable`.
pub trait Refused: Sized {
    #[track_caller]
    fn refused_with_any(self, reasons: &[&str]) -> CallError;

    #[track_caller]
    fn refused(self, reason: &str) -> CallError {
        self.refused_with_any(&[reason])
    }

    #[track_caller]
    fn over_limit(self, limit: &str) -> CallError {
        let error = self.refused("LIMIT_EXCEEDED");
        error.has("limit", limit);
        error
    }

    #[track_caller]
    fn sql_error(self, sqlstate: &str) -> CallError {
        let error = self.refused("SQL_ERROR");
        error.has("sqlstate", sqlstate);
        error
    }
}

impl<T: Debug> Refused for Result<T, CallError> {
    fn refused_with_any(self, reasons: &[&str]) -> CallError {
        let error = match self {
            Err(error) if reasons.contains(&error.reason.as_str()) => error,
            other => panic!("expected {reasons:?}, got {other:?}"),
        };
        assert_eq!(error.domain, txcoord_proto::ERROR_DOMAIN, "{error:?}");
        assert_eq!(Some(error.code), error.documented_code(), "{error:?}");
        assert!(!error.message.is_empty(), "{error:?}");
        let retryable = error.get("retryable");
        assert!(matches!(retryable, "true" | "false"), "{error:?}");
        error
    }
}
