//! Errors as gRPC statuses and as `Error` messages.

use std::collections::HashMap;

use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};
use txcoord_proto::{ERROR_DOMAIN, v1};

use crate::model::{Error, Reason, Retry};

impl From<Error> for v1::Error {
    fn from(error: Error) -> Self {
        let mut metadata: HashMap<String, String> = error
            .metadata()
            .iter()
            .map(|(key, value)| (key.to_string(), value.clone()))
            .collect();
        let is_retryable = error.cause().retry != Retry::No;
        metadata.insert("retryable".into(), is_retryable.to_string());
        Self {
            reason: error.reason().name().into(),
            message: error.cause().text.clone(),
            metadata,
        }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let code = code_of(&error);
        let error = v1::Error::from(error);
        let details = ErrorDetails::with_error_info(error.reason, ERROR_DOMAIN, error.metadata);
        Self::with_error_details(code, error.message, details)
    }
}

/// Never `UNAVAILABLE` where work may have run, since gRPC clients retry that blindly.
fn code_of(error: &Error) -> Code {
    let sqlstate = error.metadata().get("sqlstate");
    match error.reason() {
        Reason::InvalidRequest | Reason::ForbiddenStatement => Code::InvalidArgument,
        Reason::SqlError if sqlstate.is_some_and(|state| state.starts_with("40")) => Code::Aborted,
        Reason::SqlError
        | Reason::IllegalTransactionState
        | Reason::IncompatibleDefinition
        | Reason::RollbackOnly
        | Reason::ScopeBusy
        | Reason::ScopeEnded => Code::FailedPrecondition,
        Reason::UnexpectedRollback
        | Reason::ProgramFailed
        | Reason::RowCountMismatch
        | Reason::TransactionTimedOut
        | Reason::PoolDeadlock
        | Reason::SelfDeadlock
        | Reason::DistributedDeadlock
        | Reason::NodeLost
        | Reason::WorkerLost => Code::Aborted,
        Reason::UnknownScope => Code::NotFound,
        Reason::PoolTimeout | Reason::LimitExceeded => Code::ResourceExhausted,
        Reason::OutcomeUnknown => Code::Unknown,
        Reason::AlreadyCommitted => Code::AlreadyExists,
        Reason::Cancelled => Code::Cancelled,
        Reason::ShuttingDown => Code::Unavailable,
        Reason::Unauthenticated => Code::Unauthenticated,
        Reason::PermissionDenied => Code::PermissionDenied,
    }
}
