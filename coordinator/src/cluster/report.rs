//! What a node tells the others with each renewal of its lease. Nodes of different releases read
//! each other's, so a field may be added but never changed.

use serde::{Deserialize, Serialize};
use txcoord_workers::Backend;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub version: String,
    pub draining: bool,
    /// Its database sessions, by data source. The other nodes end them if this one is lost.
    pub sessions: Vec<(String, Backend)>,
    #[serde(rename = "bonds")]
    pub remote_waits: Vec<RemoteWait>,
}

/// A wait that no database can see: one session's locks are held until another's statement ends.
/// Each is a data source and a session number.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RemoteWait {
    pub holder: (String, u64),
    pub waits_for: (String, u64),
}
