//! Shows that a session behind a pooler still belongs to our connection.
//!
//! When a connection closes, a pooler gives its session to another program, which the monitor must
//! not end. So the connection holds an advisory lock with a random key. The pooler's own reset
//! releases it.

use serde::{Deserialize, Serialize};

/// The first half of the lock's key: "txco" in ASCII.
const CLASS: i32 = 0x7478_636F;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Claim(u32);

impl Claim {
    pub(super) fn random() -> Self {
        Self(rand::random::<u32>() >> 1)
    }

    /// Takes the lock. Our own reset releases it too, so this must follow each.
    pub(super) fn statement(self) -> String {
        let Self(key) = self;
        format!("SELECT pg_catalog.pg_advisory_lock_shared({CLASS}, {key})")
    }

    /// To be added to a condition on `pg_locks`, to leave this lock out.
    pub(super) fn exclusion(self) -> String {
        format!("AND NOT (classid = {CLASS} AND objid = {})", self.0)
    }

    /// To be added to a condition on `pg_stat_activity`.
    pub(super) fn condition(self) -> String {
        format!(
            " AND pid IN (SELECT pid FROM pg_catalog.pg_locks \
             WHERE locktype = 'advisory' AND classid = {CLASS} AND objid = {})",
            self.0
        )
    }
}
