//! The current client and scope, which belong to a future and not to the tasks that it spawns.

use std::{iter, sync::Arc};

use super::state::{Parent, Place};
use crate::{
    client::Client,
    error::{Result, Witness},
    trace,
    transport::{Answer, Operation, Session},
};

tokio::task_local! {
    static INNERMOST: Option<Arc<Frame>>;
}

struct Frame {
    place: Place,
    outer: Option<Arc<Frame>>,
}

fn innermost() -> Option<Arc<Frame>> {
    INNERMOST.try_with(Clone::clone).ok().flatten()
}

impl Place {
    pub fn current() -> Option<Self> {
        let place = |frame: &Option<Arc<Frame>>| Some(frame.as_ref()?.place.clone());
        INNERMOST.try_with(place).ok().flatten()
    }

    /// On the given client, else the current one.
    pub fn of(client: Option<&Client>) -> Result<Self> {
        match client {
            Some(client) => Ok(Self::of_client(client)),
            None => Self::current().map_or_else(|| Client::process_default().map(Self::root), Ok),
        }
    }

    pub fn of_client(client: &Client) -> Self {
        let innermost = innermost();
        let mut frames = iter::successors(innermost.as_deref(), |frame| frame.outer.as_deref());
        match frames.find(|frame| frame.place.client.is(client)) {
            Some(frame) => frame.place.clone(),
            None => Self {
                trace: innermost
                    .as_ref()
                    .and_then(|frame| frame.place.trace.clone()),
                ..Self::root(client)
            },
        }
    }

    fn root(client: &Client) -> Self {
        Self {
            client: client.clone(),
            parent: Parent::None,
            trace: None,
        }
    }

    pub fn enter<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        let outer = innermost();
        INNERMOST.scope(Some(Arc::new(Frame { place: self, outer })), work)
    }

    /// Sends an operation that opens a scope here, on the parent's session if there is one.
    pub async fn open(&self, operation: Operation) -> Result<(Arc<Session>, Answer)> {
        let traceparent = self.traceparent();
        match self.parent.in_process() {
            Some(parent) => {
                let session = &parent.opened().session;
                Ok((
                    Arc::clone(session),
                    session.call(operation, traceparent).await?,
                ))
            }
            None => self.client.call_as_root(&operation, &traceparent).await,
        }
    }
}

impl Client {
    /// The client of the innermost scope, [`as_current`](Self::as_current) or accepted request,
    /// else the default.
    pub fn current() -> Result<Self> {
        Place::of(None).map(|place| place.client)
    }

    /// Runs `work` with this as the current client.
    pub async fn as_current<F: Future>(&self, work: F) -> F::Output {
        Place::of_client(self).enter(work).await
    }
}

/// Lets `work` join the current transaction from another task: `tokio::spawn(carry(work))`.
///
/// Its scopes and statements become children of the current scope, as a callee's would. Await the
/// task before that scope ends, or they fail with [`ScopeEnded`](crate::Reason::ScopeEnded).
pub fn carry<F: Future>(work: F) -> impl Future<Output = F::Output> {
    let frame = Place::current().map(|mut place| {
        if let Parent::Own(scope) = place.parent {
            place.parent = Parent::Carried(scope);
        }
        place.trace = Some(place.traceparent())
            .filter(|trace| !trace.is_empty())
            .map(Arc::from);
        Arc::new(Frame { place, outer: None })
    });
    let trace = frame.as_ref().and_then(|frame| frame.place.trace.clone());
    let work = async move { trace::continue_trace(trace.as_deref(), work).await };
    Witness::watch(Witness::current(), INNERMOST.scope(frame, work))
}
