//! Makes the server's parts from its flags.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::ensure;
use txcoord_workers::SourceSettings;

use super::{ServerFlags, Settings, checkup};
use crate::{
    actor::{CoordinatorHandle, Notice, Services},
    cluster::{Cluster, ClusterSettings, CurrentTls},
    durability::{ledger::Ledger, recovery::Recovery},
    frontend::auth::Certificates,
    model::{NodeId, Policy, SourceId, SourcePolicy},
    observability::metrics::Metrics,
    sources::{Source, Sources},
};

const MAX_PRUNE_INTERVAL: Duration = Duration::from_secs(600);

const MIN_UNDO_TIMEOUT: Duration = Duration::from_secs(600);

/// Connects to the databases.
pub(super) async fn start_services(
    settings: &Settings,
    listening_on: SocketAddr,
    certificates: Option<Arc<Certificates>>,
) -> anyhow::Result<Arc<Services>> {
    let flags = &settings.flags;
    let cluster_settings = cluster_settings(flags, listening_on, certificates)?;
    let (databases, replicas) = (&settings.databases, &settings.replicas);
    let sources = Arc::new(Sources::open(databases, replicas, source_settings(flags)).await?);
    let ledger = Arc::new(Ledger::new(sources.primary()));
    if let Err(error) = ledger.ensure_ready().await {
        const REMEDY: &str = "an administrator can run `txcoord migrate`";
        ensure!(
            !flags.cluster,
            "--cluster needs the ledger, which does not work ({error}); {REMEDY}"
        );
        tracing::warn!(
            "idempotency keys and writes to several data sources are refused until the ledger works ({error}); {REMEDY}"
        );
    }
    let node = NodeId::random();
    let recovery = Recovery::new(node, Arc::clone(&sources), Arc::clone(&ledger));
    let services = Arc::new(Services {
        node,
        recovery: Arc::new(recovery),
        cluster: cluster_settings
            .map(|settings| Arc::new(Cluster::new(node, Arc::clone(&ledger), settings))),
        metrics: Metrics::new(&sources),
        sources,
        ledger,
        outcome_timeout: flags.outcome_timeout,
    });
    Ok(services)
}

pub fn source_settings(flags: &ServerFlags) -> SourceSettings {
    SourceSettings {
        // The port's spare one, which `Pools` gives out.
        pool_size: flags.pool_size + usize::from(flags.postgres_listen.is_some()),
        statement_cache_size: flags.statement_cache_size,
        stall_timeout: flags.stall_timeout,
        connection_lifetime: flags.connection_lifetime,
        undo_timeout: flags.default_timeout.max(MIN_UNDO_TIMEOUT),
        is_replica: false,
    }
}

/// Logs what `txcoord check` would warn of, and keeps each pool within its database's connections.
pub(super) async fn examine_sources(
    services: &Services,
    coordinator: &CoordinatorHandle,
    flags: &ServerFlags,
) {
    let sources = &services.sources;
    for (id, source) in sources.named() {
        let has_ledger = id == SourceId::PRIMARY;
        let needs = checkup::needs(flags, has_ledger, sources.are_several());
        let mut findings = checkup::examine(&source.database, needs).await;
        // A ledger that is not ready has had its warning.
        if has_ledger && services.ledger.is_ready() {
            checkup::examine_ledger(&services.ledger, &mut findings).await;
        }
        for finding in findings.list {
            if let Some(remedy) = finding.remedy {
                let (topic, fact) = (finding.topic, finding.fact);
                tracing::warn!("data source {}, {topic}: {fact}; {remedy}", source.name);
            }
        }
        if let Some(free) = findings.free_connections {
            // The ledger opens its connections when it needs them, so the pool counts on none of
            // those, and grows into what is left. It starts with room for a child if it can.
            let beside_lease = free.saturating_sub(usize::from(has_ledger && flags.cluster));
            let least = beside_lease.min(flags.pool_headroom.saturating_add(1));
            let limit = free.saturating_sub(needs.ledger_connections).max(least);
            coordinator.tell(Notice::LimitPool(id, limit));
        }
    }
}

fn cluster_settings(
    flags: &ServerFlags,
    listening_on: SocketAddr,
    certificates: Option<Arc<Certificates>>,
) -> anyhow::Result<Option<ClusterSettings>> {
    if !flags.cluster {
        return Ok(None);
    }
    ensure!(
        flags.advertise_address.is_some() || !listening_on.ip().is_unspecified(),
        "other nodes cannot reach this one at {listening_on}; set --advertise-address"
    );
    ensure!(
        flags.lease_timeout >= Duration::from_millis(500),
        "--lease-timeout must be at least 500ms"
    );
    let advertised = flags.advertise_address.clone();
    Ok(Some(ClusterSettings {
        address: advertised.unwrap_or_else(|| listening_on.to_string()),
        lease: flags.lease_timeout,
        tls: certificates.map(|certificates| Arc::new(move || certificates.peer()) as CurrentTls),
    }))
}

/// Deletes from the ledger what is older than `retention`, for as long as the server runs.
pub async fn keep_pruned(services: Arc<Services>, retention: Duration) {
    loop {
        if services.ledger.is_ready() {
            let keys = services.ledger.prune_keys(retention).await;
            if let Err(error) = keys.and(services.recovery.prune(retention).await) {
                tracing::warn!("cannot prune the ledger: {error}");
            }
        }
        tokio::time::sleep((retention / 2).min(MAX_PRUNE_INTERVAL)).await;
    }
}

pub(super) fn policy(flags: &ServerFlags, sources: &Sources, tracing: bool) -> Policy {
    let source_policy = |(_, source): (_, &Source)| SourcePolicy {
        replica_of: source.replica_of,
        pool_size: flags.pool_size,
        headroom: flags.pool_headroom,
        default_isolation: source.default_isolation,
    };
    Policy {
        busy_timeout: flags.busy_timeout,
        idle_timeout: flags.idle_timeout,
        pool_timeout: flags.pool_timeout,
        default_timeout: flags.default_timeout,
        remembered_outcomes: flags.remembered_outcomes,
        max_open_scopes: flags.max_open_scopes,
        max_waiting_calls: flags.max_waiting_calls,
        sources: sources.iter().map(source_policy).collect(),
        emits_events: tracing,
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Options {
        #[command(flatten)]
        server: ServerFlags,
    }

    fn advertised(listening_on: &str, more: &[&str]) -> Result<String, String> {
        let flags = Options::parse_from([&["txcoord", "--cluster"], more].concat());
        cluster_settings(&flags.server, listening_on.parse().unwrap(), None)
            .map(|settings| settings.unwrap().address)
            .map_err(|error| error.to_string())
    }

    #[test]
    fn a_node_advertises_its_listen_address_unless_that_is_a_wildcard() {
        assert_eq!(advertised("127.0.0.1:7", &[]).unwrap(), "127.0.0.1:7");
        for wildcard in ["0.0.0.0:7", "[::]:7"] {
            let refusal = advertised(wildcard, &[]).unwrap_err();
            assert!(refusal.contains("--advertise-address"), "{refusal}");
            let given = advertised(wildcard, &["--advertise-address", "localhost:8"]);
            assert_eq!(given.unwrap(), "localhost:8");
        }
    }
}
