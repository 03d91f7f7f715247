//! One PostgreSQL connection: its parts, and the exchanges that commit a transaction.

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering},
    task::{Context, Poll},
};

use postgres_protocol::{
    escape::escape_literal,
    message::{backend::Message, frontend},
};

use super::{
    Postgres,
    cache::StatementCache,
    connect::first_query_failed,
    id_mark,
    pipeline::{self, EarlyCommit, Pipeline},
    relay::{Exchange, Residency, Session, StatementNames},
    reset::{Reset, Residue, Unread},
    session::{self, Canceller, PgRemote},
    transaction::Transaction,
    wire::{TransactionStatus, Wire, out_of_step},
};
use crate::{
    ConnectError, Delivery, Doubt, Fault, Receipt, SqlError, Statement, Vote, Work,
    connection::{Connection, DoubtCell},
    monitor::Evidence,
    output::Output,
};

const WARNINGS_ON: &str = "SET LOCAL client_min_messages = warning";

pub(crate) struct PgConnection {
    pub(super) database: Arc<Postgres>,
    pub(super) wire: Wire,
    pub(super) transaction: Transaction,
    pub(super) cache: StatementCache,
    pub(super) reset: Reset,
    pub(super) remote: Arc<PgRemote>,
    pub(super) residency: Residency,
    pub(super) names: StatementNames,
    /// The user that it logged in as.
    pub(super) login: Option<String>,
}

impl PgConnection {
    pub(super) async fn open(database: Arc<Postgres>) -> Result<Self, ConnectError> {
        let (mut wire, cancel_key) = database.endpoint().log_in("").await?;
        let (remote, standby) = session::identify(&mut wire, cancel_key).await?;
        wire.pid = remote.backend.id as u32;
        let marks = wire.query(&id_mark::read()).await;
        let marks = marks.map_err(|_| first_query_failed())?;
        let sequence = database.seen_marks.note(&marks);
        let id_marking =
            sequence.map(|sequence| id_mark::write(sequence, &remote.backend.server_life));
        Ok(Self {
            transaction: Transaction::default(),
            cache: StatementCache::new(&database, id_marking, standby),
            reset: Reset::new(remote.backend.claim),
            remote: Arc::new(remote),
            residency: Residency::default(),
            names: StatementNames::new(database.statement_cache_size),
            login: wire.reported.get("session_authorization").cloned(),
            database,
            wire,
        })
    }

    /// A caller or a role can turn warnings off, and only a warning says that a commit missed the standby.
    pub(super) fn warnings_on(&self) -> Option<&'static str> {
        let has_standby = self.database.has_standby.load(Ordering::Relaxed);
        has_standby.then_some(WARNINGS_ON)
    }

    /// A transaction that wrote nothing needs no recovery if the reply is lost.
    pub(super) fn doubt_of_commit(&self) -> Option<Doubt> {
        let Transaction {
            xid,
            key,
            changed_rows,
            ..
        } = &self.transaction;
        let evidence = xid
            .map(Evidence::Mark)
            .or_else(|| key.clone().map(Evidence::Key));
        let elsewhere = changed_rows.then_some(Doubt::Untraceable);
        evidence
            .map(|evidence| self.doubt_with(evidence))
            .or(elsewhere)
    }

    fn doubt_with(&self, evidence: Evidence) -> Doubt {
        let backend = Arc::clone(&self.remote.backend);
        Doubt::Traceable(Receipt { backend, evidence })
    }

    /// Only a key can show how a commit ended that was sent before the transaction's id was known.
    fn early_commit(&self, work: &Work) -> Option<EarlyCommit> {
        let key = work.key.as_ref().or(self.transaction.key.as_ref());
        let key = key.filter(|_| work.commits && !self.residency.is_used())?;
        Some(EarlyCommit {
            doubt: self.doubt_with(Evidence::Key(Arc::clone(key))),
            preamble: self.warnings_on(),
        })
    }

    pub(super) fn note_effects(&mut self, statements: &[Statement]) -> Result<(), Fault> {
        let (transaction, cache) = (&mut self.transaction, &mut self.cache);
        pipeline::note_effects(
            statements,
            transaction,
            cache,
            &mut self.reset,
            &mut self.wire,
        )
    }

    pub(super) fn forget_deallocated(&mut self) -> Result<(), Fault> {
        if self.residency.take_touched_prepared() {
            self.names.clear();
            self.reset.note(Residue::PreparedStatements);
            self.cache.clear(&mut self.wire)?;
        }
        Ok(())
    }

    /// Before work, for a session that another has used.
    pub(super) async fn reset_now(&mut self) -> Result<(), Fault> {
        self.forget_names_before_reset();
        let reset = self.reset.run(&mut self.wire, &mut self.cache).await;
        reset.map_err(|fault| match fault {
            Fault::Lost(_) => fault,
            _ => Fault::lost("its session could not be reset"),
        })
    }

    fn forget_names_before_reset(&mut self) {
        if self.reset.deallocates() {
            self.names.clear();
        }
    }

    async fn run_statements(
        &mut self,
        work: &Work,
        output: &mut Output<'_>,
        doubt: &DoubtCell,
    ) -> Result<(), Fault> {
        if self.residency.is_used() {
            Box::pin(self.take_from_client()).await?;
        }
        let mut pipeline = Pipeline {
            commit: self.early_commit(work),
            wire: &mut self.wire,
            transaction: &mut self.transaction,
            cache: &mut self.cache,
            reset: &mut self.reset,
            work,
        };
        let result = pipeline.run(output, doubt).await;
        output.key = self.transaction.key_progress;
        self.wire.unnamed = None;
        self.forget_names_before_reset();
        if result.is_ok() && !matches!(work.delivery, Delivery::Batch) {
            (self.residency).note_statements(&work.statements, work.savepoints.len());
        }
        result
    }

    async fn take_from_client(&mut self) -> Result<(), Fault> {
        if self.transaction.begun || self.residency.is_pinned() {
            return self.residency.admit_statements(&mut self.wire).await;
        }
        self.residency.vacate(&mut self.wire);
        self.reset_now().await
    }

    /// Says whether the session stays its client's.
    async fn settle(&mut self) -> Result<bool, Fault> {
        let mut session = Session {
            wire: &mut self.wire,
            routines: &self.database.routines,
            login: self.login.as_ref(),
        };
        let claim = self.remote.backend.claim;
        let stays = self.residency.settle(&mut session, claim).await?;
        self.forget_deallocated()?;
        Ok(stays)
    }
}

/// Ending a failed transaction is no error: it only answers ROLLBACK instead of `tag`.
async fn read_ending(wire: &mut Wire, tag: &str) -> Result<(), Fault> {
    let mut message = wire.next().await?;
    if matches!(message, Message::BindComplete) {
        message = wire.next().await?;
    }
    match message {
        Message::CommandComplete(body) if body.tag()? == tag => Ok(()),
        Message::CommandComplete(_) => Err(Fault::Aborted(Box::new(SqlError {
            sqlstate: "25P02".into(),
            message: "an earlier statement was cancelled".into(),
            ..SqlError::default()
        }))),
        _ => Err(out_of_step()),
    }
}

/// A cancel ends the wait for a synchronous standby, and the server then reports success.
/// A failover would lose that commit, so it counts as unanswered.
fn not_replicated() -> Fault {
    Fault::lost("the commit may not have reached the synchronous standby")
}

pub(super) fn finishing(branch: &str, commit: bool) -> String {
    let verb = if commit { "COMMIT" } else { "ROLLBACK" };
    format!("{verb} PREPARED {}", escape_literal(branch))
}

impl Connection for PgConnection {
    type Cancel = Canceller;

    fn remote(&self) -> &Arc<PgRemote> {
        &self.remote
    }

    async fn run(
        &mut self,
        work: &Work,
        output: &mut Output<'_>,
        doubt: &DoubtCell,
    ) -> Result<(), Fault> {
        output.begin_statement();
        self.transaction.check_not_failed()?;
        self.wire.max_row_bytes = work.max_result_bytes;
        self.wire.gave_up_on_standby = false;
        let was_cancelled = &self.remote.canceller.was_used;
        was_cancelled.store(false, Ordering::Relaxed);
        (self.residency).note_savepoints(self.transaction.savepoints_kept(work));
        let result = match &work.delivery {
            Delivery::Relay(relay) => {
                Box::pin(Exchange::new(self, work, relay, output, doubt).run()).await
            }
            _ => Box::pin(self.run_statements(work, output, doubt)).await,
        };
        let was_cancelled = &self.remote.canceller.was_used;
        // A statement that commits by itself runs under the caller's settings, perhaps with no warnings.
        let may_be_local = self.wire.gave_up_on_standby
            || (work.transaction.is_none()
                && result.is_ok()
                && was_cancelled.load(Ordering::Relaxed)
                && self.database.has_standby.load(Ordering::Relaxed));
        if may_be_local {
            doubt.set(doubt.get().or(Some(Doubt::Untraceable)));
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
        match result {
            Ok(()) if work.commits => Box::pin(self.commit(doubt)).await,
            result => result,
        }
    }

    async fn rollback_to(&mut self, savepoint: u64) -> Result<(), Fault> {
        let undoing = (self.transaction).rollback_to(savepoint, &mut self.wire, &mut self.cache);
        if let Some(savepoints_before) = undoing.await? {
            self.residency.note_rollback_to(savepoints_before);
        }
        Ok(())
    }

    async fn commit(&mut self, doubt: &DoubtCell) -> Result<(), Fault> {
        if !self.transaction.may_commit(&mut self.wire).await? {
            return Ok(());
        }
        self.residency.restore_owner(&mut self.wire).await?;
        let is_open = self.wire.status == TransactionStatus::Open;
        let warnings_on = self.warnings_on().filter(|_| is_open);
        if let Some(sql) = warnings_on {
            self.wire.queue_command("", sql)?;
        }
        let stays = self.residency.may_stay();
        if stays {
            self.wire.queue_command("", "COMMIT")?;
            frontend::sync(&mut self.wire.outbox);
        } else {
            self.forget_names_before_reset();
            (self.reset).queue("COMMIT", &mut self.wire, &mut self.cache)?;
        }
        self.wire.shares_remarks = true;
        doubt.set(self.doubt_of_commit());
        let reading = async {
            if warnings_on.is_some() {
                self.wire.completion().await?;
            }
            read_ending(&mut self.wire, "COMMIT").await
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
        self.transaction.forget(&mut self.cache);
        // `reset` reads the rest of the reply, so that a failure there cannot hide the outcome.
        self.reset.unread = Some(if stays || matches!(result, Err(Fault::Sql(_))) {
            Unread::SkippedReset
        } else {
            Unread::Reset
        });
        result
    }

    async fn vote(&mut self) -> Result<Vote, Fault> {
        self.transaction.check_not_failed()?;
        self.residency.restore_owner(&mut self.wire).await?;
        self.wire.shares_remarks = true;
        self.transaction.vote(&mut self.wire).await
    }

    async fn prepare_commit(&mut self, branch: &str) -> Result<(), Fault> {
        self.residency.share();
        self.wire.unnamed = None;
        // Only the role that prepares a transaction may finish it.
        let as_login = format!("SET SESSION AUTHORIZATION DEFAULT;RESET ROLE;{WARNINGS_ON}");
        let prepare = format!("PREPARE TRANSACTION {}", escape_literal(branch));
        for sql in [as_login, prepare] {
            frontend::query(&sql, &mut self.wire.outbox)?;
        }
        // If the first query failed, the transaction is aborted, and the PREPARE reports that.
        if let Err(fault @ Fault::Lost(_)) = self.wire.finish(Ok(())).await {
            return Err(fault);
        }
        let result = read_ending(&mut self.wire, "PREPARE TRANSACTION").await;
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
        self.wire.shares_remarks = false;
        self.reset
            .read_after_commit(&mut self.wire, &mut self.cache)
            .await?;
        self.transaction.forget(&mut self.cache);
        if self.residency.is_used() && Box::pin(self.settle()).await? {
            return Ok(());
        }
        self.residency.vacate(&mut self.wire);
        self.forget_names_before_reset();
        self.reset.run(&mut self.wire, &mut self.cache).await
    }

    fn is_pinned(&self) -> bool {
        self.residency.is_pinned()
    }

    async fn ping(&mut self) -> Result<(), Fault> {
        self.wire.query("").await.map(drop)
    }

    fn poll_failure(&mut self, task: &mut Context<'_>) -> Poll<Fault> {
        let message = pin!(self.wire.next()).poll(task);
        message.map(|message| message.err().unwrap_or_else(out_of_step))
    }
}
