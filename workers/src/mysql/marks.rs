//! Commit marks. MySQL cannot say how a past transaction ended, so each one that writes also
//! writes a mark in its session's row, which is there afterwards only if it committed.

use std::{
    collections::HashSet,
    time::{Duration, SystemTime},
};

use mysql_async::{Conn, Error};

use super::{link::script, literal, session::unique_name};
use crate::{Backend, source::mysql_ledger_schema, trace::Site};

const KEPT_FOR: Duration = Duration::from_secs(7 * 24 * 3600);

/// How long a missing mark proves a rollback. The margin is for other coordinators' clocks.
const TRUSTED_FOR: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Marks {
    schema: String,
    table: String,
}

impl Marks {
    pub fn new(site: &Site) -> Self {
        let schema = mysql_ledger_schema(site);
        Self {
            table: format!("{schema}.commit_marks"),
            schema,
        }
    }

    /// Makes the table if it is missing, or else prunes it. Says whether it can be read.
    ///
    /// A session adds one row at most, so pruning a few for each new one keeps up.
    pub async fn set_up(&self, conn: &mut Conn, has_binlog: bool) -> Result<bool, Error> {
        let Self { schema, table } = self;
        let limit = mark_at(KEPT_FOR);
        let find_old = format!("SELECT session FROM {table} WHERE mark < {limit} LIMIT 20");
        if let Some(old) = if_allowed(script(conn, &find_old).await)? {
            // By key, since a scan would lock the rows of live sessions.
            for session in old.iter().flatten().map(|name| literal(name)) {
                // With binlog_format = STATEMENT, InnoDB takes no write at a lower level.
                let prune = format!(
                    "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ;\
                     DELETE FROM {table} WHERE session = {session} AND mark < {limit}"
                );
                if_allowed(script(conn, &prune).await)?;
            }
            return Ok(true);
        }
        if_allowed(script(conn, &format!("CREATE DATABASE IF NOT EXISTS {schema}")).await)?;
        let create = format!(
            "CREATE TABLE IF NOT EXISTS {table} \
             (session VARBINARY(36) PRIMARY KEY, mark BIGINT NOT NULL) ENGINE = InnoDB;{find_old}"
        );
        let is_made = if_allowed(script(conn, &create).await)?.is_some();
        if is_made && has_binlog {
            // These transactions began before the table, so a missing mark proves nothing.
            for row in if_allowed(script(conn, "XA RECOVER").await)?.unwrap_or_default() {
                let Some(name) = row.last().filter(|name| name.starts_with("txcoord:")) else {
                    continue;
                };
                let name = digest(name);
                let note = format!("INSERT IGNORE INTO {table} VALUES ({name}, {})", i64::MAX);
                if_allowed(script(conn, &note).await)?;
            }
        }
        Ok(is_made)
    }

    /// Whether any of these prepared transactions is older than the table.
    pub async fn came_after_any(
        &self,
        conn: &mut Conn,
        branches: &[String],
    ) -> Result<bool, Error> {
        let names: Vec<_> = branches.iter().map(|name| digest(name)).collect();
        let (table, list) = (&self.table, names.join(","));
        let sql = format!("SELECT 1 FROM {table} WHERE session IN ({list}) LIMIT 1");
        Ok(!names.is_empty()
            && if_allowed(script(conn, &sql).await)?.is_some_and(|rows| !rows.is_empty()))
    }

    pub fn writing(&self, backend: &Backend, mark: i64) -> String {
        format!(
            "INSERT INTO {} (session, mark) VALUES ({}, {mark}) ON DUPLICATE KEY UPDATE mark = {mark}",
            self.table,
            literal(unique_name(backend))
        )
    }

    pub fn table(&self) -> &str {
        &self.table
    }

    /// A write that is safe once the session has ended. The log is flushed and shipped in order, so
    /// when this has committed, the marked commit is on disk and on any semi-synchronous replica.
    pub fn touching(&self, backend: &Backend) -> String {
        let (table, session) = (&self.table, literal(unique_name(backend)));
        format!("UPDATE {table} SET mark = mark + 1 WHERE session = {session}")
    }

    /// The marks in `table` that are written and not committed, of sessions with dashes in their
    /// names. Those are of earlier releases, which wrote a mark only for `XA COMMIT … ONE PHASE`.
    pub async fn uncommitted(conn: &mut Conn, table: &str) -> Result<Option<Vec<i64>>, Error> {
        let read = |level| {
            format!(
                "SET TRANSACTION ISOLATION LEVEL READ {level};\
                 SELECT session, mark FROM {table} WHERE session LIKE '%-%'"
            )
        };
        let written = if_allowed(script(conn, &read("UNCOMMITTED")).await)?;
        let committed = if_allowed(script(conn, &read("COMMITTED")).await)?;
        Ok(written.zip(committed).map(|(written, committed)| {
            let committed: HashSet<_> = committed.into_iter().collect();
            let rows = written.iter().filter(|row| !committed.contains(*row));
            rows.filter_map(|row| row.last()?.parse().ok()).collect()
        }))
    }

    /// Gives 1 if the mark is there. It locks, so as to wait for a commit that is under way.
    pub fn finding(&self, backend: &Backend, mark: i64) -> String {
        let (table, session) = (&self.table, literal(unique_name(backend)));
        format!("SELECT mark >= {mark} FROM {table} WHERE session = {session} LOCK IN SHARE MODE")
    }
}

/// A branch's name, short enough for the `session` column.
fn digest(branch: &str) -> String {
    format!("LEFT(SHA2({}, 256), 32)", literal(branch))
}

/// Marks rise, and tell their age: they are microseconds since 1970.
pub(super) fn mark_after(previous: i64) -> i64 {
    mark_at(Duration::ZERO).max(previous + 1)
}

pub(super) fn may_be_pruned(mark: i64) -> bool {
    mark < mark_at(TRUSTED_FOR)
}

fn mark_at(ago: Duration) -> i64 {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    now.saturating_sub(ago).as_micros() as i64
}

pub(super) fn if_allowed<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::Server(_)) => Ok(None),
        result => result.map(Some),
    }
}
