//! A scope's life, from Begin to exactly one ending.

use std::sync::{Arc, Mutex};

use txcoord_proto::v1::{self as pb, execute_request::Target};

use super::{
    callbacks,
    registered::Tick,
    settle::{Ending, Verdict},
    state::{Parent, Place, Scope, ScopeKind},
};
use crate::{
    client::Outcome,
    error::{Error, Reason, Result},
    lock::lock,
    transport::{Answer, Operation, Session},
};

/// Rolls its scope back if it is dropped.
pub(crate) struct OpenScope {
    pub scope: Arc<Scope>,
    roster_ticket: Option<u64>,
    stage: Stage,
}

#[derive(PartialEq)]
enum Stage {
    Open,
    Committing,
    Ended,
}

impl OpenScope {
    pub async fn begin(place: Place, definition: pb::Definition) -> Result<Self> {
        let key = definition.idempotency_key.clone();
        let suspends = matches!(
            definition.propagation(),
            pb::Propagation::RequiresNew | pb::Propagation::NotSupported
        );
        let request = pb::BeginRequest {
            definition: Some(definition),
            parent_context: place.parent.context()?.into(),
        };
        match place.open(Operation::Begin(request)).await? {
            (session, Answer::Begin(pb::BeginResponse { scope: Some(scope) })) => {
                Ok(Self::new(place, session, scope, key, suspends))
            }
            _ => Err(Error::unexpected_answer()),
        }
    }

    /// Opens a `Required` scope and runs statements in it, in one round trip. The commit takes
    /// another, because only a caller that knows the transaction's id can settle a lost reply.
    pub async fn begin_with(
        place: Place,
        statements: Vec<pb::Statement>,
    ) -> Result<(Self, Vec<pb::ResultSet>)> {
        let begin = pb::BeginRequest {
            definition: None,
            parent_context: place.parent.context()?.into(),
        };
        let request = pb::ExecuteRequest {
            target: Some(Target::Begin(begin)),
            statements,
            ..Default::default()
        };
        let (session, Answer::Execute(reply)) = place.open(Operation::Execute(request)).await?
        else {
            return Err(Error::unexpected_answer());
        };
        let scope = reply.scope.ok_or_else(Error::unexpected_answer)?;
        let open = Self::new(place, session, scope, String::new(), false);
        Ok((open, reply.results))
    }

    fn new(
        outside: Place,
        session: Arc<Session>,
        wire: pb::Scope,
        idempotency_key: String,
        suspends: bool,
    ) -> Self {
        let kind = ScopeKind::from_wire(wire.kind());
        let is_enclosed = match &outside.parent {
            Parent::Remote(_) => {
                suspends || matches!(kind, ScopeKind::Joined | ScopeKind::Savepoint)
            }
            parent => parent.may_have_transaction(),
        };
        for warning in &wire.warnings {
            tracing::debug!(?warning, "part of a definition has no effect");
        }
        let scope = Arc::new(Scope {
            outside,
            session,
            handle: wire.handle.into(),
            context: wire.context,
            kind,
            id: wire.scope_id,
            transaction_id: wire.transaction_id,
            trace_id: wire.trace_id,
            warnings: wire.warnings,
            idempotency_key,
            is_enclosed,
            doom: Mutex::default(),
            rollback_only: Mutex::default(),
            began: Tick::now(),
            callbacks: Mutex::default(),
            #[cfg(feature = "diesel")]
            type_ids: Mutex::default(),
        });
        let needs_keeping = scope.sharing_parent().is_none();
        Self {
            roster_ticket: needs_keeping
                .then(|| scope.session.roster.add(Arc::clone(&scope.handle))),
            scope,
            stage: Stage::Open,
        }
    }

    pub async fn commit(self) -> Result<()> {
        self.end(Ending::Commit).await.error.map_or(Ok(()), Err)
    }

    /// Has an error only if a commit was wanted and did not happen.
    pub async fn end(mut self, ending: Ending) -> Verdict {
        let scope = Arc::clone(&self.scope);
        let (mut ending, mut veto) = (ending, None);
        if ending.commits() {
            veto = scope.prepare_to_commit().await.err();
            let mark = lock(&scope.rollback_only).take();
            if let Some(reason) = veto.as_ref().map(Error::to_string).or(mark) {
                ending = Ending::Rollback(reason);
            }
        }
        let commits = ending.commits();
        let verdict = if commits {
            self.stage = Stage::Committing;
            scope.commit(&ending).await
        } else {
            scope.undo(&ending).await;
            Verdict {
                outcome: Outcome::RolledBack,
                error: veto,
            }
        };
        self.stage = Stage::Ended;
        drop(self);
        let due = scope.conclude(verdict.outcome);
        if !due.is_empty() {
            callbacks::fire(scope.outside.clone(), due).await;
        }
        verdict
    }
}

impl Scope {
    async fn prepare_to_commit(self: &Arc<Self>) -> Result<()> {
        // A scope that shares its parent's transaction leaves its callbacks to that parent.
        while self.sharing_parent().is_none() && lock(&self.rollback_only).is_none() {
            let Some(callback) = lock(&self.callbacks).next_before_commit() else {
                break;
            };
            self.inside()
                .enter(callback)
                .await
                .map_err(Error::of_callback)?;
        }
        self.refuse_if_doomed(Reason::UnexpectedRollback)
    }
}

impl Drop for OpenScope {
    fn drop(&mut self) {
        if let Some(ticket) = self.roster_ticket {
            self.scope.session.roster.remove(ticket);
        }
        if self.stage == Stage::Ended {
            return;
        }
        let reason = if std::thread::panicking() {
            "its code panicked"
        } else {
            "its future was dropped"
        };
        let (scope, ending) = (Arc::clone(&self.scope), Ending::Rollback(reason.into()));
        // Sent here and now, so that it comes before whatever the parent does next.
        let rollback = scope.call(ending.of(&scope));
        let detached = scope.outside.under(Parent::None);
        if self.stage == Stage::Committing {
            if let Some(parent) = scope.sharing_parent() {
                parent.condemn("an inner scope was dropped as it committed");
            }
            // The commit may have won the race, and the callbacks must follow what really happened.
            callbacks::spawn(async move {
                let _ = rollback.await;
                let verdict = scope.settle(&ending, Error::link_broke(reason)).await;
                callbacks::run(detached, &mut scope.conclude(verdict.outcome)).await;
            });
            return;
        }
        let mut due = scope.conclude(Outcome::RolledBack);
        if !due.is_empty() {
            callbacks::spawn(async move {
                let _ = rollback.await;
                callbacks::run(detached, &mut due).await;
            });
        }
    }
}
