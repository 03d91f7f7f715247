//! What goes wrong, and when. Each fault strikes while the proxy holds a link at the chosen step.

use std::collections::BTreeSet;

use rand::{
    Rng,
    rngs::StdRng,
    seq::{IndexedRandom, SliceRandom},
};
use tokio::time::sleep;
use txcoord_tests::{
    prelude::*,
    proxy::{Held, Moment},
};

use crate::{site::Site, topology::Topology};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    WorkerKill,
    WorkerPanic,
    BackendTermination,
    CutLink,
    StalledLink,
    SlowLink,
    DatabaseCrash,
    ClientKill,
    CoordinatorKill,
    ShortPause,
    LongPause,
    Restart,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    Begin,
    ClaimKey,
    Statement,
    Savepoint,
    Release,
    RollbackTo,
    Commit,
    Rollback,
    Prepare,
    CommitPrepared,
}

/// With their weights. The kinds that take longest are the rarest.
const KINDS: [(Kind, u32); 9] = [
    (Kind::WorkerKill, 4),
    (Kind::WorkerPanic, 4),
    (Kind::BackendTermination, 4),
    (Kind::CutLink, 4),
    (Kind::StalledLink, 1),
    (Kind::SlowLink, 1),
    (Kind::DatabaseCrash, 1),
    (Kind::ClientKill, 1),
    (Kind::CoordinatorKill, 1),
];

/// What a cluster adds. The runs on one node have the other kinds.
const NODE_KINDS: [(Kind, u32); 4] = [
    (Kind::CoordinatorKill, 1),
    (Kind::ShortPause, 1),
    (Kind::LongPause, 1),
    (Kind::Restart, 1),
];

const STEPS: [(Step, u32); 8] = [
    (Step::Begin, 1),
    (Step::ClaimKey, 1),
    (Step::Statement, 1),
    (Step::Savepoint, 1),
    (Step::Release, 1),
    (Step::RollbackTo, 1),
    (Step::Commit, 5),
    (Step::Rollback, 1),
];

const TWO_PHASE_STEPS: [(Step, u32); 2] = [(Step::Prepare, 5), (Step::CommitPrepared, 5)];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fault {
    pub kind: Kind,
    pub step: Step,
    pub moment: Moment,
    /// The database whose link is held. `None` leaves it to chance.
    pub site: Option<usize>,
}

/// Every kind at both moments of every step, with its weight. The steps of two-phase commit come
/// once for each database.
fn catalogue(sites: usize, nodes: usize) -> Vec<(Fault, u32)> {
    let kinds: &[_] = if nodes > 1 { &NODE_KINDS } else { &KINDS };
    let on_ledger = |step| (step == Step::ClaimKey).then_some(0);
    let mut steps = Vec::from(STEPS.map(|(step, weight)| (step, on_ledger(step), weight)));
    for site in (0..sites).filter(|_| sites > 1) {
        steps.extend(TWO_PHASE_STEPS.map(|(step, weight)| (step, Some(site), weight)));
    }
    let mut faults = Vec::new();
    for &(kind, kind_weight) in kinds {
        for &(step, site, step_weight) in &steps {
            for moment in [Moment::Unsent, Moment::Sent] {
                faults.push((
                    Fault {
                        kind,
                        step,
                        moment,
                        site,
                    },
                    kind_weight * step_weight,
                ));
            }
        }
    }
    faults
}

/// What a run of `count` faults must have: the whole catalogue. A short run on several databases
/// needs only the steps of two-phase commit, since the runs on one have all the others. A short run
/// on a cluster, whose faults take seconds, has each kind once at each of four steps.
fn essentials(count: usize, sites: usize, nodes: usize, rng: &mut StdRng) -> Vec<Fault> {
    let mut faults: Vec<Fault> = catalogue(sites, nodes)
        .iter()
        .map(|(fault, _)| *fault)
        .collect();
    if nodes > 1 && count < faults.len() {
        let steps = [
            Step::Statement,
            Step::Commit,
            Step::Prepare,
            Step::CommitPrepared,
        ];
        let mut seen = BTreeSet::new();
        faults.shuffle(rng);
        faults.retain(|fault| steps.contains(&fault.step) && seen.insert((fault.kind, fault.step)));
    } else if sites > 1 && count < faults.len() {
        faults.retain(|fault| matches!(fault.step, Step::Prepare | Step::CommitPrepared));
    }
    faults
}

/// The essentials and random draws from the catalogue, `count` in all if that is more, shuffled.
pub fn schedule(count: usize, sites: usize, nodes: usize, rng: &mut StdRng) -> Vec<Fault> {
    let catalogue = catalogue(sites, nodes);
    let mut faults = essentials(count, sites, nodes, rng);
    while faults.len() < count {
        let drawn = catalogue.choose_weighted(rng, |(_, weight)| *weight);
        faults.push(drawn.expect("positive weights").0);
    }
    faults.shuffle(rng);
    faults
}

impl Fault {
    /// Whether it would sweep away the leaks of earlier faults.
    pub fn destroys_evidence(self) -> bool {
        matches!(
            self.kind,
            Kind::DatabaseCrash | Kind::CoordinatorKill | Kind::LongPause | Kind::Restart
        )
    }

    /// False if the worker or session had gone before the fault could hit it.
    pub async fn inject(self, topology: &Topology, rng: &mut StdRng) -> bool {
        let sites = topology.sites();
        let site = &sites[self
            .site
            .unwrap_or_else(|| rng.random_range(0..sites.len()))];
        let link = site.trap(self.moment, self.step).sprung().await;
        // What the link holds arrives late, in a race with the recovery.
        let mut delay = Duration::from_millis(rng.random_range(0..10));
        let mut hit = true;
        match self.kind {
            Kind::WorkerKill => hit = kill_worker(topology, site, &link, KillMode::Stop).await,
            Kind::WorkerPanic => hit = kill_worker(topology, site, &link, KillMode::Panic).await,
            Kind::BackendTermination => hit = terminate_backend(site, &link).await,
            Kind::CutLink => {
                link.cut();
                return true;
            }
            Kind::StalledLink => {
                link.stall().await;
                return true;
            }
            // On either side of the stall timeout.
            Kind::SlowLink => delay *= 60,
            Kind::DatabaseCrash => {
                site.crash(link, delay.as_millis().is_multiple_of(2)).await;
                return true;
            }
            Kind::ClientKill => topology.kill_clients().await,
            Kind::CoordinatorKill => {
                topology
                    .kill_node(&victim(topology, site, &link, rng).await)
                    .await
            }
            Kind::ShortPause => {
                let node = victim(topology, site, &link, rng).await;
                topology.pause_node(&node, sleep(delay * 80)).await;
            }
            Kind::LongPause => {
                let node = victim(topology, site, &link, rng).await;
                // What the link holds arrives either during the pause, or after the recovery.
                if rng.random() {
                    topology
                        .pause_node_past_its_lease(&node, async { link.resume() })
                        .await;
                    return true;
                }
                topology.pause_node_past_its_lease(&node, async {}).await;
            }
            Kind::Restart => {
                let node = victim(topology, site, &link, rng).await;
                link.resume_after(delay * 80);
                topology.restart_node(&node).await;
                return true;
            }
        }
        link.resume_after(delay);
        hit
    }
}

/// Mostly the node whose link is held. Else any, which may be passing that node's calls on.
async fn victim(topology: &Topology, site: &Site, link: &Held, rng: &mut StdRng) -> String {
    if topology.size() > 1
        && rng.random_bool(0.75)
        && let Some(worker) = worker_of(topology, site, link).await
    {
        return worker.node;
    }
    topology.node_ids().choose(rng).expect("a node").clone()
}

async fn worker_of(topology: &Topology, site: &Site, link: &Held) -> Option<pb::Worker> {
    let session = site.session_of(link).await?;
    let mut workers = topology.workers(site).await.into_iter();
    workers.find(|worker| worker.session_id == session)
}

async fn kill_worker(topology: &Topology, site: &Site, link: &Held, mode: KillMode) -> bool {
    let Some(worker) = worker_of(topology, site, link).await else {
        return false;
    };
    let killed = topology.client().kill_worker(&worker.id, mode).await;
    !killed.expect("kill a worker").is_empty()
}

async fn terminate_backend(site: &Site, link: &Held) -> bool {
    let Some(session) = site.session_of(link).await else {
        return false;
    };
    site.books().await.terminate(session).await
}
