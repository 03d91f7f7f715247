//! All that the bank knows of each database: its SQL, and how each step looks on the wire.

use txcoord_tests::{
    proxy::{PG_COMMIT, PG_ROLLBACK},
    store::Family::{self, Maria, Postgres},
};

use crate::{
    faults::Step,
    transfer::{CREDIT, KEY_PREFIX},
};

pub const SCHEMA: &str = "
    create table account (id int primary key, balance bigint not null);
    create table entry (attempt bigint not null, part text not null, account int not null, amount bigint not null);
    create index by_attempt on entry (attempt)";

/// Not a duplicate key, which would wait for that row out of turn and could deadlock.
pub const REFUSED: &str = "insert into account values (-1, null)";
pub const REFUSED_SQLSTATES: [&str; 2] = ["23502", "23000"];

/// The code that starts PostgreSQL's CancelRequest.
pub const CANCEL: [u8; 4] = 80_877_102_u32.to_be_bytes();

/// The byte before the text of a query to MariaDB.
const COM_QUERY: char = '\x03';
/// The whole packet. It is how a worker rolls back, and it also follows each commit.
const COM_RESET_CONNECTION: &str = "\x01\0\0\0\x1f";

pub fn adjust(family: Family) -> &'static str {
    match family {
        Postgres => "update account set balance = balance + $1 where id = $2",
        Maria => "update account set balance = balance + ? where id = ?",
    }
}

pub fn enter(family: Family) -> &'static str {
    match family {
        Postgres => "insert into entry values ($1, $2, $3, $4)",
        Maria => "insert into entry values (?, ?, ?, ?)",
    }
}

/// A request that takes this step contains one of these.
pub fn patterns(family: Family, step: Step) -> Vec<String> {
    // The digit tells a scope's savepoint from the one that guards a cached statement.
    let on_savepoint = |verb| (0..10).map(move |digit| format!("{verb} txcoord_{digit}"));
    match (family, step) {
        (_, Step::ClaimKey) => vec![KEY_PREFIX.into()],
        (_, Step::Statement) => vec![CREDIT.into()],
        (Postgres, Step::Begin) => vec!["BEGIN".into()],
        (Postgres, Step::Savepoint) => on_savepoint("SAVEPOINT").collect(),
        (Postgres, Step::Release) => on_savepoint("RELEASE").collect(),
        (Postgres, Step::RollbackTo) => on_savepoint("ROLLBACK TO").collect(),
        (Postgres, Step::Commit) => vec![PG_COMMIT.into()],
        (Postgres, Step::Rollback) => vec![PG_ROLLBACK.into()],
        (Postgres, Step::Prepare) => vec!["PREPARE TRANSACTION".into()],
        (Postgres, Step::CommitPrepared) => vec!["COMMIT PREPARED".into()],
        (Maria, Step::Begin) => vec!["XA START".into(), "START TRANSACTION".into()],
        (Maria, Step::Savepoint) => vec![format!("{COM_QUERY}SAVEPOINT")],
        (Maria, Step::Release) => vec!["RELEASE SAVEPOINT".into()],
        (Maria, Step::RollbackTo) => vec!["ROLLBACK TO SAVEPOINT".into()],
        (Maria, Step::Commit) => vec!["ONE PHASE".into(), "COMMIT AND NO CHAIN".into()],
        (Maria, Step::Rollback) => vec![COM_RESET_CONNECTION.into()],
        (Maria, Step::Prepare) => vec!["XA PREPARE".into()],
        (Maria, Step::CommitPrepared) => vec![format!("{COM_QUERY}XA COMMIT")],
    }
}

fn other_sessions(family: Family) -> &'static str {
    match family {
        Postgres => {
            "pg_stat_activity where datname = current_database()
             and backend_type = 'client backend' and pid <> pg_backend_pid()"
        }
        Maria => "information_schema.processlist where db = database() and id <> connection_id()",
    }
}

pub fn session_at(family: Family, port: u16) -> String {
    let sessions = other_sessions(family);
    match family {
        Postgres => format!("select pid from {sessions} and client_port = {port}"),
        Maria => format!("select id from {sessions} and host like '%:{port}'"),
    }
}

/// Describes each transaction that is open or prepared, and each session that holds a lock.
pub fn unfinished(family: Family) -> String {
    match family {
        Postgres => format!(
            "select concat_ws(' ', pid, application_name, state, query) from {}
             and (state <> 'idle' or pid in (select pid from pg_locks));
             select 'prepared ' || gid from pg_prepared_xacts",
            other_sessions(family)
        ),
        // InnoDB refreshes its list only after 100 ms with no reader. It has the prepared ones too.
        Maria => "do sleep(0.11);
             select concat_ws(' ', trx_mysql_thread_id, trx_state, trx_rows_modified, trx_query)
             from information_schema.innodb_trx; xa recover"
            .into(),
    }
}

pub fn worker_sessions(family: Family, nodes: usize) -> String {
    let sessions = other_sessions(family);
    match family {
        Postgres => format!("select pid from {sessions} and application_name = 'txcoord'"),
        // Sessions have no names here, so some are skipped: each monitor's, and the harness's.
        Maria => format!("select id from {sessions} limit 1000 offset {}", nodes + 1),
    }
}
