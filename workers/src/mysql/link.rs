//! The driver's connection: commands of our own on it, and a watch on it while it is idle.

use std::{
    future::poll_fn,
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use mysql_async::{Conn, Error, Value, prelude::Queryable};
use tokio::{
    task::JoinHandle,
    time::{Sleep, sleep},
};
use tokio_util::sync::CancellationToken;

use crate::Fault;

/// The driver cannot wait on an idle socket, so only a ping shows that the session has ended.
const PING_EVERY: Duration = Duration::from_millis(500);

/// As text, with NULL as the empty string.
pub(super) type Rows = Vec<Vec<String>>;

pub(super) enum Link {
    /// The timer runs while the connection is idle, and then starts the watch.
    Held(Conn, Option<Pin<Box<Sleep>>>),
    Watched(Watch),
    Broken,
}

/// A task that pings, so that no caller who stops waiting can cut a ping in half.
pub(super) struct Watch {
    recall: CancellationToken,
    task: JoinHandle<Result<Conn, Error>>,
}

impl Link {
    pub fn watched(mut conn: Conn) -> Self {
        let recall = CancellationToken::new();
        let recalled = recall.clone();
        let task = tokio::spawn(async move {
            while !recalled.is_cancelled() {
                conn.ping().await?;
                recalled.run_until_cancelled(sleep(PING_EVERY)).await;
            }
            Ok(conn)
        });
        Self::Watched(Watch { recall, task })
    }

    pub async fn conn(&mut self) -> Result<&mut Conn, Fault> {
        if let Self::Watched(watch) = self {
            watch.recall.cancel();
            poll_fn(|task| self.poll_end_of_watch(task)).await?;
        }
        match self {
            Self::Held(conn, idle) => {
                *idle = None;
                Ok(conn)
            }
            _ => Err(closed()),
        }
    }

    pub fn poll_failure(&mut self, task: &mut Context<'_>) -> Poll<Fault> {
        loop {
            if let Err(fault) = ready!(self.poll_end_of_watch(task)) {
                return Poll::Ready(fault);
            }
            if let Self::Held(_, idle) = self {
                let timer = idle.get_or_insert_with(|| Box::pin(sleep(PING_EVERY)));
                ready!(timer.as_mut().poll(task));
            }
            match mem::replace(self, Self::Broken) {
                Self::Held(conn, _) => *self = Self::watched(conn),
                _ => return Poll::Ready(closed()),
            }
        }
    }

    fn poll_end_of_watch(&mut self, task: &mut Context<'_>) -> Poll<Result<(), Fault>> {
        if let Self::Watched(watch) = self {
            let ended = ready!(Pin::new(&mut watch.task).poll(task));
            *self = Self::Broken;
            let conn = ended.map_err(|_| closed())?.map_err(super::error::fatal)?;
            *self = Self::Held(conn, None);
        }
        Poll::Ready(Ok(()))
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.task.abort();
    }
}

fn closed() -> Fault {
    Fault::lost("its database connection is closed")
}

/// Runs statements of our own in one round trip, and returns the rows of them all.
pub(super) async fn script(conn: &mut Conn, sql: &str) -> Result<Rows, Error> {
    counted_script(conn, sql).await.1
}

/// Also says how many statements succeeded. The server runs none after one that fails.
pub(super) async fn counted_script(conn: &mut Conn, sql: &str) -> (usize, Result<Rows, Error>) {
    let mut succeeded = 0;
    let reading = async {
        let mut result = conn.query_iter(sql).await?;
        let mut rows = Vec::new();
        while result.columns().is_some() {
            while let Some(row) = result.next().await? {
                rows.push(row.unwrap().into_iter().map(text).collect());
            }
            succeeded += 1;
        }
        // The driver holds back a later statement's error until it is asked for more.
        result.next().await?;
        Ok(rows)
    };
    let rows = reading.await;
    (succeeded, rows)
}

fn text(cell: Value) -> String {
    match cell {
        Value::Bytes(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
        _ => String::new(),
    }
}
