//! Which session of which server a connection is, and how to stop its statement from outside.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering},
};

use super::{
    Claim,
    connect::{CancelKey, LoggedIn},
    fate::{TIMELINE, parse_timeline},
    monitor::{AS_LOGIN, SERVER_LIFE},
    wire::Wire,
};
use crate::{Backend, ConnectError, Fault, Isolation, connection::Remote};

/// What a new connection learns of itself.
pub(super) struct Facts {
    pub default_isolation: Isolation,
    pub standby: bool,
    pub read_only: bool,
    pub backend: Backend,
}

impl Facts {
    /// Behind a pooler, also claims the session.
    pub async fn read(wire: &mut Wire, cancel_key: &CancelKey) -> Result<Self, ConnectError> {
        let mut facts = describe(wire).await.ok_or_else(first_query_failed)?;
        if !cancel_key.is_for(&facts.backend.id.to_string()) {
            let claim = Claim::random();
            wire.row(&claim.statement()).await?;
            facts.backend.claim = Some(claim);
        }
        Ok(facts)
    }
}

pub(super) fn first_query_failed() -> ConnectError {
    ConnectError::new("the session failed its first query")
}

async fn describe(wire: &mut Wire) -> Option<Facts> {
    let sql = format!(
        "{AS_LOGIN}SELECT current_setting('default_transaction_isolation'), pg_is_in_recovery(), \
         current_setting('transaction_read_only'), pid, \
         extract(epoch FROM backend_start), {SERVER_LIFE} FROM pg_stat_get_activity(pg_backend_pid())"
    );
    let row = wire.query(&sql).await.ok()?.pop()?;
    let [isolation, standby, read_only, pid, started, server_life] =
        <[String; 6]>::try_from(row).ok()?;
    let timeline = match wire.query(if standby == "t" { "" } else { TIMELINE }).await {
        Ok(rows) => parse_timeline(&rows),
        Err(Fault::Sql(_)) => None,
        Err(_) => return None,
    };
    let backend = Backend {
        id: pid.parse().ok()?,
        started,
        server_life,
        timeline,
        claim: None,
    };
    Some(Facts {
        default_isolation: Isolation::from_sql(&isolation)?,
        standby: standby == "t",
        read_only: read_only == "on",
        backend,
    })
}

pub(crate) struct PgRemote {
    pub(super) backend: Arc<Backend>,
    pub(super) cancel_key: CancelKey,
    pub(super) traffic: Arc<AtomicU64>,
    pub(super) cancel_was_sent: AtomicBool,
}

impl Remote for PgRemote {
    fn backend(&self) -> &Arc<Backend> {
        &self.backend
    }

    fn traffic(&self) -> u64 {
        self.traffic.load(Ordering::Relaxed)
    }

    async fn cancel(&self) -> Result<(), ConnectError> {
        self.cancel_was_sent.store(true, Ordering::Relaxed);
        self.cancel_key
            .send()
            .await
            .map_err(|error| ConnectError::from_chain(&error))
    }
}
