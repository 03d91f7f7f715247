//! This server process, and the public names of its transactions.

use std::fmt;

use crate::model::ScopeId;

/// Random for each start, so that no id means two things.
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
