//! Lets a pool grow back once its database has connections to spare again.

use std::{sync::Arc, time::Duration};

use actix::{AsyncContext, Context};
use txcoord_workers::ConnectError;

use super::{Coordinator, messages::Progress};
use crate::model::{ScopeId, SourceId};

const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(1);

impl Coordinator {
    /// The limit rises only after a connection has opened, so that the headroom is always real.
    pub(super) fn keep_growing(&mut self) {
        let short = self.registry.sources_short_of_connections();
        let short: Vec<_> = short
            .filter(|source| !self.growing.contains(source))
            .collect();
        for source in short {
            self.growing.push(source);
            let sources = Arc::clone(&self.services.sources);
            self.spawn(async move {
                Progress::ConnectionTried(source, sources.get(source).add_connection().await)
            });
        }
    }

    pub(super) fn resize(
        &mut self,
        source: SourceId,
        added: Result<(), ConnectError>,
        context: &mut Context<Self>,
    ) {
        let connections = self.services.sources.get(source).connections();
        let (limit, pause) = match added {
            Ok(()) => (
                connections.max(self.registry.pool_limit(source)),
                Duration::ZERO,
            ),
            Err(error) if error.is_full() => (connections, PAUSE_AFTER_REFUSAL),
            // Lift the limit, so that waiting calls get this error and not a timeout.
            Err(_) => (usize::MAX, PAUSE_AFTER_REFUSAL),
        };
        self.registry.limit_pool(source, limit);
        context.notify_later(Progress::MayGrowAgain(source), pause);
    }

    pub(super) fn requeue(&mut self, queue: ScopeId, source: SourceId) {
        let sources = &self.services.sources;
        let connections = sources.get(source).connections();
        if connections.max(1) < self.registry.pool_limit(source) {
            tracing::warn!(
                parent: self.tracer.span(queue),
                "data source {} takes no more connections, so calls wait for the {connections} that the pool has",
                sources.name(source)
            );
        }
        self.worker_pool.finish_task(queue);
        self.registry.requeue(queue, source, connections);
    }
}
