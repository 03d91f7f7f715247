//! Commits a transaction, and finds out what happened when the answer is lost.

use std::{sync::Arc, time::Duration};

use actix::{ActorFutureExt, AsyncContext, Context, fut::wrap_future};
use tokio::time::{sleep, timeout};
use txcoord_workers::{Doubt, Fate, Fault, Loss, Monitor, Receipt};

use super::{Coordinator, faults};
use crate::model::{Damage, Error, ScopeId, Setback};

/// How long the question stays open after the caller has been told that the outcome is unknown.
const KEEP_ASKING_FOR: Duration = Duration::from_secs(24 * 60 * 60);

/// A commit that was sent and never answered.
#[derive(Clone)]
struct Inquiry {
    monitor: Arc<dyn Monitor>,
    receipt: Receipt,
    loss: Loss,
    transaction_id: String,
}

impl Inquiry {
    /// Asks until the database says, or `limit` passes.
    async fn settle(&self, limit: Duration) -> Option<Result<(), Error>> {
        let asking = async {
            let mut pause = Duration::from_millis(5);
            loop {
                match self.monitor.fate(&self.receipt).await {
                    Ok(Fate::Committed) => return Ok(()),
                    Ok(Fate::RolledBack) => return Err(faults::worker_lost(&self.loss)),
                    Ok(Fate::Unknowable(why)) => return Err(self.unknown().noting(why)),
                    Ok(Fate::Undecided) | Err(_) => sleep(pause).await,
                }
                pause = (pause * 2).min(Duration::from_millis(100));
            }
        };
        timeout(limit, asking).await.ok()
    }

    fn unknown(&self) -> Error {
        faults::outcome_unknown(&self.loss).with("transaction_id", &self.transaction_id)
    }
}

impl Coordinator {
    pub(super) fn commit(&mut self, lane: ScopeId, context: &mut Context<Self>) {
        let team = self.crew.brief(lane);
        let (source, worker) = team
            .workers
            .first()
            .expect("a lane with no worker has nothing to commit");
        let (source, committing) = (*source, worker.commit(team.cancel.clone()));
        context.spawn(
            wrap_future(committing).map(move |result, actor: &mut Self, context| match result {
                Ok(()) => actor.finish(lane, Ok(()), context),
                Err(fault) => {
                    let transaction_id = actor.node.transaction_id(lane);
                    match &fault {
                        Fault::Lost(
                            loss @ Loss {
                                doubt: Some(Doubt::Traceable(receipt)),
                                ..
                            },
                        ) => {
                            let monitor = actor.sources.get(source).monitor();
                            actor.inquire(
                                lane,
                                Inquiry {
                                    monitor,
                                    receipt: receipt.clone(),
                                    loss: loss.clone(),
                                    transaction_id,
                                },
                                context,
                            );
                        }
                        _ => actor.finish(
                            lane,
                            Err(faults::of_commit(fault, &transaction_id)),
                            context,
                        ),
                    }
                }
            }),
        );
    }

    fn inquire(&mut self, lane: ScopeId, inquiry: Inquiry, context: &mut Context<Self>) {
        let (limit, first) = (self.outcome_timeout, inquiry.clone());
        let settling = wrap_future(async move { first.settle(limit).await });
        context.spawn(settling.map(move |settled, actor: &mut Self, context| {
            let result = settled.unwrap_or_else(|| {
                tracing::warn!(
                    "the outcome of transaction {} is not yet known",
                    inquiry.transaction_id
                );
                let unknown = inquiry.unknown();
                let settling = wrap_future(async move { inquiry.settle(KEEP_ASKING_FOR).await });
                context.spawn(settling.map(move |settled, actor: &mut Self, _| {
                    if let Some(result) = settled {
                        actor.registry.learn_outcome(lane, result);
                    }
                }));
                Err(unknown)
            });
            actor.finish(
                lane,
                result.map_err(|error| Setback {
                    error,
                    damage: Damage::Fatal,
                }),
                context,
            );
        }));
    }
}
