//! The settings of the registry.

use std::time::Duration;

use super::{definition::Isolation, ids::SourceId};

#[derive(Clone, Debug)]
pub struct Policy {
    pub busy_timeout: Duration,
    pub idle_timeout: Duration,
    pub pool_timeout: Duration,
    pub default_timeout: Duration,
    pub remembered_outcomes: usize,
    pub max_open_scopes: usize,
    pub max_waiting_calls: usize,
    pub sources: Vec<SourcePolicy>,
    pub emits_events: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct SourcePolicy {
    pub pool_size: usize,
    /// Workers kept for inner transactions.
    pub headroom: usize,
    pub default_isolation: Isolation,
    pub replica_of: Option<SourceId>,
}
