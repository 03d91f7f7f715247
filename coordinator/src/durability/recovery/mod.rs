//! Finishes the prepared transactions that a coordinator left behind, from the ledger alone.
//!
//! With no decision on record, recovery records a rollback first. A coordinator that is only slow
//! then loses the race for that row, and rolls back too.

mod branch;
mod origin;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use anyhow::ensure;
use futures_util::{StreamExt, future::join_all, stream};
use opentelemetry::trace::Status;
use tokio::time::{sleep, timeout};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use txcoord_workers::ConnectError;

pub use self::branch::branch_name;
use self::{
    branch::{may_be_one_phase, parse_branch_name},
    origin::Origin,
};
use crate::{
    durability::ledger::{Ledger, LedgerError},
    lock,
    model::{NodeId, SourceId},
    sources::Sources,
};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// How long another server's coordinator gets to decide.
const GRACE: Duration = Duration::from_secs(4);

const BRANCHES_AT_ONCE: usize = 16;
const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// However short the retention. Whoever asks for a decision that has been forgotten takes it for a
/// rollback: a sweep with an old listing, or a coordinator that was cut off from the ledger.
pub const KEEP_DECISIONS_FOR: Duration = Duration::from_secs(2 * 24 * 60 * 60);

pub struct Recovery {
    node: NodeId,
    sources: Arc<Sources>,
    ledger: Arc<Ledger>,
    /// The transactions that this server is committing now.
    under_way: Mutex<BTreeSet<String>>,
    /// What each source's last sweep saw, by branch.
    seen_branches: Mutex<BTreeMap<SourceId, BTreeMap<String, SeenBranch>>>,
    /// This server's commits that have had no answer, each since when.
    unanswered: Mutex<BTreeMap<String, Instant>>,
}

pub struct Doubt {
    pub transaction_id: String,
    pub branch: Option<(SourceId, String)>,
    pub since: Instant,
}

struct SeenBranch {
    transaction_id: String,
    since: Instant,
    /// A branch seen for the first time is most likely in the middle of a healthy commit.
    is_repeated: bool,
}

/// Keeps this server's recovery off a transaction, until it is dropped.
pub struct UnderWay<'a> {
    recovery: &'a Recovery,
    transaction_id: &'a str,
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        lock(&self.recovery.under_way).remove(self.transaction_id);
    }
}

/// A prepared transaction of this ledger.
struct Prepared {
    branch: String,
    transaction_id: String,
}

impl Recovery {
    pub fn new(node: NodeId, sources: Arc<Sources>, ledger: Arc<Ledger>) -> Self {
        Self {
            node,
            sources,
            ledger,
            under_way: Mutex::default(),
            seen_branches: Mutex::default(),
            unanswered: Mutex::default(),
        }
    }

    /// Each source is swept by itself, so that one that is down delays no other.
    pub async fn run(self: Arc<Self>) {
        let sources = self.sources.named();
        join_all(sources.map(|(source, _)| self.keep_sweeping(source))).await;
    }

    pub fn leave_alone<'a>(&'a self, transaction_id: &'a str) -> UnderWay<'a> {
        lock(&self.under_way).insert(transaction_id.to_owned());
        UnderWay {
            recovery: self,
            transaction_id,
        }
    }

    pub fn doubts(&self) -> Vec<Doubt> {
        let mut doubts = Vec::new();
        for (source, branches) in &*lock(&self.seen_branches) {
            let lingering = branches.iter().filter(|(_, seen)| seen.is_repeated);
            doubts.extend(lingering.map(|(branch, seen)| Doubt {
                transaction_id: seen.transaction_id.clone(),
                branch: Some((*source, branch.clone())),
                since: seen.since,
            }));
        }
        doubts.extend(lock(&self.unanswered).iter().map(|(id, since)| Doubt {
            transaction_id: id.clone(),
            branch: None,
            since: *since,
        }));
        doubts
    }

    pub fn note_unanswered(&self, transaction_id: String) {
        lock(&self.unanswered).insert(transaction_id, Instant::now());
    }

    pub fn note_answered(&self, transaction_id: &str) {
        lock(&self.unanswered).remove(transaction_id);
    }

    /// Tries for up to `limit` to finish a branch whose worker could not. The sweep does the rest.
    pub async fn finish_soon(&self, source: SourceId, branch: &str, commit: bool, limit: Duration) {
        let trying = async {
            while self.finish(source, branch, commit).await.is_err() {
                sleep(RETRY_PAUSE).await;
            }
        };
        let _ = timeout(limit, trying).await;
    }

    /// Forgets old decisions of which no branch can be left.
    pub async fn prune(&self, retention: Duration) -> Result<(), LedgerError> {
        let (mut listed, mut unfinished) = (BTreeSet::new(), BTreeSet::new());
        for (id, source) in self.sources.named() {
            if let Ok(prepared) = self.list(id).await {
                listed.insert(&*source.name);
                unfinished.extend(prepared.into_iter().map(|prepared| prepared.transaction_id));
            }
        }
        let is_finished = |transaction: &str, sources: &[&str]| {
            !unfinished.contains(transaction) && sources.iter().all(|name| listed.contains(name))
        };
        self.ledger
            .prune_decisions(retention.max(KEEP_DECISIONS_FOR), is_finished)
            .await
    }

    async fn keep_sweeping(&self, source: SourceId) {
        let mut last_problem = None;
        loop {
            let swept = self.sweep(source).await;
            let problem = swept.map_err(|error| error.to_string()).err();
            if let Some(why) = problem.as_ref().filter(|_| problem != last_problem) {
                tracing::warn!(
                    "cannot recover prepared transactions on {}: {why}",
                    self.sources.name(source)
                );
            }
            last_problem = problem;
            sleep(SWEEP_INTERVAL).await;
        }
    }

    /// Returns the branches that the last sweep saw too, each with its age.
    fn note_seen_branches(
        &self,
        source: SourceId,
        listed: Vec<Prepared>,
    ) -> Vec<(Prepared, Duration)> {
        let mut seen_branches = lock(&self.seen_branches);
        let seen = seen_branches.entry(source).or_default();
        let earlier = std::mem::take(seen);
        let mut lingering = Vec::new();
        for prepared in listed {
            let since = earlier.get(&prepared.branch).map(|seen| seen.since);
            let seen_branch = SeenBranch {
                transaction_id: prepared.transaction_id.clone(),
                since: since.unwrap_or_else(Instant::now),
                is_repeated: since.is_some(),
            };
            seen.insert(prepared.branch.clone(), seen_branch);
            lingering.extend(since.map(|since| (prepared, since.elapsed())));
        }
        lingering
    }

    async fn sweep(&self, source: SourceId) -> anyhow::Result<()> {
        let mut lingering = self.note_seen_branches(source, self.list(source).await?);
        lingering.retain(|(prepared, _)| !lock(&self.under_way).contains(&prepared.transaction_id));
        let is_abandoned = |(prepared, age): &(Prepared, Duration)| {
            *age >= GRACE && may_be_one_phase(&prepared.branch)
        };
        let origin = match lingering.iter().any(is_abandoned) {
            true => self.origin_of_branches(source).await,
            false => Origin::Unclear,
        };
        let recoveries: Vec<_> = lingering
            .into_iter()
            .map(|(prepared, age)| self.recover(source, prepared, age, &origin))
            .collect();
        let results = stream::iter(recoveries).buffer_unordered(BRANCHES_AT_ONCE);
        results.collect::<Vec<_>>().await.into_iter().collect()
    }

    async fn recover(
        &self,
        source: SourceId,
        prepared: Prepared,
        age: Duration,
        origin: &Origin,
    ) -> anyhow::Result<()> {
        let (branch, id) = (&prepared.branch, &prepared.transaction_id);
        let is_ours = NodeId::parse_transaction_id(id).is_some_and(|(node, _)| node == self.node);
        let decision = self.ledger.decision_of(id).await?;
        if decision.is_none() && !is_ours && age < GRACE {
            return Ok(());
        }
        let is_two_phase =
            is_ours || !may_be_one_phase(branch) || matches!(origin, Origin::TwoPhase);
        let was_acknowledged = matches!(origin, Origin::OnePhase(known) if known.contains(branch));
        ensure!(
            decision.is_some() || is_two_phase || was_acknowledged,
            "{branch} has no decision, and may be a commit that an earlier txcoord acknowledged before \
             the database crashed; see \"Settling a transaction in doubt\" in the manual"
        );
        let name = self.sources.name(source);
        let span = tracing::info_span!("tx.recover", tx.id = id, tx.data_source = name);
        let recovering = async {
            let commit = match decision {
                Some(commit) => commit,
                None if is_two_phase => self.ledger.force_decision(id).await?,
                None => self.ledger.decide_to_commit(id, &[name]).await?,
            };
            let (outcome, done) = match commit {
                true => ("COMMITTED", "committed"),
                false => ("ROLLED_BACK", "rolled back"),
            };
            span.set_attribute("tx.outcome", outcome);
            self.finish(source, branch, commit).await?;
            tracing::info!(parent: &span, "recovery {done} transaction {id} on {name}");
            Ok(())
        };
        let recovered = recovering.await;
        recovered.inspect_err(|_| span.set_status(Status::error("the branch is still prepared")))
    }

    /// A refusal proves nothing either way: MySQL also disowns a branch whose session still lives.
    async fn finish(
        &self,
        source: SourceId,
        branch: &str,
        commit: bool,
    ) -> Result<(), ConnectError> {
        let monitor = self.sources.get(source).monitor();
        match monitor.finish_prepared(branch, commit).await {
            Err(refusal) if monitor.prepared().await?.iter().any(|name| name == branch) => {
                Err(refusal)
            }
            _ => Ok(()),
        }
    }

    async fn list(&self, source: SourceId) -> anyhow::Result<Vec<Prepared>> {
        let mut found = Vec::new();
        for name in self.sources.get(source).monitor().prepared().await? {
            if let Some((ledger, transaction_id)) = parse_branch_name(&name)
                && ledger == self.ledger.ensure_ready().await?
            {
                found.push(Prepared {
                    transaction_id: transaction_id.to_owned(),
                    branch: name,
                });
            }
        }
        Ok(found)
    }
}
