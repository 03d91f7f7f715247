//! Commits a transaction that has used several data sources.
//!
//! Each branch first says whether it has written. With one writer, a plain commit is atomic. With
//! more, or with one whose XA transaction is durable only that way, all prepare, the ledger takes
//! the decision, and only then does any commit.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::join_all};
use opentelemetry::KeyValue;
use tokio::time::timeout;
use tracing::Span;
use txcoord_workers::{Family, Fault, Trace, Vote, Worker};

use super::{
    commit::{Commit, Conclusion, keep_asking},
    faults,
    tracer::fail,
    worker_pool::AssignedWorkers,
};
use crate::{
    durability::recovery::branch_name,
    model::{Error, Isolation, Reason, Retry, SourceId},
};

/// How long a caller waits for a branch whose worker was lost after the decision.
const FINISH_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
struct Branch {
    source: SourceId,
    worker: Worker,
    vote: Vote,
}

struct TwoPhase {
    commit: Commit,
    transaction_id: String,
    /// A branch began before the ledger worked, under a name that recovery would not know.
    has_nameless_branch: bool,
    trace: Option<Trace>,
}

impl Commit {
    pub(super) fn across_sources(
        self,
        assigned: &AssignedWorkers,
        isolation: Option<Isolation>,
        trace: Option<Trace>,
    ) -> impl Future<Output = Conclusion> + use<> {
        let branches = assigned.workers.iter().map(|(source, worker)| Branch {
            source: *source,
            worker: worker.clone(),
            vote: Vote::OnlyRead,
        });
        let protocol = TwoPhase {
            transaction_id: self.transaction_id(),
            commit: self,
            has_nameless_branch: assigned.has_nameless_branch,
            trace,
        };
        let is_serializable = isolation == Some(Isolation::Serializable);
        protocol.run(branches.collect(), is_serializable)
    }
}

impl TwoPhase {
    async fn run(self, branches: Vec<Branch>, is_serializable: bool) -> Conclusion {
        let (writers, readers) = match self.take_votes(&branches, is_serializable).await {
            Ok(sorted) => sorted,
            Err(error) => return roll_back(&branches, error).await,
        };
        let conclusion = match writers.as_slice() {
            [] => Conclusion::Reached(Ok(())),
            [only] if only.vote == Vote::Wrote => {
                let commit = self.commit.clone();
                commit.on_one_source(only.source, &only.worker).await
            }
            _ => self.commit_atomically(&writers).await,
        };
        // Readers are released last, since their locks may be what guards the writes.
        let has_committed = matches!(conclusion, Conclusion::Reached(Ok(())));
        let release = |reader| self.release(reader, has_committed);
        join_all(readers.iter().map(release)).await;
        conclusion
    }

    /// Ends a branch that has not written. On PostgreSQL a function may have sent a notification
    /// there, which nothing shows, and which only a commit publishes.
    async fn release(&self, reader: &Branch, has_committed: bool) {
        if !has_committed || !self.is_on_postgres(reader) {
            return reader.worker.rollback().await;
        }
        if let Err(fault) = reader.worker.commit(self.commit.cancel.clone()).await {
            let error = faults::of_commit(fault, "");
            let span = self.span_on(reader, "tx.commit_reader");
            span.iter().for_each(|span| fail(span, &error));
            tracing::warn!(
                parent: span.as_ref().and_then(Span::id),
                transaction_id = self.transaction_id,
                data_source = self.commit.services.sources.name(reader.source),
                reason = error.reason().name(),
                "a branch that only read did not commit, so any notification that it sent is lost"
            );
        }
    }

    fn is_on_postgres(&self, branch: &Branch) -> bool {
        self.commit.services.sources.get(branch.source).family() == Family::Postgres
    }

    /// Returns the branches that have written, and the others.
    async fn take_votes(
        &self,
        branches: &[Branch],
        is_serializable: bool,
    ) -> Result<(Vec<Branch>, Vec<Branch>), Error> {
        let cancel = &self.commit.cancel;
        let workers = branches.iter().map(|branch| &branch.worker);
        let votes = join_all(workers.map(|worker| worker.vote(cancel.clone()))).await;
        let (mut writers, mut readers) = (Vec::new(), Vec::new());
        for (branch, vote) in branches.iter().zip(votes) {
            match vote.map_err(|fault| self.refusal(branch, fault))? {
                Vote::OnlyRead => readers.push(branch.clone()),
                vote => writers.push(Branch {
                    vote,
                    ..branch.clone()
                }),
            }
        }
        // Only its commit shows that what a serializable branch has read was consistent. MySQL
        // relies on locks instead, which must last.
        let must_validate = |reader: &&Branch| is_serializable && self.is_on_postgres(reader);
        for reader in readers.iter().filter(must_validate) {
            let committed = reader.worker.commit(cancel.clone()).await;
            committed.map_err(|fault| self.refusal(reader, fault))?;
        }
        Ok((writers, readers))
    }

    async fn commit_atomically(&self, writers: &[Branch]) -> Conclusion {
        let ledger_id = match self.ledger_id().await {
            Ok(id) => id,
            Err(error) => return roll_back(writers, error).await,
        };
        let (services, id) = (&self.commit.services, &self.transaction_id);
        services.metrics.two_phase_commits.inc();
        let _under_way = services.recovery.leave_alone(id);
        let name = |branch: &Branch| {
            let family = services.sources.get(branch.source).family();
            Arc::from(branch_name(ledger_id, id, branch.source, family))
        };
        let prepare = |branch| self.prepare(branch, name(branch));
        let prepared = join_all(writers.iter().map(prepare)).await;
        let conclusion = match prepared.iter().find_map(|result| result.as_ref().err()) {
            Some(error) => Conclusion::Reached(Err(error.clone())),
            None if self.commit.cancel.is_cancelled() => {
                Conclusion::Reached(Err(faults::of_commit(Fault::Cancelled, "")))
            }
            None => self.decide(writers).await,
        };
        let decision = match &conclusion {
            Conclusion::Reached(result) => Some(result.is_ok()),
            Conclusion::Open(..) => None,
        };
        // A lost worker's branch may have been prepared, even though it reported a failure.
        let may_be_prepared = writers
            .iter()
            .zip(&prepared)
            .filter(|(branch, result)| result.is_ok() || branch.worker.loss().is_some());
        join_all(may_be_prepared.map(|(branch, _)| self.finish(branch, name(branch), decision)))
            .await;
        conclusion
    }

    async fn ledger_id(&self) -> Result<&str, Error> {
        const NEED: &str = "a commit on several data sources needs the ledger";
        let later = |why: String| {
            let message = format!("{NEED}, {why}; the transaction is rolled back, so run it again");
            Error::new(Reason::WorkerLost, message).retry(Retry::Yes)
        };
        match self.commit.services.ledger.ensure_ready().await {
            Ok(_) if self.has_nameless_branch => {
                Err(later("which was not ready when this one began".into()))
            }
            Ok(id) => Ok(id),
            Err(error) if error.refused => Err(Error::invalid(
                "data_source",
                format_args!(
                    "{NEED}, which cannot be used ({error}); the transaction is rolled back; have an administrator run `txcoord migrate`"
                ),
            )),
            Err(error) => Err(later(format!("which cannot be reached ({error})"))),
        }
    }

    async fn prepare(&self, branch: &Branch, name: Arc<str>) -> Result<(), Error> {
        let span = self.span_on(branch, "tx.prepare");
        let preparing = branch.worker.prepare(name, self.commit.cancel.clone());
        preparing
            .await
            .map_err(|fault| self.refusal(branch, fault))
            .inspect_err(|error| span.iter().for_each(|span| fail(span, error)))
    }

    async fn decide(&self, writers: &[Branch]) -> Conclusion {
        let trace = self.trace.as_ref();
        let span = trace.map(|trace| trace.start("tx.decide", &[]));
        let services = &self.commit.services;
        let sources: Vec<&str> = writers
            .iter()
            .map(|branch| services.sources.name(branch.source))
            .collect();
        let (ledger, id) = (&services.ledger, &self.transaction_id);
        let proposing = keep_asking(async || ledger.decide_to_commit(id, &sources).await.ok());
        if let Ok(commits) = timeout(services.outcome_timeout, proposing).await {
            return Conclusion::Reached(outcome_of(commits));
        }
        let message = "the ledger did not say whether it recorded the decision to commit; the transaction will \
                       commit everywhere or nowhere, so ask GetOutcome before running it again";
        let unknown = Error::new(Reason::OutcomeUnknown, message).with("transaction_id", id);
        span.iter().for_each(|span| fail(span, &unknown));
        let (ledger, id) = (Arc::clone(ledger), id.clone());
        let later = keep_asking(async move || ledger.force_decision(&id).await.ok());
        Conclusion::Open(unknown, later.map(outcome_of).boxed_local())
    }

    /// With no decision, the worker leaves the branch prepared for recovery.
    async fn finish(&self, branch: &Branch, name: Arc<str>, decision: Option<bool>) {
        let _span = decision.and_then(|commits| match commits {
            true => self.span_on(branch, "tx.commit_prepared"),
            false => self.span_on(branch, "tx.rollback_prepared"),
        });
        let finishing = branch.worker.finish_prepared(Arc::clone(&name), decision);
        if let (Err(_), Some(commits)) = (finishing.await, decision) {
            let recovery = &self.commit.services.recovery;
            recovery
                .finish_soon(branch.source, &name, commits, FINISH_PATIENCE)
                .await;
        }
    }

    /// For a fault before the decision, which leaves no doubt.
    fn refusal(&self, branch: &Branch, fault: Fault) -> Error {
        let source = self.commit.services.sources.name(branch.source);
        let error = match fault {
            Fault::Lost(loss) => faults::worker_lost(&loss),
            other => faults::of_commit(other, &self.transaction_id),
        };
        error
            .noting(&format!("that was on data source {source}"))
            .with("data_source", source)
    }

    fn span_on(&self, branch: &Branch, name: &'static str) -> Option<Span> {
        let trace = self.trace.as_ref()?;
        let source = Arc::clone(&self.commit.services.sources.describe(branch.source).name);
        let attributes = [
            KeyValue::new("tx.data_source", source),
            KeyValue::new("tx.worker", branch.worker.id().to_string()),
        ];
        Some(trace.start(name, &attributes))
    }
}

async fn roll_back(branches: &[Branch], error: Error) -> Conclusion {
    join_all(branches.iter().map(|branch| branch.worker.rollback())).await;
    Conclusion::Reached(Err(error))
}

fn outcome_of(commits: bool) -> Result<(), Error> {
    let message = "the commit stalled before its decision was recorded, so it was rolled back on every data source; run it again";
    commits
        .then_some(())
        .ok_or_else(|| Error::new(Reason::WorkerLost, message).retry(Retry::Yes))
}
