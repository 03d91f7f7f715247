//! txcoord's errors as Diesel's.

use diesel::result::{DatabaseErrorInformation, DatabaseErrorKind, Error as DieselError, SqlState};

use crate::error::{Error, Reason};

/// The txcoord error inside one that Diesel has no kind for, such as
/// [`OutcomeUnknown`](Reason::OutcomeUnknown) or [`UnexpectedRollback`](Reason::UnexpectedRollback).
pub fn cause(error: &DieselError) -> Option<&Error> {
    match error {
        DieselError::QueryBuilderError(inner) => inner.downcast_ref(),
        _ => None,
    }
}

impl From<Error> for DieselError {
    fn from(error: Error) -> Self {
        let kind = match error.reason() {
            Reason::SqlError => kind_of(error.sqlstate().unwrap_or_default()),
            Reason::ConnectionLost | Reason::WorkerLost | Reason::NodeLost => {
                DatabaseErrorKind::ClosedConnection
            }
            // A `DatabaseError` cannot be downcast, and callers need these reasons.
            _ => return Self::QueryBuilderError(Box::new(error)),
        };
        Self::DatabaseError(kind, Box::new(Information(error)))
    }
}

fn kind_of(sqlstate: &str) -> DatabaseErrorKind {
    match sqlstate {
        "08000" | "08001" | "08004" | "08006" => DatabaseErrorKind::ClosedConnection,
        "23001" => DatabaseErrorKind::RestrictViolation,
        "23502" => DatabaseErrorKind::NotNullViolation,
        "23503" => DatabaseErrorKind::ForeignKeyViolation,
        "23505" => DatabaseErrorKind::UniqueViolation,
        "23514" => DatabaseErrorKind::CheckViolation,
        "23P01" => DatabaseErrorKind::ExclusionViolation,
        "25006" => DatabaseErrorKind::ReadOnlyTransaction,
        "40001" => DatabaseErrorKind::SerializationFailure,
        _ => DatabaseErrorKind::Unknown,
    }
}

struct Information(Error);

impl DatabaseErrorInformation for Information {
    fn message(&self) -> &str {
        self.0.message()
    }

    fn details(&self) -> Option<&str> {
        self.0.metadata("detail")
    }

    fn constraint_name(&self) -> Option<&str> {
        self.0.constraint()
    }

    fn sqlstate(&self) -> Option<SqlState> {
        self.0.sqlstate()?.parse().ok()
    }

    fn hint(&self) -> Option<&str> {
        self.0.metadata("hint")
    }

    fn table_name(&self) -> Option<&str> {
        self.0.metadata("table")
    }

    fn column_name(&self) -> Option<&str> {
        self.0.metadata("column")
    }

    fn statement_position(&self) -> Option<i32> {
        None
    }
}
