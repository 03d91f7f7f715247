//! What goes into the registry and what comes out.

use std::{sync::Arc, time::Duration};

use super::{
    definition::{Definition, Failure, Isolation, Kind},
    error::{Cause, Error, Reason},
    ids::{CallId, ClientId, ScopeId, SessionId, SourceId},
};

#[derive(Clone, Copy, Debug, Default)]
pub struct WorkMode {
    /// It keeps its turn while its rows are read.
    pub streams: bool,
    /// It can record the transaction's idempotency key, if that is still to do.
    pub may_claim: bool,
    /// If nothing delays a commit, it travels with the work, and the reply is `Ended`. A failure
    /// then ends the transaction too.
    pub commits: bool,
}

#[derive(Debug)]
pub enum Request {
    Begin {
        parent: Option<ScopeId>,
        definition: Arc<Definition>,
        source: SourceId,
        session: Option<SessionId>,
    },
    /// Runs statements, which the model never sees.
    Work {
        scope: ScopeId,
        source: SourceId,
        mode: WorkMode,
    },
    End {
        scope: ScopeId,
        how: Ending,
    },
    SetRollbackOnly {
        scope: ScopeId,
        reason: String,
    },
    /// Makes the scope's transaction rollback-only, when only part of a request has run.
    Mark {
        scope: ScopeId,
        cause: Cause,
    },
    Savepoint {
        scope: ScopeId,
        action: SavepointAction,
        name: String,
    },
    KeepAlive {
        scope: ScopeId,
    },
    /// Uses up a sequence number, which must be above all that the scope has used.
    Sequence {
        scope: ScopeId,
        number: u64,
    },
}

impl Request {
    /// The scope that it uses.
    pub fn scope(&self) -> Option<ScopeId> {
        match *self {
            Self::Begin { parent, .. } => parent,
            Self::Work { scope, .. }
            | Self::End { scope, .. }
            | Self::SetRollbackOnly { scope, .. }
            | Self::Mark { scope, .. }
            | Self::Savepoint { scope, .. }
            | Self::Sequence { scope, .. }
            | Self::KeepAlive { scope } => Some(scope),
        }
    }
}

#[derive(Debug)]
pub enum Ending {
    Commit,
    Rollback(Cause),
    Fail(Failure, Cause),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SavepointAction {
    Create,
    RollbackTo,
    Release,
}

#[derive(Clone, Debug)]
pub enum Reply {
    Opened(Opened),
    Ended(Outcome),
    Done,
}

#[derive(Clone, Debug)]
pub struct Opened {
    pub scope: ScopeId,
    pub kind: Kind,
    pub transaction: Option<ScopeId>,
    pub isolation: Option<Isolation>,
    pub read_only: bool,
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    RolledBack,
    Pending,
    NoTransaction,
    Unknown,
}

impl Outcome {
    /// A scope without a transaction has nothing to commit or roll back.
    pub(super) fn for_kind(self, kind: Kind) -> Self {
        match kind {
            Kind::None => Self::NoTransaction,
            _ => self,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Committed => "COMMITTED",
            Self::RolledBack => "ROLLED_BACK",
            Self::Pending => "PENDING",
            Self::NoTransaction => "NO_TRANSACTION",
            Self::Unknown => "UNKNOWN",
        }
    }
}

/// Something for the registry's owner to do. Effects must be carried out in order.
#[derive(Debug)]
pub enum Effect {
    /// Every call gets exactly one.
    Reply(CallId, Result<Reply, Error>),
    /// Give the work queue a worker of this source: the one pinned to its client, if there is one.
    Grant {
        queue: ScopeId,
        source: SourceId,
        client: Option<ClientId>,
    },
    /// Take back the work queue's worker of this source.
    Release {
        queue: ScopeId,
        source: SourceId,
        /// Keep it for that client alone.
        pinned_to: Option<ClientId>,
    },
    /// Run this on the queue's workers, then call `Registry::finish`. A queue has one at a time.
    Dispatch {
        queue: ScopeId,
        task: Task,
    },
    /// Stop the work queue's task early. It must still be finished.
    Cancel {
        queue: ScopeId,
    },
    Event(Event),
    Measure(Measure),
}

/// What happened, for metrics and logs. Unlike events, these come with tracing off too.
#[derive(Debug)]
pub enum Measure {
    Ended {
        transaction: ScopeId,
        definition: Arc<Definition>,
        outcome: Outcome,
        error: Option<Error>,
        duration: Duration,
    },
    /// A wait for a worker has ended, with or without one.
    Waited {
        source: SourceId,
        duration: Duration,
    },
    Deadlock(Reason),
}

#[derive(Debug)]
pub enum Task {
    Work {
        call: CallId,
        source: SourceId,
        /// The definition of the scope that began the work queue.
        definition: Arc<Definition>,
        /// `None` when there is no transaction.
        isolation: Option<Isolation>,
        savepoints: Vec<u64>,
        /// The work gets a transaction of its own, which ends with it.
        is_wrapped: bool,
        /// It records the definition's idempotency key first. `note_claimed` says that it has.
        claims: bool,
        /// It is the transaction's commit too, and ends as `Commit` does.
        commits: bool,
    },
    /// Records the definition's idempotency key, as the transaction's first act.
    Claim {
        definition: Arc<Definition>,
        isolation: Option<Isolation>,
    },
    /// Checks that a replica answers, while the primary can still take its place.
    Connect(SourceId),
    RollbackTo(u64),
    Commit {
        isolation: Option<Isolation>,
    },
    Rollback,
}

/// A task's failure.
#[derive(Clone, Debug)]
pub struct TaskFailure {
    pub error: Error,
    pub impact: TransactionImpact,
}

/// What a failure does to the transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransactionImpact {
    None,
    /// It is rollback-only, until a savepoint rollback undoes the failed work.
    Marked,
    /// It is rollback-only for good: a database has undone its part, savepoints included.
    Undone,
    /// It is over.
    Fatal,
}

/// What happened, for traces. Nothing depends on these.
#[derive(Debug)]
pub enum Event {
    Opened {
        call: CallId,
        opened: Opened,
        parent: Option<ScopeId>,
        definition: Arc<Definition>,
    },
    Suspended {
        scope: ScopeId,
        call: CallId,
    },
    Resumed {
        scope: ScopeId,
    },
    /// A step has started. It lasts until its scope closes or, for a named savepoint, its reply.
    Transition {
        scope: ScopeId,
        call: Option<CallId>,
        step: Transition,
        cause: Option<Cause>,
    },
    /// A call has begun to wait for a worker, until a `Grant` or its reply.
    Acquiring {
        queue: ScopeId,
        call: CallId,
    },
    Closed {
        scope: ScopeId,
        outcome: Outcome,
        cause: Option<Cause>,
        error: Option<Error>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transition {
    Commit,
    Rollback,
    ReleaseNested,
    RollBackNested,
    CreateNamed,
    ReleaseNamed,
    RollBackToNamed,
}
