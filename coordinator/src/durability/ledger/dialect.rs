//! The few things for which Diesel has no SQL that suits every database.

use std::time::Duration;

use diesel::{dsl::sql, expression::SqlLiteral, sql_types::Timestamp};
use txcoord_workers::{Family, REPLICATION_BARRIER};

/// How long `begin_impatiently` waits for a lock, at least.
pub(super) const LOCK_PATIENCE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub(super) struct Dialect(pub Family);

impl Dialect {
    /// Whatever the server's defaults, the ledger reads the latest commits and writes durably.
    /// The idle timeout frees a key that a paused server was probing.
    pub fn session_setup(self, schema: &str) -> String {
        match self.0 {
            Family::Postgres => format!(
                "SET search_path = {schema}; SET default_transaction_isolation = 'read committed'; \
                 SET idle_in_transaction_session_timeout = '10s'; SET client_min_messages = warning; \
                 SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'"
            ),
            // READ COMMITTED takes no gap locks, but InnoDB cannot log its writes as statements.
            // Each read here is a transaction of its own, so both levels see the latest commits.
            Family::Mysql => "SET SESSION /*M! tx_isolation */ /*!80000 transaction_isolation */ = \
                 IF(@@log_bin AND @@binlog_format = 'STATEMENT', 'REPEATABLE-READ', 'READ-COMMITTED'); \
                 SET autocommit = 1, innodb_lock_wait_timeout = 1, sql_mode = 'STRICT_ALL_TABLES' \
                 /*M! , idle_transaction_timeout = 10 */"
                .into(),
        }
    }

    /// A write that leaves nothing behind, and makes durable all that its session has read. InnoDB
    /// shows a commit before it is on disk, and PostgreSQL can before its standby has it.
    pub fn durability_barrier(self) -> String {
        match self.0 {
            Family::Postgres => format!(
                "SELECT {REPLICATION_BARRIER} \
                 WHERE current_setting('synchronous_standby_names') <> '' AND NOT pg_is_in_recovery()"
            ),
            Family::Mysql => "BEGIN; \
                 INSERT INTO decisions (transaction_id, commits, data_sources) VALUES (CONCAT('flush ', CONNECTION_ID()), false, ''); \
                 DELETE FROM decisions WHERE transaction_id = CONCAT('flush ', CONNECTION_ID()); \
                 COMMIT"
                .into(),
        }
    }

    /// A time by the database's clock, which all servers share.
    pub fn ago(self, age: Duration) -> SqlLiteral<Timestamp> {
        self.now_offset('-', age)
    }

    pub fn ahead(self, time: Duration) -> SqlLiteral<Timestamp> {
        self.now_offset('+', time)
    }

    fn now_offset(self, sign: char, time: Duration) -> SqlLiteral<Timestamp> {
        sql(&match self.0 {
            Family::Postgres => format!(
                "now() {sign} {} * interval '1 millisecond'",
                time.as_millis()
            ),
            Family::Mysql => format!(
                "utc_timestamp(6) {sign} interval {} microsecond",
                time.as_micros()
            ),
        })
    }

    /// Begins a transaction that soon gives up on a lock.
    pub fn begin_impatiently(self) -> &'static str {
        match self.0 {
            Family::Postgres => "BEGIN; SET LOCAL lock_timeout = '100ms'",
            Family::Mysql => "BEGIN",
        }
    }

    pub fn two_placeholders(self) -> &'static str {
        match self.0 {
            Family::Postgres => "$1, $2",
            Family::Mysql => "?, ?",
        }
    }

    /// `schema` is quoted already. On MySQL, `user` is `name` or `name@host`.
    pub fn grant(self, schema: &str, user: &str) -> String {
        const RIGHTS: &str = "SELECT, INSERT, UPDATE, DELETE";
        match self.0 {
            Family::Postgres => {
                let role = format!("\"{}\"", user.replace('"', "\"\""));
                format!(
                    "GRANT USAGE ON SCHEMA {schema} TO {role}; \
                     GRANT {RIGHTS} ON ALL TABLES IN SCHEMA {schema} TO {role}; \
                     GRANT SELECT, UPDATE ON ALL SEQUENCES IN SCHEMA {schema} TO {role}; \
                     ALTER DEFAULT PRIVILEGES IN SCHEMA {schema} GRANT {RIGHTS} ON TABLES TO {role}"
                )
            }
            Family::Mysql => {
                let (name, host) = user.rsplit_once('@').unwrap_or((user, "%"));
                let [name, host] = [name, host].map(|part| part.replace('`', "``"));
                // In a grant, a database's name is a pattern.
                let schema = schema
                    .replace('\\', "\\\\")
                    .replace('_', "\\_")
                    .replace('%', "\\%");
                // MariaDB would otherwise create a missing user, with no password.
                format!(
                    "SET sql_mode = CONCAT('STRICT_ALL_TABLES' /*M! , ',NO_AUTO_CREATE_USER' */); \
                     GRANT {RIGHTS}, CREATE ON {schema}.* TO `{name}`@`{host}`"
                )
            }
        }
    }
}
