//! Tells a slow statement from a link that has silently stopped carrying anything.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::time::{Instant, sleep};

use crate::{Fault, Monitor, connection::Remote};

const CHECKS: u32 = 4;

/// Returns once nothing has moved for `limit`, and all that time the session had no work of ours
/// or the database was silent to the monitor too.
pub(crate) async fn detect<C>(remote: &Remote<C>, monitor: &dyn Monitor, limit: Duration) -> Fault {
    let mut traffic = remote.traffic.load(Relaxed);
    let (mut strikes, mut healthy_at) = (0, Instant::now());
    // One slow answer from the monitor is not enough.
    while strikes < 2 || healthy_at.elapsed() < limit {
        sleep(limit / CHECKS).await;
        // A refusal shows that the database can be reached, so only silence counts as stuck.
        let stuck = remote.traffic.load(Relaxed) == traffic
            && monitor
                .is_working(&remote.backend)
                .await
                .map_or_else(|error| error.is_silence(), |working| !working);
        let earlier_traffic = std::mem::replace(&mut traffic, remote.traffic.load(Relaxed));
        if stuck && traffic == earlier_traffic {
            strikes += 1;
        } else {
            (strikes, healthy_at) = (0, Instant::now());
        }
    }
    Fault::lost(format_args!(
        "its link to the database carried nothing for {limit:?}"
    ))
}
