//! Lets a pool grow back once its database has connections to spare again.

use std::{sync::Arc, time::Duration};

use actix::{ActorFutureExt, AsyncContext, Context, fut::wrap_future};

use super::Coordinator;
use crate::model::{ScopeId, SourceId};

const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(1);

impl Coordinator {
    /// The limit rises only after a connection has opened, so that the headroom is always real.
    pub(super) fn keep_growing(&mut self, context: &mut Context<Self>) {
        let short = self.registry.sources_short_of_connections();
        let short: Vec<_> = short
            .filter(|source| !self.growing.contains(source))
            .collect();
        for source in short {
            self.growing.push(source);
            let sources = Arc::clone(&self.services.sources);
            let adding = async move { sources.get(source).add_connection().await };
            context.spawn(
                wrap_future(adding).map(move |added, actor: &mut Self, context| {
                    let connections = actor.services.sources.get(source).connections();
                    let (limit, pause) = match added {
                        Ok(()) => (
                            connections.max(actor.registry.pool_limit(source)),
                            Duration::ZERO,
                        ),
                        Err(error) if error.is_full() => (connections, PAUSE_AFTER_REFUSAL),
                        // Those who wait should get this error too, and not a timeout.
                        Err(_) => (usize::MAX, PAUSE_AFTER_REFUSAL),
                    };
                    actor.update(context, |actor| actor.registry.limit_pool(source, limit));
                    context.run_later(pause, move |actor, context| {
                        actor.update(context, |actor| {
                            actor.growing.retain(|other| *other != source)
                        });
                    });
                }),
            );
        }
    }

    /// For a task that did not start, because the database refused its worker a connection.
    pub(super) fn requeue(
        &mut self,
        queue: ScopeId,
        source: SourceId,
        context: &mut Context<Self>,
    ) {
        let sources = &self.services.sources;
        let connections = sources.get(source).connections();
        if connections.max(1) < self.registry.pool_limit(source) {
            tracing::warn!(
                "data source {} takes no more connections, so calls wait for the {connections} that the pool has",
                sources.name(source)
            );
        }
        self.worker_pool.finish_task(queue);
        self.update(context, |actor| {
            actor.registry.requeue(queue, source, connections)
        });
    }
}
