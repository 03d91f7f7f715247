//! The registry's state as operators see it.

use std::{sync::Arc, time::Duration};

use super::{
    definition::{Definition, Kind},
    ids::{ScopeId, SourceId},
};

pub struct ScopeView {
    pub id: ScopeId,
    pub parent: Option<ScopeId>,
    pub queue: ScopeId,
    pub kind: Kind,
    pub definition: Arc<Definition>,
    pub age: Duration,
    pub activity: Activity,
    pub is_rollback_only: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Idle,
    Running,
    Calling,
    Suspended,
    WaitingForWorker,
    WaitingFor(ScopeId),
    Committing,
    RollingBack,
}

pub struct Census {
    pub scopes: usize,
    pub transactions: usize,
    pub suspended_transactions: usize,
    /// By source.
    pub pools: Vec<PoolCensus>,
}

pub struct PoolCensus {
    pub source: SourceId,
    pub size: usize,
    pub in_use: usize,
    pub pinned: usize,
    pub waiting: usize,
    /// False for a replica that gets no new transactions.
    pub is_usable: bool,
}
