//! The task that connects, opens a session's stream and reads it.

use std::{
    pin::pin,
    sync::{Arc, Weak},
};

use futures_util::{FutureExt, StreamExt, future, stream};
use tokio::sync::{mpsc::UnboundedReceiver, oneshot};
use tonic::{Request, Streaming, transport::Channel};
use txcoord_proto::v1::{self as pb, transaction_service_client::TransactionServiceClient};

use super::Session;
use crate::{Error, Reason, Result, builder::Settings, error::root_cause, trace::TRACEPARENT};

pub(super) struct Link {
    stub: TransactionServiceClient<Channel>,
    settings: Arc<Settings>,
}

impl Link {
    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(value) = &self.settings.authorization {
            request
                .metadata_mut()
                .insert("authorization", value.clone());
        }
        request
    }

    pub async fn query(
        &self,
        query: pb::QueryRequest,
        traceparent: String,
    ) -> Result<Streaming<pb::QueryResponse>> {
        let mut request = self.request(query);
        if !traceparent.is_empty()
            && let Ok(value) = traceparent.parse()
        {
            request.metadata_mut().insert(TRACEPARENT, value);
        }
        let response = self.stub.clone().query(request).await;
        Ok(response
            .map_err(|status| Error::from_status(&status))?
            .into_inner())
    }
}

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

pub(super) fn spawn(
    session: &Arc<Session>,
    settings: Arc<Settings>,
    queue: UnboundedReceiver<pb::SessionRequest>,
) {
    let reader = Reader {
        session: Arc::downgrade(session),
        why: None,
    };
    let roster = Arc::clone(&session.roster);
    tokio::spawn(async move {
        let mut reader = reader;
        let session = Weak::clone(&reader.session);
        let reading = pin!(read(&session, settings, queue));
        let keeping = pin!(roster.keep_alive(&session));
        if let future::Either::Left((why, _)) = future::select(reading, keeping).await {
            reader.why = Some(why);
        }
    });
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

async fn open(
    settings: Arc<Settings>,
    requests: impl stream::Stream<Item = pb::SessionRequest> + Send + 'static,
) -> Result<(Link, Streaming<pb::SessionResponse>)> {
    let channel = settings.endpoint.connect().await;
    let channel = channel.map_err(|error| unreachable_server(&settings, &root_cause(&error)))?;
    let stub = TransactionServiceClient::new(channel).max_decoding_message_size(usize::MAX);
    let mut link = Link { stub, settings };
    let request = link.request(requests);
    match link.stub.session(request).await {
        Ok(response) => Ok((link, response.into_inner())),
        Err(status) => Err(match Error::from_status(&status) {
            error if error.is_unanswered() => {
                unreachable_server(&link.settings, &root_cause(&status))
            }
            refusal => refusal,
        }),
    }
}

fn unreachable_server(settings: &Settings, cause: &str) -> Error {
    let message = format!(
        "cannot reach txcoord at {}: {cause}",
        settings.endpoint.uri()
    );
    Error::new(Reason::ConnectionLost, message)
}
