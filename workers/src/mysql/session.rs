//! Which session of which server a connection is, and how to stop its statement from outside.

use std::sync::{Arc, atomic::Ordering};

use mysql_async::Conn;
use tokio::sync::Mutex;

use super::{Mysql, link::script, quoted_name};
use crate::{
    Backend, ConnectError, Isolation,
    connection::{Cancel, Remote},
};

/// What a new connection learns of itself.
pub(super) struct Facts {
    /// Its `started` is a unique name and the client's address. Its `server_life` is the server's
    /// id and the second at which it started, from when it numbers its sessions anew.
    pub backend: Backend,
    pub is_mariadb: bool,
    pub version: (u16, u16, u16),
    pub has_binlog: bool,
    pub default_isolation: Isolation,
    pub max_packet: usize,
    /// Brings back the roles that the session began with.
    pub set_role: String,
}

impl Facts {
    pub async fn read(conn: &mut Conn) -> Result<Self, ConnectError> {
        let sql = "SELECT @@version LIKE '%MariaDB%', @@log_bin";
        let server = script(conn, sql).await?.concat();
        let is_mariadb = server.first().is_some_and(|cell| cell == "1");
        let has_binlog = server.last().is_none_or(|cell| cell != "0");
        let (status, isolation) = match (is_mariadb, conn.server_version() < (11, 1, 1)) {
            (true, true) => ("information_schema", "tx_isolation"),
            (true, false) => ("information_schema", "transaction_isolation"),
            (false, _) => ("performance_schema", "transaction_isolation"),
        };
        let sql = format!(
            "SELECT id, CONCAT(REPLACE(UUID(), '-', ''), ' ', host), CONCAT(@@server_id, '/', UNIX_TIMESTAMP() - \
             (SELECT CAST(variable_value AS SIGNED) FROM {status}.global_status WHERE variable_name = 'Uptime')), \
             @@{isolation}, @@max_allowed_packet, CURRENT_ROLE() \
             FROM information_schema.processlist WHERE id = CONNECTION_ID()"
        );
        let row = script(conn, &sql).await?.pop();
        row.and_then(|row| Self::parse(row, is_mariadb, conn.server_version(), has_binlog))
            .ok_or_else(|| ConnectError::new("the server did not describe the session"))
    }

    /// As in "MariaDB 10.11.6".
    pub fn product(&self) -> String {
        let (major, minor, patch) = self.version;
        let name = if self.is_mariadb { "MariaDB" } else { "MySQL" };
        format!("{name} {major}.{minor}.{patch}")
    }

    /// Why a prepared transaction is not safe on this server, and the remedy.
    pub fn two_phase_hazard(&self) -> Option<(String, &'static str)> {
        let (hazard, remedy) = match self.is_mariadb {
            true if self.version < (10, 5, 2) => (
                "rolls back a prepared transaction whose session ends",
                "upgrade to 10.5.2 or later",
            ),
            false if self.has_binlog && self.version < (8, 0, 30) => (
                "with log_bin on can lose a prepared transaction in a crash",
                "upgrade to 8.0.30 or later, or start it with skip_log_bin",
            ),
            _ => return None,
        };
        Some((format!("{} {hazard}", self.product()), remedy))
    }

    fn parse(
        row: Vec<String>,
        is_mariadb: bool,
        version: (u16, u16, u16),
        has_binlog: bool,
    ) -> Option<Self> {
        let [id, started, server_life, isolation, max_packet, role] = row.try_into().ok()?;
        let role = match role.as_str() {
            // MySQL gives NONE, or a list that is quoted already.
            role if !is_mariadb => role.into(),
            "" => "NONE".into(),
            role => quoted_name(role),
        };
        Some(Self {
            backend: Backend {
                id: id.parse().ok()?,
                started,
                server_life: Some(server_life).filter(|life| !life.is_empty())?,
                ..Backend::default()
            },
            is_mariadb,
            version,
            has_binlog,
            default_isolation: Isolation::from_sql(&isolation.replace('-', " "))?,
            max_packet: max_packet.parse().ok()?,
            set_role: format!("SET ROLE {role}"),
        })
    }
}

/// A name that no other session has had, on any server. It has no dashes: see `Marks::uncommitted`.
pub(super) fn unique_name(backend: &Backend) -> &str {
    backend.started.split_once(' ').unwrap_or_default().0
}

/// As the server's list of sessions shows it.
pub(super) fn client_address(backend: &Backend) -> &str {
    backend.started.split_once(' ').unwrap_or_default().1
}

/// Differs between a primary and its replicas.
pub(super) fn server_id(backend: &Backend) -> &str {
    backend.server_life.split_once('/').unwrap_or_default().0
}

/// In seconds since 1970, by its own clock.
pub(super) fn server_start(backend: &Backend) -> Option<i64> {
    backend.server_life.split_once('/')?.1.parse().ok()
}

pub(super) type MyRemote = Remote<Killer>;

pub(crate) struct Killer {
    database: Arc<Mysql>,
    /// Held while a kill is on its way, so that the connection cannot move on meanwhile.
    target: Mutex<Target>,
}

/// Only a caller's statement may be killed: half of a script of ours would leave an unknown state.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Target {
    Nothing,
    Statement,
    KilledStatement,
}

impl MyRemote {
    pub(super) fn new(database: Arc<Mysql>, facts: &Facts) -> Self {
        let target = Mutex::new(Target::Nothing);
        Self {
            backend: Arc::new(facts.backend.clone()),
            default_isolation: facts.default_isolation,
            began_read_only: false,
            traffic: Arc::default(),
            canceller: Killer { database, target },
        }
    }

    pub(super) fn note_traffic(&self) {
        self.traffic.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) async fn allow_kills(&self) {
        *self.canceller.target.lock().await = Target::Statement;
    }

    /// Says whether any was sent.
    pub(super) async fn forbid_kills(&self) -> bool {
        let mut target = self.canceller.target.lock().await;
        std::mem::replace(&mut *target, Target::Nothing) == Target::KilledStatement
    }
}

impl Cancel for Killer {
    async fn cancel(&self, backend: &Backend) -> Result<(), ConnectError> {
        let mut target = self.target.lock().await;
        if *target != Target::Nothing {
            *target = Target::KilledStatement;
            self.database.kill("QUERY", backend).await?;
        }
        Ok(())
    }
}
