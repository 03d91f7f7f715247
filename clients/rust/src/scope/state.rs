//! A scope that this process has opened, and the place where code runs. Each refers to the other.

use std::sync::{Arc, Mutex, Weak};

use txcoord_proto::v1 as pb;

use super::{
    deferred::Deferred,
    registered::{Registered, Tick},
};
use crate::{
    client::Client,
    error::{Error, Reason, Result},
    lock::lock,
    trace,
    transport::{Answer, Call, Chunks, Operation, Session},
};

pub(super) const NODE_LOST: &str = "a call in it got NODE_LOST, and may or may not have run";

/// How a scope relates to a database transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ScopeKind {
    /// It started the transaction, and its end decides it.
    New,
    /// It shares its parent's.
    Joined,
    /// It shares its parent's, under a savepoint.
    Savepoint,
    /// It has none: each statement commits by itself.
    NoTransaction,
}

impl ScopeKind {
    pub(crate) fn from_wire(kind: pb::ScopeKind) -> Self {
        match kind {
            pb::ScopeKind::New => Self::New,
            pb::ScopeKind::Joined => Self::Joined,
            pb::ScopeKind::Savepoint => Self::Savepoint,
            pb::ScopeKind::None | pb::ScopeKind::Unspecified => Self::NoTransaction,
        }
    }
}

/// Where code runs: on which client, and under what.
#[derive(Clone)]
pub(crate) struct Place {
    pub client: Client,
    pub parent: Parent,
    /// The accepted request's `traceparent`.
    pub trace: Option<Arc<str>>,
}

#[derive(Clone)]
pub(crate) enum Parent {
    None,
    /// Opened by the code that encloses this, so its handle may be used.
    Own(Arc<Scope>),
    /// Another task's.
    Carried(Arc<Scope>),
    /// Another service's context.
    Remote(Arc<str>),
    /// A context that could not be read. Going on without it would commit the callee's work alone.
    Malformed,
}

impl Parent {
    pub fn in_process(&self) -> Option<&Arc<Scope>> {
        match self {
            Self::Own(scope) | Self::Carried(scope) => Some(scope),
            _ => None,
        }
    }

    /// Suspended ones count, and a context does not tell.
    pub fn may_have_transaction(&self) -> bool {
        match self {
            Self::None => false,
            Self::Own(scope) | Self::Carried(scope) => {
                scope.is_enclosed || scope.kind != ScopeKind::NoTransaction
            }
            Self::Remote(_) | Self::Malformed => true,
        }
    }

    /// For a request that opens a child.
    pub async fn ready_context(&self) -> Result<&str> {
        if let Some(scope) = self.in_process() {
            scope.get_ready().await?;
        }
        self.context()
    }

    pub fn context(&self) -> Result<&str> {
        match self {
            Self::None => Ok(""),
            Self::Own(scope) | Self::Carried(scope) if scope.is_deferred() => Err(Error::invalid(
                "the scope has not begun; await begin_now first",
            )),
            Self::Own(scope) | Self::Carried(scope) => Ok(&scope.opened().context),
            Self::Remote(context) => Ok(context),
            Self::Malformed => Err(Error::invalid(
                "the request's txcoord-context header is malformed or repeated",
            )),
        }
    }
}

impl Place {
    pub fn under(&self, parent: Parent) -> Self {
        Self {
            client: self.client.clone(),
            parent,
            trace: self.trace.clone(),
        }
    }

    pub fn traceparent(&self) -> String {
        trace::traceparent(self.trace.as_deref())
    }
}

/// The OIDs of types and their arrays. They are kept for one scope only: another may use another
/// data source, or find that a type's creation was rolled back.
#[cfg(feature = "diesel")]
type TypeIds = rustc_hash::FxHashMap<(Option<String>, String), [u32; 2]>;

/// What the server says of a scope that it has opened.
pub(crate) struct Opened {
    pub session: Arc<Session>,
    pub(super) handle: Arc<str>,
    pub context: String,
    pub(super) id: String,
    pub transaction_id: String,
    pub trace_id: String,
    pub warnings: Vec<String>,
    pub(super) roster_ticket: Option<u64>,
}

impl Opened {
    pub(super) fn new(session: Arc<Session>, wire: pb::Scope, needs_keeping: bool) -> Self {
        for warning in &wire.warnings {
            tracing::debug!(?warning, "part of a definition has no effect");
        }
        let handle: Arc<str> = wire.handle.into();
        Self {
            roster_ticket: needs_keeping.then(|| session.roster.add(Arc::clone(&handle))),
            session,
            handle,
            context: wire.context,
            id: wire.scope_id,
            transaction_id: wire.transaction_id,
            trace_id: wire.trace_id,
            warnings: wire.warnings,
        }
    }
}

pub(crate) struct Scope {
    /// Where it was opened.
    pub outside: Place,
    /// As the server answered Begin, or a blank for a scope whose Begin is put off.
    pub(super) first: Opened,
    pub(super) deferred: Option<Box<Deferred>>,
    pub kind: ScopeKind,
    /// The streams that may still hold its transaction's connection.
    pub streams: Mutex<Vec<Weak<Chunks>>>,
    pub(super) idempotency_key: String,
    /// Whether there is, or may be, a transaction around it, suspended or not.
    pub is_enclosed: bool,
    /// Why it must not commit, for a cause that the server cannot see.
    pub(super) doom: Mutex<Option<&'static str>>,
    pub(super) rollback_only: Mutex<Option<String>>,
    pub(super) began: Tick,
    pub(super) callbacks: Mutex<Registered>,
    #[cfg(feature = "diesel")]
    pub type_ids: Mutex<TypeIds>,
}

impl Scope {
    pub fn handle(&self) -> String {
        (*self.opened().handle).into()
    }

    /// Before any operation: begins the scope, and frees its transaction's connection of streams.
    pub async fn get_ready(&self) -> Result<()> {
        if self.is_deferred() {
            let _no_results = Box::pin(self.begin_with(Vec::new())).await?;
        }
        let mut next = Some(self);
        while let Some(scope) = next {
            let streams = lock(&scope.streams).clone();
            for stream in streams.iter().filter_map(Weak::upgrade) {
                Box::pin(stream.spool()).await;
            }
            next = scope.outside.parent.in_process().map(|parent| &**parent);
        }
        Ok(())
    }

    pub(super) fn call(&self, operation: Operation) -> Call {
        self.opened()
            .session
            .call(operation, self.outside.traceparent())
    }

    /// Sends an operation that runs SQL.
    pub async fn work(&self, operation: Operation) -> Result<Answer> {
        self.watch(self.call(operation))
            .await
            .map_err(|error| self.of_work(error))
    }

    /// Dooms the scope if `work` is dropped, or lost on its way between nodes. The server marks
    /// the transaction only for a statement that it was still running.
    pub async fn watch<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let doubt = Doubt(self);
        let answer = work.await;
        std::mem::forget(doubt);
        answer.inspect_err(|error| self.note(error))
    }

    fn note(&self, error: &Error) {
        if error.reason() == Reason::NodeLost {
            self.condemn(NODE_LOST);
        }
    }

    pub(super) fn condemn(&self, why: &'static str) {
        if self.kind != ScopeKind::NoTransaction {
            lock(&self.doom).get_or_insert(why);
        }
    }

    pub(super) fn refuse_if_doomed(&self, reason: Reason) -> Result<()> {
        lock(&self.doom).map_or(Ok(()), |why| {
            Err(Error::new(
                reason,
                format!("the scope cannot commit, because {why}"),
            ))
        })
    }

    /// With no transaction, nothing undoes a statement whose answer was lost.
    pub fn of_work(&self, error: Error) -> Error {
        self.note(&error);
        if self.kind == ScopeKind::NoTransaction && error.is_unanswered() {
            Error::outcome_unknown("the statement had no transaction, and", &error)
        } else {
            error
        }
    }

    /// The mark concerns this scope's ending alone, so the server need not hear of it sooner.
    pub fn set_rollback_only(&self, reason: String) {
        lock(&self.rollback_only).get_or_insert(reason);
    }

    pub(super) fn savepoint(&self, name: &str) -> Operation {
        Operation::CreateSavepoint(pb::CreateSavepointRequest {
            handle: self.handle(),
            name: name.into(),
        })
    }

    pub fn inside(self: &Arc<Self>) -> Place {
        self.outside.under(Parent::Own(Arc::clone(self)))
    }

    /// The enclosing scope of this task whose transaction this one shares.
    pub fn sharing_parent(&self) -> Option<&Self> {
        match (&self.outside.parent, self.kind) {
            (Parent::Own(parent), ScopeKind::Joined | ScopeKind::Savepoint) => Some(parent),
            _ => None,
        }
    }

    /// Whether its transaction's commit is up to the code that encloses it.
    pub(super) fn is_decided_here(&self) -> bool {
        self.kind == ScopeKind::New || self.sharing_parent().is_some_and(Self::is_decided_here)
    }
}

/// Dooms a scope that gave up on a call, and so cannot know what it would commit.
struct Doubt<'a>(&'a Scope);

impl Drop for Doubt<'_> {
    fn drop(&mut self) {
        self.0.condemn("a call in it was dropped before its answer");
    }
}
