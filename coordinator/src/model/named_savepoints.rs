//! Creating named savepoints, rolling back to them and releasing them.

use super::{
    CallId, Cause, Error, Event, Kind, Reason, Registry, Reply, ScopeId, Transition,
    ending::ended_with_ancestor,
    running_task::{AfterRollback, RunningTask},
    scheduler::Op,
};

impl Registry {
    pub(super) fn create_savepoint(
        &mut self,
        call: CallId,
        scope: ScopeId,
        name: String,
    ) -> Result<(), Error> {
        self.check_can_save(scope)?;
        self.queue_mut(self.scopes[&scope].queue)
            .savepoints
            .push(scope, Some(name));
        self.emit(|| Event::Transition {
            scope,
            call: Some(call),
            step: Transition::CreateNamed,
            cause: None,
        });
        self.reply(call, Ok(Reply::Done));
        Ok(())
    }

    pub(super) fn check_has_transaction(&self, scope: ScopeId) -> Result<(), Error> {
        let scope = &self.scopes[&scope];
        if scope.kind != Kind::None {
            return Ok(());
        }
        let message = format!(
            "a savepoint needs a transaction, and {} has none",
            scope.definition.title()
        );
        Err(Error::new(Reason::IllegalTransactionState, message))
    }

    pub(super) fn roll_back_to_named(
        &mut self,
        call: CallId,
        id: ScopeId,
        name: &str,
    ) -> Result<(), Error> {
        let (queue, index) = self.find_named(id, name)?;
        let cause = Cause::new(format!("it went back to savepoint {name:?}"));
        let error = ended_with_ancestor(&self.scopes[&id].definition, &cause);
        self.cut_descendants(id, &error);
        self.stop_work_of(id, &error, |op| matches!(op, Op::Work { .. }));
        self.emit(|| Event::Transition {
            scope: id,
            call: Some(call),
            step: Transition::RollBackToNamed,
            cause: Some(cause),
        });
        let savepoint = self.queue_mut(queue).savepoints.roll_back_to(index);
        self.queue_mut(queue)
            .backlog
            .push_back(RunningTask::RollbackTo {
                savepoint,
                then: AfterRollback::Reply(call),
            });
        self.wake(queue);
        Ok(())
    }

    pub(super) fn release_named(
        &mut self,
        call: CallId,
        id: ScopeId,
        name: &str,
    ) -> Result<(), Error> {
        let (queue, index) = self.find_named(id, name)?;
        self.queue_mut(queue).savepoints.release(index);
        self.emit(|| Event::Transition {
            scope: id,
            call: Some(call),
            step: Transition::ReleaseNamed,
            cause: None,
        });
        self.reply(call, Ok(Reply::Done));
        Ok(())
    }

    fn find_named(&self, id: ScopeId, name: &str) -> Result<(ScopeId, usize), Error> {
        let scope = &self.scopes[&id];
        let index = self.queues[&scope.queue].savepoints.find(id, name);
        let missing = || {
            Error::invalid(
                "name",
                format_args!("{} has no savepoint {name:?}", scope.definition.title()),
            )
        };
        Ok((scope.queue, index.ok_or_else(missing)?))
    }
}
