//! Whether this node should get new work: its primary database answers and has not turned
//! read-only, it has its lease, and it is not stopping.
//! Another data source that is down fails only the work that needs it.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tonic_health::{ServingStatus, server::HealthReporter};
use txcoord_proto::v1::transaction_service_server::SERVICE_NAME;

use crate::{
    actor::{CoordinatorHandle, Notice, Services, inspect::HasLease},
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
    pub async fn start(services: Arc<Services>, coordinator: &CoordinatorHandle) -> Self {
        for (source, _) in services.sources.named() {
            services.metrics.of(source).up.set(1);
            let probing = keep_probing(Arc::clone(&services), source, coordinator.clone());
            coordinator.spawn_until_stopped(probing);
        }
        let health = HealthReporter::new();
        health
            .set_service_status(LIVENESS, ServingStatus::Serving)
            .await;
        let readiness = Self { health, services };
        readiness.report(true).await;
        readiness
    }

    /// Returns once `stopping` is cancelled, and reported.
    pub async fn follow(&self, coordinator: &CoordinatorHandle, stopping: &CancellationToken) {
        let pause = || stopping.run_until_cancelled(sleep(PROBE_INTERVAL / 2));
        while pause().await.is_some() {
            let metrics = &self.services.metrics;
            let is_ready = metrics.of(SourceId::PRIMARY).up.get() == 1
                && coordinator.ask(HasLease).await.unwrap_or(false);
            if i64::from(is_ready) != metrics.ready.get() {
                match is_ready {
                    true => tracing::info!("this node is ready again"),
                    false => tracing::warn!(
                        "this node is not ready: its primary database is away or read-only, or its lease is lost"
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

async fn keep_probing(services: Arc<Services>, source: SourceId, coordinator: CoordinatorHandle) {
    let described = services.sources.describe(source);
    let (mut isolation, mut was_demoted) = (described.default_isolation, false);
    loop {
        sleep(PROBE_INTERVAL).await;
        let health = described.database.probe().await.ok();
        let is_up = health.is_some_and(|health| !health.is_demoted);
        services.metrics.of(source).up.set(is_up.into());
        let Some(health) = health else { continue };
        if std::mem::replace(&mut isolation, health.default_isolation) != isolation {
            coordinator.tell(Notice::SetDefaultIsolation(source, isolation));
        }
        match (was_demoted, health.is_demoted) {
            (false, true) => tracing::warn!("data source {} has become read-only", described.name),
            (true, false) => tracing::info!("data source {} takes writes again", described.name),
            _ => {}
        }
        was_demoted = health.is_demoted;
    }
}
