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
    pipeline::Pipeline,
    reset::{Reset, Unread},
    session::{self, Canceller, PgRemote},
    transaction::Transaction,
    wire::{TransactionStatus, Wire, out_of_step},
};
use crate::{
    ConnectError, Doubt, Fault, Receipt, SqlError, Vote, Work,
    connection::{Connection, DoubtCell},
    output::Output,
};

const WARNINGS_ON: &str = "SET LOCAL client_min_messages = warning";

pub(crate) struct PgConnection {
    database: Arc<Postgres>,
    wire: Wire,
    transaction: Transaction,
    cache: StatementCache,
    reset: Reset,
    remote: Arc<PgRemote>,
}

impl PgConnection {
    pub(super) async fn open(database: Arc<Postgres>) -> Result<Self, ConnectError> {
        let (mut wire, cancel_key) = database.endpoint().log_in("").await?;
        let (remote, standby) = session::identify(&mut wire, cancel_key).await?;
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
            database,
            wire,
        })
    }

    /// A caller or a role can turn warnings off, and only a warning says that a commit missed the standby.
    fn queue_warnings_on(&mut self) -> Result<bool, Fault> {
        let is_needed = self.database.has_standby.load(Ordering::Relaxed)
            && self.wire.status == TransactionStatus::Open;
        if is_needed {
            self.wire.queue_command("", WARNINGS_ON)?;
        }
        Ok(is_needed)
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
        let mut pipeline = Pipeline {
            wire: &mut self.wire,
            transaction: &mut self.transaction,
            cache: &mut self.cache,
            reset: &mut self.reset,
            work,
        };
        let result = pipeline.run(output, doubt).await;
        // A statement that commits by itself runs under the caller's settings, perhaps with no warnings.
        let may_be_local = self.wire.gave_up_on_standby
            || (work.transaction.is_none()
                && result.is_ok()
                && was_cancelled.load(Ordering::Relaxed)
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
        self.transaction
            .rollback_to(savepoint, &mut self.wire, &mut self.cache)
            .await
    }

    async fn commit(&mut self, doubt: &DoubtCell) -> Result<(), Fault> {
        if !self.transaction.may_commit(&mut self.wire).await? {
            return Ok(());
        }
        let sets_warnings = self.queue_warnings_on()?;
        self.reset
            .queue("COMMIT", &mut self.wire, &mut self.cache)?;
        // A transaction that wrote nothing needs no recovery if the reply is lost.
        let receipt = |mark| {
            let backend = Arc::clone(&self.remote.backend);
            Doubt::Traceable(Receipt { backend, mark })
        };
        let elsewhere = self.transaction.changed_rows.then_some(Doubt::Untraceable);
        doubt.set(self.transaction.xid.map(receipt).or(elsewhere));
        let reading = async {
            if sets_warnings {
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
        self.reset.unread = Some(if matches!(result, Err(Fault::Sql(_))) {
            Unread::SkippedReset
        } else {
            Unread::Reset
        });
        result
    }

    async fn vote(&mut self) -> Result<Vote, Fault> {
        self.transaction.vote(&mut self.wire).await
    }

    async fn prepare_commit(&mut self, branch: &str) -> Result<(), Fault> {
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
        self.reset
            .read_after_commit(&mut self.wire, &mut self.cache)
            .await?;
        self.transaction.forget(&mut self.cache);
        self.reset.run(&mut self.wire, &mut self.cache).await
    }

    async fn ping(&mut self) -> Result<(), Fault> {
        self.wire.query("").await.map(drop)
    }

    fn poll_failure(&mut self, task: &mut Context<'_>) -> Poll<Fault> {
        let message = pin!(self.wire.next()).poll(task);
        message.map(|message| message.err().unwrap_or_else(out_of_step))
    }
}
