//! Finds out whether a pooler lets connections share the database's sessions.
//!
//! Prepared statements, settings and advisory locks belong to a session, so a connection must keep
//! its own. The test only reads, and so leaves nothing for another program to find.

use std::time::Duration;

use postgres_protocol::message::frontend;
use tokio::time::{sleep, timeout};

use super::LoggedIn;
use crate::{ConnectError, postgres::wire::Wire};

const PID: &str = "SELECT pg_catalog.pg_backend_pid()";

/// How long the second connection gets before we ask whether it is waiting for a session.
const HEAD_START: Duration = Duration::from_millis(100);

/// Fails if `session`, which has just run on the backend `pid`, shares that with other connections.
/// `second` is another connection to the same address.
pub(super) async fn check_not_shared(
    session: &mut impl LoggedIn,
    pid: &str,
    mut second: Wire,
) -> Result<(), ConnectError> {
    let result = compare(session, pid, &mut second).await;
    // Waited for, so that it no longer counts against a connection limit.
    frontend::terminate(&mut second.outbox);
    let _ = timeout(HEAD_START, second.next()).await;
    result
}

async fn compare(
    session: &mut impl LoggedIn,
    pid: &str,
    second: &mut Wire,
) -> Result<(), ConnectError> {
    // Twice in a row, because a pooler that rotates two sessions would match strict turns.
    check_pid(session, pid).await?;
    let Some(other) = pid_unless_waiting(session, pid, second).await? else {
        return Ok(());
    };
    if other == pid {
        return Err(ConnectError::shared_session());
    }
    // Other programs' traffic can keep the two apart for a while.
    for _ in 0..2 {
        check_pid(second, &other).await?;
        check_pid(session, pid).await?;
    }
    Ok(())
}

/// The second connection's backend, or none if a full session pool keeps it waiting. A pooler that
/// shares sessions would serve it before the first connection's later queries.
async fn pid_unless_waiting(
    session: &mut impl LoggedIn,
    pid: &str,
    second: &mut Wire,
) -> Result<Option<String>, ConnectError> {
    let mut asking = std::pin::pin!(second.row(PID));
    let mut row = timeout(HEAD_START, &mut asking).await.ok();
    for _ in 0..2 {
        if row.is_none() {
            check_pid(session, pid).await?;
            tokio::select! {
                answer = &mut asking => row = Some(answer),
                () = sleep(HEAD_START / 2) => {}
            }
        }
    }
    Ok(row.transpose()?.map(|row| row.concat()))
}

async fn check_pid(session: &mut impl LoggedIn, pid: &str) -> Result<(), ConnectError> {
    match session.row(PID).await? == [pid] {
        true => Ok(()),
        false => Err(ConnectError::shared_session()),
    }
}
