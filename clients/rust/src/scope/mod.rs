//! A scope that this process has opened.
//!
//! [`OpenScope`] owns its life, `settle` finds out how a commit ended, and `callbacks` acts on that.

mod callbacks;
mod open;
mod settle;

use std::sync::{Arc, Mutex};

use txcoord_proto::v1 as pb;

pub(crate) use self::{
    callbacks::{Callback, Moment},
    open::{Ending, OpenScope},
    settle::{Verdict, verdict_by_id, verdict_by_key},
};
use crate::{
    Error, Reason, Result, ScopeKind,
    ambient::{Parent, Place},
    lock,
    transport::{Answer, Call, Operation, Session},
};

const NODE_LOST: &str = "a call in it got NODE_LOST, and may or may not have run";

pub(crate) struct Scope {
    /// Where it was opened.
    pub outside: Place,
    pub session: Arc<Session>,
    handle: Arc<str>,
    pub context: String,
    pub kind: ScopeKind,
    pub transaction_id: String,
    pub trace_id: String,
    pub warnings: Vec<String>,
    idempotency_key: String,
    /// Whether there is, or may be, a transaction around it, suspended or not.
    pub is_enclosed: bool,
    /// Why it must not commit, for a cause that the server cannot see.
    doom: Mutex<Option<&'static str>>,
    rollback_only: Mutex<Option<String>>,
    began: callbacks::Tick,
    callbacks: Mutex<callbacks::Registered>,
    #[cfg(feature = "diesel")]
    pub type_ids: Mutex<crate::diesel::TypeIds>,
}

impl Scope {
    pub fn handle(&self) -> String {
        (*self.handle).into()
    }

    fn call(&self, operation: Operation) -> Call {
        self.session.call(operation, self.outside.traceparent())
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

    fn condemn(&self, why: &'static str) {
        if self.kind != ScopeKind::NoTransaction {
            lock(&self.doom).get_or_insert(why);
        }
    }

    fn refuse_if_doomed(&self, reason: Reason) -> Result<()> {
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

    fn savepoint(&self, name: &str) -> Operation {
        Operation::CreateSavepoint(pb::CreateSavepointRequest {
            handle: self.handle(),
            name: name.into(),
        })
    }

    pub async fn create_savepoint(&self, name: &str) -> Result<()> {
        // So every savepoint is older than the doom, and a rollback to any of them lifts it.
        self.refuse_if_doomed(Reason::RollbackOnly)?;
        self.watch(self.call(self.savepoint(name))).await?;
        lock(&self.callbacks).mark(name);
        Ok(())
    }

    pub async fn rollback_to_savepoint(self: &Arc<Self>, name: &str) -> Result<()> {
        let request = pb::RollbackToSavepointRequest {
            handle: self.handle(),
            name: name.into(),
        };
        let asked = callbacks::Tick::now();
        self.watch(self.call(Operation::RollbackToSavepoint(request)))
            .await?;
        *lock(&self.doom) = None;
        let due = lock(&self.callbacks).roll_back_to(name, asked);
        callbacks::fire(self.inside(), due).await;
        Ok(())
    }

    pub async fn release_savepoint(&self, name: &str) -> Result<()> {
        let request = pb::ReleaseSavepointRequest {
            handle: self.handle(),
            name: name.into(),
        };
        self.watch(self.call(Operation::ReleaseSavepoint(request)))
            .await?;
        lock(&self.callbacks).release(name);
        Ok(())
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
    fn is_decided_here(&self) -> bool {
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
