//! A client's transaction block. Its scope opens only when something needs one, so that `BEGIN`
//! costs nothing and `txcoord.join` can still say which scope it is.

use std::{pin::pin, sync::Arc};

use bytes::Bytes;
use opentelemetry::trace::SpanContext;
use txcoord_workers::relay::{ClientSql, Settings, Step};

use super::{Session, attend::attend};
use crate::{
    frontend::postgres::{
        command::Modes,
        options::boolean,
        problem::{Halt, refusal},
        scope::Scope,
    },
    model::{
        ClientId, Definition, Ending, Error, Isolation, Kind, Outcome, Reason, SavepointAction,
    },
    service::ScopeRequest,
};

/// PostgreSQL's own limit. It names a scope that has no other name.
const MAX_APPLICATION_NAME: usize = 63;

pub(super) struct Block {
    /// No `BEGIN` began it. It holds one request together, and ends with that.
    pub is_implicit: bool,
    pub modes: Modes,
    pub scope: Option<Scope>,
    /// In a scope that has no transaction: one for a portal that is read in parts.
    pub portal_scope: Option<Scope>,
    /// The `SET`s that have been rehearsed, and are yet to run in the scope.
    pub prelude: Vec<Arc<ClientSql>>,
    pub savepoints: Vec<Savepoint>,
    pub before: Snapshot,
    pub failure: Option<Failure>,
    pub has_parent: bool,
    /// Its connection is another's, or on another node, or perhaps to a replica.
    pub is_guest: bool,
    /// Other clients may be using its transaction.
    pub is_shared: bool,
    pub has_declared_cursor: bool,
    pub may_have_written: bool,
    /// Portals to close before its next steps, since that is not worth a round trip.
    pub closed_portals: Vec<Bytes>,
}

pub(super) struct Savepoint {
    pub name: String,
    /// How much of the prelude comes before it.
    pub prelude: usize,
    pub before: Snapshot,
}

/// What a rollback restores.
#[derive(Clone)]
pub(super) struct Snapshot {
    pub settings: Settings,
    pub reported: Settings,
}

pub(super) struct Failure {
    pub error: Error,
    /// No `ROLLBACK TO` revives the block, and its scope has ended.
    pub is_final: bool,
}

impl Block {
    pub fn kind(&self) -> Option<Kind> {
        self.scope.as_ref().map(|scope| scope.shape().kind)
    }

    pub fn has_no_transaction(&self) -> bool {
        self.kind() == Some(Kind::None)
    }
}

/// Whether the coordinator has ended the transaction, or may have.
fn ends_transaction(reason: Reason) -> bool {
    matches!(
        reason,
        Reason::TransactionTimedOut
            | Reason::WorkerLost
            | Reason::NodeLost
            | Reason::ScopeEnded
            | Reason::UnknownScope
            | Reason::DistributedDeadlock
            | Reason::OutcomeUnknown
            | Reason::AlreadyCommitted
    )
}

impl Session {
    pub(super) fn snapshot(&self) -> Snapshot {
        Snapshot {
            settings: Arc::clone(&self.settings),
            reported: Arc::clone(&self.reported),
        }
    }

    pub(super) fn restore(&mut self, snapshot: Snapshot) {
        (self.settings, self.reported) = (snapshot.settings, snapshot.reported);
    }

    pub(super) fn start_block(&mut self, is_implicit: bool, modes: Modes) {
        let default = |name: &str| self.settings.get(name);
        let defaults = Modes {
            isolation: default("default_transaction_isolation")
                .and_then(|level| Isolation::from_sql(level)),
            read_only: default("default_transaction_read_only").and_then(|value| boolean(value)),
            deferrable: default("default_transaction_deferrable").and_then(|value| boolean(value)),
        };
        self.block = Some(Box::new(Block {
            is_implicit,
            modes: modes.or(defaults),
            scope: None,
            portal_scope: None,
            prelude: Vec::new(),
            savepoints: Vec::new(),
            before: self.snapshot(),
            failure: None,
            has_parent: false,
            is_guest: false,
            is_shared: false,
            has_declared_cursor: false,
            may_have_written: false,
            closed_portals: Vec::new(),
        }));
    }

    pub(super) fn explicit_block(&mut self) -> Option<&mut Block> {
        self.block.as_deref_mut().filter(|block| !block.is_implicit)
    }

    /// Refuses a statement in a block that has failed.
    pub(super) fn check_not_failed(&self) -> Result<(), Halt> {
        match self.block.as_ref().and_then(|block| block.failure.as_ref()) {
            None => Ok(()),
            Some(failure) if failure.is_final => Err(failure.error.clone().into()),
            Some(_) => Err(refusal(
                "25P02",
                "current transaction is aborted, commands ignored until end of transaction block",
            )),
        }
    }

    /// Opens a scope for this client, with its own defaults.
    pub(super) async fn open_scope(
        &mut self,
        context: &str,
        mut definition: Definition,
        span: Option<SpanContext>,
    ) -> Result<Scope, Halt> {
        self.port.callers.refresh(&mut self.caller.principal);
        definition.client = Some(ClientId(self.client.id));
        if let (Some(application), "") = (self.settings.get("application_name"), &*definition.name)
        {
            definition.name = application.chars().take(MAX_APPLICATION_NAME).collect();
        }
        (definition.default_timeout, definition.idle_timeout) = match context {
            "" => (self.options.timeout, self.options.idle_timeout),
            _ => (None, None),
        };
        let request = ScopeRequest {
            definition,
            data_source: self.port.service.shared.sources.name(self.source).into(),
        };
        let mut caller = self.caller.clone();
        caller.span = span;
        let token = self.token.as_deref();
        let opening = Scope::open(&self.port, caller, token, &self.client, context, request);
        Ok(opening.await?)
    }

    /// Opens the block's scope, and runs in it what has only been rehearsed. Any failure is final.
    pub(super) async fn open_block_scope(
        &mut self,
        context: &str,
        definition: Definition,
        span: Option<SpanContext>,
    ) -> Result<(), Halt> {
        let was_joining = std::mem::replace(&mut self.is_joining, true);
        let Some(modes) = self.block.as_ref().map(|block| block.modes) else {
            return Ok(());
        };
        let may_use_replica = self.options.uses_replicas && self.client.pin().is_none();
        let definition = Definition {
            isolation: modes.isolation,
            read_only: modes.read_only == Some(true),
            require_primary: definition.require_primary || !may_use_replica,
            ..definition
        };
        let may_be_on_replica = definition.read_only && !definition.require_primary;
        let scope = self.open_scope(context, definition, span).await?;
        scope
            .warnings()
            .iter()
            .for_each(|warning| self.warn("01000", warning));
        self.has_used_scope = true;
        let Some(block) = &mut self.block else {
            return Ok(());
        };
        block.has_parent = !context.is_empty();
        block.is_shared = scope.shape().kind.shares_transaction();
        block.is_guest = block.is_shared || !scope.is_here() || may_be_on_replica;
        block.scope = Some(scope);
        if !block.prelude.is_empty() || !block.savepoints.is_empty() {
            Box::pin(self.replay_up_to_last_savepoint()).await?;
        }
        self.is_joining = was_joining;
        Ok(())
    }

    /// The rest of the prelude goes with the next job.
    async fn replay_up_to_last_savepoint(&mut self) -> Result<(), Halt> {
        let mut replayed = 0;
        for index in 0.. {
            let Some(block) = &self.block else { break };
            let Some(savepoint) = block.savepoints.get(index) else {
                break;
            };
            let (name, end) = (savepoint.name.clone(), savepoint.prelude);
            self.replay(end - replayed).await?;
            replayed = end;
            if let Some(block) = &mut self.block {
                let savepoint = &mut block.savepoints[index];
                (savepoint.prelude, savepoint.before.settings) = (0, Arc::clone(&self.settings));
            }
            self.send_savepoint(SavepointAction::Create, name).await?;
        }
        let prelude = self.block.iter().flat_map(|block| &block.prelude);
        let sealed = prelude.enumerate().filter(|(_, sql)| sql.ends_job()).last();
        self.replay(sealed.map_or(0, |(index, _)| index + 1)).await
    }

    /// Runs the first `count` statements of the prelude.
    pub(super) async fn replay(&mut self, mut count: usize) -> Result<(), Halt> {
        while let Some(block) = self.block.as_mut().filter(|_| count > 0) {
            let part = block.prelude[..count].iter().position(|sql| sql.ends_job());
            let part = part.map_or(count, |last| last + 1);
            let steps = block.prelude.drain(..part).map(Step::Replay).collect();
            count -= part;
            Box::pin(self.run_replay(steps)).await?;
        }
        Ok(())
    }

    pub(super) async fn send_savepoint(
        &mut self,
        action: SavepointAction,
        name: String,
    ) -> Result<(), Halt> {
        let Some(scope) = self.block.as_mut().and_then(|block| block.scope.as_mut()) else {
            return Ok(());
        };
        self.has_used_scope = true;
        let sending = pin!(scope.savepoint(action, name));
        Ok(attend(&mut self.link, &self.client, sending).await??)
    }

    pub(super) async fn end_scope(
        &mut self,
        scope: &mut Scope,
        how: Ending,
    ) -> Result<Result<Outcome, Error>, Halt> {
        self.client.take_progress();
        let ending = pin!(scope.end(how));
        attend(&mut self.link, &self.client, ending).await
    }

    /// After any error. An implicit block ends, and an explicit one waits for its client.
    pub(super) async fn fail_block(&mut self, error: &Error, is_final: bool) -> Result<(), Halt> {
        let Some(mut block) = self.block.take() else {
            return Ok(());
        };
        let rollback = || Ending::Rollback(error.to_cause());
        if let Some(mut scope) = block.portal_scope.take() {
            self.catalog.close_portals();
            let _ = self.end_scope(&mut scope, rollback()).await?;
        }
        let has_transaction = !block.has_no_transaction();
        let is_final = is_final
            || (has_transaction && block.scope.is_some() && ends_transaction(error.reason()));
        let was_final = block
            .failure
            .as_ref()
            .is_some_and(|failure| failure.is_final);
        if let Some(scope) = block
            .scope
            .as_mut()
            .filter(|_| block.is_implicit || (is_final && !was_final))
        {
            let _ = self.end_scope(scope, rollback()).await?;
        }
        if block.is_implicit {
            self.restore(block.before);
            return Ok(());
        }
        if (is_final && !was_final) || (has_transaction && block.failure.is_none()) {
            // PostgreSQL undoes the failed part's settings at once.
            let innermost = block.savepoints.last().map(|savepoint| &savepoint.before);
            if has_transaction {
                self.restore(innermost.unwrap_or(&block.before).clone());
            }
            let error = error.clone();
            block.failure = Some(Failure { error, is_final });
        }
        self.block = Some(block);
        Ok(())
    }
}
