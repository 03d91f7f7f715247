//! Drives a tokio-postgres connection for the ledger.

use std::{future::poll_fn, time::Duration};

use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::timeout,
};
use tokio_postgres::{AsyncMessage, Connection};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::CancelKey;
use crate::postgres::wire::STANDBY_WAIT;

const CANCEL_TIMEOUT: Duration = Duration::from_secs(2);

/// Dropping the guard cancels a running query, which could otherwise wait for a standby for ever.
pub(super) fn spawn<S, T>(mut connection: Connection<S, T>, cancel_key: CancelKey) -> DropGuard
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    T: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let given_up = CancellationToken::new();
    let guard = given_up.clone().drop_guard();
    tokio::spawn(async move {
        let driving = async {
            while let Some(Ok(message)) = poll_fn(|context| connection.poll_message(context)).await
            {
                // The success that follows is only local. Closing here makes the query fail.
                if matches!(message, AsyncMessage::Notice(notice) if notice.routine() == Some(STANDBY_WAIT))
                {
                    return;
                }
            }
        };
        tokio::select! {
            biased;
            () = driving => {}
            () = given_up.cancelled() => drop(timeout(CANCEL_TIMEOUT, cancel_key.send()).await),
        }
    });
    guard
}
