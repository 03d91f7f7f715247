//! Carries the transaction and the trace between services, over gRPC or HTTP.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Request};
use tower::{Layer, Service};
use txcoord_proto::CONTEXT_HEADER;

use crate::{
    client::Client,
    scope::{Parent, Place},
    trace::{self, TRACEPARENT},
};

const MAX_CONTEXT_BYTES: usize = 1024;

/// The headers that let a callee join the current scope and trace, for any HTTP library.
///
/// `txcoord-context` lets its holder work in the transaction: send it only to your own services.
pub fn outgoing_headers() -> Vec<(&'static str, String)> {
    let place = Place::current();
    let place = place.as_ref();
    // A malformed context is passed on as a bad one, so that the next service does not work alone.
    let context = place
        .filter(|place| !matches!(place.parent, Parent::None))
        .map(|place| {
            (
                CONTEXT_HEADER,
                place.parent.context().unwrap_or("malformed").into(),
            )
        });
    let traceparent = trace::traceparent(place.and_then(|place| place.trace.as_deref()));
    let traceparent = (!traceparent.is_empty()).then_some((TRACEPARENT, traceparent));
    context.into_iter().chain(traceparent).collect()
}

/// Runs a handler under the values of a request's `txcoord-context` and `traceparent` headers,
/// for a server that cannot use [`AcceptLayer`].
pub async fn accept<F: Future>(
    client: &Client,
    context: Option<&str>,
    traceparent: Option<&str>,
    handler: F,
) -> F::Output {
    let is_well_formed = |context: &str| {
        (1..=MAX_CONTEXT_BYTES).contains(&context.len())
            && context
                .bytes()
                .all(|byte| byte.is_ascii_graphic() && byte != b',')
    };
    let trace: Option<Arc<str>> = traceparent.and_then(trace::validate).map(Arc::from);
    let place = Place {
        client: client.clone(),
        parent: match context {
            None => Parent::None,
            Some(context) if is_well_formed(context) => Parent::Remote(context.into()),
            Some(_) => Parent::Malformed,
        },
        trace: trace.clone(),
    };
    place
        .enter(trace::continue_trace(trace.as_deref(), handler))
        .await
}

/// Adds [`outgoing_headers`] to each request of a tonic channel or another tower client.
///
/// It reads the scope of the task that calls it, so put it outside any `Buffer`.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct PropagateLayer;

impl PropagateLayer {
    /// The layer. [`Propagate::new`] wraps one service directly.
    pub fn new() -> Self {
        Self
    }
}

impl<S> Layer<S> for PropagateLayer {
    type Service = Propagate<S>;

    fn layer(&self, inner: S) -> Self::Service {
        Propagate(inner)
    }
}

/// A client that sends [`outgoing_headers`].
#[derive(Clone, Debug)]
pub struct Propagate<S>(S);

impl<S> Propagate<S> {
    /// Wraps a tonic channel or another tower client.
    pub fn new(inner: S) -> Self {
        Self(inner)
    }
}

impl<S: Service<Request<B>>, B> Service<Request<B>> for Propagate<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<B>) -> S::Future {
        for (name, text) in outgoing_headers() {
            if let Ok(mut value) = HeaderValue::try_from(text) {
                value.set_sensitive(name == CONTEXT_HEADER);
                request.headers_mut().insert(name, value);
            }
        }
        self.0.call(request)
    }
}

/// Makes the handlers of a tonic, axum or other tower server join their callers' transactions.
#[derive(Clone, Debug)]
pub struct AcceptLayer(Client);

impl AcceptLayer {
    /// Handlers run with `client` as the current client.
    pub fn new(client: &Client) -> Self {
        Self(client.clone())
    }
}

impl<S> Layer<S> for AcceptLayer {
    type Service = Accept<S>;

    fn layer(&self, inner: S) -> Self::Service {
        Accept {
            client: self.0.clone(),
            inner,
        }
    }
}

/// Made by [`AcceptLayer`].
#[derive(Clone, Debug)]
pub struct Accept<S> {
    client: Client,
    inner: S,
}

impl<S, B> Service<Request<B>> for Accept<S>
where
    S: Service<Request<B>, Future: Send> + Clone + Send + 'static,
    B: Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        let context = only_value(request.headers(), CONTEXT_HEADER);
        let traceparent = only_value(request.headers(), TRACEPARENT);
        // A handler that logs its request must not log the context.
        request.headers_mut().remove(CONTEXT_HEADER);
        // The instance that was polled ready is the one to call.
        let fresh = self.clone();
        let Self { client, mut inner } = std::mem::replace(self, fresh);
        Box::pin(async move {
            let handler = async move { inner.call(request).await };
            accept(&client, context.as_deref(), traceparent.as_deref(), handler).await
        })
    }
}

/// Empty, and so malformed, if the header is repeated or is not text.
fn only_value(headers: &HeaderMap, name: &str) -> Option<String> {
    let mut values = headers.get_all(name).iter();
    let first = values.next()?.to_str().ok();
    Some(
        first
            .filter(|_| values.next().is_none())
            .unwrap_or_default()
            .into(),
    )
}
