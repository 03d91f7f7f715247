//! Scopes, steps and errors as the messages between nodes, and back.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use rustc_hash::FxHashMap;
use txcoord_workers::relay::{
    Client, ClientSql, Description, Dialect, Prepared, Relay, Step, Visit,
};

use super::wire::{self, step::Kind as StepKind};
use crate::{
    model::{Cause, Definition, Error, Isolation, Propagation, Reason, Retry},
    service::ScopeRequest,
};

pub(super) fn malformed() -> Error {
    Error::invalid(
        "order",
        "another node sent something that this one cannot read",
    )
}

pub(super) fn isolation(name: &str) -> Option<Isolation> {
    Isolation::from_sql(&name.replace('_', " "))
}

pub(super) fn open(
    context: &str,
    ScopeRequest {
        definition,
        data_source,
    }: ScopeRequest,
) -> wire::Open {
    wire::Open {
        context: context.into(),
        data_source,
        name: definition.name,
        propagation: definition.propagation.name().into(),
        isolation: definition.isolation.map_or("", Isolation::name).into(),
        read_only: definition.read_only,
        require_primary: definition.require_primary,
        timeout_ms: definition.timeout.unwrap_or_default().as_millis() as u64,
        labels: definition.labels,
        idempotency_key: definition
            .idempotency_key
            .as_deref()
            .unwrap_or_default()
            .into(),
    }
}

pub(super) fn scope_request(open: wire::Open) -> Result<ScopeRequest, Error> {
    let propagation = Propagation::ALL
        .into_iter()
        .find(|known| known.name() == open.propagation);
    let timeout_ms = u32::try_from(open.timeout_ms).map_err(|_| malformed())?;
    let definition = Definition {
        name: open.name,
        propagation: propagation.ok_or_else(malformed)?,
        isolation: isolation(&open.isolation),
        read_only: open.read_only,
        require_primary: open.require_primary,
        timeout: (timeout_ms > 0).then(|| Duration::from_millis(timeout_ms.into())),
        labels: open.labels,
        idempotency_key: (!open.idempotency_key.is_empty()).then(|| open.idempotency_key.into()),
        ..Definition::default()
    };
    Ok(ScopeRequest {
        definition,
        data_source: open.data_source,
    })
}

pub(super) fn cause(cause: &Cause) -> wire::Error {
    wire::Error {
        message: cause.text.clone(),
        public_message: cause.public().into(),
        retryable: cause.retry != Retry::No,
        ..wire::Error::default()
    }
}

pub(super) fn error(error: &Error) -> wire::Error {
    let metadata = error.metadata().iter();
    wire::Error {
        reason: error.reason().name().into(),
        metadata: metadata
            .map(|(key, value)| (key.to_string(), value.clone()))
            .collect(),
        ..cause(error.cause())
    }
}

/// A reason that this release lacks could mean anything.
pub(super) fn error_from(error: wire::Error) -> Error {
    let reason = Reason::ALL
        .iter()
        .find(|known| known.name() == error.reason);
    let retry = if error.retryable {
        Retry::Yes
    } else {
        Retry::No
    };
    let plain = Error::new(*reason.unwrap_or(&Reason::OutcomeUnknown), error.message);
    let plain = plain.redacted(error.public_message).retry(retry);
    error
        .metadata
        .into_iter()
        .fold(plain, |error, (key, value)| error.with(key, value))
}

pub(super) fn description(statement: &Prepared) -> wire::Description {
    let described = |known: &Description| wire::Description {
        known: true,
        param_types: known.param_types.clone(),
        columns: known.columns,
    };
    statement
        .description
        .get()
        .map(described)
        .unwrap_or_default()
}

pub(super) fn learn(
    statement: &Prepared,
    wire::Description {
        known,
        param_types,
        columns,
    }: wire::Description,
) {
    if known {
        statement.description.get_or_init(|| Description {
            param_types,
            columns,
        });
    }
}

/// Gives each distinct item an index.
struct Table<T> {
    items: Vec<Arc<T>>,
    places: FxHashMap<usize, u32>,
}

impl<T> Table<T> {
    fn new() -> Self {
        Self {
            items: Vec::new(),
            places: FxHashMap::default(),
        }
    }

    fn index(&mut self, item: &Arc<T>) -> u32 {
        *self
            .places
            .entry(Arc::as_ptr(item).addr())
            .or_insert_with(|| {
                self.items.push(Arc::clone(item));
                self.items.len() as u32 - 1
            })
    }
}

/// Also returns the statements, in the order of their descriptions in the answer.
pub(super) fn run(relay: Relay, traceparent: String) -> (wire::Run, Vec<Arc<Prepared>>) {
    let (mut texts, mut statements) = (Table::new(), Table::new());
    let step = |step: Step| {
        let none = Bytes::new;
        let (kind, index, portal, data, limit) = match step {
            Step::Parse(statement) => (
                StepKind::Parse,
                statements.index(&statement),
                none(),
                none(),
                0,
            ),
            Step::Bind {
                portal,
                statement,
                arguments,
            } => (
                StepKind::Bind,
                statements.index(&statement),
                portal,
                arguments,
                0,
            ),
            Step::DescribeStatement(statement) => (
                StepKind::DescribeStatement,
                statements.index(&statement),
                none(),
                none(),
                0,
            ),
            Step::DescribePortal(portal) => (StepKind::DescribePortal, 0, portal, none(), 0),
            Step::Execute {
                portal,
                limit,
                sql,
                arguments,
            } => (
                StepKind::Execute,
                texts.index(&sql),
                portal,
                arguments,
                limit,
            ),
            Step::ClosePortal(portal) => (StepKind::ClosePortal, 0, portal, none(), 0),
            Step::Flush => (StepKind::Flush, 0, none(), none(), 0),
            Step::Query(sql) => (StepKind::Query, texts.index(&sql), none(), none(), 0),
            Step::FunctionCall(call) => (StepKind::FunctionCall, 0, none(), call, 0),
            Step::Statement(sql) => (StepKind::Statement, texts.index(&sql), none(), none(), 0),
            Step::Replay(sql) => (StepKind::Replay, texts.index(&sql), none(), none(), 0),
            Step::Reply(messages) => (StepKind::Reply, 0, none(), messages, 0),
        };
        wire::Step {
            kind: kind.into(),
            index,
            portal,
            data,
            limit,
        }
    };
    let steps = relay.steps.into_iter().map(step).collect();
    let statement = |statement: &Arc<Prepared>| wire::Statement {
        sql: texts.index(&statement.sql),
        types: statement.types.clone(),
        named: statement.is_named,
        description: Some(description(statement)),
    };
    let described = statements.items.iter().map(statement).collect();
    let sql = |sql: &Arc<ClientSql>| wire::Sql {
        text: Bytes::copy_from_slice(sql.bytes()),
        backslash_escapes: sql.dialect.backslash_escapes,
        unsafe_encoding: sql.dialect.unsafe_encoding.map(u32::from),
    };
    let run = wire::Run {
        steps,
        statements: described,
        sql: texts.items.iter().map(sql).collect(),
        settings: Arc::unwrap_or_clone(relay.settings),
        startup: Arc::unwrap_or_clone(relay.startup),
        deferrable: relay.is_deferrable,
        read_write: relay.is_read_write,
        patience_ms: relay.patience.as_millis() as u64,
        traceparent,
    };
    (run, statements.items)
}

/// Reads the SQL again, since what a caller says of it cannot be trusted.
pub(super) fn relay(run: wire::Run, client: &Arc<Client>) -> Option<(Relay, Vec<Arc<Prepared>>)> {
    let text = |sql: &wire::Sql| {
        let dialect = Dialect {
            backslash_escapes: sql.backslash_escapes,
            unsafe_encoding: sql.unsafe_encoding.map(|index| index as u8),
        };
        (!sql.text.contains(&0)).then(|| Arc::new(ClientSql::new(&sql.text, dialect)))
    };
    let texts: Vec<Arc<ClientSql>> = run.sql.iter().map(text).collect::<Option<_>>()?;
    let statement = |given: wire::Statement| {
        let sql = Arc::clone(texts.get(given.sql as usize)?);
        let description = given.description.unwrap_or_default();
        u16::try_from(given.types.len().max(description.param_types.len())).ok()?;
        let statement = Prepared::new(sql, given.types, given.named);
        learn(&statement, description);
        Some(Arc::new(statement))
    };
    let statements: Vec<Arc<Prepared>> = run
        .statements
        .into_iter()
        .map(statement)
        .collect::<Option<_>>()?;
    let step = |step: wire::Step| {
        let (kind, index) = (step.kind(), step.index as usize);
        let (sql, statement) = (
            || texts.get(index).cloned(),
            || statements.get(index).cloned(),
        );
        let (portal, arguments) = (
            Some(step.portal).filter(|name| !name.contains(&0))?,
            step.data,
        );
        Some(match kind {
            StepKind::Unspecified => return None,
            StepKind::Parse => Step::Parse(statement()?),
            StepKind::Bind => Step::Bind {
                portal,
                statement: statement()?,
                arguments,
            },
            StepKind::DescribeStatement => Step::DescribeStatement(statement()?),
            StepKind::DescribePortal => Step::DescribePortal(portal),
            StepKind::Execute => Step::Execute {
                portal,
                limit: step.limit,
                sql: sql()?,
                arguments,
            },
            StepKind::ClosePortal => Step::ClosePortal(portal),
            StepKind::Flush => Step::Flush,
            StepKind::Query => Step::Query(sql()?),
            StepKind::FunctionCall => Step::FunctionCall(arguments),
            StepKind::Statement => Step::Statement(sql()?),
            StepKind::Replay => Step::Replay(sql()?),
            StepKind::Reply => Step::Reply(arguments),
        })
    };
    let relay = Relay {
        client: Arc::clone(client),
        steps: run.steps.into_iter().map(step).collect::<Option<_>>()?,
        visit: Visit::Guest,
        settings: Arc::new(run.settings),
        startup: Arc::new(run.startup),
        is_deferrable: run.deferrable,
        is_read_write: run.read_write,
        patience: Duration::from_millis(run.patience_ms.min(u32::MAX.into())),
    };
    Some((relay, statements))
}
