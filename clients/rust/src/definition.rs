//! What a scope asks for.

use std::time::Duration;

use txcoord_proto::v1 as pb;

/// How a scope relates to its caller's transaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Propagation {
    /// Joins it, or starts one.
    #[default]
    Required,
    /// Joins it, or runs with none.
    Supports,
    /// Joins it, or fails.
    Mandatory,
    /// Suspends it, and starts another.
    RequiresNew,
    /// Suspends it, and runs with none.
    NotSupported,
    /// Fails if there is one.
    Never,
    /// Sets a savepoint in it, or starts one.
    Nested,
}

/// The SQL isolation levels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Isolation {
    ReadUncommitted,
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

/// What a scope asks for. A name or a [`Propagation`] converts into one.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Definition(pub(crate) pb::Definition);

impl Definition {
    /// `Required`, with the server's defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Shown in traces, errors and listings.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.0.name = name.into();
        self
    }

    /// How the scope relates to its caller's transaction.
    pub fn propagation(mut self, propagation: Propagation) -> Self {
        self.0.set_propagation(match propagation {
            Propagation::Required => pb::Propagation::Required,
            Propagation::Supports => pb::Propagation::Supports,
            Propagation::Mandatory => pb::Propagation::Mandatory,
            Propagation::RequiresNew => pb::Propagation::RequiresNew,
            Propagation::NotSupported => pb::Propagation::NotSupported,
            Propagation::Never => pb::Propagation::Never,
            Propagation::Nested => pb::Propagation::Nested,
        });
        self
    }

    /// The database's default applies unless this is set.
    pub fn isolation(mut self, isolation: Isolation) -> Self {
        self.0.set_isolation(match isolation {
            Isolation::ReadUncommitted => pb::Isolation::ReadUncommitted,
            Isolation::ReadCommitted => pb::Isolation::ReadCommitted,
            Isolation::RepeatableRead => pb::Isolation::RepeatableRead,
            Isolation::Serializable => pb::Isolation::Serializable,
        });
        self
    }

    /// Enforced by the database.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.0.read_only = read_only;
        self
    }

    /// Measured from the scope's start, and rounded up to at least one whole millisecond.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.0.timeout_ms = milliseconds(timeout);
        self
    }

    /// Adds a label, which is shown in spans.
    pub fn label(mut self, label: impl Into<String>) -> Self {
        self.0.labels.push(label.into());
        self
    }

    /// Where statements go unless they say otherwise.
    pub fn data_source(mut self, name: impl Into<String>) -> Self {
        self.0.data_source = name.into();
        self
    }

    /// At most one transaction ever commits under a key. An empty one means none.
    pub fn idempotency_key(mut self, key: impl Into<String>) -> Self {
        self.0.idempotency_key = key.into();
        self
    }

    /// Keeps a read-only transaction off the replicas, so that it sees every earlier commit.
    pub fn require_primary(mut self, require_primary: bool) -> Self {
        self.0.require_primary = require_primary;
        self
    }
}

/// Never 0, which would ask for the server's default.
pub(crate) fn milliseconds(duration: Duration) -> u32 {
    u32::try_from(duration.as_nanos().div_ceil(1_000_000)).map_or(u32::MAX, |ms| ms.max(1))
}

impl From<Propagation> for Definition {
    fn from(propagation: Propagation) -> Self {
        Self::new().propagation(propagation)
    }
}

impl From<&str> for Definition {
    fn from(name: &str) -> Self {
        Self::new().name(name)
    }
}
