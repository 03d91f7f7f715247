//! Just enough of a client to write transactional methods, and to record what each one did.

use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use serde::{Deserialize, Serialize};
use tonic::{
    Status,
    transport::{Channel, Endpoint},
};
use tonic_types::StatusExt;
use txcoord_proto::v1::{
    self, BeginRequest, CommitRequest, Definition, ExecuteRequest, FailRequest, Failure,
    Propagation, ResultSet, Statement, Value, execute_request::Target,
    transaction_service_client::TransactionServiceClient, value::Kind,
};

use super::dialect::Dialect;
use crate::cli::table::text_of;

const CONNECT_LIMIT: Duration = Duration::from_secs(10);
pub const CALL_LIMIT: Duration = Duration::from_secs(60);
const CHECK_VIOLATION: &str = "23514";
const OUT_OF_RANGE: &str = "22003";

/// Why a method did not return normally.
pub enum Error {
    /// The database enforced the shop's rule of this name: part of the story.
    Refused(String),
    /// Anything else, which ends the demo.
    Broken(anyhow::Error),
}

impl From<anyhow::Error> for Error {
    fn from(error: anyhow::Error) -> Self {
        Self::Broken(error)
    }
}

/// What happened in a scope, as measured here and as the coordinator reported it.
#[derive(Default, Serialize, Deserialize)]
pub struct Record {
    pub name: String,
    pub propagation: String,
    pub kind: String,
    pub outcome: String,
    pub elapsed: Duration,
    /// The database's own number for the transaction, as a statement in this scope saw it.
    pub txid: Option<String>,
    pub note: String,
    pub refused_by: Option<String>,
    pub children: Vec<Record>,
}

#[derive(Clone)]
pub struct Client {
    service: TransactionServiceClient<Channel>,
    pub dialect: Dialect,
}

/// An open scope.
pub struct Scope {
    pub client: Client,
    pub opened: v1::Scope,
    pub record: Record,
}

impl Client {
    pub async fn connect(endpoint: &str) -> anyhow::Result<Self> {
        let channel = Endpoint::from_shared(endpoint.to_owned())?
            .connect_timeout(CONNECT_LIMIT)
            .timeout(CALL_LIMIT)
            .connect()
            .await
            .map_err(|error| {
                let error = anyhow::Error::new(error);
                let cause = error.root_cause();
                anyhow!("no coordinator at {endpoint}: {cause}; start one with `txcoord dev`")
            })?;
        Ok(Self {
            service: TransactionServiceClient::new(channel),
            dialect: Dialect::default(),
        })
    }

    /// Runs `body` in a scope: Begin, then Commit if it returns and Fail if it is refused.
    pub async fn transactional(
        &self,
        parent_context: &str,
        name: &str,
        propagation: Propagation,
        body: impl AsyncFnOnce(&mut Scope) -> Result<(), Error>,
    ) -> anyhow::Result<Record> {
        let started = Instant::now();
        let mut service = self.service.clone();
        let failed = |status: Status| anyhow!("{name}: {}", describe(&status));
        let begin = BeginRequest {
            definition: Some(Definition {
                name: name.to_owned(),
                propagation: propagation.into(),
                ..Definition::default()
            }),
            parent_context: parent_context.to_owned(),
        };
        let begun = service.begin(begin).await.map_err(failed)?.into_inner();
        let mut scope = Scope {
            client: self.clone(),
            opened: begun.scope.context("Begin returned no scope")?,
            record: Record::default(),
        };

        let returned = body(&mut scope).await;
        let handle = scope.opened.handle.clone();
        let outcome = match returned {
            Ok(()) => {
                let reply = service.commit(CommitRequest { handle }).await;
                reply.map_err(failed)?.into_inner().outcome()
            }
            Err(Error::Refused(rule)) => {
                let reply = service.fail(failure(handle, "Refused", &rule)).await;
                scope.record.refused_by = Some(rule);
                reply.map_err(failed)?.into_inner().outcome()
            }
            Err(Error::Broken(error)) => {
                // Frees the locks now. If this fails too, the idle timeout will.
                let _ = service.fail(failure(handle, "Broken", name)).await;
                return Err(error.context(name.to_owned()));
            }
        };
        let kind = scope.opened.kind().as_str_name();
        Ok(Record {
            name: name.to_owned(),
            propagation: propagation.as_str_name().replace("PROPAGATION_", ""),
            kind: kind.replace("SCOPE_KIND_", "").to_lowercase(),
            outcome: outcome.as_str_name().replace("OUTCOME_", ""),
            elapsed: started.elapsed(),
            ..scope.record
        })
    }
}

impl Scope {
    /// Calls a transactional method of the same service.
    pub async fn call(
        &mut self,
        name: &str,
        propagation: Propagation,
        body: impl AsyncFnOnce(&mut Scope) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let context = &self.opened.context;
        let child = self.client.transactional(context, name, propagation, body);
        self.adopt(child.await?)
    }

    /// Records a child that has ended, and passes its refusal on as an exception would travel.
    pub fn adopt(&mut self, child: Record) -> Result<(), Error> {
        let refused_by = child.refused_by.clone();
        self.record.children.push(child);
        refused_by.map_or(Ok(()), |rule| Err(Error::Refused(rule)))
    }

    /// Each parameter goes as text, which the database reads as the type that it expects.
    pub async fn execute(&mut self, sql: &str, params: &[&str]) -> Result<ResultSet, Error> {
        let as_value = |text: &&str| Value {
            kind: Some(Kind::TextValue((*text).to_owned())),
        };
        let request = ExecuteRequest {
            target: Some(Target::Handle(self.opened.handle.clone())),
            statements: vec![Statement {
                sql: self.client.dialect.placeholders(sql, params.len()),
                params: params.iter().map(as_value).collect(),
                ..Statement::default()
            }],
            ..ExecuteRequest::default()
        };
        let reply = self.client.service.execute(request).await;
        let result = reply.map_err(classify)?.into_inner().results.pop();
        Ok(result.context("Execute returned no result")?)
    }

    /// The first cell that a statement returns.
    pub async fn fetch(&mut self, sql: &str, params: &[&str]) -> Result<String, Error> {
        let result = self.execute(sql, params).await?;
        let cell = result.rows.first().and_then(|row| row.values.first());
        Ok(text_of(cell.context("a statement returned no row")?))
    }

    /// Says what the scope is for, and asks the database which transaction it runs in.
    pub async fn introduce(&mut self, note: String) -> Result<(), Error> {
        self.record.note = note;
        let (_, query) = self.client.dialect.transaction_number();
        self.record.txid = Some(self.fetch(query, &[]).await?);
        Ok(())
    }
}

fn failure(handle: String, error_type: &str, message: &str) -> FailRequest {
    FailRequest {
        handle,
        failure: Some(Failure {
            types: vec![error_type.to_owned()],
            message: message.to_owned(),
            checked: false,
        }),
    }
}

fn classify(status: Status) -> Error {
    let info = status.get_details_error_info();
    let mut metadata = info.map(|info| info.metadata).unwrap_or_default();
    match (metadata.remove("sqlstate"), metadata.remove("constraint")) {
        (Some(sqlstate), Some(rule)) if sqlstate == CHECK_VIOLATION => Error::Refused(rule),
        (Some(sqlstate), _) if sqlstate == OUT_OF_RANGE => Error::Refused("not_below_zero".into()),
        _ => Error::Broken(anyhow!(describe(&status))),
    }
}

fn describe(status: &Status) -> String {
    match status.get_details_error_info() {
        Some(info) => format!("{}: {}", info.reason, status.message()),
        None => format!("{:?}: {}", status.code(), status.message()),
    }
}
