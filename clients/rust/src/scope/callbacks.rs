//! Callbacks. Each scope keeps its own, and hands them to its parent if it leaves the outcome open.

use std::{mem, panic::AssertUnwindSafe};

use futures_util::FutureExt;
use txcoord_proto::v1::get_outcome_request::Subject;

use super::{
    registered::{Callback, Callbacks, Due, Moment, due_at},
    state::{Parent, Place, Scope, ScopeKind},
};
use crate::{backoff, client::Outcome, lock::lock};

impl Scope {
    pub fn register(&self, moment: Moment, callback: Callback) {
        lock(&self.callbacks).callbacks.push((moment, callback));
    }

    /// Records the scope's end, and gives the callbacks to run now.
    pub(super) fn conclude(&self, outcome: Outcome) -> Due {
        let mut registered = lock(&self.callbacks);
        registered.outcome = Some(outcome);
        registered.savepoints.clear();
        let callbacks = mem::take(&mut registered.callbacks);
        let marks = registered.is_marked || outcome == Outcome::RolledBack;
        drop(registered);
        if let Some(parent) = self.outside.parent.in_process()
            && self.kind == ScopeKind::Joined
        {
            let mut theirs = lock(&parent.callbacks);
            theirs.is_marked |= marks && !theirs.has_undone(self.began);
        }
        self.route(callbacks, outcome)
    }

    fn route(&self, mut callbacks: Callbacks, outcome: Outcome) -> Due {
        match outcome {
            _ if callbacks.is_empty() => Due::new(),
            Outcome::Committed => due_at(Moment::AfterCommit, callbacks),
            // It has only marked the transaction. The undoing is still to come.
            Outcome::RolledBack if self.kind == ScopeKind::Joined => {
                callbacks.retain(|(moment, _)| *moment == Moment::AfterRollback);
                self.hand_up(callbacks)
            }
            Outcome::RolledBack => due_at(Moment::AfterRollback, callbacks),
            Outcome::Pending => self.hand_up(callbacks),
            Outcome::NoTransaction | Outcome::Unknown => {
                warn_of_dropped(&self.opened().transaction_id);
                Due::new()
            }
        }
    }

    fn hand_up(&self, callbacks: Callbacks) -> Due {
        if let Some(parent) = self.outside.parent.in_process() {
            let mut registered = lock(&parent.callbacks);
            if registered.has_undone(self.began) {
                return due_at(Moment::AfterRollback, callbacks);
            }
            if let Some(outcome) = registered.outcome {
                drop(registered);
                return parent.route(callbacks, outcome);
            }
            registered.callbacks.extend(callbacks);
        } else if !callbacks.is_empty() {
            let place = self.outside.under(Parent::None);
            // A server of an earlier release gives no scope id.
            let subject = match self.opened().id.as_str() {
                "" => Subject::TransactionId(self.opened().transaction_id.clone()),
                id => Subject::ScopeId(id.into()),
            };
            spawn(follow_owner(
                place,
                subject,
                self.opened().transaction_id.clone(),
                callbacks,
            ));
        }
        Due::new()
    }
}

/// Waits to hear whether the service that owns the transaction has committed the work done here.
async fn follow_owner(place: Place, subject: Subject, transaction: String, callbacks: Callbacks) {
    let client = &place.client;
    let ask = || async {
        match client.ask_outcome(subject.clone()).await.ok()?.0 {
            Outcome::Committed => Some(Moment::AfterCommit),
            Outcome::RolledBack => Some(Moment::AfterRollback),
            _ => None,
        }
    };
    let Some(moment) = backoff::poll(client.timeouts().callback, ask).await else {
        return warn_of_dropped(&transaction);
    };
    run(place, &mut due_at(moment, callbacks)).await;
}

fn warn_of_dropped(transaction: &str) {
    tracing::warn!(
        transaction,
        "the outcome is unknown, so no after-commit or after-rollback callback runs"
    );
}

/// Runs callbacks in the caller's task, or in the background if the caller is cancelled.
pub(super) async fn fire(place: Place, due: Due) {
    struct Rest(Place, Due);

    impl Drop for Rest {
        fn drop(&mut self) {
            if !self.1.is_empty() {
                let (place, mut due) = (self.0.under(Parent::None), mem::take(&mut self.1));
                spawn(async move { run(place, &mut due).await });
            }
        }
    }

    let mut rest = Rest(place.clone(), due);
    run(place, &mut rest.1).await;
}

pub(super) async fn run(place: Place, due: &mut Due) {
    while let Some(callback) = due.front_mut() {
        match AssertUnwindSafe(place.clone().enter(callback))
            .catch_unwind()
            .await
        {
            Ok(Ok(())) => {}
            Ok(Err(error)) => {
                tracing::error!(error = ?error.to_string(), "a transaction's callback failed")
            }
            Err(_) => tracing::error!("a transaction's callback panicked"),
        }
        due.pop_front();
    }
}

/// Safe in a destructor, where the runtime may be gone.
pub(super) fn spawn(work: impl Future<Output = ()> + Send + 'static) {
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(work);
    }
}
