//! The task that opens a session's stream, reads it, and keeps its scopes alive.

use std::{
    pin::pin,
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, future, stream};
use tokio::sync::{
    mpsc::{self, UnboundedReceiver},
    oneshot,
};
use txcoord_proto::v1 as pb;

use super::{
    link::{open, unreachable_server},
    roster::Roster,
    session::{Answer, Operation, Session},
};
use crate::{
    error::{Error, Reason},
    settings::Settings,
};

/// Until the first answer tells the idle timeout.
const FIRST_PERIOD: Duration = Duration::from_millis(50);
/// A scope's first KeepAlive takes up to two periods.
const PERIODS_PER_TIMEOUT: u32 = 6;
/// Leaves room on the stream for real work.
const AT_ONCE: usize = 64;

/// Fails the session's calls however its task ends, the runtime's shutdown included.
struct Reader {
    session: Weak<Session>,
    why: Option<Error>,
}

impl Drop for Reader {
    fn drop(&mut self) {
        if let Some(session) = self.session.upgrade() {
            let why = self.why.take();
            session.close(
                why.unwrap_or_else(|| Error::link_broke("its runtime stopped"))
                    .to_wire(),
            );
        }
    }
}

/// Returns at once. Calls queue until the stream is open.
pub(crate) fn open_session(settings: Arc<Settings>) -> Arc<Session> {
    let (requests, queue) = mpsc::unbounded_channel();
    let session = Arc::new(Session::new(requests));
    let reader = Reader {
        session: Arc::downgrade(&session),
        why: None,
    };
    let roster = Arc::clone(&session.roster);
    tokio::spawn(async move {
        let mut reader = reader;
        let session = Weak::clone(&reader.session);
        let reading = pin!(read(&session, settings, queue));
        let keeping = pin!(keep_alive(&roster, &session));
        if let future::Either::Left((why, _)) = future::select(reading, keeping).await {
            reader.why = Some(why);
        }
    });
    session
}

/// Returns why the stream ended.
async fn read(
    session: &Weak<Session>,
    settings: Arc<Settings>,
    mut queue: UnboundedReceiver<pb::SessionRequest>,
) -> Error {
    // Nothing is sent until the server has accepted the stream, so a failure to connect leaves
    // no doubt about what ran.
    let (accept, accepted) = oneshot::channel();
    let queued = stream::poll_fn(move |context| queue.poll_recv(context));
    let requests = accepted.map(|verdict| stream::iter(verdict.ok().map(|()| queued)).flatten());
    let opening = open(Arc::clone(&settings), requests.flatten_stream());
    let (link, mut responses) = match tokio::time::timeout(settings.timeouts.connect, opening).await
    {
        Ok(Ok(opened)) => opened,
        Ok(Err(error)) => return error,
        Err(_) => return unreachable_server(&settings, "no answer within connect_timeout"),
    };
    if let Some(session) = session.upgrade() {
        session.link.get_or_init(|| link);
    }
    let _ = accept.send(());
    loop {
        match responses.message().await {
            Ok(Some(response)) => {
                if let Some(session) = session.upgrade() {
                    session.deliver(response);
                }
            }
            Ok(None) => return Error::link_broke("the server ended the stream"),
            Err(status) => {
                // The server's reason is about one message, and the other calls are only bystanders.
                let error = Error::from_status(&status);
                return match error.reason() {
                    Reason::ConnectionLost => error,
                    _ => Error::link_broke(&error.to_string()),
                };
            }
        }
    }
}

/// Sends KeepAlive for long-lived scopes, with one timer for the whole session. Never returns.
async fn keep_alive(roster: &Roster, session: &Weak<Session>) {
    let mut period = FIRST_PERIOD;
    loop {
        roster.wait_for_scopes().await;
        tokio::time::sleep(period).await;
        let Some(session) = session.upgrade() else {
            continue;
        };
        for group in roster.due().chunks(AT_ONCE) {
            let mut calls = Vec::new();
            for (ticket, handle) in group {
                let request = pb::KeepAliveRequest {
                    handle: (**handle).into(),
                };
                calls.push((
                    *ticket,
                    session.call(Operation::KeepAlive(request), String::new()),
                ));
            }
            for (ticket, call) in calls {
                match call.await {
                    Ok(Answer::KeepAlive(reply)) => {
                        period = Duration::from_millis(reply.idle_timeout_ms) / PERIODS_PER_TIMEOUT;
                    }
                    Err(error) if error.reason() == Reason::LimitExceeded => {}
                    _ => roster.remove(ticket),
                }
            }
        }
    }
}
