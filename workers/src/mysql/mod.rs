//! MariaDB and MySQL, over mysql_async.
//!
//! In an XA transaction the server refuses whatever would commit implicitly, even in a procedure.
//! But with the binary log on, a crash can undo `XA COMMIT … ONE PHASE`. So there a transaction that
//! may write is a plain one, unless other data sources or procedures call for XA. It then commits
//! in two phases.
//!
//! - `endpoint`, `link`, `error`: reaching the server, talking to it, and reading its refusals.
//! - `session`: which session of which server a connection is, and how to stop its statement.
//! - `monitor`, `locks`, `marks`: sessions, lock waits and the fate of commits.
//! - `lexer`, `inspect`: what a caller's SQL is, and whether it may run.
//! - `connection`: transaction control and the reset between transactions.
//! - `run`, `execute`, `values`: callers' statements, what they leave behind, and their data.
//! - `procedures`: whether a `CALL` would commit a plain transaction. `examine`: `txcoord check`.
//! - `unprepared`, `time_zone`: statements that are sent as text, and what a TIMESTAMP means.

mod connection;
mod endpoint;
mod error;
mod examine;
mod execute;
mod inspect;
mod lexer;
mod link;
mod locks;
mod marks;
mod monitor;
mod procedures;
mod run;
mod session;
mod time_zone;
mod unprepared;
mod values;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use tokio::{sync::Mutex, time::Instant};

use self::{connection::MyConnection, endpoint::Endpoint, marks::Marks, monitor::Side};
use crate::{
    ConnectError, Driver, Findings, Needs, Refusal, ServerState, SourceSettings, Sql,
    connect::url::Url, connection::Database, lock, monitor::SideConnection, pool::within_timeout,
    trace::Site,
};

pub(crate) struct Mysql {
    /// A reload replaces it.
    endpoint: std::sync::Mutex<Arc<Endpoint>>,
    site: Site,
    marks: Marks,
    /// It has a procedure that only XA can keep from ending a transaction. Once set, it stays.
    procedures_need_xa: AtomicBool,
    state: ServerState,
    statement_cache_size: usize,
    side_connection: SideConnection<Side>,
    /// When InnoDB's lock tables may be read again.
    next_lock_reading: Mutex<Instant>,
}

impl Mysql {
    pub fn new(url: Url, settings: SourceSettings) -> Result<Self, ConnectError> {
        let endpoint = Endpoint::new(url)?;
        let site = endpoint.site();
        Ok(Self {
            marks: Marks::new(&site),
            state: ServerState::new(settings, 1),
            procedures_need_xa: AtomicBool::new(false),
            site,
            endpoint: Arc::new(endpoint).into(),
            statement_cache_size: settings.statement_cache_size,
            side_connection: SideConnection(Mutex::new(None)),
            next_lock_reading: Mutex::new(Instant::now()),
        })
    }

    fn endpoint(&self) -> Arc<Endpoint> {
        Arc::clone(&lock(&self.endpoint))
    }
}

#[async_trait]
impl Database for Mysql {
    type Connection = MyConnection;

    fn site(&self) -> &Site {
        &self.site
    }

    fn state(&self) -> &ServerState {
        &self.state
    }

    async fn examine(&self, needs: Needs) -> Result<Findings, ConnectError> {
        examine::examine(self, needs).await
    }

    async fn reload(&self, url: Url) -> Result<(), ConnectError> {
        let endpoint = self.endpoint().successor(url)?;
        within_timeout(self, endpoint.log_in()).await?;
        *lock(&self.endpoint) = Arc::new(endpoint);
        Ok(())
    }

    fn may_prepare_alone(&self, has_other_sources: bool) -> bool {
        has_other_sources || self.procedures_need_xa.load(Ordering::Relaxed)
    }

    fn inspect(&self, text: String) -> Result<Sql, Refusal> {
        inspect::inspect(text)
    }

    fn statement_ends(&self, text: &str) -> Vec<usize> {
        inspect::statement_ends(text)
    }

    fn connect(self: Arc<Self>) -> impl Future<Output = Result<MyConnection, ConnectError>> + Send {
        MyConnection::open(self)
    }

    fn connect_timeout(&self) -> Option<Duration> {
        self.endpoint().connect_timeout
    }

    async fn connect_driver(&self) -> Result<Driver, ConnectError> {
        self.endpoint().log_in().await.map(Driver::Mysql)
    }
}

fn quoted_name(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// In hexadecimal, which reads the same under every `sql_mode`.
fn literal(text: &str) -> String {
    format!("X'{}'", hex::encode(text))
}
