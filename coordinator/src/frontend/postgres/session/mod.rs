//! One client: what a direct connection would keep for it, kept here so that any connection can serve it.
//!
//! Messages for the database gather in a job, which runs at a Sync, or earlier if something needs
//! its result. A message's effect on the session is made at once, and undone if its step is skipped.
//!
//! - `extended`, `simple`: the two protocols. `catalog`: the client's statements and portals.
//! - `block`: its transaction block. `control`: the commands that begin and end one. `functions`: txcoord's.
//! - `job`: gathering steps. `run`: running them in the right scope. `attend`: serving the socket meanwhile.
//! - `greeting`: the first messages, and the parameters that the client is told of.

mod attend;
mod block;
mod catalog;
mod control;
mod extended;
mod functions;
mod greeting;
mod job;
mod run;
mod simple;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::time::{Instant, sleep_until};
use txcoord_workers::relay::{Client, Dialect, Settings, Step, put_message};

use self::{block::Block, catalog::Catalog, job::Job, run::Boundary};
use super::{
    PostgresPort,
    clients::CancelKey,
    link::{KEEP_BYTES, Link},
    message::Body,
    options::Options,
    problem::{Halt, Problem, violation, write_warning},
    startup::Admission,
};
use crate::{
    actor::Notice,
    model::{ClientId, Error, Reason, Retry, SourceId},
    service::Caller,
};

/// Steps that no Sync or Flush follows run after this, since PostgreSQL would have run them at once.
const UNSYNCED_PAUSE: Duration = Duration::from_millis(100);

/// After this long without a request, a client's buffers are given up.
const SHRINK_AFTER: Duration = Duration::from_secs(1);

/// Replies are sent from this much on, without waiting for a Sync.
const SEND_BYTES: usize = 64 * 1024;

pub(super) struct Session {
    port: Arc<PostgresPort>,
    link: Link,
    client: Arc<Client>,
    key: CancelKey,
    caller: Caller,
    token: Option<String>,
    source: SourceId,
    options: Options,
    /// Its settings at login, which `RESET` restores, and now.
    startup: Settings,
    settings: Settings,
    /// The database's reported parameters at login, now, and as the client last heard of them.
    reported_at_login: Settings,
    reported: Settings,
    told: Settings,
    catalog: Catalog,
    block: Option<Box<Block>>,
    job: Job,
    /// An error has come, and no Sync yet.
    is_skipping: bool,
    wants_flush: bool,
    /// A message has come since the last ReadyForQuery.
    is_in_request: bool,
    /// The message in hand concerns `txcoord.join` or `txcoord.scope`.
    is_joining: bool,
    /// This request has reached the scope, and so has restarted its idle timer.
    has_used_scope: bool,
}

impl Session {
    pub fn new(port: Arc<PostgresPort>, link: Link, admission: Admission) -> Box<Self> {
        let Admission {
            caller,
            token,
            source,
            mut options,
        } = admission;
        let client = port.clients.create(&caller.principal.name, caller.address);
        let startup = Arc::new(std::mem::take(&mut options.settings));
        port.service.shared.metrics.postgres_clients.inc();
        Box::new(Self {
            key: port.clients.add(&client),
            catalog: Catalog::new(port.service.max_message_bytes),
            port,
            link,
            client,
            caller,
            token,
            source,
            options,
            settings: Arc::clone(&startup),
            startup,
            reported_at_login: Settings::default(),
            reported: Settings::default(),
            told: Settings::default(),
            block: None,
            job: Job::default(),
            is_skipping: false,
            wants_flush: false,
            is_in_request: false,
            is_joining: false,
            has_used_scope: false,
        })
    }

    pub async fn serve(mut self: Box<Self>) {
        let halt = match Box::pin(self.greet()).await {
            Ok(()) => self.converse().await,
            Err(halt) => halt,
        };
        self.leave();
        if let Halt::Error(problem) | Halt::Fatal(problem) = halt {
            self.write_problem(&problem, "FATAL");
            Box::pin(self.link.close()).await;
        }
    }

    /// Rolls back, and gives up any pin.
    fn leave(&mut self) {
        self.client.leave();
        self.block = None;
        let left = Notice::ClientLeft(ClientId(self.client.id));
        self.port.service.coordinator.tell(left);
    }

    async fn converse(&mut self) -> Halt {
        loop {
            // Boxed, so that an idle client does not keep the room that a request takes.
            let handled = Box::pin(self.handle_arrived()).await;
            if let Err(halt) = handled {
                return halt;
            }
            if let Err(halt) = self.wait_for_input().await {
                return halt;
            }
        }
    }

    /// Handles every message that is here.
    async fn handle_arrived(&mut self) -> Result<(), Halt> {
        self.client.forget_cancel();
        while let Some((tag, body)) = self.next_message().await? {
            self.check_open()?;
            (self.is_joining, self.is_in_request) = (false, true);
            let is_extended = !matches!(tag, b'Q' | b'F' | b'S');
            match self.handle(tag, Body(body)).await {
                Err(Halt::Error(problem)) => {
                    Box::pin(self.report(problem)).await?;
                    self.is_skipping |= is_extended;
                }
                other => other?,
            }
            if tag == b'S' || (!is_extended && !self.is_skipping) {
                self.ready().await?;
            } else if self.link.outbox.len() >= SEND_BYTES {
                self.link.flush().await?;
            }
            // Other clients share the thread, and a pipeline of local commands never waits.
            tokio::task::consume_budget().await;
        }
        Ok(self.link.flush().await?)
    }

    /// A Flush takes effect once no message is waiting. More may arrive while its steps run.
    async fn next_message(&mut self) -> Result<Option<(u8, Bytes)>, Halt> {
        let waiting = self.link.take()?;
        if waiting.is_some() || !std::mem::take(&mut self.wants_flush) {
            return Ok(waiting);
        }
        match Box::pin(self.run_job(Boundary::Within)).await {
            Err(Halt::Error(problem)) => {
                Box::pin(self.report(problem)).await?;
                self.is_skipping = true;
            }
            other => _ = other?,
        }
        self.touch_scope();
        self.link.flush().await?;
        self.link.take()
    }

    async fn handle(&mut self, tag: u8, body: Body) -> Result<(), Halt> {
        match tag {
            b'X' => {
                self.link.flush().await?;
                Err(Halt::Gone)
            }
            b'p' => Err(violation("invalid frontend message type 112")),
            b'S' if std::mem::take(&mut self.is_skipping) => Ok(()),
            b'S' => self.end_request().await,
            // What is left of a COPY that has failed.
            b'd' | b'c' | b'f' => Ok(()),
            _ if self.is_skipping => Ok(()),
            b'H' => {
                self.wants_flush = true;
                self.push_if_pending(Step::Flush);
                Ok(())
            }
            b'Q' | b'F' => {
                // An error in what came before makes PostgreSQL skip this too.
                self.is_skipping = true;
                if !self.job.is_empty() {
                    Box::pin(self.run_job(Boundary::Within)).await?;
                }
                self.is_skipping = false;
                Box::pin(self.simple(tag, body)).await?;
                self.end_request().await
            }
            _ => self.extended(tag, body).await,
        }
    }

    async fn wait_for_input(&mut self) -> Result<(), Halt> {
        loop {
            self.check_open()?;
            if self.block.is_none() && self.job.is_empty() {
                self.link.outbox.unsplit(self.client.take_asides());
                self.link.flush().await?;
            }
            let has_begun = self.link.deadline();
            let pause = match self.job.is_empty() {
                true => self.link.is_large().then_some(SHRINK_AFTER),
                false => Some(UNSYNCED_PAUSE),
            };
            let deadline = has_begun.or_else(|| Some(Instant::now() + pause?));
            tokio::select! {
                biased;
                received = self.link.receive() => return received,
                () = self.client.has_mail() => continue,
                Some(()) = async { sleep_until(deadline?).await; Some(()) } => {}
            }
            if has_begun.is_some() {
                return Err(violation("a message was begun and not finished in time"));
            }
            if !self.job.is_empty() {
                self.wants_flush = true;
                return Ok(());
            }
            self.link.shrink();
            self.client.shrink(KEEP_BYTES);
        }
    }

    /// A request that has begun may have committed, so no error in it may say otherwise.
    fn check_open(&self) -> Result<(), Halt> {
        if self.port.clients.is_closing() && !self.is_in_request {
            let message = "the server is shutting down; what was not yet committed is rolled back";
            return Err(Error::new(Reason::ShuttingDown, message)
                .retry(Retry::Yes)
                .into());
        }
        let Some(why) = self.client.closed_because() else {
            return Ok(());
        };
        let reason = if self.is_in_request {
            Reason::OutcomeUnknown
        } else {
            Reason::WorkerLost
        };
        let error = Error::new(reason, format!("this connection is closed, because {why}"));
        Err(Halt::Fatal(Problem::own(error)))
    }

    /// Tells the client of an error, after the replies to the steps before it.
    async fn report(&mut self, mut problem: Box<Problem>) -> Result<(), Halt> {
        let function = problem.error.metadata().get("function");
        let is_final =
            self.is_joining || function.is_some_and(|name| name == "join" || name == "scope");
        match self.run_job(Boundary::Within).await {
            Err(Halt::Error(earlier)) => problem = earlier,
            other => _ = other?,
        }
        if self
            .block
            .as_ref()
            .is_some_and(|block| block.has_no_transaction())
        {
            problem.forbid_retry();
        }
        self.fail_block(&problem.error, is_final).await?;
        self.write_problem(&problem, "ERROR");
        Ok(())
    }

    fn write_problem(&mut self, problem: &Problem, severity: &str) {
        self.port
            .service
            .shared
            .metrics
            .count_error(problem.error.reason());
        let is_utf8 = !self.settings.contains_key("client_encoding");
        problem.write(&mut self.link.outbox, severity, is_utf8);
    }

    fn warn(&mut self, sqlstate: &str, message: &str) {
        write_warning(&mut self.link.outbox, sqlstate, message);
    }

    async fn ready(&mut self) -> Result<(), Halt> {
        if self.client.closed_because().is_some() {
            return self.check_open();
        }
        (self.is_skipping, self.wants_flush, self.is_in_request) = (false, false, false);
        self.touch_scope();
        self.link.release_budget();
        self.client.forget_cancel();
        let status = match &self.block {
            Some(block) if block.failure.is_some() => b"E",
            Some(_) => b"T",
            None => {
                self.catalog.close_portals();
                self.link.outbox.unsplit(self.client.take_asides());
                b"I"
            }
        };
        self.tell_parameters();
        put_message(&mut self.link.outbox, b'Z', status);
        Ok(self.link.flush().await?)
    }

    fn touch_scope(&mut self) {
        let scope = self.block.as_ref().and_then(|block| block.scope.as_ref());
        if let (Some(scope), false) = (scope, std::mem::take(&mut self.has_used_scope)) {
            scope.keep_alive();
        }
    }

    fn dialect(&self) -> Dialect {
        Dialect::of(&self.reported)
    }

    /// Sends messages in their place, which is behind the replies to the job's steps.
    fn reply(&mut self, messages: Bytes) {
        match self.job.is_empty() {
            true => self.link.outbox.extend_from_slice(&messages),
            false => self.job.push(Step::Reply(messages)),
        }
    }

    fn push_if_pending(&mut self, step: Step) {
        if !self.job.is_empty() {
            self.job.push(step);
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.port.clients.remove(self.key);
        self.port.service.shared.metrics.postgres_clients.dec();
    }
}
