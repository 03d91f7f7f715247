//! Which session of which server a connection is, and how to stop its statement from outside.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use super::{
    Claim,
    connect::{CancelKey, LoggedIn, first_query_failed},
    fate::{TIMELINE, parse_timeline},
    monitor::{AS_LOGIN, SERVER_LIFE},
    wire::Wire,
};
use crate::{
    Backend, ConnectError, Fault, Isolation,
    connection::{Cancel, Remote},
};

pub(super) type PgRemote = Remote<Canceller>;

pub(crate) struct Canceller {
    key: CancelKey,
    pub(super) was_used: AtomicBool,
}

/// Also says whether the server is a standby. Behind a pooler, it claims the session.
pub(super) async fn identify(
    wire: &mut Wire,
    key: CancelKey,
) -> Result<(PgRemote, bool), ConnectError> {
    let sql = format!(
        "{AS_LOGIN}SELECT current_setting('default_transaction_isolation'), pg_is_in_recovery(), \
         current_setting('transaction_read_only'), pid, \
         extract(epoch FROM backend_start), {SERVER_LIFE} FROM pg_stat_get_activity(pg_backend_pid())"
    );
    let row = wire.row(&sql).await.unwrap_or_default();
    let [isolation, standby, read_only, pid, started, server_life] =
        row.try_into().map_err(|_| first_query_failed())?;
    let timeline = match wire.query(if standby == "t" { "" } else { TIMELINE }).await {
        Ok(rows) => parse_timeline(&rows),
        Err(Fault::Sql(_)) => None,
        Err(_) => return Err(first_query_failed()),
    };
    let id = pid.parse().map_err(|_| first_query_failed())?;
    let default_isolation = Isolation::from_sql(&isolation).ok_or_else(first_query_failed)?;
    let claim = (!key.is_for(&pid)).then(Claim::random);
    if let Some(claim) = claim {
        wire.row(&claim.statement()).await?;
    }
    let was_used = AtomicBool::new(false);
    let remote = Remote {
        backend: Arc::new(Backend {
            id,
            started,
            server_life,
            timeline,
            claim,
        }),
        default_isolation,
        began_read_only: read_only == "on",
        traffic: Arc::clone(&wire.traffic),
        canceller: Canceller { key, was_used },
    };
    Ok((remote, standby == "t"))
}

impl Cancel for Canceller {
    async fn cancel(&self, _: &Backend) -> Result<(), ConnectError> {
        self.was_used.store(true, Ordering::Relaxed);
        let sent = self.key.send().await;
        sent.map_err(|error| ConnectError::from_chain(&error))
    }
}
