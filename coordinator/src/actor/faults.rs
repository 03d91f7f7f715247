//! What a worker's fault means for the caller and for the transaction.

use txcoord_workers::{Aftermath, Fault, Loss, SqlError};

use crate::model::{Error, Reason, Retry, TaskFailure, TransactionImpact};

pub(super) fn of_statement(fault: Fault, in_transaction: bool) -> TaskFailure {
    let impact = match &fault {
        Fault::Sql(error) | Fault::Aborted(error) => match error.aftermath {
            Aftermath::GoesOn => TransactionImpact::None,
            Aftermath::Aborted => TransactionImpact::Marked,
            Aftermath::RolledBack => TransactionImpact::Undone,
        },
        Fault::BadParams(_) => TransactionImpact::None,
        Fault::Lost(_) => TransactionImpact::Fatal,
        _ => TransactionImpact::Marked,
    };
    let note = match fault {
        _ if in_transaction => None,
        Fault::RowCount { .. } => {
            Some("with no transaction to undo it, the statement has committed")
        }
        Fault::ResultTooLarge | Fault::ReaderGone => {
            Some("with no transaction to undo it, the statement may have committed")
        }
        _ => None,
    };
    let error = error_of(fault);
    TaskFailure {
        error: note.into_iter().fold(error, Error::noting),
        impact,
    }
}

/// For a failure that leaves part of an all-or-nothing batch done.
pub(super) fn spoiling(mut failure: TaskFailure) -> TaskFailure {
    if failure.impact == TransactionImpact::None {
        failure.impact = TransactionImpact::Marked;
    }
    failure
}

pub(super) fn of_commit(fault: Fault, transaction_id: &str) -> Error {
    match fault {
        Fault::Aborted(first) => {
            let first = sql_error(&first, "a statement").to_cause();
            let cause = first.phrased(|why| {
                format!("the transaction was rolled back instead of committed: {why}")
            });
            Error::caused(Reason::UnexpectedRollback, cause)
                .with("marked_by", "")
                .with("cause", first.text)
        }
        Fault::Sql(error) => {
            sql_error(&error, "the commit").noting("the transaction is rolled back")
        }
        Fault::Lost(ref loss) if loss.doubt.is_some() => {
            error_of(fault).with("transaction_id", transaction_id)
        }
        Fault::Lost(_) => error_of(fault),
        other => error_of(other).noting("the transaction is rolled back"),
    }
}

pub(super) fn worker_lost(loss: &Loss) -> Error {
    let message = format!(
        "the worker was lost ({}); the work is rolled back, so run it again",
        loss.why
    );
    Error::new(Reason::WorkerLost, message).retry(Retry::Yes)
}

fn outcome_unknown(loss: &Loss) -> Error {
    let message = format!(
        "the worker was lost ({}) before the database said whether it committed; find out before running it again",
        loss.why
    );
    Error::new(Reason::OutcomeUnknown, message)
}

fn error_of(fault: Fault) -> Error {
    match fault {
        Fault::Sql(error) => sql_error(&error, "the statement"),
        Fault::Aborted(first) => {
            let first = sql_error(&first, "a statement").cause().clone();
            let cause = first.phrased(|why| {
                format!("nothing can run until a rollback (SQLSTATE 25P02), because earlier {why}")
            });
            Error::caused(Reason::SqlError, cause)
                .with("sqlstate", "25P02")
                .with("detail", first.text)
        }
        Fault::RowCount { expected, actual } => {
            let message = format!(
                "the statement's row count is {actual}, not the {expected} expected; read the rows again and retry"
            );
            Error::new(Reason::RowCountMismatch, message)
                .with("expected", expected)
                .with("actual", actual)
                .retry(Retry::Conflict)
        }
        Fault::BadParams(why) => Error::invalid("params", why),
        Fault::Forbidden(why) => Error::new(Reason::ForbiddenStatement, why),
        Fault::ResultTooLarge => {
            let message = "the result is larger than --max-message-size; stream it with Query, or select less";
            Error::limit("result_size", message)
        }
        Fault::ReaderGone => {
            let message = "the stream's reader left, or took nothing for the idle timeout, so the statement was cancelled";
            Error::new(Reason::TransactionTimedOut, message)
        }
        Fault::Cancelled => {
            Error::new(Reason::SqlError, "the statement was cancelled").with("sqlstate", "57014")
        }
        Fault::DatabaseFull => {
            let message = "the database takes no more connections";
            Error::new(Reason::PoolTimeout, message).retry(Retry::Yes)
        }
        Fault::Lost(loss) if loss.doubt.is_some() => outcome_unknown(&loss),
        Fault::Lost(loss) => worker_lost(&loss),
    }
}

fn sql_error(error: &SqlError, subject: &str) -> Error {
    let SqlError {
        sqlstate,
        message,
        detail,
        hint,
        constraint,
        table,
        column,
        vendor_code,
        ..
    } = error;
    let vendor_code = &vendor_code.map(|code| code.to_string());
    let hint = hint.as_ref().map(|hint| format!(". {hint}"));
    let on_constraint = constraint
        .as_ref()
        .map(|name| format!(" on constraint {name:?}"));
    let [hint, on_constraint] = [hint, on_constraint].map(Option::unwrap_or_default);
    let mut result = Error::new(
        Reason::SqlError,
        format!("the database refused {subject}: {message} (SQLSTATE {sqlstate}){hint}"),
    )
    .redacted(format!(
        "the database refused {subject} with SQLSTATE {sqlstate}{on_constraint}"
    ))
    .retry(if error.is_conflict() {
        Retry::Conflict
    } else {
        Retry::No
    })
    .with("sqlstate", sqlstate);
    for (key, value) in [
        ("detail", detail),
        ("constraint", constraint),
        ("table", table),
        ("column", column),
        ("hint", &error.hint),
        ("vendor_code", vendor_code),
    ] {
        if let Some(value) = value {
            result = result.with(key, value);
        }
    }
    result
}
