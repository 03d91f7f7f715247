//! Makes one attempt at a transfer, by calls, on a Session or as a Run, and notes every answer.

use txcoord_tests::{
    prelude::{
        pb::{execute_request::Target, step::Action},
        *,
    },
    session::{Operation, Reply},
};

use crate::{
    dialect,
    records::{Attempt, Style, Transaction},
    topology::Topology,
};

/// What a transfer's own plan can lead to.
const PLANNED: [&str; 3] = ["SQL_ERROR", "PROGRAM_FAILED", "ALREADY_COMMITTED"];

/// What the loss of a node can lead to. A scope whose ending was lost with a node is still open.
const EXPECTED_IN_A_CLUSTER: [&str; 3] = ["NODE_LOST", "SHUTTING_DOWN", "SCOPE_BUSY"];

/// What a fault, a wait that it causes, or a transfer's own plan can lead to.
const EXPECTED: [&str; 9] = [
    "WORKER_LOST",
    "OUTCOME_UNKNOWN",
    "UNEXPECTED_ROLLBACK",
    "ROLLBACK_ONLY",
    "TRANSACTION_TIMED_OUT",
    "SCOPE_ENDED",
    "ALREADY_COMMITTED",
    "PROGRAM_FAILED",
    "POOL_DEADLOCK",
];

pub struct Teller<'a> {
    pub topology: &'a Topology,
    pub attempt: &'a mut Attempt,
    line: Option<u64>,
    session: Option<Session>,
    /// Goes on after its transaction is lost, and asks for a commit all the same.
    stubborn: bool,
    pub may_lose_line: bool,
    has_had_error: bool,
}

/// An error is on its way up the tree of scopes.
pub struct Raised;

impl<'a> Teller<'a> {
    pub fn new(topology: &'a Topology, attempt: &'a mut Attempt) -> Self {
        Self {
            topology,
            line: topology.line(),
            session: None,
            may_lose_line: false,
            has_had_error: false,
            stubborn: attempt.id % 2 == 0,
            attempt,
        }
    }

    pub async fn perform(mut self, program: pb::Program) {
        match self.attempt.style {
            Style::Run => self.run(program).await,
            Style::Port => _ = self.play_on_port(&program, "").await,
            Style::Calls | Style::Session => _ = self.play_as_a_service(&program, "").await,
        }
    }

    /// In a cluster each scope has a Session of its own, since a root is always on its Session's node.
    async fn play_as_a_service(
        &mut self,
        program: &pb::Program,
        parent: &str,
    ) -> Result<(), Raised> {
        let needs_session = matches!(self.attempt.style, Style::Session)
            && (parent.is_empty() || self.topology.size() > 1);
        if !needs_session {
            return self.play(program, parent).await;
        }
        let opened = self.topology.client().try_session().await;
        let own = opened
            .inspect_err(|error| self.check(error))
            .map_err(|_| Raised)?;
        let callers = self.session.replace(own);
        let played = self.play(program, parent).await;
        self.session = callers;
        played
    }

    async fn run(&mut self, program: pb::Program) {
        self.attempt.transfer.commit_requested = true;
        self.attempt.audit_row.commit_requested = true;
        let has_key = program
            .definition
            .as_ref()
            .is_some_and(|root| !root.idempotency_key.is_empty());
        let answer = match has_key && self.attempt.id % 3 > 0 {
            true => self.topology.client().run_early(program).await,
            false => self.topology.client().run(program).await,
        };
        let Attempt {
            transfer,
            audit_row,
            ..
        } = self.attempt;
        let error = match answer {
            Ok(reply) => {
                transfer.hear(reply.outcome(), "Run");
                transfer.id = reply.transaction_id;
                return audit_row.hear(Committed, "Run");
            }
            Err(error) => error,
        };
        // An early commit whose results were lost.
        if error.reason == "ALREADY_COMMITTED" && error.get("outcome") == "COMMITTED" {
            transfer.hear(Committed, "Run");
            transfer.id = error.get("transaction_id").to_owned();
            return audit_row.hear(Committed, "Run");
        }
        let rolled_back = error.get("outcome") == "ROLLED_BACK";
        if rolled_back {
            transfer.hear(RolledBack, format!("Run: {}", error.message));
        }
        if error.reason == "PROGRAM_FAILED" {
            audit_row.hear(Committed, "Run got to its last step");
        }
        let subject = match error.reason.as_str() {
            "OUTCOME_UNKNOWN" if rolled_back => audit_row,
            _ => transfer,
        };
        subject.hear_error(&error);
        // That one names the winner.
        if error.reason != "ALREADY_COMMITTED" {
            subject.id = error.get("transaction_id").to_owned();
        }
        self.check(&error);
    }

    /// Does what Run does with a program, one request at a time.
    async fn play(&mut self, program: &pb::Program, parent: &str) -> Result<(), Raised> {
        let definition = program.definition.clone().expect("a definition");
        let propagation = definition.propagation();
        let begun = self.ask(Operation::Begin(definition.under(parent))).await;
        let Ok(Reply::Begin(pb::BeginResponse { scope: Some(scope) })) = begun else {
            return Err(Raised);
        };
        self.transaction(propagation).id = scope.transaction_id.clone();
        let worked = self.take_steps(program, &scope, propagation).await;

        let (owns_transaction, handle) = (scope.kind() == ScopeKind::New, scope.handle);
        let ending = if worked.is_ok() {
            self.transaction(propagation).commit_requested |= owns_transaction;
            Operation::Commit(pb::CommitRequest { handle })
        } else {
            let reason = String::new();
            Operation::Rollback(pb::RollbackRequest { handle, reason })
        };
        let ended = self.ask(ending).await;
        if owns_transaction {
            let transaction = self.transaction(propagation);
            match &ended {
                Ok(Reply::Commit(reply)) => transaction.hear(reply.outcome(), "Commit"),
                Ok(Reply::Rollback(reply)) => transaction.hear(reply.outcome(), "Rollback"),
                Ok(other) => panic!("an ending got {other:?}"),
                Err(error) => transaction.hear_error(error),
            }
        }
        worked.and(ended.map(drop).map_err(|_| Raised))
    }

    async fn take_steps(
        &mut self,
        program: &pb::Program,
        scope: &pb::Scope,
        propagation: Propagation,
    ) -> Result<(), Raised> {
        for step in &program.steps {
            match step.action.as_ref().expect("an action") {
                Action::Statement(statement) => {
                    let execute = Operation::Execute(pb::ExecuteRequest {
                        target: Some(Target::Handle(scope.handle.clone())),
                        statements: vec![statement.clone()],
                        ..Default::default()
                    });
                    match self.ask(execute).await {
                        Ok(_) => {}
                        Err(error) if says_it_is_lost(&error) => {
                            self.transaction(propagation).hear_error(&error);
                            self.give_up()?;
                        }
                        Err(_) => return Err(Raised),
                    }
                }
                Action::Call(call) => {
                    let child = call.program.as_ref().expect("a program");
                    let played = Box::pin(self.play_as_a_service(child, &scope.context)).await;
                    if played.is_err() && !call.continue_on_error {
                        self.give_up()?;
                    }
                }
                Action::Fail(_) | Action::SetRollbackOnly(_) => return Err(Raised),
            }
        }
        Ok(())
    }

    /// A stubborn teller goes on only with a transfer that it was told is lost. Any other could
    /// rightly commit without the part that failed.
    pub fn give_up(&self) -> Result<(), Raised> {
        let is_lost = !self.attempt.transfer.claims.is_empty();
        (self.stubborn && is_lost).then_some(()).ok_or(Raised)
    }

    pub fn transaction(&mut self, propagation: Propagation) -> &mut Transaction {
        match propagation {
            RequiresNew => &mut self.attempt.audit_row,
            _ => &mut self.attempt.transfer,
        }
    }

    async fn ask(&mut self, operation: Operation) -> Result<Reply, CallError> {
        let answer = match &mut self.session {
            Some(session) => session.ask(operation).await,
            None => as_call(&self.topology.client(), operation).await,
        };
        answer.inspect_err(|error| self.check(error))
    }

    pub fn check(&mut self, error: &CallError) {
        let explained = match error.reason.as_str() {
            "" if self.may_lose_line && self.has_had_error => true,
            "" | "UNKNOWN_SCOPE" => self.line.is_none() || self.line != self.topology.line(),
            "SQL_ERROR" => match error.get("vendor_code") {
                // When a key's holder rolls back, InnoDB deadlocks those who wait for the key.
                "1213" => error.message.contains("recording the idempotency key"),
                _ => dialect::REFUSED_SQLSTATES.contains(&error.get("sqlstate")),
            },
            reason if EXPECTED_IN_A_CLUSTER.contains(&reason) => self.topology.size() > 1,
            reason => EXPECTED.contains(&reason),
        };
        self.attempt.was_disturbed |= !PLANNED.contains(&error.reason.as_str())
            && !self.attempt.transfer.said_already_committed;
        self.has_had_error = true;
        if !explained {
            self.attempt.surprises.push(error.clone());
        }
    }
}

/// For an error from a statement. A node that only failed to reach the owner makes no such claim.
pub fn says_it_is_lost(error: &CallError) -> bool {
    match error.reason.as_str() {
        "NODE_LOST" => error.message.contains("is rolled back"),
        reason => matches!(reason, "WORKER_LOST" | "ALREADY_COMMITTED"),
    }
}

async fn as_call(client: &Client, operation: Operation) -> Result<Reply, CallError> {
    macro_rules! dispatch {
        ($($variant:ident => $method:ident),*) => {
            match operation {
                $(Operation::$variant(message) => client
                    .call(message, |mut stub, request| async move { stub.$method(request).await })
                    .await
                    .map(Reply::$variant),)*
                other => panic!("no teller sends {other:?}"),
            }
        };
    }
    dispatch!(Begin => begin, Execute => execute, Commit => commit, Rollback => rollback)
}
