//! Looks for what weakens a guarantee or blocks a feature on MariaDB and MySQL.

use futures_util::FutureExt;
use mysql_async::Error;

use super::{
    Mysql,
    execute::SEMI_SYNC,
    link::{Rows, script},
    marks::if_allowed,
    monitor::Side,
    time_zone,
};
use crate::{ConnectError, Findings, Monitor, Needs};

const OLDEST_MARIADB: (u16, u16, u16) = (10, 6, 0);
const OLDEST_MYSQL: (u16, u16, u16) = (8, 0, 15);

const LOCK_INSTRUMENT: &str = "SELECT enabled FROM performance_schema.setup_instruments \
                               WHERE name = 'wait/lock/metadata/sql/mdl'";

const OTHER_ENGINES: &str = "SELECT table_name, engine FROM information_schema.tables \
    WHERE table_schema = DATABASE() AND engine IN ('MyISAM', 'Aria', 'MEMORY', 'CSV', 'ARCHIVE') LIMIT 1";

/// The session's `max_user_connections` is the account's own limit, if it has one.
const CONNECTIONS: &str = "SELECT @@max_connections, @@max_user_connections, COUNT(*) \
    FROM information_schema.processlist WHERE user = SUBSTRING_INDEX(USER(), '@', 1)";

pub(super) async fn examine(database: &Mysql, needs: Needs) -> Result<Findings, ConnectError> {
    let is_writable = database.status().await?.is_writable;
    let examining = database.consult(database.marks.table(), |side, marks| {
        side.examine(needs, marks).boxed()
    });
    let mut findings = examining.await?;
    let zone = database.consult(&(), |side, ()| {
        time_zone::mismatch(&mut side.conn).map(Ok).boxed()
    });
    if let Some((fact, remedy)) = zone.await?? {
        findings.warn("time zone", fact, remedy);
    }
    if !is_writable {
        let fact = "the server is read-only, so every write fails";
        findings.warn("writes", fact, "point the URL at the primary");
    }
    Ok(findings)
}

impl Side {
    /// `marks` is the table of commit marks.
    async fn examine(&mut self, needs: Needs, marks: &str) -> Result<Findings, Error> {
        let mut findings = Findings::default();
        self.examine_server(needs, &mut findings).await?;
        self.examine_durability(&mut findings).await?;
        self.examine_grants(marks, &mut findings).await?;
        self.examine_limits(needs, &mut findings).await?;
        Ok(findings)
    }

    /// `None` if the server refuses the query.
    async fn rows(&mut self, sql: &str) -> Result<Option<Rows>, Error> {
        if_allowed(script(&mut self.conn, sql).await)
    }

    async fn row(&mut self, sql: &str) -> Result<Vec<String>, Error> {
        Ok(self.rows(sql).await?.unwrap_or_default().concat())
    }

    async fn examine_server(&mut self, needs: Needs, findings: &mut Findings) -> Result<(), Error> {
        let facts = &self.facts;
        let oldest = match facts.is_mariadb {
            true => OLDEST_MARIADB,
            false => OLDEST_MYSQL,
        };
        if facts.version < oldest {
            let (major, minor, patch) = oldest;
            let fact = format!("{} is not supported", facts.product());
            let remedy = format!("upgrade to {major}.{minor}.{patch} or later");
            findings.warn("version", fact, remedy);
        }
        findings.otherwise_ok("version", facts.product());
        if u64::from(self.conn.id()) != facts.backend.id {
            let fact = "a proxy is in between, so a cancel or a lock wait can be taken for another session's";
            findings.warn("pooler", fact, "point the URL at the server itself");
        }
        findings.otherwise_ok("pooler", "none");
        match facts.two_phase_hazard() {
            _ if !needs.two_phase => {
                findings.ok("two-phase commit", "not needed with one data source")
            }
            Some((hazard, remedy)) => {
                let fact =
                    format!("{hazard}, so a transaction that also writes elsewhere is refused");
                findings.warn("two-phase commit", fact, remedy);
            }
            None => findings.ok("two-phase commit", "XA is available"),
        }
        if let [table, engine] = self.row(OTHER_ENGINES).await?.as_slice() {
            let fact = format!("table {table:?} uses {engine}, so a rollback leaves its writes");
            findings.warn("tables", fact, "use InnoDB for every table");
        }
        Ok(())
    }

    async fn examine_durability(&mut self, findings: &mut Findings) -> Result<(), Error> {
        let sql = "SELECT @@innodb_flush_log_at_trx_commit";
        let flush = self.row(sql).await?.concat();
        if let "0" | "2" = flush.as_str() {
            let event = if flush == "0" {
                "a crash"
            } else {
                "a power failure"
            };
            let fact =
                format!("innodb_flush_log_at_trx_commit is {flush}, so {event} can lose commits");
            findings.warn("durability", fact, "set it to 1");
        }
        let sync = self.row("SELECT @@sync_binlog").await?.concat();
        if self.facts.has_binlog && sync != "1" {
            let fact = format!("sync_binlog is {sync}, so a power failure can lose commits");
            findings.warn("durability", fact, "set it to 1");
        }
        findings.otherwise_ok("durability", "commits are flushed to disk");
        let sql = "SELECT 1 FROM information_schema.processlist WHERE command LIKE 'Binlog Dump%'";
        if !self.row(sql).await?.is_empty() && self.row(SEMI_SYNC).await?.is_empty() {
            let fact = "replication is asynchronous, so a failover can lose commits";
            findings.warn("failover", fact, "turn on semi-synchronous replication");
        }
        Ok(())
    }

    async fn examine_grants(&mut self, marks: &str, findings: &mut Findings) -> Result<(), Error> {
        for (sql, lack, grant) in [
            (
                "SELECT 1 FROM information_schema.innodb_trx LIMIT 1",
                "see row locks, so self-deadlocks last until a timeout",
                "PROCESS ON *.*",
            ),
            (
                "SELECT 1 FROM performance_schema.metadata_locks LIMIT 1",
                "read performance_schema, so some self-deadlocks last until a timeout",
                "SELECT ON performance_schema.*",
            ),
            (
                "XA RECOVER",
                "list prepared transactions, so recovery cannot finish them",
                "XA_RECOVER_ADMIN ON *.*",
            ),
        ] {
            if self.rows(sql).await?.is_none() {
                let fact = format!("the user may not {lack}");
                findings.warn("grants", fact, format!("GRANT {grant}"));
            }
        }
        findings.otherwise_ok("grants", "the user may see locks and prepared transactions");
        let instrument = self.rows(LOCK_INSTRUMENT).await?;
        if instrument.is_some_and(|rows| rows != [["YES"]]) {
            findings.warn(
                "locks",
                "metadata locks are not instrumented, so a self-deadlock on DDL or GET_LOCK lasts until a timeout",
                "turn on performance_schema and its instrument wait/lock/metadata/sql/mdl",
            );
        }

        let sql = format!("SELECT 1 FROM {marks} LIMIT 1");
        if self.rows(&sql).await?.is_none() {
            findings.warn(
                "lost commits",
                format!(
                    "{marks} is missing or closed to the user, so a commit whose answer is lost stays unknown"
                ),
                "run `txcoord migrate` on this database, with --grant-to if as another user",
            );
        }
        Ok(())
    }

    async fn examine_limits(&mut self, needs: Needs, findings: &mut Findings) -> Result<(), Error> {
        let mut row = self.row(CONNECTIONS).await?;
        let sql = "SHOW GLOBAL STATUS LIKE 'Threads_connected'";
        row.extend(self.row(sql).await?);
        let numbers: Vec<i64> = row.iter().filter_map(|cell| cell.parse().ok()).collect();
        if let [most, most_of_user, of_user, all] = numbers[..] {
            let of_user =
                (most_of_user > 0).then_some(("max_user_connections", most_of_user - of_user));
            let limits = [("max_connections", most - all)].into_iter().chain(of_user);
            findings.note_connection_limits(limits, needs);
        }
        Ok(())
    }
}
