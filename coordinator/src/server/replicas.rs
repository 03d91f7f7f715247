//! Measures how far each replica is behind.
//!
//! A replica that has replayed the log up to where its primary stood at some moment has every
//! commit from before that moment. That needs no shared clock, and holds on an idle primary too.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use txcoord_workers::Monitor;

use crate::{
    actor::{CoordinatorHandle, Notice},
    model::SourceId,
    sources::Sources,
};

const MIN_INTERVAL: Duration = Duration::from_millis(10);
const MAX_INTERVAL: Duration = Duration::from_millis(250);

/// Tells the coordinator, for as long as the server runs, until when each replica may be used.
pub fn watch(sources: &Sources, max_lag: Duration, coordinator: &CoordinatorHandle) {
    for (id, source) in sources.iter() {
        if let Some(primary) = source.replica_of {
            let (host, port) = source.database.address();
            let gauge = LagGauge {
                title: format!("replica {host}:{port} of {}", source.name),
                primary: sources.get(primary).monitor(),
                replica: source.database.monitor(),
                max_lag,
                samples: VecDeque::new(),
            };
            actix::spawn(gauge.keep_reporting(id, coordinator.clone()));
        }
    }
}

struct LagGauge {
    title: String,
    primary: Arc<dyn Monitor>,
    replica: Arc<dyn Monitor>,
    max_lag: Duration,
    /// The primary's recent log positions, oldest first.
    samples: VecDeque<(Instant, u64)>,
}

impl LagGauge {
    async fn keep_reporting(mut self, replica: SourceId, coordinator: CoordinatorHandle) {
        let mut was_usable = None;
        loop {
            let measured = self.complete_as_of().await;
            let until = measured.as_ref().ok().map(|moment| *moment + self.max_lag);
            coordinator.tell(Notice::VouchForReplica(replica, until));
            if was_usable.replace(measured.is_ok()) != Some(measured.is_ok()) {
                match measured {
                    Ok(_) => tracing::info!("{} is in use", self.title),
                    Err(why) => tracing::warn!("{} is not in use: {why}", self.title),
                }
            }
            tokio::time::sleep((self.max_lag / 4).clamp(MIN_INTERVAL, MAX_INTERVAL)).await;
        }
    }

    /// The latest moment up to which the replica is known to have every commit.
    async fn complete_as_of(&mut self) -> Result<Instant, String> {
        let asked = Instant::now();
        let primary = self.primary.log_position().await;
        let primary = primary.map_err(|error| format!("its primary does not answer ({error})"))?;
        self.samples
            .retain(|(moment, _)| moment.elapsed() < self.max_lag);
        self.samples.push_back((asked, primary.offset));
        let replica = self.replica.log_position().await;
        let replica = replica.map_err(|error| error.to_string())?;
        if !replica.is_replica || replica.lineage != primary.lineage {
            return Err("it does not follow that data source".into());
        }
        self.samples
            .iter()
            .rfind(|(_, offset)| *offset <= replica.offset)
            .map(|(moment, _)| *moment)
            .ok_or_else(|| format!("it may be more than {:?} behind", self.max_lag))
    }
}
