//! The ids of scopes, calls, sources, sessions and nodes.

use std::fmt;

/// Never reused within a process. A work queue, and so a transaction, has the id of the scope that
/// began it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ScopeId(pub u64);

/// A call is one request, until its reply. The registry's owner chooses its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CallId(pub u64);

/// The index of a data source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SourceId(pub usize);

impl SourceId {
    /// Holds the ledger.
    pub const PRIMARY: Self = Self(0);
}

/// A Session stream, whose end rolls back the scopes that were opened on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionId(pub u64);

/// A connection to the PostgreSQL port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClientId(pub u64);

/// A server process. It is random for each start, so that no transaction id is ever reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(pub u64);

impl NodeId {
    pub fn random() -> Self {
        Self(rand::random())
    }

    pub fn parse(text: &str) -> Option<Self> {
        u64::from_str_radix(text, 16).ok().map(Self)
    }

    pub fn transaction_id(self, transaction: ScopeId) -> String {
        format!("{self}-{}", transaction.0)
    }

    pub fn parse_transaction_id(text: &str) -> Option<(Self, ScopeId)> {
        let (node, number) = text.split_once('-')?;
        let (node, transaction) = (Self::parse(node)?, ScopeId(number.parse().ok()?));
        (node.transaction_id(transaction) == text).then_some((node, transaction))
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}
