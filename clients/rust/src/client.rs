//! The client: its settings, and the session that new root scopes use.

use std::{
    fmt,
    sync::{Arc, Mutex, OnceLock},
};

use txcoord_proto::v1::{self as pb, execute_request::Target};

use crate::{
    backoff,
    error::{Error, Reason, Result},
    lock::lock,
    settings::{Settings, Timeouts},
    transport::{Answer, Operation, Session, open_session},
};

static DEFAULT: OnceLock<Client> = OnceLock::new();

/// A link to txcoord. Clones share it. It needs a Tokio runtime, and connects on first use.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    settings: Arc<Settings>,
    session: Mutex<Option<Arc<Session>>>,
}

/// How a transaction stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// Its work is durable.
    Committed,
    /// It did not commit, and never will.
    RolledBack,
    /// It is open, or left to an enclosing scope to decide.
    Pending,
    /// There was none: each statement committed by itself.
    NoTransaction,
    /// The server cannot say.
    Unknown,
}

impl Outcome {
    pub(crate) fn from_wire(outcome: i32) -> Self {
        match outcome.try_into() {
            Ok(pb::Outcome::Committed) => Self::Committed,
            Ok(pb::Outcome::RolledBack) => Self::RolledBack,
            Ok(pb::Outcome::Pending) => Self::Pending,
            Ok(pb::Outcome::NoTransaction) => Self::NoTransaction,
            _ => Self::Unknown,
        }
    }
}

impl Client {
    /// Makes this the client of all code that has no other. A process can do so once.
    pub fn set_default(&self) -> Result<()> {
        DEFAULT.set(self.clone()).map_err(|_| {
            Error::invalid("the process already has a default client; use Client::as_current")
        })
    }

    pub(crate) fn with(settings: Settings) -> Self {
        Self(Arc::new(Shared {
            settings: Arc::new(settings),
            session: Mutex::default(),
        }))
    }

    pub(crate) fn process_default() -> Result<&'static Self> {
        DEFAULT.get().ok_or_else(|| {
            Error::invalid("there is no current client; call Client::set_default at start-up, or use Client::as_current")
        })
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(crate) fn timeouts(&self) -> Timeouts {
        self.0.settings.timeouts
    }

    pub(crate) fn defers_begin(&self) -> bool {
        self.0.settings.defers_begin
    }

    /// A session that is replaced closes when its last scope ends.
    pub(crate) fn session(&self) -> Arc<Session> {
        let mut slot = lock(&self.0.session);
        match &*slot {
            Some(session) if session.takes_new_roots() => Arc::clone(session),
            _ => Arc::clone(slot.insert(open_session(Arc::clone(&self.0.settings)))),
        }
    }

    /// Sends an operation that opens a scope with no parent in this process, moving on from
    /// servers that are draining or have lost their place in a cluster.
    pub(crate) async fn call_as_root(
        &self,
        operation: &Operation,
        traceparent: &str,
    ) -> Result<(Arc<Session>, Answer)> {
        let is_unfit = |error: &Error| match error.reason() {
            Reason::NodeLost => error.is_retryable() && has_no_parent(operation),
            reason => reason == Reason::ShuttingDown,
        };
        // A program that lost its node may have begun, and parts of it commit by themselves.
        let may_resend = |error: &Error| match operation {
            Operation::Run(_) => error.reason() == Reason::ShuttingDown,
            _ => is_unfit(error),
        };
        let call = || async {
            let session = self.session();
            let answer = session.call(operation.clone(), traceparent.into()).await;
            if answer.as_ref().is_err_and(is_unfit) {
                self.forget(&session);
            }
            answer.map(|answer| (session, answer))
        };
        let refusal = match call().await {
            Err(error) if may_resend(&error) => error,
            other => return other,
        };
        // Only the pauses are bounded here: an accepted operation may rightly run for longer.
        let started = tokio::time::Instant::now();
        let mut backoff = backoff::Backoff::starting_at(backoff::Backoff::FIRST);
        while started.elapsed() < self.timeouts().connect {
            match call().await {
                Err(error) if may_resend(&error) || was_not_sent(&error) => backoff.pause().await,
                other => return other,
            }
        }
        Err(refusal)
    }

    fn forget(&self, session: &Arc<Session>) {
        lock(&self.0.session).take_if(|current| Arc::ptr_eq(current, session));
    }
}

fn was_not_sent(error: &Error) -> bool {
    error.reason() == Reason::ConnectionLost && !error.is_unanswered()
}

fn has_no_parent(operation: &Operation) -> bool {
    match operation {
        Operation::Begin(begin)
        | Operation::Execute(pb::ExecuteRequest {
            target: Some(Target::Begin(begin)),
            ..
        }) => begin.parent_context.is_empty(),
        Operation::Run(run) => run.parent_context.is_empty(),
        _ => false,
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Client")
            .field(self.0.settings.endpoint.uri())
            .finish()
    }
}
