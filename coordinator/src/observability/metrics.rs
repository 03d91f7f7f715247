//! Prometheus metrics. Every label's values come from the configuration or from a fixed list.

use std::time::Duration;

use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Metric, Registry},
};
use txcoord_workers::Fault;

use super::exporter::DROPPED_SPANS;
use crate::{
    model::{Census, Error, Outcome, Reason, SourceId},
    sources::{Source, Sources},
};

type Labels<const N: usize> = [(&'static str, &'static str); N];
type SourceLabels = [(&'static str, String); 2];
type Histograms<L> = Family<L, Histogram, fn() -> Histogram>;

pub struct Metrics {
    registry: Registry,
    transactions: Family<Labels<2>, Counter>,
    transaction_durations: Histograms<Labels<1>>,
    errors: Family<Labels<1>, Counter>,
    deadlocks: Family<Labels<1>, Counter>,
    pub commit_durations: Histogram,
    pub two_phase_commits: Counter,
    pub forwarded_calls: Counter,
    pub refused_connections: Counter,
    by_source: Vec<SourceMetrics>,
    open_scopes: Gauge,
    open_transactions: Gauge,
    suspended_transactions: Gauge,
    pub in_doubt: Gauge,
    pub cluster_nodes: Gauge,
    pub ready: Gauge,
    pub postgres_clients: Gauge,
}

/// The replicas of one data source share theirs.
pub struct SourceMetrics {
    pub pool_waits: Histogram,
    pub statement_durations: Histogram,
    pub worker_restarts: Counter,
    /// Set by the probe, except for replicas.
    pub up: Gauge,
    is_replica: bool,
    pool_size: Gauge,
    pool_in_use: Gauge,
    pool_waiting: Gauge,
    pool_pinned: Gauge,
}

/// From 0.1 ms to 105 s.
fn durations() -> Histogram {
    Histogram::new(exponential_buckets(0.0001, 2.0, 21))
}

fn ending(outcome: Outcome, reason: Option<Reason>) -> Labels<2> {
    let reason = reason.map_or("NONE", Reason::name);
    [("outcome", outcome.name()), ("reason", reason)]
}

fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

impl Metrics {
    pub fn new(sources: &Sources) -> Self {
        let mut registry = Registry::with_prefix("txcoord");
        let all = &mut registry;
        let help = "Spans that did not fit in the queue, or that the collector did not take";
        all.register("dropped_spans", help, DROPPED_SPANS.clone());
        let help = "Ended transactions, by outcome and by the error that ended them";
        let transactions = add(all, "transactions", help, Family::default());
        let help = "From Begin to the outcome";
        let by_outcome = Histograms::<Labels<1>>::new_with_constructor(durations);
        let transaction_durations = add(all, "transaction_duration_seconds", help, by_outcome);
        let mut counters = |name, help| add(all, name, help, Family::default());
        let errors = counters("errors", "Calls that failed, by reason");
        let deadlocks = counters("deadlocks", "Deadlock victims, by kind");
        let help = "The time that databases take over a commit";
        let commit_durations = add(all, "commit_duration_seconds", help, durations());
        let mut counter = |name, help| add(all, name, help, Counter::default());
        let two_phase_commits = counter("two_phase_commits", "Commits that needed two phases");
        let forwarded_calls = counter("forwarded_calls", "Calls passed to another node");
        let help = "Connections closed at once, for being over --max-connections";
        let refused_connections = counter("refused_connections", help);
        let by_source = SourceMetrics::for_each(sources, all);
        let mut gauge = |name, help| add(all, name, help, Gauge::default());
        let metrics = Self {
            transactions,
            transaction_durations,
            errors,
            deadlocks,
            commit_durations,
            two_phase_commits,
            forwarded_calls,
            refused_connections,
            by_source,
            open_scopes: gauge("open_scopes", "Open scopes"),
            open_transactions: gauge("open_transactions", "Open transactions"),
            suspended_transactions: gauge(
                "suspended_transactions",
                "Transactions with a suspended scope",
            ),
            in_doubt: gauge(
                "in_doubt_transactions",
                "Transactions that linger prepared, or whose commit is unanswered",
            ),
            cluster_nodes: gauge("cluster_nodes", "Nodes with a lease, as this one sees them"),
            ready: gauge("ready", "1 while this node should get new work"),
            postgres_clients: gauge(
                "postgres_clients",
                "Clients logged in to the PostgreSQL port",
            ),
            registry,
        };
        // A series that starts at its first event hides that event from `increase`.
        for kind in ["self", "pool", "distributed", "database"] {
            drop(metrics.deadlocks.get_or_create(&[("kind", kind)]));
        }
        for reason in Reason::ALL {
            drop(metrics.errors.get_or_create(&[("reason", reason.name())]));
        }
        let rollbacks = [
            Reason::SqlError,
            Reason::UnexpectedRollback,
            Reason::TransactionTimedOut,
            Reason::ScopeEnded,
            Reason::WorkerLost,
            Reason::NodeLost,
        ];
        let endings = [
            (Outcome::Committed, None),
            (Outcome::RolledBack, None),
            (Outcome::Unknown, Some(Reason::OutcomeUnknown)),
        ];
        let rollbacks = rollbacks.map(|reason| (Outcome::RolledBack, Some(reason)));
        for (outcome, reason) in endings.into_iter().chain(rollbacks) {
            drop(metrics.transactions.get_or_create(&ending(outcome, reason)));
        }
        metrics
    }

    pub fn of(&self, source: SourceId) -> &SourceMetrics {
        &self.by_source[source.0]
    }

    pub fn count_ending(&self, outcome: Outcome, error: Option<&Error>, duration: Duration) {
        let labels @ [outcome, _] = ending(outcome, error.map(Error::reason));
        self.transactions.get_or_create(&labels).inc();
        self.transaction_durations
            .get_or_create(&[outcome])
            .observe(duration.as_secs_f64());
    }

    pub fn count_error(&self, reason: Reason) {
        self.errors
            .get_or_create(&[("reason", reason.name())])
            .inc();
    }

    pub fn count_deadlock(&self, reason: Reason) {
        let kind = match reason {
            Reason::SelfDeadlock => "self",
            Reason::PoolDeadlock => "pool",
            Reason::DistributedDeadlock => "distributed",
            _ => "database",
        };
        self.deadlocks.get_or_create(&[("kind", kind)]).inc();
    }

    pub fn count_if_deadlock(&self, fault: &Fault) {
        if matches!(fault, Fault::Sql(error) if error.is_deadlock()) {
            self.count_deadlock(Reason::SqlError);
        }
    }

    /// In the OpenMetrics text format.
    pub fn render(&self, census: &Census) -> String {
        self.open_scopes.set(census.scopes as i64);
        self.open_transactions.set(census.transactions as i64);
        self.suspended_transactions
            .set(census.suspended_transactions as i64);
        for source in &self.by_source {
            let summed = [
                &source.pool_size,
                &source.pool_in_use,
                &source.pool_waiting,
                &source.pool_pinned,
            ];
            let up = source.is_replica.then_some(&source.up);
            for gauge in summed.into_iter().chain(up) {
                gauge.set(0);
            }
        }
        for pool in &census.pools {
            let source = self.of(pool.source);
            source.pool_size.inc_by(pool.size as i64);
            source.pool_in_use.inc_by(pool.in_use as i64);
            source.pool_pinned.inc_by(pool.pinned as i64);
            source.pool_waiting.inc_by(pool.waiting as i64);
            source
                .up
                .inc_by((source.is_replica && pool.is_usable).into());
        }
        let mut text = String::new();
        // Writing to a String cannot fail.
        let _ = encode(&mut text, &self.registry);
        text
    }
}

impl SourceMetrics {
    fn for_each(sources: &Sources, all: &mut Registry) -> Vec<Self> {
        let mut histograms = |name, help| {
            let family = Histograms::<SourceLabels>::new_with_constructor(durations);
            add(all, name, help, family)
        };
        let pool_waits = histograms("pool_wait_seconds", "The wait for a worker");
        let statement_durations = histograms(
            "statement_duration_seconds",
            "The time that a database takes over one request's statements",
        );
        let worker_restarts = add(
            all,
            "worker_restarts",
            "Workers that were lost, and so replaced",
            Family::<SourceLabels, Counter>::default(),
        );
        let mut gauges =
            |name, help| add(all, name, help, Family::<SourceLabels, Gauge>::default());
        let up = gauges(
            "database_up",
            "1 while the database answers; for replicas, how many are in use",
        );
        let pool_size = gauges("pool_size", "The most workers");
        let pool_in_use = gauges("pool_in_use", "Workers that a scope or a pin holds");
        let pool_waiting = gauges("pool_waiting", "Transactions that wait for a worker");
        let pool_pinned = gauges("pool_pinned", "Workers that are pinned to a client");
        let of_source = |(_, source): (_, &Source)| {
            let is_replica = source.replica_of.is_some();
            let role = if is_replica { "replica" } else { "primary" };
            let labels = &[
                ("data_source", source.name.to_string()),
                ("role", role.into()),
            ];
            Self {
                pool_waits: pool_waits.get_or_create_owned(labels),
                statement_durations: statement_durations.get_or_create_owned(labels),
                worker_restarts: worker_restarts.get_or_create_owned(labels),
                up: up.get_or_create_owned(labels),
                is_replica,
                pool_size: pool_size.get_or_create_owned(labels),
                pool_in_use: pool_in_use.get_or_create_owned(labels),
                pool_pinned: pool_pinned.get_or_create_owned(labels),
                pool_waiting: pool_waiting.get_or_create_owned(labels),
            }
        };
        sources.iter().map(of_source).collect()
    }
}
