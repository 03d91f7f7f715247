//! Watches over database work, and ends it on a cancel, a time limit or a dead link.

use std::{pin::Pin, sync::Arc, time::Duration};

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{interrupt::interruptible, stall};
use crate::{
    Fault,
    connection::{Connection, Database, Remote},
    pool::Pool,
};

/// The limit for work that waits for no lock, and that closing the connection can replace.
const HOUSEKEEPING_TIMEOUT: Duration = Duration::from_secs(5);

/// Work comes pinned, since its future is large and each move would copy it.
pub(super) struct Supervisor<'a, D: Database> {
    pub remote: Arc<Remote<<D::Connection as Connection>::Cancel>>,
    pool: &'a Pool<D>,
}

impl<'a, D: Database> Supervisor<'a, D> {
    pub fn new(connection: &D::Connection, pool: &'a Pool<D>) -> Self {
        let remote = Arc::clone(connection.remote());
        Self { remote, pool }
    }

    /// Also says whether the connection is fit for more work.
    pub async fn cancellable(
        &self,
        work: Pin<&mut impl Future<Output = Result<(), Fault>>>,
        cancel: &CancellationToken,
    ) -> (Result<(), Fault>, bool) {
        tokio::select! {
            biased;
            ended = interruptible(work, cancel, &*self.remote) => ended,
            fault = self.stall() => (Err(fault), false),
        }
    }

    pub fn housekeeping(
        &self,
        work: Pin<&mut impl Future<Output = Result<(), Fault>>>,
    ) -> impl Future<Output = Result<(), Fault>> {
        self.within(HOUSEKEEPING_TIMEOUT, work)
    }

    pub async fn within(
        &self,
        limit: Duration,
        work: Pin<&mut impl Future<Output = Result<(), Fault>>>,
    ) -> Result<(), Fault> {
        tokio::select! {
            biased;
            result = work => result,
            fault = self.stall() => Err(fault),
            // In a block, so that work which is done at once makes no timer.
            () = async { sleep(limit).await } => Err(Fault::lost(format_args!("the database did not answer in {limit:?}"))),
        }
    }

    fn stall(&self) -> impl Future<Output = Fault> {
        let limit = self.pool.settings.stall_timeout;
        stall::detect(&*self.remote, &*self.pool.database, limit)
    }
}
