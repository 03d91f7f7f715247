//! Clients of the PostgreSQL port, or of a database itself: a stock driver, and [`Raw`] messages.

mod raw;

use std::{
    future::poll_fn,
    ops::Deref,
    sync::{Arc, Mutex},
};

use tokio::{task::JoinHandle, time::timeout};
use tokio_postgres::{AsyncMessage, Client, Error, NoTls, SimpleQueryMessage, error::DbError};

pub use self::raw::{Raw, message};
use crate::wait::{PATIENCE, eventually};

/// The flags that open the port.
pub const LISTEN: [&str; 2] = ["--postgres-listen", "127.0.0.1:0"];

/// A connection of tokio-postgres. Dropping it closes the socket with no goodbye, as a crash would.
pub struct Pg {
    client: Client,
    asides: Arc<Mutex<Vec<String>>>,
    task: JoinHandle<()>,
}

impl Pg {
    pub async fn connect(url: &str) -> Self {
        let connected = Self::try_connect(url).await;
        connected.unwrap_or_else(|error| panic!("cannot connect: {error:?}"))
    }

    pub async fn try_connect(url: &str) -> Result<Self, Error> {
        let connecting = timeout(PATIENCE, tokio_postgres::connect(url, NoTls));
        let (client, mut connection) = connecting.await.expect("an answer to the login")?;
        let asides = Arc::new(Mutex::new(Vec::new()));
        let heard = Arc::clone(&asides);
        let task = tokio::spawn(async move {
            while let Some(message) = poll_fn(|context| connection.poll_message(context)).await {
                let (text, is_last) = match message {
                    Ok(AsyncMessage::Notice(notice)) => (notice.message().to_owned(), false),
                    Ok(AsyncMessage::Notification(sent)) => {
                        (format!("{}: {}", sent.channel(), sent.payload()), false)
                    }
                    Ok(_) => continue,
                    Err(error) => (
                        error
                            .as_db_error()
                            .map_or("closed", DbError::message)
                            .to_owned(),
                        true,
                    ),
                };
                heard.lock().expect("the asides").push(text);
                if is_last {
                    break;
                }
            }
        });
        Ok(Self {
            client,
            asides,
            task,
        })
    }

    /// Runs a Query that must succeed. Returns the first cell of every row, as text.
    pub async fn run(&self, sql: &str) -> Vec<String> {
        let result = self.try_run(sql).await;
        result.unwrap_or_else(|error| panic!("{sql}: {error:?}"))
    }

    pub async fn try_run(&self, sql: &str) -> Result<Vec<String>, Error> {
        let reply = timeout(PATIENCE, self.client.simple_query(sql)).await;
        let messages = reply.unwrap_or_else(|_| panic!("{sql}: no answer"))?;
        let cells = messages.iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(row.get(0).unwrap_or("NULL").to_owned()),
            _ => None,
        });
        Ok(cells.collect())
    }

    /// The first cell of the last row.
    pub async fn text(&self, sql: &str) -> String {
        self.run(sql)
            .await
            .pop()
            .unwrap_or_else(|| panic!("{sql}: no row"))
    }

    /// Runs a Query that must fail with `sqlstate`.
    pub async fn fails(&self, sql: &str, sqlstate: &str) -> DbError {
        refused(self.try_run(sql).await, sqlstate)
    }

    /// Begins a block, and gives its context.
    pub async fn begin(&self) -> String {
        self.text("begin; select txcoord.context()").await
    }

    /// Begins a block under `parent`, and gives its context.
    pub async fn begin_under(&self, parent: &str, propagation: &str) -> String {
        self.text(&format!(
            "begin; select txcoord.scope('{parent}', '{propagation}')"
        ))
        .await
    }

    pub async fn join(&self, parent: &str) -> String {
        self.text(&format!("begin; select txcoord.join('{parent}')"))
            .await
    }

    pub async fn insert(&self, key: i64) {
        self.run(&format!("insert into item values ({key})")).await;
    }

    /// The notices, notifications and last words that have come since this was last called.
    pub fn take_asides(&self) -> Vec<String> {
        std::mem::take(&mut self.asides.lock().expect("the asides"))
    }

    /// Waits for one that holds `part`.
    pub async fn until_told(&self, part: &str) {
        let has_it = |asides: &Vec<String>| asides.iter().any(|aside| aside.contains(part));
        eventually(part, async || {
            has_it(&self.asides.lock().expect("the asides"))
        })
        .await;
    }
}

#[track_caller]
pub fn refused<T: std::fmt::Debug>(result: Result<T, Error>, sqlstate: &str) -> DbError {
    let error = result.expect_err("an error");
    let error = error
        .as_db_error()
        .unwrap_or_else(|| panic!("not the server's: {error:?}"));
    assert_eq!(error.code().code(), sqlstate, "{error:?}");
    error.clone()
}

impl Deref for Pg {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Drop for Pg {
    fn drop(&mut self) {
        self.task.abort();
    }
}
