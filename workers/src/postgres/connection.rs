//! One PostgreSQL session: its transaction, its savepoints, and the reset between transactions.

use std::{
    fmt::Write,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    task::{Context, Poll},
};

use postgres_protocol::{
    escape::escape_literal,
    message::{backend::Message, frontend},
};

use super::{
    Claim, Postgres,
    cache::StatementCache,
    catalog::Catalog,
    connect::{CancelKey, LoggedIn},
    fate::{TIMELINE, parse_timeline},
    id_mark,
    monitor::{AS_LOGIN, SERVER_LIFE},
    wire::{TransactionStatus, Wire},
};
use crate::{
    Backend, ConnectError, Doubt, Fault, Isolation, Receipt, SqlError, Vote, Work,
    connection::{Connection, DoubtCell, Remote},
    output::Output,
};

/// The locks that writes take.
const HAS_WRITTEN: &str = "SELECT 1 FROM pg_catalog.pg_locks WHERE pid = pg_catalog.pg_backend_pid() \
                           AND mode IN ('RowExclusiveLock', 'AccessExclusiveLock') LIMIT 1";

/// A write to a foreign table gives no transaction id, and in a function no row count either.
const HAS_WRITTEN_ABROAD: &str = "SELECT 1 FROM pg_catalog.pg_foreign_table WHERE ftrelid IN \
    (SELECT relation FROM pg_catalog.pg_lock_status() WHERE pid = pg_catalog.pg_backend_pid() AND mode <> 'AccessShareLock') LIMIT 1";

/// Far cheaper than that, and most databases have none.
const HAS_FOREIGN_TABLES: &str = "SELECT 1 FROM pg_catalog.pg_foreign_table LIMIT 1";

const WARNINGS_ON: &str = "SET LOCAL client_min_messages = warning";

pub(crate) struct PgConnection {
    pub(super) database: Arc<Postgres>,
    pub(super) wire: Wire,
    pub(super) cache: StatementCache,
    pub(super) catalog: Catalog,
    pub(super) transaction: Transaction,
    pub(super) residue: Residue,
    unread: Option<Unread>,
    /// The server is a replica, which gives out no transaction ids.
    pub(super) standby: bool,
    /// The probe's extra column, where there is a sequence to mark ids in.
    pub(super) id_marking: Option<String>,
    remote: Arc<PgRemote>,
    default_isolation: Isolation,
    began_read_only: bool,
}

/// What a new connection learns of itself.
struct Facts {
    default_isolation: Isolation,
    standby: bool,
    read_only: bool,
    backend: Backend,
}

pub(crate) struct PgRemote {
    backend: Arc<Backend>,
    cancel_key: CancelKey,
    traffic: Arc<AtomicU64>,
    cancel_was_sent: AtomicBool,
}

#[derive(Default)]
pub(super) struct Transaction {
    pub begun: bool,
    pub read_only: bool,
    pub savepoints: Vec<u64>,
    /// The first error. Until a savepoint rollback clears it, nothing else may run.
    pub error: Option<Box<SqlError>>,
    /// Known from the first write on.
    pub xid: Option<i64>,
    pub asked_for_id: bool,
    pub changed_schema: bool,
    /// A statement, or the vote, showed that it changed rows. With no id, they are in a foreign table.
    pub changed_rows: bool,
}

/// What callers may have left on the session since it was last reset.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Residue {
    None,
    SessionState,
    PreparedStatements,
}

/// What is still to come of the reply to a commit.
enum Unread {
    Reset,
    SkippedReset,
}

/// A step that brings the session's transaction in line with a `Work`.
pub(super) enum Control {
    Begin {
        read_only: bool,
    },
    /// Releases every savepoint but this many.
    Keep(usize),
    Savepoint(u64),
}

impl PgConnection {
    pub(super) async fn open(database: Arc<Postgres>) -> Result<Self, ConnectError> {
        let (socket, cancel_key) = database.endpoint().log_in("").await?;
        let mut wire = Wire::new(socket);
        let facts = session_facts(&mut wire).await;
        let Facts {
            default_isolation,
            standby,
            read_only,
            mut backend,
        } = facts.ok_or_else(|| ConnectError::new("the session failed its first query"))?;
        if !cancel_key.is_for(&backend.id.to_string()) {
            let claim = Claim::random();
            wire.row(&claim.statement()).await?;
            backend.claim = Some(claim);
        }
        let marks = wire
            .query(&id_mark::read())
            .await
            .map_err(|_| ConnectError::new("the session failed its first query"))?;
        let id_marking = database
            .seen_marks
            .note(&marks)
            .map(|sequence| id_mark::write(sequence, &backend.server_life));
        let traffic = Arc::clone(&wire.traffic);
        Ok(Self {
            cache: StatementCache::new(database.statement_cache_size),
            database,
            wire,
            catalog: Catalog::default(),
            transaction: Transaction::default(),
            residue: Residue::None,
            unread: None,
            id_marking,
            remote: Arc::new(PgRemote {
                backend: Arc::new(backend),
                cancel_key,
                cancel_was_sent: AtomicBool::new(false),
                traffic,
            }),
            default_isolation,
            began_read_only: read_only,
            standby,
        })
    }

    pub(super) fn claim(&self) -> Option<Claim> {
        self.remote.backend.claim
    }

    /// Queues whatever must come before the work's next statement.
    pub(super) fn queue_controls(&mut self, work: &Work) -> Result<Vec<Control>, Fault> {
        let Some(mode) = &work.transaction else {
            return Ok(Vec::new());
        };
        let mut controls = Vec::new();
        if !self.transaction.begun {
            let mut sql = String::from("BEGIN");
            if let Some(isolation) = mode.isolation {
                let _ = write!(sql, " ISOLATION LEVEL {}", isolation.sql().to_lowercase());
            }
            if mode.read_only {
                sql.push_str(" READ ONLY");
            }
            self.wire.queue_command("", &sql)?;
            controls.push(Control::Begin {
                read_only: mode.read_only,
            });
        }
        let open = &self.transaction.savepoints;
        let shared = open
            .iter()
            .zip(&work.savepoints)
            .take_while(|(open, wanted)| open == wanted)
            .count();
        if let Some(ended) = open.get(shared) {
            self.wire
                .queue_command("", &format!("RELEASE txcoord_{ended}"))?;
            controls.push(Control::Keep(shared));
        }
        for savepoint in &work.savepoints[shared..] {
            self.wire
                .queue_command("", &format!("SAVEPOINT txcoord_{savepoint}"))?;
            controls.push(Control::Savepoint(*savepoint));
        }
        Ok(controls)
    }

    /// Records each control only once the server confirms it, since any of them can fail.
    pub(super) async fn read_controls(&mut self, controls: &[Control]) -> Result<(), Fault> {
        for control in controls {
            self.wire.completion().await?;
            match *control {
                Control::Begin { read_only } => {
                    self.transaction.begun = true;
                    self.transaction.read_only = read_only;
                }
                Control::Keep(count) => self.transaction.savepoints.truncate(count),
                Control::Savepoint(savepoint) => self.transaction.savepoints.push(savepoint),
            }
        }
        Ok(())
    }

    pub(super) fn forget_transaction(&mut self) {
        if std::mem::take(&mut self.transaction).changed_schema {
            self.database.schema_version.fetch_add(1, Ordering::Relaxed);
        }
        self.cache.distrust();
    }

    /// False if there is no transaction to commit.
    async fn may_commit(&mut self) -> Result<bool, Fault> {
        if let Some(first) = &self.transaction.error {
            return Err(Fault::Aborted(first.clone()));
        }
        if self.transaction.read_only {
            self.check_wrote_nothing().await?;
        }
        Ok(self.transaction.begun)
    }

    /// A caller or a role can turn warnings off, and only a warning tells of a local commit.
    fn queue_warnings_on(&mut self) -> Result<bool, Fault> {
        let is_needed = self.database.has_standby.load(Ordering::Relaxed)
            && self.wire.status == TransactionStatus::Open;
        if is_needed {
            self.wire.queue_command("", WARNINGS_ON)?;
        }
        Ok(is_needed)
    }

    /// Ending a failed transaction is no error: it only answers ROLLBACK instead of `tag`.
    async fn read_ending(&mut self, tag: &str) -> Result<(), Fault> {
        let mut message = self.wire.next().await?;
        if matches!(message, Message::BindComplete) {
            message = self.wire.next().await?;
        }
        match message {
            Message::CommandComplete(body) if body.tag()? == tag => Ok(()),
            Message::CommandComplete(_) => Err(Fault::Aborted(Box::new(SqlError {
                sqlstate: "25P02".into(),
                message: "an earlier statement was cancelled".into(),
                ..SqlError::default()
            }))),
            _ => Err(super::wire::out_of_step()),
        }
    }

    /// Before PostgreSQL 16, `set_config` can switch a read-only transaction to read-write, and
    /// back. A write shows all the same, because it gives the transaction an id.
    async fn check_wrote_nothing(&mut self) -> Result<(), Fault> {
        let Transaction {
            xid, asked_for_id, ..
        } = self.transaction;
        if xid.is_none() || (asked_for_id && self.wire.query(HAS_WRITTEN).await?.is_empty()) {
            return Ok(());
        }
        Err(Fault::Forbidden(
            "the read-only transaction has written, or taken an exclusive lock".into(),
        ))
    }
}

/// A cancel ends the wait for a synchronous standby, and the server then reports success.
/// A failover would lose that commit, so it counts as unanswered.
fn not_replicated() -> Fault {
    Fault::lost("the commit may not have reached the synchronous standby")
}

pub(super) fn finishing(branch: &str, commit: bool) -> String {
    format!(
        "{} PREPARED {}",
        if commit { "COMMIT" } else { "ROLLBACK" },
        escape_literal(branch)
    )
}

async fn session_facts(wire: &mut Wire) -> Option<Facts> {
    let sql = format!(
        "{AS_LOGIN}SELECT current_setting('default_transaction_isolation'), pg_is_in_recovery(), \
         current_setting('transaction_read_only'), pid, \
         extract(epoch FROM backend_start), {SERVER_LIFE} FROM pg_stat_get_activity(pg_backend_pid())"
    );
    let row = wire.query(&sql).await.ok()?.pop()?;
    let [isolation, standby, read_only, pid, started, server_life] =
        <[String; 6]>::try_from(row).ok()?;
    let timeline = match wire.query(if standby == "t" { "" } else { TIMELINE }).await {
        Ok(rows) => parse_timeline(&rows),
        Err(Fault::Sql(_)) => None,
        Err(_) => return None,
    };
    let backend = Backend {
        id: pid.parse().ok()?,
        started,
        server_life,
        timeline,
        claim: None,
    };
    Some(Facts {
        default_isolation: Isolation::from_sql(&isolation)?,
        standby: standby == "t",
        read_only: read_only == "on",
        backend,
    })
}

impl Connection for PgConnection {
    type Remote = PgRemote;

    fn remote(&self) -> Arc<PgRemote> {
        Arc::clone(&self.remote)
    }

    fn default_isolation(&self) -> Isolation {
        self.default_isolation
    }

    fn began_read_only(&self) -> bool {
        self.began_read_only
    }

    async fn run(
        &mut self,
        work: &Work,
        output: &mut Output<'_>,
        doubt: &DoubtCell,
    ) -> Result<(), Fault> {
        output.begin_statement();
        if let Some(first) = &self.transaction.error {
            return Err(Fault::Aborted(first.clone()));
        }
        self.wire.max_row_bytes = work.max_result_bytes;
        self.wire.gave_up_on_standby = false;
        self.remote.cancel_was_sent.store(false, Ordering::Relaxed);
        let result = self.run_statements(work, output, doubt).await;
        // A statement that commits by itself runs under the caller's settings, perhaps with no warnings.
        let may_be_local = self.wire.gave_up_on_standby
            || (work.transaction.is_none()
                && result.is_ok()
                && self.remote.cancel_was_sent.load(Ordering::Relaxed)
                && self.database.has_standby.load(Ordering::Relaxed));
        if may_be_local {
            doubt.set(Some(Doubt::Untraceable));
            return Err(not_replicated());
        }
        self.cache.drop_single_use(&mut self.wire)?;
        match &result {
            Err(Fault::Lost(_)) => return result,
            Err(Fault::Sql(error)) if work.transaction.is_some() => {
                self.transaction.error = Some(error.clone())
            }
            _ => {}
        }
        if self.transaction.begun && self.wire.status == TransactionStatus::Idle {
            doubt.set(Some(Doubt::Untraceable));
            return Err(Fault::lost("a statement ended the transaction"));
        }
        result
    }

    async fn rollback_to(&mut self, savepoint: u64) -> Result<(), Fault> {
        let savepoints = &mut self.transaction.savepoints;
        if let Some(index) = savepoints.iter().position(|open| *open == savepoint) {
            savepoints.truncate(index + 1);
            self.wire
                .query(&format!("ROLLBACK TO txcoord_{savepoint}"))
                .await?;
            self.cache.distrust();
            self.transaction.error = None;
        }
        Ok(())
    }

    async fn commit(&mut self, doubt: &DoubtCell) -> Result<(), Fault> {
        if !self.may_commit().await? {
            return Ok(());
        }
        let sets_warnings = self.queue_warnings_on()?;
        self.queue_reset("COMMIT")?;
        // A transaction that wrote nothing needs no recovery if the reply is lost.
        let backend = &self.remote.backend;
        let receipt = |mark| {
            Doubt::Traceable(Receipt {
                backend: Arc::clone(backend),
                mark,
            })
        };
        let elsewhere = self.transaction.changed_rows.then_some(Doubt::Untraceable);
        doubt.set(self.transaction.xid.map(receipt).or(elsewhere));
        let reading = async {
            if sets_warnings {
                self.wire.completion().await?;
            }
            self.read_ending("COMMIT").await
        };
        let result = reading.await;
        if self.wire.gave_up_on_standby {
            doubt.set(doubt.get().or(Some(Doubt::Untraceable)));
            return Err(not_replicated());
        }
        if matches!(result, Err(Fault::Lost(_))) {
            return result;
        }
        if result.is_err() {
            doubt.set(None);
        }
        self.forget_transaction();
        // The rest of the reply is left to `reset`, so that nothing can lose the outcome now.
        self.unread = Some(if matches!(result, Err(Fault::Sql(_))) {
            Unread::SkippedReset
        } else {
            Unread::Reset
        });
        result
    }

    async fn vote(&mut self) -> Result<Vote, Fault> {
        if !self.may_commit().await? || self.transaction.read_only {
            return Ok(Vote::OnlyRead);
        }
        if self.transaction.xid.is_none() && !self.transaction.changed_rows {
            self.transaction.changed_rows = !self.wire.query(HAS_FOREIGN_TABLES).await?.is_empty()
                && !self.wire.query(HAS_WRITTEN_ABROAD).await?.is_empty();
        }
        if self.transaction.xid.is_none() && !self.transaction.changed_rows {
            return Ok(Vote::OnlyRead);
        }
        self.wire.query("SET CONSTRAINTS ALL IMMEDIATE").await?;
        Ok(Vote::Wrote)
    }

    async fn prepare_commit(&mut self, branch: &str) -> Result<(), Fault> {
        // Only the role that prepares a transaction may finish it.
        frontend::query(
            &format!("SET SESSION AUTHORIZATION DEFAULT;RESET ROLE;{WARNINGS_ON}"),
            &mut self.wire.outbox,
        )?;
        frontend::query(
            &format!("PREPARE TRANSACTION {}", escape_literal(branch)),
            &mut self.wire.outbox,
        )?;
        // If that failed, the transaction is aborted, and the PREPARE answers so.
        if let Err(fault @ Fault::Lost(_)) = self.wire.finish(Ok(())).await {
            return Err(fault);
        }
        let result = self.read_ending("PREPARE TRANSACTION").await;
        if self.wire.gave_up_on_standby {
            return Err(not_replicated());
        }
        self.wire.finish(result).await
    }

    async fn finish_prepared(&mut self, branch: &str, commit: bool) -> Result<(), Fault> {
        // This need not reach the standby: it has the prepared transaction, for recovery to finish.
        self.wire.query(&finishing(branch, commit)).await.map(drop)
    }

    async fn reset(&mut self) -> Result<(), Fault> {
        match self.unread.take() {
            Some(Unread::Reset) => self.read_reset().await?,
            Some(Unread::SkippedReset) => self.wire.finish(Ok(())).await?,
            None => {}
        }
        self.forget_transaction();
        if self.residue == Residue::None {
            return Ok(());
        }
        self.queue_reset(if self.wire.status == TransactionStatus::Idle {
            ""
        } else {
            "ROLLBACK"
        })?;
        self.read_reset().await
    }

    async fn ping(&mut self) -> Result<(), Fault> {
        self.wire.query("").await.map(drop)
    }

    fn poll_failure(&mut self, task: &mut Context<'_>) -> Poll<Fault> {
        let message = pin!(self.wire.next()).poll(task);
        message.map(|message| message.err().unwrap_or_else(super::wire::out_of_step))
    }
}

impl Remote for PgRemote {
    fn backend(&self) -> &Arc<Backend> {
        &self.backend
    }

    fn traffic(&self) -> u64 {
        self.traffic.load(Ordering::Relaxed)
    }

    async fn cancel(&self) -> Result<(), ConnectError> {
        self.cancel_was_sent.store(true, Ordering::Relaxed);
        self.cancel_key
            .send()
            .await
            .map_err(|error| ConnectError::from_chain(&error))
    }
}
