//! A connection to the server, and the RPCs that run on it.

use std::sync::Arc;

use futures_util::stream;
use tonic::{Request, Streaming, transport::Channel};
use txcoord_proto::v1::{self as pb, transaction_service_client::TransactionServiceClient};

use crate::{
    error::{Error, Reason, Result, root_cause},
    settings::Settings,
    trace::TRACEPARENT,
};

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

pub(super) async fn open(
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

pub(super) fn unreachable_server(settings: &Settings, cause: &str) -> Error {
    let message = format!(
        "cannot reach txcoord at {}: {cause}",
        settings.endpoint.uri()
    );
    Error::new(Reason::ConnectionLost, message)
}
