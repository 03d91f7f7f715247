//! A scope whose work is a PostgreSQL client's own messages, which a worker relays.

use std::sync::Arc;

use opentelemetry::trace::SpanContext;
use txcoord_workers::{
    Delivery, Family,
    relay::{Client, Relay, Step, Visit},
};

use super::{
    Caller, ScopeRequest, limits,
    scopes::OwnedScope,
    tokens::{Role, ScopeRef},
};
use crate::{
    actor::{Batch, Notice, OpenScope},
    model::{Ending, Error, Kind, Opened, Outcome, Reason, Request, SavepointAction, WorkMode},
};

/// It rolls back if it is dropped.
pub struct RelayScope {
    caller: Caller,
    client: Arc<Client>,
    scope: ScopeRef,
    open: OpenScope,
}

impl RelayScope {
    pub async fn open(
        caller: Caller,
        client: &Arc<Client>,
        context: &str,
        request: ScopeRequest,
    ) -> Result<Self, Error> {
        let (parent, inherited) = caller.parent_of(context)?;
        let plan = caller.plan(request, inherited)?;
        check_source(&caller, caller.service.shared.sources.name(plan.source))?;
        let OwnedScope { scope, open, .. } = OwnedScope::open(&caller, parent, plan).await?;
        Ok(Self {
            client: Arc::clone(client),
            caller,
            scope,
            open,
        })
    }

    pub fn opened(&self) -> &Opened {
        &self.open.opened
    }

    pub fn context(&self) -> String {
        let (service, principal) = (&self.caller.service, &self.caller.principal);
        service.tokens.issue(Role::Context, self.scope, principal)
    }

    /// Says whether the commit that it asked for has been made too.
    pub async fn run(
        &self,
        relay: Relay,
        commits: bool,
        span: Option<SpanContext>,
    ) -> Result<bool, Error> {
        self.check(&relay)?;
        let ScopeRef { id, source, .. } = self.scope;
        let request = Request::Work {
            scope: id,
            source,
            mode: WorkMode {
                commits,
                ..WorkMode::default()
            },
        };
        let batch = Batch {
            source,
            statements: relay.statements(),
            delivery: Delivery::Relay(Box::new(relay)),
            undone_on_failure: true,
            max_result_bytes: self.caller.service.max_message_bytes,
        };
        let coordinator = &self.caller.service.coordinator;
        let running = coordinator.cancellable(request, Some(batch), span, &self.client);
        Ok(running.await?.is_some())
    }

    /// Any caller can send steps as another node would, so no front end is trusted with these rules.
    fn check(&self, relay: &Relay) -> Result<(), Error> {
        self.caller.check_may_work_in(self.scope)?;
        limits::STEPS.check(relay.steps.len())?;
        let forbid = |why: &str| Err(Error::new(Reason::ForbiddenStatement, why));
        let is_rehearsal = matches!(relay.visit, Visit::Rehearsal { .. });
        for (index, step) in relay.steps.iter().enumerate() {
            if step.parses().is_some_and(|sql| sql.is_control) {
                return forbid(
                    "only BEGIN and SET TRANSACTION can choose a transaction's isolation or read-only mode",
                );
            }
            // Only the database's refusal of several statements in a Parse is sure to stop a COMMIT.
            let may_hide_commit = matches!(step, Step::Query(_)) && self.caller.principal.read_only;
            let is_whole_request = matches!(step, Step::Query(_) | Step::FunctionCall(_));
            if may_hide_commit
                || (is_whole_request && index + 1 < relay.steps.len())
                || (is_rehearsal && step.is_query())
            {
                return forbid("that message cannot be sent here");
            }
        }
        Ok(())
    }

    pub async fn savepoint(&self, action: SavepointAction, name: String) -> Result<(), Error> {
        limits::NAME_SIZE.check(name.len())?;
        let scope = self.scope.id;
        let request = Request::Savepoint {
            scope,
            action,
            name,
        };
        self.request(request).await.map(drop)
    }

    /// Unlike on gRPC, a commit that is refused rolls the scope back.
    pub async fn end(&mut self, how: Ending) -> Result<Outcome, Error> {
        let scope = self.scope.id;
        let mut ended = self.request(Request::End { scope, how }).await;
        if let Err(error) = &ended
            && matches!(
                error.reason(),
                Reason::ScopeBusy | Reason::Cancelled | Reason::LimitExceeded
            )
        {
            let how = Ending::Rollback(error.to_cause());
            let _ = self.request(Request::End { scope, how }).await;
            ended = ended.map_err(|error| {
                error.noting("a COMMIT always ends its block, so the scope is rolled back")
            });
        }
        self.open.guard.disarm();
        ended.map(|outcome| outcome.unwrap_or(Outcome::Unknown))
    }

    /// For a scope that has no transaction, and so no outcome to wait for.
    pub fn close(mut self) {
        if self.scope.kind == Kind::None {
            self.open.guard.disarm();
            let (scope, how) = (self.scope.id, Ending::Commit);
            self.tell(Request::End { scope, how });
        }
    }

    pub fn keep_alive(&self) {
        self.tell(Request::KeepAlive {
            scope: self.scope.id,
        });
    }

    fn tell(&self, request: Request) {
        let notice = Notice::Request(Box::new(request));
        self.caller.service.coordinator.tell(notice);
    }

    async fn request(&self, request: Request) -> Result<Option<Outcome>, Error> {
        let coordinator = &self.caller.service.coordinator;
        coordinator
            .cancellable(request, None, None, &self.client)
            .await
    }
}

/// Whether the caller may speak PostgreSQL's protocol to the data source.
pub fn check_source(caller: &Caller, name: &str) -> Result<(), Error> {
    let source = caller.source(name, Default::default())?;
    match caller.service.shared.sources.get(source).family() {
        Family::Postgres => Ok(()),
        Family::Mysql => Err(Error::invalid(
            "data_source",
            format_args!(
                "{name} is MariaDB or MySQL, and this port speaks only to PostgreSQL; use gRPC for it"
            ),
        )),
    }
}
