//! Plays a transfer through the PostgreSQL port, with a connection for each scope.

use std::error::Error as _;

use futures_util::SinkExt;
use tokio_postgres::{
    Error,
    types::{ToSql, Type},
};
use txcoord_tests::{
    postgres::Pg,
    prelude::{
        pb::{step::Action, value::Kind},
        *,
    },
};

use crate::teller::{Raised, Teller, says_it_is_lost};

/// The same error as gRPC gives. One of the link has no reason.
fn as_call_error(error: Error) -> CallError {
    let mut found = CallError {
        code: tonic::Code::Unknown,
        message: format!("{error}: {:?}", error.source()),
        domain: String::new(),
        reason: String::new(),
        metadata: Default::default(),
    };
    if let Some(error) = error.as_db_error() {
        let own = error
            .detail()
            .and_then(|detail| serde_json::from_str(detail).ok());
        let reason = own.as_ref().and(error.message().split(':').next());
        found.reason = reason.unwrap_or("SQL_ERROR").into();
        found.metadata = own.unwrap_or_default();
        found
            .metadata
            .entry("sqlstate".into())
            .or_insert(error.code().code().into());
        // What frameworks go by.
        found.metadata.insert(
            "retryable".into(),
            error.code().code().starts_with("40").to_string(),
        );
    }
    found
}

/// Some entries go by `COPY`, so that faults strike in the middle of one.
async fn execute(pg: &Pg, statement: &Statement, copies: bool) -> Result<(), Error> {
    let value = |value: &Value| -> (Box<dyn ToSql + Sync>, Type, String) {
        match &value.kind {
            Some(Kind::TextValue(text)) => (Box::new(text.clone()), Type::TEXT, text.clone()),
            _ => (
                Box::new(int_of(value)),
                Type::INT8,
                int_of(value).to_string(),
            ),
        }
    };
    let values: Vec<_> = statement.params.iter().map(value).collect();
    if copies && statement.sql.starts_with("insert into entry") {
        let cells: Vec<&str> = values.iter().map(|(.., text)| text.as_str()).collect();
        let mut sink = std::pin::pin!(pg.copy_in("copy entry from stdin").await?);
        sink.send(bytes::Bytes::from(cells.join("\t"))).await?;
        return sink.finish().await.map(drop);
    }
    let typed: Vec<_> = values
        .iter()
        .map(|(value, kind, _)| (&**value, kind.clone()))
        .collect();
    pg.query_typed(&statement.sql, &typed).await.map(drop)
}

impl Teller<'_> {
    pub async fn play_on_port(
        &mut self,
        program: &pb::Program,
        parent: &str,
    ) -> Result<(), Raised> {
        let definition = program.definition.as_ref().expect("a definition");
        let propagation = definition.propagation();
        let name = propagation.as_str_name().trim_start_matches("PROPAGATION_");
        let call = format!(
            "scope('{parent}', '{name}', idempotency_key => '{}')",
            definition.idempotency_key
        );
        let home = &self.topology.sites()[0].name;
        let (pg, [context, kind, id]) = self.open(home, &call).await.map_err(|_| Raised)?;
        self.transaction(propagation).id = id;
        let worked = self.take_steps_on_port(program, &pg, &context).await;

        let (ending, outcome) = if worked.is_ok() {
            ("commit", Committed)
        } else {
            ("rollback", RolledBack)
        };
        self.transaction(propagation).commit_requested |= kind == "new" && worked.is_ok();
        // A statement before the commit makes the two travel together.
        let prefix = if self.attempt.id % 4 == 1 && worked.is_ok() {
            "select 1;"
        } else {
            ""
        };
        let ended = self.checked(pg.try_run(&format!("{prefix}{ending}")).await);
        match &ended {
            Ok(_) if kind == "new" => self.transaction(propagation).hear(outcome, ending),
            Err(error) if error.message.contains("the work has committed") => {
                self.transaction(propagation)
                    .hear(Committed, &error.message);
            }
            Err(error) if kind == "new" => self.transaction(propagation).hear_error(error),
            _ => {}
        }
        worked.and(ended.map(drop).map_err(|_| Raised))
    }

    async fn take_steps_on_port(
        &mut self,
        program: &pb::Program,
        pg: &Pg,
        context: &str,
    ) -> Result<(), Raised> {
        let propagation = program
            .definition
            .as_ref()
            .expect("a definition")
            .propagation();
        for step in &program.steps {
            match step.action.as_ref().expect("an action") {
                Action::Statement(statement) => {
                    match self.run_statement(statement, pg, context).await {
                        Ok(()) => {}
                        Err(error) if says_it_is_lost(&error) => {
                            self.transaction(propagation).hear_error(&error);
                            self.give_up()?;
                        }
                        Err(_) => return Err(Raised),
                    }
                }
                Action::Call(call) => {
                    let child = call.program.as_ref().expect("a program");
                    if Box::pin(self.play_on_port(child, context)).await.is_err()
                        && !call.continue_on_error
                    {
                        self.give_up()?;
                    }
                }
                Action::Fail(_) | Action::SetRollbackOnly(_) => return Err(Raised),
            }
        }
        Ok(())
    }

    /// Another data source takes another connection, which joins for the one statement.
    async fn run_statement(
        &mut self,
        statement: &Statement,
        pg: &Pg,
        context: &str,
    ) -> Result<(), CallError> {
        // The driver loses its place if a COPY fails before it begins, on a direct connection too.
        let copies = self.attempt.id % 3 == 0;
        self.may_lose_line |= copies;
        if statement.data_source == self.topology.sites()[0].name {
            return self.checked(execute(pg, statement, copies).await);
        }
        let (other, _) = self
            .open(&statement.data_source, &format!("join('{context}')"))
            .await?;
        let ran = self.checked(execute(&other, statement, copies).await);
        let ended = other
            .try_run(if ran.is_ok() { "commit" } else { "rollback" })
            .await;
        ran.and(self.checked(ended).map(drop))
    }

    /// Also gives the scope's context, its kind and its transaction's id.
    async fn open(&mut self, site: &str, call: &str) -> Result<(Pg, [String; 3]), CallError> {
        let pg = self.checked(Pg::try_connect(&self.topology.port_url(site)).await)?;
        let sql = format!(
            "begin; select txcoord.{call}; select txcoord.kind(); select txcoord.transaction_id()"
        );
        let said = self.checked(pg.try_run(&sql).await)?;
        Ok((pg, said.try_into().expect("three rows")))
    }

    fn checked<T>(&mut self, result: Result<T, Error>) -> Result<T, CallError> {
        result
            .map_err(as_call_error)
            .inspect_err(|error| self.check(error))
    }
}
