//! When the node as a whole takes no new work: while it drains, and while it has no lease.

use std::time::Instant;

use super::{Error, Reason, Registry, Retry, timers::Timer};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Lease {
    /// The node is not in a cluster.
    #[default]
    Unneeded,
    Until(Instant),
    Lapsed,
}

impl Registry {
    /// From now on, refuses root scopes.
    pub fn drain(&mut self) {
        self.draining = true;
    }

    /// At `end` everything open is rolled back, since the other nodes will take this one for dead.
    pub fn extend_lease(&mut self, end: Instant) {
        if let Lease::Until(earlier) = std::mem::replace(&mut self.lease, Lease::Until(end)) {
            self.timers.remove(&(earlier, Timer::Lease));
        }
        self.timers.insert((end, Timer::Lease));
    }

    pub fn has_lost_lease(&self) -> bool {
        self.lease == Lease::Lapsed
    }

    pub(super) fn lose_lease(&mut self) {
        self.lease = Lease::Lapsed;
        let message = "this node was paused, or cut off from the ledger, for longer than its lease, so the work is rolled back; run it again";
        self.abort_all(&Error::new(Reason::NodeLost, message).retry(Retry::Yes));
    }

    pub(super) fn check_takes_roots(&self) -> Result<(), Error> {
        if self.draining {
            return Err(Error::shutting_down());
        }
        if self.has_lost_lease() {
            let message = "this node has no lease from the ledger, and nothing was run; try again";
            return Err(Error::new(Reason::NodeLost, message).retry(Retry::Yes));
        }
        Ok(())
    }
}
