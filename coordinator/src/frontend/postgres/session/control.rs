//! The commands that txcoord answers: the start and end of a block, savepoints, and the client's own state.

use std::sync::Arc;

use bytes::Bytes;
use txcoord_workers::relay::{ClientSql, Step};

use super::{
    Session,
    block::{Block, Savepoint},
    catalog::Local,
    run::Boundary,
};
use crate::{
    frontend::postgres::{
        command::{Command, Modes},
        message::{EMPTY_QUERY, put_strings},
        problem::{Halt, Problem, refusal},
        scope::Scope,
    },
    model::{Cause, Ending, Error, Kind, Outcome, Reason, SavepointAction},
};

/// Before a block has a scope, the model's own limit cannot apply.
const MAX_SAVEPOINTS: usize = 1_000;

fn needs_block(command: &str) -> Halt {
    refusal(
        "25P01",
        format!("{command} can only be used in transaction blocks"),
    )
}

impl Session {
    /// Runs any command but a function call, and writes its tag.
    pub(super) async fn run_command(&mut self, local: &Local) -> Result<(), Halt> {
        let command = &local.command;
        if !matches!(command, Command::Commit { .. }) && !self.job.is_empty() {
            Box::pin(self.run_job(Boundary::Within)).await?;
        }
        if !command.runs_after_failure() {
            self.check_not_failed()?;
        }
        let tag = match command {
            Command::Begin(modes, tag) => self.begin(*modes).map(|()| *tag)?,
            Command::Commit { chains } => self.end_block(true, *chains).await?,
            Command::Rollback { chains } => self.end_block(false, *chains).await?,
            Command::Savepoint(name) => {
                Box::pin(self.savepoint(name)).await.map(|()| "SAVEPOINT")?
            }
            Command::Release(name) => Box::pin(self.release(name)).await.map(|()| "RELEASE")?,
            Command::RollbackTo(name) => Box::pin(self.roll_back_to(name))
                .await
                .map(|()| "ROLLBACK")?,
            Command::SetTransaction(modes) => self.set_transaction(*modes).map(|()| "SET")?,
            Command::Deallocate(name) => match self.deallocate(name.as_deref(), &local.text)? {
                Some(tag) => tag,
                None => return Ok(()),
            },
            Command::DiscardAll => Box::pin(self.discard_all()).await.map(|()| "DISCARD ALL")?,
            Command::Empty | Command::Call(_) => {
                self.link.outbox.extend_from_slice(EMPTY_QUERY);
                return Ok(());
            }
        };
        put_strings(&mut self.link.outbox, b'C', &[tag]);
        Ok(())
    }

    fn begin(&mut self, modes: Modes) -> Result<(), Halt> {
        match &self.block {
            None => self.start_block(false, Modes::default()),
            Some(block) if block.is_implicit => {}
            Some(_) => self.warn("25001", "there is already a transaction in progress"),
        }
        self.set_transaction(modes)?;
        self.block
            .iter_mut()
            .for_each(|block| block.is_implicit = false);
        Ok(())
    }

    fn set_transaction(&mut self, modes: Modes) -> Result<(), Halt> {
        let Some(block) = &mut self.block else {
            self.warn(
                "25P01",
                "SET TRANSACTION can only be used in transaction blocks",
            );
            return Ok(());
        };
        let Some(shape) = block.scope.as_ref().map(|scope| scope.shape()) else {
            // A rollback to a savepoint would have to undo it.
            let chosen = modes.or(block.modes);
            if !block.savepoints.is_empty() && chosen != block.modes {
                return Err(refusal(
                    "25001",
                    "SET TRANSACTION must not be called in a subtransaction",
                ));
            }
            block.modes = chosen;
            return Ok(());
        };
        let isolation = modes
            .isolation
            .filter(|asked| Some(*asked) != shape.isolation);
        let changes_access = modes
            .read_only
            .is_some_and(|asked| asked != shape.read_only);
        let too_late = |what| {
            Err(refusal(
                "25001",
                format!("{what} must be called before any query"),
            ))
        };
        match shape.kind {
            Kind::New if isolation.is_some() => too_late("SET TRANSACTION ISOLATION LEVEL"),
            Kind::New if changes_access => too_late("SET TRANSACTION READ ONLY or READ WRITE"),
            Kind::New if modes.deferrable.is_some() => too_late("SET TRANSACTION [NOT] DEFERRABLE"),
            Kind::Joined | Kind::Savepoint if isolation > shape.isolation => {
                let message = "the transaction that this scope has joined has a weaker isolation; raise that one's, or use REQUIRES_NEW";
                Err(Error::new(Reason::IncompatibleDefinition, message).into())
            }
            _ if isolation.is_some() || changes_access => {
                self.warn(
                    "01000",
                    "SET TRANSACTION has no effect: this scope did not begin a transaction",
                );
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Returns the command's tag.
    async fn end_block(&mut self, commits: bool, chains: bool) -> Result<&'static str, Halt> {
        let verb = if commits { "COMMIT" } else { "ROLLBACK" };
        let modes = match self.explicit_block() {
            Some(block) if chains && block.has_parent => {
                let message = "AND CHAIN is refused in a scope that has a parent, since the next block would not have it; the scope has rolled back";
                Box::pin(self.run_job(Boundary::Within)).await?;
                Box::pin(self.roll_back()).await?;
                return Err(Error::new(Reason::IllegalTransactionState, message).into());
            }
            Some(block) => block.modes,
            None if chains => return Err(needs_block(&format!("{verb} AND CHAIN"))),
            None => {
                Box::pin(self.run_job(Boundary::Within)).await?;
                self.warn("25P01", "there is no transaction in progress");
                self.catalog.close_portals();
                Modes::default()
            }
        };
        let tag = match commits {
            true => self.commit().await?,
            false => Box::pin(self.roll_back()).await.map(|()| verb)?,
        };
        if chains {
            self.start_block(false, modes);
        }
        Ok(tag)
    }

    /// Ends the block, unless a statement before the commit fails.
    pub(super) async fn commit(&mut self) -> Result<&'static str, Halt> {
        let Some(block) = &self.block else {
            return Ok("COMMIT");
        };
        if block.failure.is_some() {
            return Box::pin(self.commit_failed()).await;
        }
        // A failure would end the transaction, which a rollback to a savepoint may still need.
        let boundary = if block.savepoints.is_empty() {
            Boundary::Commit
        } else {
            Boundary::Within
        };
        let has_committed = !self.job.is_empty() && Box::pin(self.run_job(boundary)).await?;
        let replayed = match self
            .block
            .as_ref()
            .is_some_and(|block| !block.prelude.is_empty())
        {
            true => Box::pin(self.replay_prelude()).await,
            false => Ok(()),
        };
        let Some(mut block) = self.block.take() else {
            return Ok("COMMIT");
        };
        let mut result = replayed;
        for mut scope in [block.portal_scope.take(), block.scope.take()]
            .into_iter()
            .flatten()
        {
            match &result {
                Ok(()) if has_committed => scope.close(),
                Ok(()) => result = self.commit_scope(&mut scope).await,
                Err(_) => {}
            }
        }
        self.leave_block(*block, result.is_ok());
        result.map(|()| "COMMIT")
    }

    pub(super) async fn commit_scope(&mut self, scope: &mut Scope) -> Result<(), Halt> {
        let ended = self.end_scope(scope, Ending::Commit).await?;
        let progress = self.client.take_progress();
        match (ended, progress.error) {
            (Ok(_), _) => self.take_settings(progress.settings),
            (Err(error), Some(fields))
                if matches!(error.reason(), Reason::SqlError | Reason::Cancelled) =>
            {
                Err(Halt::Error(Problem::from_database(&fields, error)))
            }
            (Err(error), _) => Err(error.into()),
        }
    }

    /// Makes the `SET`s that have only been rehearsed real.
    pub(super) async fn replay_prelude(&mut self) -> Result<(), Halt> {
        if self
            .block
            .as_ref()
            .is_some_and(|block| !block.prelude.is_empty())
        {
            self.ensure_scope(None).await?;
        }
        self.replay(self.block.as_ref().map_or(0, |block| block.prelude.len()))
            .await
    }

    async fn commit_failed(&mut self) -> Result<&'static str, Halt> {
        self.run_job(Boundary::Within).await?;
        let block = self.block.as_ref();
        let is_joined = block.and_then(|block| block.kind()) == Some(Kind::Joined);
        let failure = block.and_then(|block| block.failure.as_ref());
        let failure = failure.map(|failure| (failure.error.clone(), failure.is_final));
        self.roll_back().await?;
        match failure {
            Some((error, true)) => Err(error.into()),
            // As in Spring, its owner's commit reports the rollback.
            _ if is_joined => {
                self.warn("01000", "a statement failed, so the transaction that this scope joined is rollback-only");
                Ok("ROLLBACK")
            }
            failure => {
                let first = failure
                    .map(|(error, _)| error.to_cause())
                    .unwrap_or_default();
                let cause = first.phrased(|why| {
                    format!("the transaction was rolled back instead of committed: {why}")
                });
                let error = Error::caused(Reason::UnexpectedRollback, cause);
                Err(error.with("marked_by", "").with("cause", first.text).into())
            }
        }
    }

    async fn roll_back(&mut self) -> Result<(), Halt> {
        let Some(mut block) = self.block.take() else {
            return Ok(());
        };
        let has_no_transaction = block.has_no_transaction();
        let mut result = Ok(());
        if let Some(scope) = &mut block.portal_scope {
            result = self.commit_scope(scope).await;
        }
        let cause = block
            .failure
            .as_ref()
            .map(|failure| failure.error.to_cause());
        let how = Ending::Rollback(cause.unwrap_or_else(|| Cause::new("its client sent ROLLBACK")));
        if let Some(scope) = &mut block.scope
            && matches!(self.end_scope(scope, how).await?, Ok(Outcome::Unknown))
        {
            let message = "the transaction ended before its rollback, and may have committed";
            result = Err(Error::new(Reason::OutcomeUnknown, message).into());
        }
        if has_no_transaction && block.failure.is_none() {
            self.warn("25P01", "ROLLBACK undid nothing: this scope has no transaction, so each statement committed by itself");
        }
        self.leave_block(*block, has_no_transaction);
        result
    }

    pub(super) fn leave_block(&mut self, block: Block, keeps_settings: bool) {
        self.catalog.close_portals();
        if !keeps_settings {
            self.restore(block.before);
        } else if self.reported != block.before.reported {
            self.report_session_values();
        }
        // The notices of the commit.
        self.link.outbox.unsplit(self.client.take_asides());
    }

    async fn savepoint(&mut self, name: &str) -> Result<(), Halt> {
        let block = self
            .explicit_block()
            .ok_or_else(|| needs_block("SAVEPOINT"))?;
        if block.scope.is_some() || block.savepoints.len() >= MAX_SAVEPOINTS {
            self.ensure_scope(None).await?;
            self.replay_prelude().await?;
            self.send_savepoint(SavepointAction::Create, name.into())
                .await?;
        }
        let before = self.snapshot();
        if let Some(block) = &mut self.block {
            let (name, prelude) = (name.into(), block.prelude.len());
            block.savepoints.push(Savepoint {
                name,
                prelude,
                before,
            });
        }
        Ok(())
    }

    fn find_savepoint(&mut self, command: &str, name: &str) -> Result<usize, Halt> {
        let block = self.explicit_block().ok_or_else(|| needs_block(command))?;
        let index = block
            .savepoints
            .iter()
            .rposition(|savepoint| savepoint.name == name);
        index.ok_or_else(|| refusal("3B001", format!("savepoint \"{name}\" does not exist")))
    }

    async fn release(&mut self, name: &str) -> Result<(), Halt> {
        let index = self.find_savepoint("RELEASE SAVEPOINT", name)?;
        self.send_savepoint(SavepointAction::Release, name.into())
            .await?;
        self.block
            .iter_mut()
            .for_each(|block| block.savepoints.truncate(index));
        self.catalog.release_savepoints(index);
        Ok(())
    }

    async fn roll_back_to(&mut self, name: &str) -> Result<(), Halt> {
        let failure = self.block.as_ref().and_then(|block| block.failure.as_ref());
        if failure.is_some_and(|failure| failure.is_final) {
            self.check_not_failed()?;
        }
        let index = self.find_savepoint("ROLLBACK TO SAVEPOINT", name)?;
        self.send_savepoint(SavepointAction::RollbackTo, name.into())
            .await?;
        self.catalog.close_portals_from(index + 1);
        if let Some(block) = &mut self.block {
            block.savepoints.truncate(index + 1);
            block.prelude.truncate(block.savepoints[index].prelude);
            block.failure = None;
            let before = block.savepoints[index].before.clone();
            self.restore(before);
        }
        Ok(())
    }

    /// Returns the tag, unless the database is to answer.
    fn deallocate(
        &mut self,
        name: Option<&str>,
        text: &Bytes,
    ) -> Result<Option<&'static str>, Halt> {
        let asks_database = self.may_have_sql_statements();
        match name {
            Some(name) if self.catalog.statement(name.as_bytes()).is_some() => {
                self.catalog
                    .set_statement(Bytes::copy_from_slice(name.as_bytes()), None);
                return Ok(Some("DEALLOCATE"));
            }
            Some(name) if !asks_database => {
                return Err(refusal(
                    "26000",
                    format!("prepared statement \"{name}\" does not exist"),
                ));
            }
            Some(_) => {}
            None => {
                self.catalog.deallocate_all();
                self.catalog.has_sql_statements = false;
            }
        }
        if !asks_database {
            return Ok(Some("DEALLOCATE ALL"));
        }
        self.job.push(Step::Statement(Arc::new(ClientSql::new(
            text,
            self.dialect(),
        ))));
        Ok(None)
    }

    pub(super) fn may_have_sql_statements(&self) -> bool {
        let is_guest = self.block.as_ref().is_some_and(|block| block.is_guest);
        let is_pinned = self
            .client
            .pin()
            .is_some_and(|(_, pins)| pins.bind_statements());
        !is_guest && (self.catalog.has_sql_statements || is_pinned)
    }

    async fn discard_all(&mut self) -> Result<(), Halt> {
        if self.block.is_some() {
            return Err(refusal(
                "25001",
                "DISCARD ALL cannot run inside a transaction block",
            ));
        }
        self.catalog.deallocate_all();
        self.catalog.close_portals();
        self.catalog.has_sql_statements = false;
        self.settings = Arc::clone(&self.startup);
        self.reported = Arc::clone(&self.reported_at_login);
        self.client.forget_session();
        match self.client.pin() {
            Some(_) => self.run_discard().await,
            None => Ok(()),
        }
    }
}
