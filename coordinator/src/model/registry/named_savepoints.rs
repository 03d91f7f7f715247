//! Creating named savepoints, rolling back to them and releasing them.

use super::Registry;
use crate::model::{
    definition::Kind,
    error::{Cause, Error, Reason},
    history::ended_with_ancestor,
    ids::{CallId, ScopeId},
    messages::{Reply, SavepointAction, Transition},
    work_queue::{AfterRollback, Op, Waiter},
};

impl Registry {
    pub(super) fn accept_savepoint(
        &mut self,
        call: CallId,
        id: ScopeId,
        action: SavepointAction,
        name: String,
    ) -> Result<(), Error> {
        let scope = &self.scopes[&id];
        if scope.kind == Kind::None {
            let title = scope.definition.title();
            let message = format!("a savepoint needs a transaction, and {title} has none");
            return Err(Error::new(Reason::IllegalTransactionState, message));
        }
        match action {
            SavepointAction::Create => self.enqueue(call, id, Op::CreateSavepoint(name)),
            SavepointAction::Release => self.enqueue(call, id, Op::ReleaseSavepoint(name)),
            SavepointAction::RollbackTo => self.roll_back_to_named(call, id, &name),
        }
    }

    pub(super) fn create_savepoint(
        &mut self,
        call: CallId,
        id: ScopeId,
        name: String,
    ) -> Result<(), Error> {
        self.check_can_set_savepoint(id)?;
        let queue = self.queue_mut(self.scopes[&id].queue);
        queue.savepoints.push(id, Some(name));
        self.emit_transition(id, Some(call), Transition::CreateNamed, None);
        self.reply(call, Ok(Reply::Done));
        Ok(())
    }

    fn roll_back_to_named(&mut self, call: CallId, id: ScopeId, name: &str) -> Result<(), Error> {
        let (queue, index) = self.find_named(id, name)?;
        let cause = Cause::new(format!("it went back to savepoint {name:?}"));
        let error = ended_with_ancestor(&self.scopes[&id].definition, &cause);
        self.cut_descendants(id, &error);
        self.stop_work_of(id, &error, Waiter::is_work);
        self.emit_transition(id, Some(call), Transition::RollBackToNamed, Some(cause));
        let undone = self
            .queue_mut(queue)
            .roll_back_to(index, AfterRollback::Reply(call));
        self.history.note_undone(undone);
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
        self.emit_transition(id, Some(call), Transition::ReleaseNamed, None);
        self.reply(call, Ok(Reply::Done));
        Ok(())
    }

    fn find_named(&self, id: ScopeId, name: &str) -> Result<(ScopeId, usize), Error> {
        let scope = &self.scopes[&id];
        let Some(index) = self.queues[&scope.queue].savepoints.find(id, name) else {
            let problem = format!("{} has no savepoint {name:?}", scope.definition.title());
            return Err(Error::invalid("name", problem));
        };
        Ok((scope.queue, index))
    }
}
