//! Tells a branch of a two-phase commit from a commit in one phase that a crash has interrupted.
//!
//! Earlier releases committed with `XA COMMIT … ONE PHASE` under the binary log. After a crash such a
//! commit can be back as a prepared transaction with no decision, although it was acknowledged.

use super::{Recovery, branch::may_be_one_phase};
use crate::model::SourceId;

/// How the prepared transactions on a server came about.
pub(super) enum Origin {
    /// `XA PREPARE` made them all, so one with no decision has not been acknowledged.
    TwoPhase,
    /// An interrupted one-phase commit left these.
    OnePhase(Vec<String>),
    Unclear,
}

impl Recovery {
    pub(super) async fn origin_of_branches(&self, source: SourceId) -> Origin {
        let mut origin = Origin::TwoPhase;
        // Sources on one MySQL server list each other's branches, and each sees only its own marks.
        let server = self.sources.server_of(source);
        let neighbours = self
            .sources
            .named()
            .filter(|(id, _)| self.sources.server_of(*id) == server);
        for (_, neighbour) in neighbours {
            let monitor = neighbour.database.monitor();
            let Ok(Some(mut found)) = monitor.interrupted_commits().await else {
                origin = Origin::Unclear;
                continue;
            };
            found.among.retain(|name| may_be_one_phase(name));
            match found.count {
                0 => {}
                count if count == found.among.len() => return Origin::OnePhase(found.among),
                _ => origin = Origin::Unclear,
            }
        }
        origin
    }
}
