//! Which node a request is for, and what to say when that node does not answer.

use txcoord_proto::packed::{
    self, Propagation, execute_request::Target, session_request::Operation,
};

use crate::{
    model::{Error, Kind, NodeId, Reason, Retry, ScopeId},
    service::tokens::peek,
};

pub(in crate::frontend::grpc) enum Destination {
    /// The node that got it, if only to refuse it.
    Here,
    /// It opens a root scope, which any node can do unless it drains.
    Anywhere,
    Owner(Stake),
}

/// The node that a request goes to, and what is at risk if it does not answer.
#[derive(Clone, Copy)]
pub struct Stake {
    pub node: NodeId,
    risk: Risk,
}

#[derive(Clone, Copy)]
enum Risk {
    /// Its work is part of a transaction that somebody has yet to commit.
    None,
    /// It may commit work of its own.
    Commits,
    /// It asks for this transaction's commit, and may be the repeat of a request that succeeded.
    Ends(ScopeId),
    /// It asks for a transaction's rollback, perhaps to clear up after a commit that succeeded.
    RollsBack,
    /// Its scope has no transaction, so there is nothing to run again.
    NoTransaction { commits: bool },
}

/// Why another node gave no answer.
pub enum Silence {
    /// It is not a member any more, or never was.
    Gone,
    NotSent(String),
    MaybeSent(String),
}

impl Stake {
    /// For a request that opens a root scope on `node`.
    pub fn of_root(node: NodeId) -> Self {
        Self {
            node,
            risk: Risk::Commits,
        }
    }

    /// For a request that only opens a scope under one on `node`.
    pub fn of_child(node: NodeId) -> Self {
        Self {
            node,
            risk: Risk::None,
        }
    }

    /// For a request on the scope of a handle or a context.
    pub fn of_scope(token: &str, act: Act) -> Option<Self> {
        let (node, scope) = peek(token)?;
        let risk = match (scope.kind, act) {
            (Kind::New, Act::Commit | Act::WorkAndCommit) => Risk::Ends(scope.id),
            (Kind::New, Act::RollBack) => Risk::RollsBack,
            (Kind::None, _) => Risk::NoTransaction {
                commits: matches!(act, Act::Work | Act::WorkAndCommit),
            },
            _ => Risk::None,
        };
        Some(Self { node, risk })
    }

    pub fn error(self, silence: &Silence) -> Error {
        let node = self.node;
        let what = match silence {
            Silence::Gone => format!(
                "node {node}, which held the scope, has stopped, and what was open there is rolled back"
            ),
            Silence::NotSent(why) => {
                format!("node {node}, which holds the scope, cannot be reached ({why})")
            }
            Silence::MaybeSent(why) => {
                format!("node {node}, which holds the scope, did not answer ({why})")
            }
        };
        let unknown =
            |advice: &str| Error::new(Reason::OutcomeUnknown, format!("{what}; {advice}"));
        match (self.risk, silence) {
            (Risk::Ends(transaction), _) => {
                unknown("the transaction may have committed first, so ask GetOutcome, by its idempotency key if it has one")
                    .with("transaction_id", node.transaction_id(transaction))
            }
            (Risk::Commits | Risk::NoTransaction { commits: true }, Silence::MaybeSent(_)) => {
                unknown("the call's work may have committed, so find out before running it again")
            }
            (Risk::RollsBack, _) => Error::new(
                Reason::NodeLost,
                format!("{what}; unless its commit was asked for, the transaction never commits"),
            ),
            (Risk::NoTransaction { .. }, _) => {
                Error::new(Reason::NodeLost, format!("{what}; begin a new scope"))
            }
            (Risk::None | Risk::Commits, _) => Error::new(
                Reason::NodeLost,
                format!("{what}; roll back, and run the transaction again"),
            )
            .retry(Retry::Yes),
        }
        .with("node", node)
    }
}

pub(in crate::frontend::grpc) trait Addressed {
    fn destination(&self) -> Destination;
}

/// What a request does to the scope of its handle.
#[derive(Clone, Copy)]
pub enum Act {
    Manage,
    Work,
    WorkAndCommit,
    Commit,
    RollBack,
}

fn by_handle(handle: &str, act: Act) -> Destination {
    Stake::of_scope(handle, act).map_or(Destination::Here, Destination::Owner)
}

/// `risk` is given whether the parent has a transaction.
fn by_context(context: &str, risk: impl FnOnce(bool) -> Risk) -> Destination {
    match peek(context) {
        Some((node, parent)) => Destination::Owner(Stake {
            node,
            risk: risk(parent.kind != Kind::None),
        }),
        None if context.is_empty() => Destination::Anywhere,
        None => Destination::Here,
    }
}

macro_rules! addressed {
    ($($type:ident => |$request:ident| $destination:expr;)*) => {$(
        impl Addressed for packed::$type {
            fn destination(&self) -> Destination {
                let $request = self;
                $destination
            }
        }
    )*};
}

addressed! {
    BeginRequest => |request| by_context(&request.parent_context, |_| Risk::None);
    RunRequest => |request| by_context(&request.parent_context, |_| Risk::Commits);
    ExecuteRequest => |request| match &request.target {
        Some(Target::Handle(handle)) => by_handle(handle, if request.commit { Act::WorkAndCommit } else { Act::Work }),
        Some(Target::Begin(begin)) => by_context(&begin.parent_context, |has_transaction| {
            let propagation = begin.definition.as_ref().map(packed::Definition::propagation);
            let stands_alone = matches!(propagation, Some(Propagation::RequiresNew | Propagation::NotSupported));
            if has_transaction && !stands_alone { Risk::None } else { Risk::Commits }
        }),
        None => Destination::Here,
    };
    ExecuteBatchRequest => |request| by_handle(&request.handle, Act::Work);
    QueryRequest => |request| by_handle(&request.handle, Act::Work);
    CommitRequest => |request| by_handle(&request.handle, Act::Commit);
    FailRequest => |request| by_handle(&request.handle, Act::Commit);
    RollbackRequest => |request| by_handle(&request.handle, Act::RollBack);
    SetRollbackOnlyRequest => |request| by_handle(&request.handle, Act::Manage);
    CreateSavepointRequest => |request| by_handle(&request.handle, Act::Manage);
    RollbackToSavepointRequest => |request| by_handle(&request.handle, Act::Manage);
    ReleaseSavepointRequest => |request| by_handle(&request.handle, Act::Manage);
    KeepAliveRequest => |request| by_handle(&request.handle, Act::Manage);
    // It has the ledger to fall back on, so it asks other nodes itself.
    GetOutcomeRequest => |_request| Destination::Here;
}

impl Addressed for Operation {
    fn destination(&self) -> Destination {
        match self {
            Self::Cancel(_) => Destination::Here,
            Self::Begin(request) => request.destination(),
            Self::Execute(request) => request.destination(),
            Self::Commit(request) => request.destination(),
            Self::Rollback(request) => request.destination(),
            Self::Fail(request) => request.destination(),
            Self::SetRollbackOnly(request) => request.destination(),
            Self::Run(request) => request.destination(),
            Self::GetOutcome(request) => request.destination(),
            Self::ExecuteBatch(request) => request.destination(),
            Self::Query(request) => request.destination(),
            Self::CreateSavepoint(request) => request.destination(),
            Self::RollbackToSavepoint(request) => request.destination(),
            Self::ReleaseSavepoint(request) => request.destination(),
            Self::KeepAlive(request) => request.destination(),
        }
    }
}
