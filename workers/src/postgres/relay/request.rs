//! Part of a client's request: the messages that go to the database in one job.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use bytes::{Buf, Bytes};

use super::{Client, ClientSql, Settings};
use crate::{Isolation, Statement};

/// Steps to run in order, stopping at the first that fails. They end with a Sync of our own.
#[derive(Debug)]
pub struct Relay {
    pub client: Arc<Client>,
    pub steps: Vec<Step>,
    pub visit: Visit,
    /// The client's session settings, and what `RESET` restores.
    pub settings: Settings,
    pub startup: Settings,
    /// For a `BEGIN` that these steps cause.
    pub is_deferrable: Option<bool>,
    pub is_read_write: bool,
    /// How long the client may read nothing, or send nothing in a `COPY`.
    pub patience: Duration,
}

/// How the client uses the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visit {
    /// As its own session, which may become pinned to it.
    Own,
    /// In another's transaction, or from another node. It may leave nothing but settings.
    Guest,
    /// In a transaction of these modes, which is rolled back. Its block has no scope yet.
    Rehearsal {
        isolation: Option<Isolation>,
        read_only: bool,
    },
    /// As its own session, which is first reset as by `DISCARD ALL`.
    Discard,
}

/// Names are without their final zero. `arguments` is the part of a Bind after its two names.
#[derive(Clone, Debug)]
pub enum Step {
    Parse(Arc<Prepared>),
    Bind {
        portal: Bytes,
        statement: Arc<Prepared>,
        arguments: Bytes,
    },
    DescribeStatement(Arc<Prepared>),
    DescribePortal(Bytes),
    Execute {
        portal: Bytes,
        limit: i32,
        sql: Arc<ClientSql>,
        arguments: Bytes,
    },
    /// It has no reply.
    ClosePortal(Bytes),
    Flush,
    /// Only as the last step, like `FunctionCall`.
    Query(Arc<ClientSql>),
    FunctionCall(Bytes),
    /// One statement of a Query, answered as a Query is.
    Statement(Arc<ClientSql>),
    /// A statement that the client has had its answer to.
    Replay(Arc<ClientSql>),
    /// Messages for the client that need no database, in their place among the replies.
    Reply(Bytes),
}

impl Step {
    /// What it runs.
    pub fn sql(&self) -> Option<&Arc<ClientSql>> {
        match self {
            Self::Execute { sql, .. }
            | Self::Query(sql)
            | Self::Statement(sql)
            | Self::Replay(sql) => Some(sql),
            Self::FunctionCall(_) => Some(ClientSql::function_call()),
            _ => None,
        }
    }

    /// The SQL that it may have the database parse.
    pub fn parses(&self) -> Option<&Arc<ClientSql>> {
        match self {
            Self::Parse(statement)
            | Self::DescribeStatement(statement)
            | Self::Bind { statement, .. } => Some(&statement.sql),
            _ => self.sql(),
        }
    }

    /// Whether it reads or writes data, or starts to.
    pub fn is_query(&self) -> bool {
        match self {
            Self::Bind { statement, .. } => statement.sql.is_query,
            _ => self.sql().is_some_and(|sql| sql.is_query),
        }
    }
}

impl Relay {
    /// What the steps run, for spans and listings.
    pub fn statements(&self) -> Vec<Statement> {
        let statement = |sql: &Arc<ClientSql>| Statement {
            sql: Arc::clone(&sql.sql),
            params: Default::default(),
            expect_rows: None,
            result_form: Default::default(),
        };
        let executed = self.steps.iter().filter_map(Step::sql);
        executed.map(statement).collect()
    }

    /// The end of its `BEGIN`. A guest's own defaults must not shape the transaction.
    pub(in crate::postgres) fn begin_options(&self, read_only: bool) -> [&'static str; 2] {
        let has_default = self.settings.contains_key("default_transaction_read_only");
        let says_write = !read_only && (self.is_read_write || has_default);
        let deferral = match self.is_deferrable {
            Some(true) => " DEFERRABLE",
            Some(false) => " NOT DEFERRABLE",
            None => "",
        };
        [if says_write { " READ WRITE" } else { "" }, deferral]
    }
}

/// A statement that a client has parsed. Any connection can prepare it again.
#[derive(Debug)]
pub struct Prepared {
    pub(super) id: u64,
    pub sql: Arc<ClientSql>,
    pub types: Vec<u32>,
    pub is_named: bool,
    /// Its name in the session, if SQL's `PREPARE` made it.
    pub sql_name: Option<Bytes>,
    /// As the client first saw it.
    pub description: OnceLock<Description>,
    /// Equal for statements that can stand in for each other.
    pub(super) key: Arc<[u8]>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    pub param_types: Vec<u32>,
    /// A hash of the columns' names and types. `None` if it gives no rows.
    pub columns: Option<u64>,
}

impl Prepared {
    pub fn new(sql: Arc<ClientSql>, types: Vec<u32>, is_named: bool) -> Self {
        static ISSUED: AtomicU64 = AtomicU64::new(0);
        let id = ISSUED.fetch_add(1, Ordering::Relaxed);
        let key = match is_named && sql.means_the_same_to_all() {
            true => {
                let types = types.iter().flat_map(|oid| oid.to_be_bytes());
                let text = sql.bytes().iter().copied();
                text.chain([0]).chain(types).collect()
            }
            false => [0].into_iter().chain(id.to_be_bytes()).collect(),
        };
        Self {
            id,
            sql,
            types,
            is_named,
            sql_name: None,
            description: OnceLock::new(),
            key,
        }
    }

    pub fn made_by_sql(name: Bytes) -> Self {
        Self {
            sql_name: Some(name),
            ..Self::new(Arc::clone(ClientSql::execute()), Vec::new(), true)
        }
    }
}

/// The parameters and formats of a Bind.
pub struct Arguments<'a> {
    pub formats: Vec<i16>,
    pub values: Vec<Option<&'a [u8]>>,
    pub result_formats: Vec<i16>,
}

impl<'a> Arguments<'a> {
    /// `None` if it is malformed.
    pub fn read(mut bytes: &'a [u8]) -> Option<Self> {
        let read_formats = |bytes: &mut &[u8]| -> Option<Vec<i16>> {
            let count = bytes.try_get_u16().ok()?;
            (0..count).map(|_| bytes.try_get_i16().ok()).collect()
        };
        let formats = read_formats(&mut bytes)?;
        let mut values = Vec::new();
        for _ in 0..bytes.try_get_u16().ok()? {
            values.push(match bytes.try_get_i32().ok()? {
                -1 => None,
                length => Some(bytes.split_off(..usize::try_from(length).ok()?)?),
            });
        }
        let result_formats = read_formats(&mut bytes)?;
        bytes.is_empty().then_some(Self {
            formats,
            values,
            result_formats,
        })
    }

    pub fn is_binary(&self, index: usize) -> bool {
        let format = self.formats.get(index).or(self.formats.first());
        format == Some(&1)
    }
}
