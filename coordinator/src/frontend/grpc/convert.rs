//! Between protobuf messages and the model's types.

use std::time::Duration;

use txcoord_proto::{packed, v1};
use txcoord_workers::{Family, ResultForm};

use crate::{
    model::{Definition, Error, Failure, Isolation, Kind, Outcome, Propagation},
    service::{ScopeRequest, StatementRequest, limits, scopes::Begun},
};

pub(super) fn scope_request(message: Option<v1::Definition>) -> Result<ScopeRequest, Error> {
    let message = message.unwrap_or_default();
    let (key, timeout_ms) = (message.idempotency_key, message.timeout_ms);
    let definition = Definition {
        idempotency_key: (!key.is_empty()).then(|| key.into()),
        propagation: propagation(message.propagation)?,
        isolation: isolation(message.isolation)?,
        timeout: (timeout_ms > 0).then(|| Duration::from_millis(timeout_ms.into())),
        name: message.name,
        read_only: message.read_only,
        require_primary: message.require_primary,
        rollback_for: message.rollback_for,
        no_rollback_for: message.no_rollback_for,
        labels: message.labels,
        ..Definition::default()
    };
    Ok(ScopeRequest {
        definition,
        data_source: message.data_source,
    })
}

pub(super) fn statement(message: packed::Statement) -> StatementRequest {
    StatementRequest {
        sql: message.sql,
        params: message.params,
        expect_rows: message.expect_rows,
        name: message.name,
        data_source: message.data_source,
        result_form: result_form(message.native_results, message.text_results),
        splits: message.split,
    }
}

pub(super) fn result_form(is_native: bool, is_text: bool) -> ResultForm {
    match (is_native, is_text) {
        (true, _) => ResultForm::Native,
        (false, true) => ResultForm::Text,
        (false, false) => ResultForm::Usual,
    }
}

pub(super) fn scope(begun: Begun) -> v1::Scope {
    v1::Scope {
        handle: begun.handle,
        context: begun.context,
        transaction_id: begun.transaction_id,
        kind: kind(begun.kind),
        warnings: begun.warnings,
        trace_id: begun.trace_id,
        scope_id: begun.scope_id,
        database: match begun.family {
            Family::Postgres => "postgresql".into(),
            Family::Mysql => "mysql".into(),
        },
    }
}

fn propagation(number: i32) -> Result<Propagation, Error> {
    let known = v1::Propagation::try_from(number).map_err(|_| {
        Error::invalid("propagation", format_args!("{number} is not a Propagation"))
    })?;
    Ok(match known {
        v1::Propagation::Unspecified | v1::Propagation::Required => Propagation::Required,
        v1::Propagation::Supports => Propagation::Supports,
        v1::Propagation::Mandatory => Propagation::Mandatory,
        v1::Propagation::RequiresNew => Propagation::RequiresNew,
        v1::Propagation::NotSupported => Propagation::NotSupported,
        v1::Propagation::Never => Propagation::Never,
        v1::Propagation::Nested => Propagation::Nested,
    })
}

pub(super) fn propagation_number(propagation: Propagation) -> i32 {
    v1::Propagation::from_str_name(&format!("PROPAGATION_{}", propagation.name()))
        .unwrap_or_default()
        .into()
}

fn isolation(number: i32) -> Result<Option<Isolation>, Error> {
    let known = v1::Isolation::try_from(number)
        .map_err(|_| Error::invalid("isolation", format_args!("{number} is not an Isolation")))?;
    Ok(match known {
        v1::Isolation::Unspecified => None,
        v1::Isolation::ReadUncommitted => Some(Isolation::ReadUncommitted),
        v1::Isolation::ReadCommitted => Some(Isolation::ReadCommitted),
        v1::Isolation::RepeatableRead => Some(Isolation::RepeatableRead),
        v1::Isolation::Serializable => Some(Isolation::Serializable),
    })
}

pub(super) fn failure(message: v1::Failure) -> Result<Failure, Error> {
    limits::FAILURE_TYPES.check(message.types.len())?;
    Ok(Failure {
        types: message.types,
        message: message.message,
        checked: message.checked,
    })
}

pub(super) fn outcome(outcome: Outcome) -> i32 {
    match outcome {
        Outcome::Committed => v1::Outcome::Committed,
        Outcome::RolledBack => v1::Outcome::RolledBack,
        Outcome::Pending => v1::Outcome::Pending,
        Outcome::NoTransaction => v1::Outcome::NoTransaction,
        Outcome::Unknown => v1::Outcome::Unknown,
    }
    .into()
}

pub(super) fn outcome_from(outcome: v1::Outcome) -> Outcome {
    match outcome {
        v1::Outcome::Committed => Outcome::Committed,
        v1::Outcome::RolledBack => Outcome::RolledBack,
        v1::Outcome::Pending => Outcome::Pending,
        v1::Outcome::NoTransaction => Outcome::NoTransaction,
        v1::Outcome::Unknown | v1::Outcome::Unspecified => Outcome::Unknown,
    }
}

pub(super) fn kind(kind: Kind) -> i32 {
    match kind {
        Kind::New => v1::ScopeKind::New,
        Kind::Joined => v1::ScopeKind::Joined,
        Kind::Savepoint => v1::ScopeKind::Savepoint,
        Kind::None => v1::ScopeKind::None,
    }
    .into()
}
