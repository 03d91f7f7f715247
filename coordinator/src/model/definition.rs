//! What a scope asks for, and the two tables that follow from it.

use std::{net::SocketAddr, sync::Arc, time::Duration};

pub use txcoord_workers::Isolation;

use super::ids::ClientId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Propagation {
    #[default]
    Required,
    Supports,
    Mandatory,
    RequiresNew,
    NotSupported,
    Never,
    Nested,
}

/// How a scope relates to a database transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    New,
    Joined,
    Savepoint,
    None,
}

impl Propagation {
    pub const ALL: [Self; 7] = [
        Self::Required,
        Self::Supports,
        Self::Mandatory,
        Self::RequiresNew,
        Self::NotSupported,
        Self::Never,
        Self::Nested,
    ];

    /// The propagation table. The error is the rule that was broken.
    ///
    /// A `New` or `None` scope suspends a parent that has a transaction.
    pub fn kind(self, parent_has_transaction: bool) -> Result<Kind, &'static str> {
        use Propagation::*;
        match (self, parent_has_transaction) {
            (Required | Supports | Mandatory, true) => Ok(Kind::Joined),
            (Nested, true) => Ok(Kind::Savepoint),
            (Required | Nested, false) | (RequiresNew, _) => Ok(Kind::New),
            (Supports | Never, false) | (NotSupported, _) => Ok(Kind::None),
            (Mandatory, false) => Err("MANDATORY needs a transaction, and its caller has none"),
            (Never, true) => Err("NEVER forbids a transaction, and its caller has one"),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Required => "REQUIRED",
            Self::Supports => "SUPPORTS",
            Self::Mandatory => "MANDATORY",
            Self::RequiresNew => "REQUIRES_NEW",
            Self::NotSupported => "NOT_SUPPORTED",
            Self::Never => "NEVER",
            Self::Nested => "NESTED",
        }
    }
}

impl Kind {
    /// Handles hold an index into this.
    pub const ALL: [Self; 4] = [Self::New, Self::Joined, Self::Savepoint, Self::None];

    /// Whether the scope works in its parent's transaction.
    pub fn shares_transaction(self) -> bool {
        matches!(self, Self::Joined | Self::Savepoint)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::New => "new",
            Self::Joined => "joined",
            Self::Savepoint => "savepoint",
            Self::None => "none",
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Definition {
    pub name: String,
    pub propagation: Propagation,
    pub isolation: Option<Isolation>,
    pub read_only: bool,
    pub require_primary: bool,
    pub timeout: Option<Duration>,
    pub rollback_for: Vec<String>,
    pub no_rollback_for: Vec<String>,
    pub labels: Vec<String>,
    pub idempotency_key: Option<Arc<str>>,
    /// Its caller may never write, whatever `read_only` says and with a transaction or not.
    pub caller_is_read_only: bool,
    /// For a root: these replace the server's defaults, with a transaction or not.
    pub default_timeout: Option<Duration>,
    pub idle_timeout: Option<Duration>,
    /// It only prepares or sets something, as a callee may before it joins. So it may use the headroom.
    pub is_brief: bool,
    /// The client whose own database session it should get.
    pub client: Option<ClientId>,
    pub origin: Origin,
}

/// Who opened a scope, for listings and logs.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    pub caller: Arc<str>,
    pub address: Option<SocketAddr>,
    pub trace_id: Option<[u8; 16]>,
}

/// An error raised by a caller's own code.
#[derive(Clone, Debug, Default)]
pub struct Failure {
    /// Its type, then the supertypes, nearest first.
    pub types: Vec<String>,
    pub message: String,
    pub checked: bool,
}

impl Definition {
    /// Applies the rule that names the nearest type. `rollback_for` wins a tie.
    pub fn rolls_back_on(&self, failure: &Failure) -> bool {
        let rule = |name: &String| {
            let rolls_back = self.rollback_for.contains(name);
            (rolls_back || self.no_rollback_for.contains(name)).then_some(rolls_back)
        };
        let nearest = failure.types.iter().find_map(rule);
        nearest.unwrap_or(!failure.checked)
    }

    pub fn forbids_writes(&self) -> bool {
        self.read_only || self.caller_is_read_only
    }

    /// The scope, as a message names it.
    pub fn title(&self) -> String {
        if self.name.is_empty() {
            "an unnamed scope".into()
        } else {
            format!("scope {:?}", self.name)
        }
    }
}

impl Failure {
    pub fn type_name(&self) -> &str {
        self.types.first().map_or("error", String::as_str)
    }

    pub fn summary(&self) -> String {
        match self.message.as_str() {
            "" => self.type_name().to_owned(),
            message => format!("{}: {message}", self.type_name()),
        }
    }
}
