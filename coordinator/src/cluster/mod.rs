//! Several nodes on one ledger. The ledger alone decides who is a member.
//!
//! - `peer`: the connection to another node. `report`: what nodes tell each other.
//!
//! The server keeps the lease, and each front end does its own forwarding.

mod peer;
mod report;

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

pub use self::{
    peer::{CONNECTION_WINDOW, CurrentTls, Peer, PeerTls},
    report::{RemoteWait, Report},
};
use crate::{
    durability::ledger::{Ledger, LedgerError, SharedAttempts},
    lock,
    model::NodeId,
};

pub struct ClusterSettings {
    /// Where the other nodes reach this one.
    pub address: String,
    pub lease: Duration,
    pub tls: Option<CurrentTls>,
}

pub struct Cluster {
    pub node: NodeId,
    pub ledger: Arc<Ledger>,
    pub settings: ClusterSettings,
    members: Mutex<BTreeMap<NodeId, Member>>,
    readings: SharedAttempts,
    pub lapses: AtomicU64,
    pub is_draining: AtomicBool,
}

#[derive(Clone)]
pub struct Member {
    pub node: NodeId,
    pub address: String,
    pub is_live: bool,
    pub report: Arc<Report>,
    /// The connection to a live node other than this one, if its address is usable.
    pub peer: Option<Peer>,
}

impl Cluster {
    pub fn new(node: NodeId, ledger: Arc<Ledger>, settings: ClusterSettings) -> Self {
        Self {
            node,
            ledger,
            settings,
            members: Mutex::default(),
            readings: SharedAttempts::default(),
            lapses: AtomicU64::new(0),
            is_draining: AtomicBool::new(false),
        }
    }

    /// The members at the latest reading of the ledger, this node included.
    pub fn members(&self) -> Vec<Member> {
        lock(&self.members).values().cloned().collect()
    }

    /// The other nodes that are live right now.
    pub async fn others(&self) -> Result<Vec<Member>, LedgerError> {
        self.refresh().await?;
        let mut members = self.members();
        members.retain(|member| member.is_live && member.node != self.node);
        Ok(members)
    }

    /// `None` unless the node is live. It may have joined a moment ago, so a miss asks the ledger.
    pub async fn peer(&self, node: NodeId) -> Result<Option<Peer>, String> {
        let known = || lock(&self.members).get(&node)?.peer.clone();
        if let Some(peer) = known() {
            return Ok(Some(peer));
        }
        self.refresh()
            .await
            .map_err(|error| format!("the ledger cannot say where it is: {error}"))?;
        match lock(&self.members).get(&node) {
            Some(Member {
                is_live: true,
                peer: None,
                ..
            }) => Err("its address in the ledger is unusable".into()),
            member => Ok(member.and_then(|member| member.peer.clone())),
        }
    }

    /// How often this node has lost its lease. Work that waits outside any scope must not go on
    /// once this has changed, since other nodes may have reported it as rolled back.
    pub fn lapses(&self) -> u64 {
        self.lapses.load(Ordering::Relaxed)
    }

    /// The waits on nodes with lower ids, so that only one node sees a whole cycle and picks its
    /// victim.
    pub async fn remote_waits(&self) -> Vec<RemoteWait> {
        let others = self.others().await.unwrap_or_default();
        let lower = others.iter().filter(|member| member.node < self.node);
        lower
            .flat_map(|member| member.report.remote_waits.clone())
            .collect()
    }

    /// Reads the ledger. Callers that arrive together share one reading.
    pub async fn refresh(&self) -> Result<(), LedgerError> {
        self.readings.join(self.read_members()).await
    }

    async fn read_members(&self) -> Result<(), LedgerError> {
        let rows = self.ledger.nodes().await?;
        let mut members = lock(&self.members);
        let mut earlier = std::mem::take(&mut *members);
        for row in rows {
            let Some(node) = NodeId::parse(&row.id) else {
                continue;
            };
            let peer = (row.is_live && node != self.node).then(|| {
                let kept = earlier.remove(&node).and_then(|member| member.peer);
                let (tls, lease) = (&self.settings.tls, self.settings.lease);
                kept.or_else(|| Peer::new(node, &row.address, tls.clone(), lease).ok())
            });
            let member = Member {
                node,
                address: row.address,
                is_live: row.is_live,
                report: Arc::new(serde_json::from_str(&row.report).unwrap_or_default()),
                peer: peer.flatten(),
            };
            members.insert(node, member);
        }
        for peer in earlier.into_values().filter_map(|member| member.peer) {
            peer.gone.cancel();
        }
        Ok(())
    }
}
