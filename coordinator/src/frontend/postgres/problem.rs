//! Errors and warnings as a PostgreSQL client gets them.

use bytes::{BufMut, BytesMut};
use txcoord_workers::relay::put_message;

use crate::model::{Error, Reason, Retry};

/// Why a message was not handled.
pub(super) enum Halt {
    Error(Box<Problem>),
    /// The client is told, and then closed.
    Fatal(Box<Problem>),
    Gone,
}

pub(super) struct Problem {
    /// Those of an ErrorResponse, but for its severity.
    fields: Vec<(u8, Vec<u8>)>,
    /// The same, as a transaction remembers it.
    pub error: Error,
    is_from_database: bool,
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        match error.reason() {
            Reason::ShuttingDown | Reason::Unauthenticated => Self::Fatal(Problem::own(error)),
            _ => Self::Error(Problem::own(error)),
        }
    }
}

impl From<std::io::Error> for Halt {
    fn from(_: std::io::Error) -> Self {
        Self::Gone
    }
}

/// An error that PostgreSQL itself would give, in its words.
pub(super) fn refusal(sqlstate: &str, message: impl Into<String>) -> Halt {
    Halt::Error(Problem::plain(sqlstate, message.into()))
}

pub(super) fn fatal(sqlstate: &str, message: impl Into<String>) -> Halt {
    Halt::Fatal(Problem::plain(sqlstate, message.into()))
}

pub(super) fn violation(message: impl Into<String>) -> Halt {
    fatal("08P01", message)
}

impl Halt {
    pub fn into_fatal(self) -> Self {
        match self {
            Self::Error(problem) => Self::Fatal(problem),
            other => other,
        }
    }
}

impl Problem {
    fn plain(sqlstate: &str, message: String) -> Box<Self> {
        let summary = format!("a request was refused with SQLSTATE {sqlstate}");
        let error = Error::new(Reason::SqlError, format!("{summary}: {message}"));
        Box::new(Self {
            fields: vec![(b'C', sqlstate.into()), (b'M', message.into())],
            error: error.redacted(summary),
            is_from_database: false,
        })
    }

    pub fn own(error: Error) -> Box<Self> {
        let metadata = error.metadata();
        let mut detail: serde_json::Map<_, _> = (metadata.iter())
            .map(|(key, value)| (key.to_string(), value.as_str().into()))
            .collect();
        let is_retryable = error.cause().retry != Retry::No;
        detail.insert("retryable".into(), is_retryable.to_string().into());
        let mut fields = vec![
            (b'C', sqlstate_of(&error).into()),
            (
                b'M',
                format!("{}: {}", error.reason().name(), error.cause().text).into(),
            ),
            (b'D', serde_json::Value::from(detail).to_string().into()),
        ];
        for (kind, key) in [(b'n', "constraint"), (b't', "table"), (b'c', "column")] {
            fields.extend(metadata.get(key).map(|value| (kind, value.clone().into())));
        }
        Box::new(Self {
            fields,
            error,
            is_from_database: false,
        })
    }

    /// `fields` is the body of the database's ErrorResponse.
    pub fn from_database(fields: &[u8], error: Error) -> Box<Self> {
        let fields = fields
            .split(|byte| *byte == 0)
            .filter_map(<[u8]>::split_first);
        Box::new(Self {
            fields: fields
                .map(|(kind, value)| (*kind, value.to_vec()))
                .collect(),
            error,
            is_from_database: true,
        })
    }

    fn field(&mut self, kind: u8) -> Option<&mut Vec<u8>> {
        let found = self.fields.iter_mut().find(|(other, _)| *other == kind);
        found.map(|(_, value)| value)
    }

    /// For a statement that was sent apart from the `characters` before it.
    pub fn shift_position(&mut self, characters: usize) {
        if let Some(position) = self.field(b'P')
            && let Some(within) = str::from_utf8(position)
                .ok()
                .and_then(|at| at.parse::<usize>().ok())
        {
            *position = (within + characters).to_string().into();
        }
    }

    /// Puts the client's own name for a statement or a portal in place of ours, which has `prefix`.
    pub fn rename(&mut self, prefix: &str, name: &[u8]) {
        let quoted = format!("\"{prefix}");
        for kind in [b'M', b'W'] {
            if let Some(text) = self.field(kind)
                && let Some(start) = text
                    .windows(quoted.len())
                    .position(|at| at == quoted.as_bytes())
                && let Some(length) = text[start + 1..].iter().position(|byte| *byte == b'"')
            {
                text.splice(start + 1..start + 1 + length, name.iter().copied());
            }
        }
    }

    /// Frameworks run a whole transaction again after class 40, which is wrong where there is none.
    pub fn forbid_retry(&mut self) {
        if let Some(sqlstate) = self.field(b'C').filter(|code| code.starts_with(b"40")) {
            *sqlstate = if sqlstate == b"40P01" {
                "55P03"
            } else {
                "55000"
            }
            .into();
        }
    }

    /// Our own text is UTF-8, so only its ASCII is safe in another encoding.
    pub fn write(&self, buffer: &mut BytesMut, severity: &str, is_utf8: bool) {
        let mut body = Vec::new();
        if !self.is_from_database || severity != "ERROR" {
            for kind in [b'S', b'V'] {
                body.put_u8(kind);
                body.put_slice(severity.as_bytes());
                body.put_u8(0);
            }
        }
        let is_safe = |byte: u8| byte != 0 && (byte.is_ascii() || is_utf8 || self.is_from_database);
        for (kind, value) in &self.fields {
            if severity == "ERROR" || !matches!(kind, b'S' | b'V') {
                body.put_u8(*kind);
                body.extend(
                    value
                        .iter()
                        .map(|byte| if is_safe(*byte) { *byte } else { b'?' }),
                );
                body.put_u8(0);
            }
        }
        body.put_u8(0);
        put_message(
            buffer,
            if severity == "WARNING" { b'N' } else { b'E' },
            &body,
        );
    }
}

pub(super) fn write_warning(buffer: &mut BytesMut, sqlstate: &str, message: &str) {
    Problem::plain(sqlstate, message.into()).write(buffer, "WARNING", false);
}

/// Class 40 only where running the whole transaction again is safe.
fn sqlstate_of(error: &Error) -> &str {
    let is_retryable = error.cause().retry != Retry::No;
    let metadata = |key| error.metadata().get(key).map(String::as_str);
    match error.reason() {
        Reason::WorkerLost | Reason::NodeLost | Reason::UnexpectedRollback if is_retryable => {
            "40001"
        }
        Reason::WorkerLost | Reason::NodeLost => "58000",
        Reason::PoolDeadlock | Reason::DistributedDeadlock => "40P01",
        Reason::UnexpectedRollback | Reason::RollbackOnly => "25P02",
        Reason::IllegalTransactionState
        | Reason::IncompatibleDefinition
        | Reason::ScopeEnded
        | Reason::UnknownScope => "25000",
        Reason::TransactionTimedOut => "25P04",
        Reason::SelfDeadlock | Reason::ScopeBusy => "55P03",
        Reason::PoolTimeout => "53000",
        Reason::LimitExceeded if is_retryable => "53000",
        Reason::LimitExceeded => "54000",
        Reason::ShuttingDown => "57P01",
        Reason::OutcomeUnknown => "08007",
        Reason::AlreadyCommitted => "TX001",
        Reason::InvalidRequest => "22023",
        Reason::ForbiddenStatement => "0A000",
        Reason::Cancelled => "57014",
        Reason::Unauthenticated => "28000",
        Reason::PermissionDenied => "42501",
        Reason::SqlError => metadata("sqlstate").unwrap_or("XX000"),
        Reason::ProgramFailed | Reason::RowCountMismatch => "P0001",
    }
}
