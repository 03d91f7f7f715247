//! Whether this node should get new work: its primary database answers, it has its lease, and it
//! is not stopping. Another data source that is down fails only the work that needs it.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tonic_health::{ServingStatus, server::HealthReporter};
use txcoord_proto::v1::transaction_service_server::SERVICE_NAME;

use crate::{
    actor::{CoordinatorHandle, Services},
    model::SourceId,
};

const PROBE_INTERVAL: Duration = Duration::from_millis(500);

/// The health service that says only that the process works, since a restart mends no database.
const LIVENESS: &str = "liveness";

pub(super) struct Readiness {
    pub health: HealthReporter,
    services: Arc<Services>,
}

impl Readiness {
    pub async fn start(services: Arc<Services>) -> Self {
        for (source, _) in services.sources.named() {
            let (monitor, up) = (
                services.sources.get(source).monitor(),
                services.metrics.of(source).up.clone(),
            );
            up.set(1);
            actix::spawn(async move {
                loop {
                    sleep(PROBE_INTERVAL).await;
                    up.set(monitor.ping().await.is_ok().into());
                }
            });
        }
        let readiness = Self {
            health: HealthReporter::new(),
            services,
        };
        readiness
            .health
            .set_service_status(LIVENESS, ServingStatus::Serving)
            .await;
        readiness.report(true).await;
        readiness
    }

    /// Returns once `stopping` is cancelled, and reported.
    pub async fn follow(&self, coordinator: &CoordinatorHandle, stopping: &CancellationToken) {
        while stopping
            .run_until_cancelled(sleep(PROBE_INTERVAL / 2))
            .await
            .is_some()
        {
            let metrics = &self.services.metrics;
            let is_ready =
                metrics.of(SourceId::PRIMARY).up.get() == 1 && coordinator.has_lease().await;
            if i64::from(is_ready) != metrics.ready.get() {
                match is_ready {
                    true => tracing::info!("this node is ready again"),
                    false => tracing::warn!(
                        "this node is not ready: it has lost its primary database or its lease"
                    ),
                }
                self.report(is_ready).await;
            }
        }
        self.report(false).await;
    }

    async fn report(&self, is_ready: bool) {
        self.services.metrics.ready.set(is_ready.into());
        let status = if is_ready {
            ServingStatus::Serving
        } else {
            ServingStatus::NotServing
        };
        for service in ["", SERVICE_NAME] {
            self.health.set_service_status(service, status).await;
        }
    }
}
