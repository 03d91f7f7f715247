//! Between protobuf messages and the model's types.

use std::{sync::Arc, time::Duration};

use txcoord_proto::v1;

use super::{Call, limits};
use crate::model::{
    Cause, Definition, Ending, Error, Failure, Isolation, Kind, Outcome, Propagation, SourceId,
};

/// A checked `Definition`, with the data source that its statements go to.
#[derive(Clone)]
pub(super) struct ScopePlan {
    pub definition: Arc<Definition>,
    pub source: SourceId,
}

impl ScopePlan {
    pub fn new(
        message: Option<v1::Definition>,
        inherited: SourceId,
        call: &Call,
    ) -> Result<Self, Error> {
        let message = message.unwrap_or_default();
        limits::check_definition(&message)?;
        let idempotency_key =
            (!message.idempotency_key.is_empty()).then(|| Arc::from(message.idempotency_key));
        if let Some(key) = &idempotency_key {
            limits::check_key(key)?;
            call.caller.require(!call.caller.read_only, || {
                "is read-only, and an idempotency key is a write".into()
            })?;
            if message.read_only {
                return Err(Error::invalid(
                    "idempotency_key",
                    "a read-only transaction cannot record one",
                ));
            }
        }
        // An inherited source is checked when a statement goes to it.
        let source = if message.data_source.is_empty() {
            inherited
        } else {
            call.source(&message.data_source, inherited)?
        };
        let definition = Definition {
            idempotency_key,
            caller_is_read_only: call.caller.read_only,
            origin: call.origin(),
            propagation: propagation(message.propagation)?,
            isolation: isolation(message.isolation)?,
            timeout: (message.timeout_ms > 0)
                .then(|| Duration::from_millis(message.timeout_ms.into())),
            name: message.name,
            read_only: message.read_only,
            require_primary: message.require_primary,
            rollback_for: message.rollback_for,
            no_rollback_for: message.no_rollback_for,
            labels: message.labels,
        };
        Ok(Self {
            definition: Arc::new(definition),
            source,
        })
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

impl From<Failure> for Ending {
    fn from(failure: Failure) -> Self {
        let cause = Cause::new(failure.summary());
        Self::Fail(failure, cause)
    }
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
