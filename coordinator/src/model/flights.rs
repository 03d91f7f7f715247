//! The one task that a lane has with its workers: starting it, stopping it, taking its result.

use std::sync::Arc;

use super::{
    CallId, Cause, Damage, Effect, Error, Outcome, Reason, Registry, Reply, Retry, ScopeId,
    Setback, SourceId, Task, history::Verdict, savepoints::Mark,
};

#[derive(Debug)]
pub(super) enum Flight {
    Work {
        call: CallId,
        scope: ScopeId,
        streams: bool,
        /// The call's answer, once it has been told to stop.
        interrupted: Option<Error>,
    },
    Claim {
        interrupted: Option<Error>,
    },
    Connect {
        replica: SourceId,
        interrupted: Option<Error>,
    },
    RollbackTo {
        savepoint: u64,
        then: AfterRollback,
    },
    Commit {
        interrupted: Option<Error>,
    },
    Rollback,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum AfterRollback {
    Close(ScopeId),
    Reply(CallId),
}

impl Flight {
    pub fn can_be_interrupted(&self) -> bool {
        matches!(
            self,
            Self::Work {
                interrupted: None,
                ..
            } | Self::Claim { interrupted: None }
                | Self::Commit { interrupted: None }
        )
    }
}

impl Registry {
    /// Takes the result of the lane's task. A failed commit has rolled back, unless its reason is
    /// `OutcomeUnknown`.
    pub fn finish(&mut self, lane: ScopeId, result: Result<(), Setback>) {
        if let Some(flight) = self
            .lanes
            .get_mut(&lane)
            .and_then(|lane| lane.flight.take())
        {
            self.land(lane, flight, result);
        }
        self.settle();
    }

    /// The caller has stopped waiting. The call is still answered, and nothing commits for it
    /// unless the commit has already been sent.
    pub fn abandon(&mut self, call: CallId) {
        let Some(lane) = self.calls.get(&call).map(|call| call.lane) else {
            return;
        };
        let why = "the caller hung up or its deadline passed";
        let error = Error::new(Reason::Cancelled, format!("the call was cancelled: {why}"))
            .retry(Retry::Yes);
        match self.lanes[&lane].flight {
            Some(Flight::Work {
                call: running,
                scope,
                interrupted: None,
                ..
            }) if running == call => {
                let mut cause = Cause::new(format!("a statement was cancelled: {why}"));
                cause.retry = Retry::Yes;
                self.mark_if_transaction(scope, cause);
                self.interrupt(lane, error);
            }
            _ => self.refuse(lane, |waiter| waiter.call == call, &error),
        }
        self.settle();
    }

    /// One of the lane's workers has died. A task in flight finds that out for itself.
    pub fn lose_worker(&mut self, id: ScopeId, error: Error) {
        if self
            .lanes
            .get(&id)
            .is_some_and(|lane| lane.is_transaction())
        {
            self.abort(id, error);
            self.settle();
        }
    }

    pub(super) fn start_work(
        &mut self,
        id: ScopeId,
        call: CallId,
        scope: ScopeId,
        source: SourceId,
        streams: bool,
    ) {
        let lane = self.lane_mut(id);
        lane.flight = Some(Flight::Work {
            call,
            scope,
            streams,
            interrupted: None,
        });
        let (definition, isolation) = (Arc::clone(&lane.definition), lane.isolation);
        let source = lane.routed(source);
        let savepoints = lane
            .savepoints
            .entries()
            .iter()
            .map(|savepoint| savepoint.id)
            .collect();
        if isolation.is_none() {
            self.start_clock(id, None);
        }
        self.effects.push_back(Effect::Dispatch {
            lane: id,
            task: Task::Work {
                call,
                source,
                definition,
                isolation,
                savepoints,
            },
        });
    }

    pub(super) fn start_claim(&mut self, id: ScopeId) {
        let lane = self.lane_mut(id);
        lane.flight = Some(Flight::Claim { interrupted: None });
        let task = Task::Claim {
            definition: Arc::clone(&lane.definition),
            isolation: lane.isolation,
        };
        self.effects.push_back(Effect::Dispatch { lane: id, task });
    }

    /// Stops the lane's task as if it had failed with `error`.
    pub(super) fn fail_task(&mut self, lane: ScopeId, error: Error) {
        if let Some(Flight::Work { scope, .. }) = self.lanes[&lane].flight {
            self.mark_if_transaction(scope, error.to_cause());
        }
        self.interrupt(lane, error);
    }

    /// The database has at last said how a commit with an unknown outcome ended.
    pub fn learn_outcome(&mut self, transaction: ScopeId, result: Result<(), Error>) {
        self.history.correct(
            transaction,
            result.map_or_else(Verdict::Failed, |()| Verdict::Ended(Outcome::Committed)),
        );
    }

    /// Starts a commit or a rollback. With no worker, nothing has run and there is nothing to do.
    pub(super) fn launch(&mut self, id: ScopeId, flight: Flight) {
        let lane = self.lane_mut(id);
        if lane.branches.is_empty() {
            return self.land(id, flight, Ok(()));
        }
        let task = match flight {
            Flight::RollbackTo { savepoint, .. } => Task::RollbackTo(savepoint),
            Flight::Commit { .. } => Task::Commit {
                isolation: lane.isolation,
            },
            Flight::Rollback
            | Flight::Work { .. }
            | Flight::Claim { .. }
            | Flight::Connect { .. } => Task::Rollback,
        };
        lane.flight = Some(flight);
        self.effects.push_back(Effect::Dispatch { lane: id, task });
    }

    /// Cancels a running statement or commit, whose caller gets `error` if it fails.
    pub(super) fn interrupt(&mut self, id: ScopeId, error: Error) {
        if let Some(
            Flight::Work {
                interrupted: slot @ None,
                ..
            }
            | Flight::Claim {
                interrupted: slot @ None,
            }
            | Flight::Connect {
                interrupted: slot @ None,
                ..
            }
            | Flight::Commit {
                interrupted: slot @ None,
            },
        ) = &mut self.lane_mut(id).flight
        {
            *slot = Some(error);
            self.effects.push_back(Effect::Cancel { lane: id });
            self.wake(id);
        }
    }

    fn land(&mut self, lane: ScopeId, flight: Flight, result: Result<(), Setback>) {
        self.wake(lane);
        match flight {
            Flight::Work {
                call,
                scope,
                interrupted,
                ..
            } => self.land_work(lane, call, scope, interrupted, result),
            Flight::Claim { interrupted } => {
                match interrupted.or(result.err().map(|setback| setback.error)) {
                    Some(error) => self.abort(lane, error),
                    None => self.lane_mut(lane).unclaimed = false,
                }
            }
            Flight::Connect {
                interrupted: Some(_),
                ..
            } => {}
            Flight::Connect { replica, .. } => self.settle_route(lane, replica, result.is_ok()),
            Flight::RollbackTo { then, .. } => {
                let failure = result.err().map(|setback| setback.error);
                match then {
                    AfterRollback::Close(scope) if self.scopes.contains_key(&scope) => {
                        self.close(scope)
                    }
                    AfterRollback::Close(_) => {}
                    AfterRollback::Reply(call) => {
                        self.reply(call, failure.clone().map_or(Ok(Reply::Done), Err))
                    }
                }
                // The work may still be there, so none of the transaction may commit.
                if let Some(error) = failure {
                    self.abort(lane, error);
                }
            }
            Flight::Commit { interrupted } => {
                let verdict = match result {
                    Ok(()) => Verdict::Ended(Outcome::Committed),
                    Err(setback) => Verdict::Failed(truest(setback.error, interrupted)),
                };
                if let Some(closing) = &mut self.scope_mut(lane).closing {
                    closing.cause = verdict.error().map(Error::to_cause);
                    closing.verdict = verdict;
                }
                self.close(lane);
            }
            Flight::Rollback => self.close(lane),
        }
    }

    fn land_work(
        &mut self,
        lane: ScopeId,
        call: CallId,
        scope: ScopeId,
        interrupted: Option<Error>,
        result: Result<(), Setback>,
    ) {
        if let Some(scope) = self.scopes.get_mut(&scope) {
            scope.unfinished_work -= 1;
        }
        if !self.lanes[&lane].is_transaction() {
            // Statements that got through have committed, whatever was asked meanwhile.
            let reply =
                result.map_err(|setback| truest(setback.error, interrupted).retry(Retry::No));
            self.stop_clock(lane);
            self.release_workers(lane);
            return self.reply(call, reply.map(|()| Reply::Done));
        }
        if let Err(Setback { error, damage }) = &result {
            match damage {
                Damage::Fatal if error.reason() == Reason::OutcomeUnknown => {
                    // A statement has ended the transaction, so a rollback that is under way comes too late.
                    if let Some(closing) = &mut self.scope_mut(lane).closing {
                        (closing.verdict, closing.cause) =
                            (Verdict::Forced(error.clone()), Some(error.to_cause()));
                    }
                    self.abort(lane, error.clone());
                }
                Damage::Fatal => self.abort(lane, error.clone()),
                Damage::Undone => {
                    let by = self
                        .scopes
                        .get(&scope)
                        .map_or(&self.lanes[&lane].definition, |scope| &scope.definition);
                    let mark = Mark {
                        by: Arc::clone(by),
                        cause: error.to_cause(),
                        level: 0,
                    };
                    self.lane_mut(lane).savepoints.add_mark(mark);
                }
                // Whoever interrupted it has already marked or undone its work.
                Damage::Marked if interrupted.is_none() => self.mark(scope, error.to_cause()),
                Damage::Marked | Damage::None => {}
            }
        }
        let failure = match result {
            Ok(()) => interrupted,
            Err(setback) => Some(truest(setback.error, interrupted)),
        };
        self.reply(call, failure.map_or(Ok(Reply::Done), Err));
    }

    pub(super) fn mark_if_transaction(&mut self, scope: ScopeId, cause: Cause) {
        if self.lanes[&self.scopes[&scope].lane].is_transaction() {
            self.mark(scope, cause);
        }
    }
}

/// Why a task was stopped says more than its cancel error does, but never hides a doubt.
fn truest(error: Error, interrupted: Option<Error>) -> Error {
    interrupted
        .filter(|_| error.reason() != Reason::OutcomeUnknown)
        .unwrap_or(error)
}
