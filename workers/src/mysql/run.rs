//! Runs a `Work`, and finds out what each statement has left of the transaction.

use mysql_async::consts::StatusFlags;

use super::{
    connection::{MyConnection, finishing},
    error::{LOCK_WAIT_TIMEOUT, WRONG_XA_STATE, fatal, says_rolled_back},
    execute::Completion,
    literal,
};
use crate::{
    Aftermath, Delivery, Doubt, Fault, SqlError, Statement, TransactionMode, Work,
    connection::DoubtCell, output::Output, sql::Effect,
};

/// Makes a batch all or none. The coordinator gives every batch a transaction.
const BATCH_GUARD: &str = "txcoord_batch";

/// Makes a procedure all or none. It is gone if the procedure ends the transaction, even if it then
/// begins another, or if it drops an older savepoint.
const CALL_GUARD: &str = "txcoord_call";

impl MyConnection {
    pub(super) async fn run_work(
        &mut self,
        work: &Work,
        output: &mut Output<'_>,
        doubt: &DoubtCell,
    ) -> Result<(), Fault> {
        let is_batch = matches!(work.delivery, Delivery::Batch) && work.statements.len() > 1;
        match &work.transaction {
            Some(mode) if is_batch => {
                let guard = format!("SAVEPOINT {BATCH_GUARD}");
                self.align(Some(mode), &work.savepoints, Some(&guard))
                    .await?;
                let result = self.run_each(work, output, doubt).await;
                if !matches!(result, Err(Fault::Lost(_))) && self.check_not_ended().is_ok() {
                    let closing = closing(BATCH_GUARD, result.is_ok());
                    self.script(&closing).await.map_err(fatal)?;
                }
                result
            }
            _ => self.run_each(work, output, doubt).await,
        }
    }

    async fn run_each(
        &mut self,
        work: &Work,
        output: &mut Output<'_>,
        doubt: &DoubtCell,
    ) -> Result<(), Fault> {
        for statement in &work.statements {
            output.begin_statement();
            output.check_cancelled()?;
            let completion = match &work.transaction {
                Some(mode) => {
                    self.run_in_transaction(statement, mode, &work.savepoints, output, doubt)
                        .await?
                }
                None => self.run_alone(statement, output, doubt).await?,
            };
            let (count, id) = (completion.rows_affected, completion.last_insert_id);
            output.end_statement(count, id).await?;
        }
        Ok(())
    }

    async fn run_alone(
        &mut self,
        statement: &Statement,
        output: &mut Output<'_>,
        doubt: &DoubtCell,
    ) -> Result<Completion, Fault> {
        self.align(None, &[], None).await?;
        let completion = self.execute(statement, output, Some(doubt)).await?;
        if self.is_in_transaction().await? {
            // The reset that follows rolls it back.
            return Err(Fault::Forbidden(
                "it left a transaction open, which was rolled back".into(),
            ));
        }
        if statement.sql.effect == Effect::Other {
            let restoring = format!("{}, autocommit = 1", self.database.endpoint().settings);
            self.script(&restoring).await.map_err(fatal)?;
        }
        Ok(completion)
    }

    async fn run_in_transaction(
        &mut self,
        statement: &Statement,
        mode: &TransactionMode,
        savepoints: &[u64],
        output: &mut Output<'_>,
        doubt: &DoubtCell,
    ) -> Result<Completion, Fault> {
        let sql = &statement.sql;
        if sql.effect == Effect::Schema {
            return Err(Fault::Forbidden(format!(
                "on MariaDB and MySQL, {} would commit the transaction; run it in a scope that has none",
                sql.verb
            )));
        }
        let guarded = sql.effect == Effect::Other;
        // On MySQL a procedure can handle a deadlock and go on, and its later writes must not commit.
        let hold = match self.facts.is_mariadb {
            true => "",
            false => "SET autocommit = 0;",
        };
        let guard = guarded.then(|| format!("{hold}SAVEPOINT {CALL_GUARD}"));
        self.align(Some(mode), savepoints, guard.as_deref()).await?;
        let could_commit = guarded && !self.is_xa();
        if could_commit {
            Box::pin(self.check_procedures(&sql.text, mode)).await?;
            // If that check missed a commit, a lost connection would hide the commit.
            doubt.set(Some(Doubt::Untraceable));
        }
        if let Some(open) = &mut self.transaction {
            open.known_to_write |= ["INSERT", "UPDATE", "DELETE", "REPLACE"].contains(&&*sql.verb);
        }
        let result = self.execute(statement, output, None).await;
        let follow_up = match &result {
            Err(Fault::Lost(_)) => return result,
            _ if guarded => Some(format!(
                "{};{}",
                closing(CALL_GUARD, result.is_ok()),
                self.database.endpoint().settings
            )),
            // An error reply has no transaction status, so this statement fetches it.
            Err(_) => Some("DO 0".into()),
            Ok(_) => None,
        };
        let follow_up_failed = match follow_up {
            Some(follow_up) => refused(self.script(&follow_up).await)?.is_some(),
            None => false,
        };
        if follow_up_failed
            || matches!(&result, Err(Fault::Sql(error)) if says_rolled_back(error))
            || !self.is_in_transaction().await?
        {
            // Only XA keeps a statement from committing. Without it, a rollback needs proof.
            let is_rollback = matches!(&result, Err(Fault::Sql(error))
                if sql.effect == Effect::Rows || says_rolled_back(error) || error.vendor_code == Some(LOCK_WAIT_TIMEOUT));
            if !self.is_xa() && !is_rollback {
                doubt.set(Some(Doubt::Untraceable));
                return Err(Fault::lost(
                    "a statement ended the transaction, and may have committed it",
                ));
            }
            let ending = self.account_for_end(result.err(), mode, guarded, doubt);
            return Err(ending.await);
        }
        if could_commit {
            doubt.set(None);
        }
        match result {
            Err(Fault::Sql(error)) if error.vendor_code == Some(WRONG_XA_STATE) => Err(
                Fault::Forbidden("it would have committed or ended the transaction".into()),
            ),
            result => result,
        }
    }

    /// The transaction is no longer as we left it. Either the server has rolled it back, and
    /// keeps its name until told so too, or a procedure has done something that cannot be known.
    async fn account_for_end(
        &mut self,
        fault: Option<Fault>,
        mode: &TransactionMode,
        ran_procedure: bool,
        doubt: &DoubtCell,
    ) -> Fault {
        if ran_procedure {
            doubt.set(Some(Doubt::Untraceable));
        }
        match self.confirm_rollback(&mode.branch).await {
            Ok(true) => doubt.set(None),
            Ok(false) => {
                return Fault::lost("a statement ended the transaction, or dropped its savepoints");
            }
            Err(fault) => return fatal(fault),
        }
        let mut error = match fault {
            Some(Fault::Sql(error)) => error,
            _ => Box::new(SqlError {
                sqlstate: "40000".into(),
                message: "the database rolled back the transaction during this statement".into(),
                ..SqlError::default()
            }),
        };
        error.aftermath = Aftermath::RolledBack;
        if let Some(open) = &mut self.transaction {
            open.ended_by = Some(error.clone());
        }
        Fault::Sql(error)
    }

    async fn confirm_rollback(&mut self, branch: &str) -> Result<bool, Fault> {
        if !self.is_xa() {
            self.script("ROLLBACK AND NO CHAIN NO RELEASE").await?;
            return Ok(true);
        }
        self.script("DO 0").await?;
        let is_open = self.is_in_transaction().await?;
        // MySQL refuses XA ROLLBACK until it has had XA END, whose error tells of the rollback.
        let ending = refused(self.script(&format!("XA END {}", literal(branch))).await)?;
        if is_open && !ending.is_some_and(|refusal| says_rolled_back(&refusal)) {
            return Ok(false);
        }
        let refusal = refused(self.script(&finishing(branch, false)).await)?;
        Ok(refusal.is_none_or(|refusal| says_rolled_back(&refusal)))
    }

    /// As of the last statement, which must have succeeded.
    pub(super) async fn is_in_transaction(&mut self) -> Result<bool, Fault> {
        let last = self.link.conn().await?.last_ok_packet();
        let flag = StatusFlags::SERVER_STATUS_IN_TRANS;
        Ok(last.is_some_and(|ok| ok.status_flags().contains(flag)))
    }
}

fn closing(guard: &str, keep_work: bool) -> String {
    if keep_work {
        format!("RELEASE SAVEPOINT {guard}")
    } else {
        format!("ROLLBACK TO SAVEPOINT {guard};RELEASE SAVEPOINT {guard}")
    }
}

/// Separates the server's refusal from the loss of the connection.
pub(super) fn refused<T>(result: Result<T, Fault>) -> Result<Option<Box<SqlError>>, Fault> {
    match result {
        Ok(_) => Ok(None),
        Err(Fault::Sql(error)) => Ok(Some(error)),
        Err(fault) => Err(fault),
    }
}
