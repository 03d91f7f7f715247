//! This server process, and the public names of its transactions.

use crate::model::ScopeId;

/// Random for each start, so that no id means two things.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeId(pub u64);

impl NodeId {
    pub fn random() -> Self {
        Self(rand::random())
    }

    pub fn transaction_id(self, transaction: ScopeId) -> String {
        format!("{:016x}-{}", self.0, transaction.0)
    }

    pub fn parse_transaction_id(text: &str) -> Option<(Self, ScopeId)> {
        let (node, number) = text.split_once('-')?;
        let (node, transaction) = (
            Self(u64::from_str_radix(node, 16).ok()?),
            ScopeId(number.parse().ok()?),
        );
        (node.transaction_id(transaction) == text).then_some((node, transaction))
    }
}
