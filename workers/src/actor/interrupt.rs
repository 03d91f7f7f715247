//! Stops database work on request, without cutting its future in half.

use std::{
    pin::{Pin, pin},
    time::Duration,
};

use futures_util::future::{self, FusedFuture};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::{
    Fault,
    connection::{Cancel, Remote},
};

/// A database ignores a cancel that lands between two statements, so it is repeated.
const REPEAT_AFTER: Duration = Duration::from_millis(100);

/// After this the connection is given up, since a statement can catch a cancel and go on.
const GRACE: Duration = Duration::from_secs(3);

/// Drives `work` to its end. Once `token` is cancelled, the database is asked to stop it.
///
/// Also says whether the connection is fit for more work. It is only if the database took every
/// cancel before this returns, because a late one would hit the next statement.
pub(crate) async fn interruptible(
    mut work: Pin<&mut impl Future<Output = Result<(), Fault>>>,
    token: &CancellationToken,
    remote: &Remote<impl Cancel>,
) -> (Result<(), Fault>, bool) {
    tokio::select! {
        biased;
        result = &mut work => (result, true),
        () = token.cancelled() => Box::pin(stop(work, remote)).await,
    }
}

async fn stop(
    work: impl Future<Output = Result<(), Fault>>,
    remote: &Remote<impl Cancel>,
) -> (Result<(), Fault>, bool) {
    let mut work = pin!(future::maybe_done(work));
    let mut all_taken = true;
    let stopping = async {
        while !work.is_terminated() {
            let earlier_taken = std::mem::replace(&mut all_taken, false);
            let keep_working = async {
                (&mut work).await;
                future::pending().await
            };
            let taken = tokio::select! {
                taken = remote.canceller.cancel(&remote.backend) => taken.is_ok(),
                never = keep_working => never,
            };
            all_taken = earlier_taken && taken;
            tokio::select! {
                () = &mut work => {}
                () = sleep(REPEAT_AFTER) => {}
            }
        }
    };
    let _ = timeout(GRACE, stopping).await;
    let unanswered = "the database did not answer a cancel, so the connection was closed";
    match work.take_output() {
        Some(result) => (result, all_taken),
        None => (Err(Fault::lost(unanswered)), false),
    }
}
