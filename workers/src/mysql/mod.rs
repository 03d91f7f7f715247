//! MariaDB and MySQL, over mysql_async.
//!
//! Every transaction is an XA transaction. So any can be prepared, and the server itself refuses
//! whatever would commit one implicitly, even from inside a procedure.
//!
//! - `endpoint`, `link`, `error`: reaching the server, talking to it, and reading its refusals.
//! - `session`: which session of which server a connection is, and how to stop its statement.
//! - `monitor`, `locks`, `marks`: sessions, lock waits and the fate of commits.
//! - `lexer`, `inspect`: what a caller's SQL is, and whether it may run.
//! - `connection`: transaction control and the reset between transactions.
//! - `run`, `execute`, `values`: callers' statements, what they leave behind, and their data.
//! - `unprepared`, `time_zone`: statements that are sent as text, and what a TIMESTAMP means.

mod connection;
mod endpoint;
mod error;
mod execute;
mod inspect;
mod lexer;
mod link;
mod locks;
mod marks;
mod monitor;
mod run;
mod session;
mod time_zone;
mod unprepared;
mod values;

use std::{sync::Arc, time::Duration};

use tokio::{sync::Mutex, time::Instant};

pub use self::time_zone::time_zone_mismatch;
use self::{connection::MyConnection, endpoint::Endpoint, marks::Marks, monitor::Side};
use crate::{
    ConnectError, Driver, Refusal, SourceSettings, Sql, connection::Database, trace::Site, url::Url,
};

pub(crate) struct Mysql {
    endpoint: Endpoint,
    site: Site,
    marks: Marks,
    statement_cache_size: usize,
    /// The monitor's.
    side_connection: Mutex<Option<Side>>,
    /// When InnoDB's lock tables may be read again.
    next_lock_reading: Mutex<Instant>,
}

impl Mysql {
    pub fn new(url: Url, settings: SourceSettings) -> Result<Self, ConnectError> {
        let endpoint = Endpoint::new(url)?;
        let site = endpoint.site();
        Ok(Self {
            marks: Marks::new(&site),
            site,
            endpoint,
            statement_cache_size: settings.statement_cache_size,
            side_connection: Mutex::new(None),
            next_lock_reading: Mutex::new(Instant::now()),
        })
    }
}

impl Database for Mysql {
    type Connection = MyConnection;

    fn site(&self) -> &Site {
        &self.site
    }

    fn inspect(text: String) -> Result<Sql, Refusal> {
        inspect::inspect(text)
    }

    async fn connect(self: Arc<Self>) -> Result<MyConnection, ConnectError> {
        MyConnection::open(self).await
    }

    fn connect_timeout(&self) -> Option<Duration> {
        self.endpoint.connect_timeout
    }

    async fn connect_driver(&self) -> Result<Driver, ConnectError> {
        self.endpoint.log_in().await.map(Driver::Mysql)
    }
}

fn quoted_name(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// In hexadecimal, which reads the same under every `sql_mode`.
fn literal(text: &str) -> String {
    format!("X'{}'", hex::encode(text))
}
