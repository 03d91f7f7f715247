//! All that the bank knows of PostgreSQL: its SQL, and how each step looks on the wire.

use crate::{
    faults::Step,
    transfer::{CREDIT, KEY_PREFIX},
};

pub const SCHEMA: &str = "
    create table account (id int primary key, balance bigint not null);
    create table entry (attempt bigint not null, part text not null, account int not null, amount bigint not null);
    create index on entry (attempt)";

pub const ADJUST: &str = "update account set balance = balance + $1 where id = $2";
pub const ENTER: &str = "insert into entry values ($1, $2, $3, $4)";
/// Not a duplicate key, which would wait for that row out of turn and could deadlock.
pub const REFUSED: &str = "insert into account values (-1, null)";
pub const REFUSED_SQLSTATE: &str = "23502";

pub const COMMIT: &str = "COMMIT;";
/// The code that starts a CancelRequest.
pub const CANCEL: [u8; 4] = 80_877_102_u32.to_be_bytes();

const OTHER_SESSIONS: &str = "pg_stat_activity where datname = current_database()
    and backend_type = 'client backend' and pid <> pg_backend_pid()";

/// A request that takes this step contains one of these.
pub fn patterns(step: Step) -> Vec<String> {
    // The digit tells a scope's savepoint from the one that guards a cached statement.
    let on_savepoint = |verb| (0..10).map(move |digit| format!("{verb} txcoord_{digit}"));
    match step {
        Step::Begin => vec!["BEGIN".into()],
        Step::ClaimKey => vec![KEY_PREFIX.into()],
        Step::Statement => vec![CREDIT.into()],
        Step::Savepoint => on_savepoint("SAVEPOINT").collect(),
        Step::Release => on_savepoint("RELEASE").collect(),
        Step::RollbackTo => on_savepoint("ROLLBACK TO").collect(),
        Step::Commit => vec![COMMIT.into()],
        Step::Rollback => vec!["ROLLBACK;".into()],
    }
}

pub fn session_at(port: u16) -> String {
    format!("select pid from {OTHER_SESSIONS} and client_port = {port}")
}

/// Gives a row if there was such a session.
pub fn terminate(session: u64) -> String {
    format!("select 1 where pg_terminate_backend({session})")
}

/// Describes each session that is in a transaction or holds a lock.
pub fn unfinished_sessions() -> String {
    format!(
        "select concat_ws(' ', pid, application_name, state, query) from {OTHER_SESSIONS}
         and (state <> 'idle' or pid in (select pid from pg_locks))"
    )
}

pub fn worker_sessions() -> String {
    format!("select pid from {OTHER_SESSIONS} and application_name = 'txcoord'")
}
