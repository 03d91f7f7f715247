//! A scope's life, from Begin to exactly one ending.

use std::sync::{Arc, Mutex};

use txcoord_proto::v1::{self as pb, execute_request::Target};

use super::{
    callbacks,
    deferred::Deferred,
    registered::Tick,
    settle::{Ending, Verdict},
    state::{Opened, Parent, Place, Scope, ScopeKind},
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
            parent_context: place.parent.ready_context().await?.into(),
        };
        match place.open(Operation::Begin(request)).await? {
            (session, Answer::Begin(pb::BeginResponse { scope: Some(scope) })) => {
                Ok(Self::new(place, session, scope, key, suspends))
            }
            _ => Err(Error::unexpected_answer()),
        }
    }

    /// With a timeout or a key, the moment of the Begin matters.
    pub async fn begin_or_defer(
        place: Place,
        definition: pb::Definition,
        is_root: bool,
    ) -> Result<Self> {
        let may_wait = definition.timeout_ms == 0 && definition.idempotency_key.is_empty();
        if !(is_root
            && may_wait
            && matches!(place.parent, Parent::None)
            && place.client.defers_begin())
        {
            return Self::begin(place, definition).await;
        }
        let blank = pb::Scope {
            kind: pb::ScopeKind::New.into(),
            ..Default::default()
        };
        let (session, opened) = (place.client.session(), Default::default());
        let mut open = Self::new(place, session, blank, String::new(), false);
        if let Some(scope) = Arc::get_mut(&mut open.scope) {
            scope.deferred = Some(Box::new(Deferred { definition, opened }));
        }
        Ok(open)
    }

    /// Runs statements in a `Required` scope of their own, in one request if all goes well.
    pub async fn run_alone(
        place: Place,
        statements: Vec<pb::Statement>,
    ) -> Result<Vec<pb::ResultSet>> {
        let count = statements.len();
        let begin = pb::BeginRequest {
            definition: None,
            parent_context: place.parent.ready_context().await?.into(),
        };
        let request = pb::ExecuteRequest {
            target: Some(Target::Begin(begin)),
            statements,
            commit: true,
            keep_scope: true,
            ..Default::default()
        };
        let (session, reply) = match place.open(Operation::Execute(request)).await {
            Ok((session, Answer::Execute(reply))) => (session, reply),
            Ok(_) => return Err(Error::unexpected_answer()),
            // A parent in this process went down with the same stream.
            Err(error)
                if error.is_unanswered()
                    && place
                        .parent
                        .in_process()
                        .is_none_or(|parent| !parent.is_decided_here()) =>
            {
                return Err(Error::outcome_unknown("the statement", &error));
            }
            Err(error) => return Err(error),
        };
        let Some(error) = reply.error.map(Error::from_wire) else {
            return Ok(reply.results);
        };
        let scope = reply.scope.ok_or_else(Error::unexpected_answer)?;
        let open = Self::new(place, session, scope, String::new(), false);
        if reply.results.len() == count {
            // A repeated commit gets the first one's answer, and settles one that is unknown.
            return open.commit().await.map(|()| reply.results);
        }
        open.end(Ending::Rollback(error.to_string())).await;
        Err(error)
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
        let is_shared = matches!(outside.parent, Parent::Own(_))
            && matches!(kind, ScopeKind::Joined | ScopeKind::Savepoint);
        let needs_keeping = !is_shared && !wire.handle.is_empty();
        let scope = Arc::new(Scope {
            outside,
            first: Opened::new(session, wire, needs_keeping),
            deferred: None,
            kind,
            streams: Mutex::default(),
            idempotency_key,
            is_enclosed,
            doom: Mutex::default(),
            rollback_only: Mutex::default(),
            began: Tick::now(),
            callbacks: Mutex::default(),
            #[cfg(feature = "diesel")]
            type_ids: Mutex::default(),
        });
        Self {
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
        if !ending.commits() && scope.is_deferred() {
            // So that its span and its outcome are recorded.
            let _ = scope.get_ready().await;
        }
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
        self.refuse_if_doomed(Reason::UnexpectedRollback)?;
        self.get_ready().await
    }
}

impl Drop for OpenScope {
    fn drop(&mut self) {
        let opened = self.scope.opened();
        if let Some(ticket) = opened.roster_ticket {
            opened.session.roster.remove(ticket);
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
