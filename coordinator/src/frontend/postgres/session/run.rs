//! Runs the gathered steps: in the block's scope, as a transaction of their own, or as a rehearsal.

use std::{pin::pin, sync::Arc};

use opentelemetry::trace::SpanContext;
use txcoord_workers::relay::{ClientSql, Progress, Relay, Settings, Step, Visit};

use super::{Session, attend::attend, block::Block, job::Job};
use crate::{
    frontend::postgres::{
        command::Modes,
        link::Link,
        problem::{Halt, Problem, refusal},
        scope::Scope,
    },
    model::{Definition, Error, Propagation, Reason},
};

/// Beyond this many `SET`s, a block's scope opens, since each rehearsal repeats them all.
const MAX_PRELUDE: usize = 100;

/// Each is kept in memory, and set again whenever a connection changes hands.
const MAX_SETTINGS: usize = 1_000;
const MAX_SETTINGS_BYTES: usize = 1024 * 1024;

/// What follows a job's steps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Boundary {
    /// More of the same request.
    Within,
    /// The request's end, outside any block.
    Sync,
    Commit,
}

/// How a job ended, and how far it got.
struct Ran {
    result: Result<bool, Error>,
    progress: Progress,
    steps: usize,
}

impl Session {
    /// For a Sync, or the end of a Query.
    pub(super) async fn end_request(&mut self) -> Result<(), Halt> {
        match &self.block {
            None => self.run_job(Boundary::Sync).await.map(drop),
            Some(block) if block.is_implicit => Box::pin(self.commit()).await.map(drop),
            Some(_) => {
                self.run_job(Boundary::Within).await?;
                match self.catalog.has_open_portal() {
                    true => Ok(()),
                    false => self.end_portal_scope().await,
                }
            }
        }
    }

    /// Runs the job first if the next step may not join it.
    pub(super) async fn make_room(&mut self) -> Result<(), Halt> {
        if self.job.is_sealed || self.job.is_full() {
            Box::pin(self.run_job(Boundary::Within)).await?;
        }
        Ok(())
    }

    pub(super) async fn end_portal_scope(&mut self) -> Result<(), Halt> {
        let Some(mut scope) = self
            .block
            .as_mut()
            .and_then(|block| block.portal_scope.take())
        else {
            return Ok(());
        };
        self.catalog.close_portals();
        Box::pin(self.commit_scope(&mut scope)).await
    }

    pub(super) async fn ensure_scope(&mut self, span: Option<SpanContext>) -> Result<(), Halt> {
        match &self.block {
            Some(block) if block.scope.is_none() => {
                self.open_block_scope("", Definition::default(), span).await
            }
            _ => Ok(()),
        }
    }

    /// Says whether the block's transaction has committed with the steps.
    pub(super) async fn run_job(&mut self, boundary: Boundary) -> Result<bool, Halt> {
        if self.job.is_empty() {
            return Ok(false);
        }
        let mut job = std::mem::take(&mut self.job);
        let stands_alone = boundary == Boundary::Sync || job.binds == 0 || job.runs_alone();
        if self.block.is_none() && !stands_alone {
            self.start_block(true, Modes::default());
        }
        let (ran, ours) = match self.place(&mut job, boundary).await {
            Ok(ran) => ran,
            Err(halt) => {
                job.undo_after(0, &mut self.catalog);
                return Err(halt);
            }
        };
        self.link.release_budget();
        if let Some(name) = job
            .limited_portal
            .take()
            .filter(|_| !ran.progress.is_suspended)
        {
            self.catalog
                .portal(&name)
                .into_iter()
                .for_each(|portal| portal.is_open = false);
        }
        let (done, is_complete) = (
            ran.progress.steps_done.saturating_sub(ours),
            ran.progress.steps_done >= ran.steps,
        );
        let has_committed = ran
            .result
            .as_ref()
            .is_ok_and(|has_committed| *has_committed);
        let mut halt = match self.conclude(ran) {
            Ok(has_committed) => return Ok(has_committed),
            Err(halt) => halt,
        };
        job.undo_after(done, &mut self.catalog);
        if let Halt::Error(problem) = &mut halt {
            job.explain(done, problem);
            // The COMMIT was reached, or may have been, so the block is over.
            let is_over =
                is_complete || has_committed || problem.error.reason() == Reason::OutcomeUnknown;
            if let Some(block) = self.block.take_if(|block| {
                boundary == Boundary::Commit && is_over && !block.has_no_transaction()
            }) {
                self.leave_block(*block, has_committed);
            }
        }
        Err(halt)
    }

    /// Also returns how many steps of ours went before the job's.
    async fn place(&mut self, job: &mut Job, boundary: Boundary) -> Result<(Ran, usize), Halt> {
        let (steps, span) = (std::mem::take(&mut job.steps), job.span.take());
        let Some(block) = &mut self.block else {
            return Ok((
                self.run_alone(steps, Visit::Own, !job.has_query, span)
                    .await?,
                0,
            ));
        };
        // A rehearsal cannot put a start-up value back after a RESET.
        let has_reset =
            || !self.startup.is_empty() && block.prelude.iter().any(|sql| sql.ends_job());
        if block.scope.is_none()
            && job.is_preparatory()
            && block.prelude.len() < MAX_PRELUDE
            && !has_reset()
        {
            return Box::pin(self.rehearse(steps)).await;
        }
        self.ensure_scope(span.clone()).await?;
        let needs_portal_scope =
            |block: &Block| block.has_no_transaction() && block.portal_scope.is_none();
        if self.block.as_deref().is_some_and(needs_portal_scope) && self.catalog.has_open_portal() {
            Box::pin(self.open_portal_scope()).await?;
        }
        let mut ours = Vec::new();
        let mut commits = boundary == Boundary::Commit;
        if let Some(block) = &mut self.block {
            ours.extend(block.closed_portals.drain(..).map(Step::ClosePortal));
            ours.extend(block.prelude.drain(..).map(Step::Replay));
            commits &= !block.has_no_transaction();
            block.may_have_written |= steps
                .iter()
                .filter_map(Step::sql)
                .any(|sql| !sql.only_reads);
        }
        let count = ours.len();
        let steps = if count == 0 {
            steps
        } else {
            ours.into_iter().chain(steps).collect()
        };
        Ok((self.run_in_block(steps, commits, span).await?, count))
    }

    async fn open_portal_scope(&mut self) -> Result<(), Halt> {
        let parent = self.block.as_ref().and_then(|block| block.scope.as_ref());
        let context = parent.map(|scope| scope.info().context).unwrap_or_default();
        let scope = self
            .open_scope(&context, Definition::default(), None)
            .await?;
        self.block
            .iter_mut()
            .zip([scope])
            .for_each(|(block, scope)| block.portal_scope = Some(scope));
        Ok(())
    }

    /// Answers a Parse, `SET` or `SHOW` without opening the block's scope.
    async fn rehearse(&mut self, steps: Vec<Step>) -> Result<(Ran, usize), Halt> {
        let block = self.block.as_ref();
        let modes = block.map(|block| block.modes).unwrap_or_default();
        let prelude = block.into_iter().flat_map(|block| &block.prelude);
        let replays: Vec<Step> = prelude.cloned().map(Step::Replay).collect();
        let count = replays.len();
        let is_set = |sql: &&Arc<ClientSql>| !sql.only_shows();
        let sets: Vec<_> = steps
            .iter()
            .filter_map(Step::sql)
            .filter(is_set)
            .cloned()
            .collect();
        let visit = Visit::Rehearsal {
            isolation: modes.isolation,
            read_only: modes.read_only == Some(true) || self.caller.principal.read_only,
        };
        let steps = replays.into_iter().chain(steps).collect();
        let ran = self.run_alone(steps, visit, true, None).await?;
        if let (Some(block), Ok(_)) = (&mut self.block, &ran.result) {
            block.prelude.extend(sets);
        }
        self.catalog.close_database_portals();
        Ok((ran, count))
    }

    pub(super) async fn run_replay(&mut self, steps: Vec<Step>) -> Result<(), Halt> {
        let ran = self.run_in_block(steps, false, None).await?;
        self.conclude(ran).map(drop)
    }

    /// Has a connection take the client's settings, and report its parameters.
    pub(super) async fn run_nothing(&mut self) -> Result<(), Halt> {
        let ran = self.run_alone(Vec::new(), Visit::Own, true, None).await?;
        self.conclude(ran).map(drop)
    }

    pub(super) async fn run_discard(&mut self) -> Result<(), Halt> {
        let ran = self
            .run_alone(Vec::new(), Visit::Discard, true, None)
            .await?;
        self.conclude(ran).map(drop)
    }

    async fn run_alone(
        &mut self,
        steps: Vec<Step>,
        visit: Visit,
        is_brief: bool,
        span: Option<SpanContext>,
    ) -> Result<Ran, Halt> {
        let definition = Definition {
            propagation: Propagation::Supports,
            is_brief,
            ..Definition::default()
        };
        let mut scope = self.open_scope("", definition, span).await?;
        let relay = self.relay(steps, visit);
        let ran = Self::run_in(&mut scope, &mut self.link, relay, false, None).await;
        scope.close();
        ran
    }

    async fn run_in_block(
        &mut self,
        steps: Vec<Step>,
        commits: bool,
        span: Option<SpanContext>,
    ) -> Result<Ran, Halt> {
        let is_guest = self.block.as_ref().is_some_and(|block| block.is_guest);
        let relay = self.relay(steps, if is_guest { Visit::Guest } else { Visit::Own });
        let block = self.block.as_deref_mut();
        let scope = block.and_then(|block| block.portal_scope.as_mut().or(block.scope.as_mut()));
        let scope = scope.ok_or_else(|| refusal("25P01", "there is no transaction in progress"))?;
        if !scope.is_here() {
            self.client.forget_session();
        }
        self.has_used_scope = true;
        Self::run_in(scope, &mut self.link, relay, commits, span).await
    }

    async fn run_in(
        scope: &mut Scope,
        link: &mut Link,
        relay: Relay,
        commits: bool,
        span: Option<SpanContext>,
    ) -> Result<Ran, Halt> {
        let (client, steps) = (Arc::clone(&relay.client), relay.steps.len());
        client.take_progress();
        let result = attend(link, &client, pin!(scope.run(relay, commits, span))).await?;
        let progress = client.take_progress();
        Ok(Ran {
            result,
            progress,
            steps,
        })
    }

    fn relay(&self, steps: Vec<Step>, visit: Visit) -> Relay {
        let block = self
            .block
            .as_ref()
            .filter(|block| !block.is_shared || !block.is_guest);
        let modes = block.map(|block| block.modes).unwrap_or_default();
        Relay {
            client: Arc::clone(&self.client),
            steps,
            visit,
            settings: Arc::clone(&self.settings),
            startup: Arc::clone(&self.startup),
            is_deferrable: modes.deferrable,
            is_read_write: modes.read_only == Some(false),
            patience: self
                .options
                .idle_timeout
                .unwrap_or(self.port.service.idle_timeout),
        }
    }

    pub(super) fn take_settings(&mut self, changed: Option<Settings>) -> Result<(), Halt> {
        let Some(settings) = changed else {
            return Ok(());
        };
        let bytes: usize = settings
            .iter()
            .map(|(name, value)| name.len() + value.len())
            .sum();
        if settings.len() > MAX_SETTINGS || bytes > MAX_SETTINGS_BYTES {
            let message = format!(
                "a session may have {MAX_SETTINGS} settings, of {MAX_SETTINGS_BYTES} bytes in all"
            );
            return Err(Halt::from(Error::limit("session_settings", message)).into_fatal());
        }
        self.settings = settings;
        Ok(())
    }

    fn conclude(
        &mut self,
        Ran {
            result,
            progress,
            steps,
        }: Ran,
    ) -> Result<bool, Halt> {
        if progress.is_cut {
            return Err(Halt::Gone);
        }
        // Taken even if it is equal, so that the next comparison is of pointers.
        if let Some(reported) = progress.reported {
            self.reported = reported;
        }
        match (result, progress.error) {
            (Ok(has_committed), _) if progress.steps_done >= steps => {
                self.take_settings(progress.settings)?;
                Ok(has_committed)
            }
            (Ok(_), _) => {
                let message = "the work has committed, but some of its results were lost on their way; do not run it again";
                Err(Error::new(Reason::AlreadyCommitted, message).into())
            }
            (Err(error), Some(fields))
                if matches!(error.reason(), Reason::SqlError | Reason::Cancelled) =>
            {
                Err(Halt::Error(Problem::from_database(&fields, error)))
            }
            (Err(error), _) if error.reason() == Reason::Cancelled => {
                Err(refusal("57014", "canceling statement due to user request"))
            }
            (Err(error), _) => Err(error.into()),
        }
    }
}
