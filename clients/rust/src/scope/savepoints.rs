//! Named savepoints.

use std::sync::Arc;

use txcoord_proto::v1 as pb;

use super::{callbacks, registered::Tick, state::Scope};
use crate::{
    error::{Reason, Result},
    lock::lock,
    transport::Operation,
};

impl Scope {
    pub async fn create_savepoint(&self, name: &str) -> Result<()> {
        // So every savepoint is older than the doom, and a rollback to any of them lifts it.
        self.refuse_if_doomed(Reason::RollbackOnly)?;
        self.get_ready().await?;
        self.watch(self.call(self.savepoint(name))).await?;
        lock(&self.callbacks).mark(name);
        Ok(())
    }

    pub async fn rollback_to_savepoint(self: &Arc<Self>, name: &str) -> Result<()> {
        self.get_ready().await?;
        let request = pb::RollbackToSavepointRequest {
            handle: self.handle(),
            name: name.into(),
        };
        let asked = Tick::now();
        self.watch(self.call(Operation::RollbackToSavepoint(request)))
            .await?;
        *lock(&self.doom) = None;
        let due = lock(&self.callbacks).roll_back_to(name, asked);
        callbacks::fire(self.inside(), due).await;
        Ok(())
    }

    pub async fn release_savepoint(&self, name: &str) -> Result<()> {
        self.get_ready().await?;
        let request = pb::ReleaseSavepointRequest {
            handle: self.handle(),
            name: name.into(),
        };
        self.watch(self.call(Operation::ReleaseSavepoint(request)))
            .await?;
        lock(&self.callbacks).release(name);
        Ok(())
    }
}
