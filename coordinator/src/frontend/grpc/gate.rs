//! Stands before tonic's decoder, so that a call without a token, or too large, is never buffered.

use std::{
    convert::Infallible,
    pin::Pin,
    sync::{Arc, Mutex, Weak},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use http::{Request, Response};
use http_body::Frame;
use tonic::{Code, Status, body::Body, service::Routes};
use tower::Service;

use super::{Grpc, decode};
use crate::{
    frontend::budget::{Budget, Reservation},
    lock,
    model::{Error, Reason},
    service::Principal,
};

/// A flag and a 32-bit length come before each gRPC message.
const PREFIX_BYTES: usize = 5;

#[derive(Clone)]
pub struct Gate {
    routes: Routes,
    grpc: Arc<Grpc>,
}

impl Gate {
    pub fn new(routes: Routes, grpc: &Arc<Grpc>) -> Self {
        Self {
            routes,
            grpc: Arc::clone(grpc),
        }
    }

    fn authenticate(&self, request: &Request<Body>) -> Result<Arc<Principal>, Error> {
        self.grpc.callers.authenticate(|| {
            let header = request.headers().get(http::header::AUTHORIZATION)?;
            header.to_str().ok()
        })
    }
}

/// The caller that the gate let in.
pub(super) fn caller_of<T>(request: &tonic::Request<T>) -> Result<Arc<Principal>, Error> {
    let caller = request.extensions().get().cloned();
    caller.ok_or_else(|| Error::new(Reason::Unauthenticated, "the call has no token"))
}

/// The error behind a status from tonic's decoder, which decodes the admin requests.
fn undecodable(status: &Status) -> Option<Error> {
    let message = status.message();
    (status.code() == Code::Internal && message.starts_with("failed to decode Protobuf"))
        .then(|| decode::malformed(message))
}

impl Service<Request<Body>> for Gate {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        // Health, reflection and the cancel requests that other nodes pass on are open to all.
        if !request.uri().path().starts_with("/txcoord.") {
            return self.routes.call(request).boxed();
        }
        match self.authenticate(&request) {
            Ok(caller) => request.extensions_mut().insert(caller),
            Err(error) => {
                return std::future::ready(Ok(Status::from(self.grpc.counted(error)).into_http()))
                    .boxed();
            }
        };
        let held = Arc::new(Mutex::new(None));
        let meter = Meter {
            budget: Arc::clone(&self.grpc.budget),
            prefix: Vec::new(),
            remaining: 0,
            arriving: None,
            call: Arc::downgrade(&held),
        };
        let metered = request.map(|body| Body::new(Metered { body, meter }));
        let responding = self.routes.call(metered);
        async move {
            let response = responding.await?;
            drop(held);
            let code = response.headers().get("grpc-status");
            if code.is_some_and(|code| code == "13")
                && let Some(status) = Status::from_header_map(response.headers())
                && let Some(error) = undecodable(&status)
            {
                return Ok(Status::from(error).into_http());
            }
            Ok(response)
        }
        .boxed()
    }
}

struct Metered {
    body: Body,
    meter: Meter,
}

/// Follows the messages of a request body by their prefixes.
struct Meter {
    budget: Arc<Budget>,
    prefix: Vec<u8>,
    remaining: usize,
    arriving: Option<Reservation>,
    /// Takes over a message's reservation until the call is answered. A Session makes its own.
    call: Weak<Mutex<Option<Reservation>>>,
}

impl Meter {
    fn count(&mut self, mut data: &[u8]) -> Result<(), Error> {
        while !data.is_empty() {
            if self.remaining > 0 {
                let taken = self.remaining.min(data.len());
                (self.remaining, data) = (self.remaining - taken, &data[taken..]);
            } else {
                let (part, rest) =
                    data.split_at((PREFIX_BYTES - self.prefix.len()).min(data.len()));
                self.prefix.extend_from_slice(part);
                data = rest;
                if let [_, a, b, c, d] = self.prefix[..] {
                    self.prefix.clear();
                    self.remaining = u32::from_be_bytes([a, b, c, d]) as usize;
                    self.arriving = self.budget.reserve(self.remaining)?;
                }
            }
            if self.remaining == 0
                && let Some(reservation) = self.arriving.take()
                && let Some(call) = self.call.upgrade()
            {
                *lock(&call) = Some(reservation);
            }
        }
        Ok(())
    }
}

impl http_body::Body for Metered {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if let Some(Ok(frame)) = &frame
            && let Some(data) = frame.data_ref()
        {
            self.meter.count(data)?;
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
