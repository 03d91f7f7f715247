//! `TransactionService` for tonic: each RPC finds its caller's span, and is a method of `Call`.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use opentelemetry::{
    Context,
    propagation::{Extractor, TextMapPropagator},
    trace::{SpanContext, TraceContextExt},
};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tonic::{Request, Response, Status, Streaming, metadata::MetadataMap};
use txcoord_proto::v1::{self, transaction_service_server::TransactionService};

use super::{Call, Edge, gate::caller_of, session::Session};
use crate::model::Error;

pub struct TransactionApi(pub Arc<Edge>);

impl TransactionApi {
    fn accept<T>(&self, request: Request<T>) -> Result<(Call, T), Error> {
        let caller = caller_of(&request)?;
        caller.check_transacts()?;
        let span = caller_span(request.metadata());
        Ok((
            Call {
                edge: Arc::clone(&self.0),
                caller,
                span,
                session: None,
            },
            request.into_inner(),
        ))
    }
}

macro_rules! implement_service {
    ($($method:ident($request:ident) -> $response:ident;)*) => {
        #[tonic::async_trait]
        impl TransactionService for TransactionApi {
            $(async fn $method(&self, request: Request<v1::$request>) -> Result<Response<v1::$response>, Status> {
                let (call, request) = self.accept(request)?;
                Ok(Response::new(call.$method(request).await?))
            })*

            type SessionStream = Session;

            async fn session(&self, request: Request<Streaming<v1::SessionRequest>>) -> Result<Response<Session>, Status> {
                let (call, requests) = self.accept(request)?;
                Ok(Response::new(Session::new(call, requests)))
            }

            type QueryStream = BoxStream<'static, Result<v1::QueryResponse, Status>>;

            async fn query(&self, request: Request<v1::QueryRequest>) -> Result<Response<Self::QueryStream>, Status> {
                let (call, request) = self.accept(request)?;
                Ok(Response::new(call.query(request)?.map_err(Status::from).boxed()))
            }
        }
    };
}

implement_service! {
    begin(BeginRequest) -> BeginResponse;
    execute(ExecuteRequest) -> ExecuteResponse;
    execute_batch(ExecuteBatchRequest) -> ExecuteBatchResponse;
    commit(CommitRequest) -> CommitResponse;
    rollback(RollbackRequest) -> RollbackResponse;
    fail(FailRequest) -> FailResponse;
    set_rollback_only(SetRollbackOnlyRequest) -> SetRollbackOnlyResponse;
    create_savepoint(CreateSavepointRequest) -> CreateSavepointResponse;
    rollback_to_savepoint(RollbackToSavepointRequest) -> RollbackToSavepointResponse;
    release_savepoint(ReleaseSavepointRequest) -> ReleaseSavepointResponse;
    keep_alive(KeepAliveRequest) -> KeepAliveResponse;
    run(RunRequest) -> RunResponse;
    get_outcome(GetOutcomeRequest) -> GetOutcomeResponse;
}

fn caller_span(metadata: &MetadataMap) -> Option<SpanContext> {
    let header = |name| metadata.get(name).and_then(|value| value.to_str().ok());
    parse_traceparent(header("traceparent")?, header("tracestate"))
}

/// A malformed one counts as none, as W3C asks.
pub(super) fn parse_traceparent(parent: &str, state: Option<&str>) -> Option<SpanContext> {
    let context = TraceContextPropagator::new()
        .extract_with_context(&Context::new(), &Headers { parent, state });
    Some(context.span().span_context().clone()).filter(SpanContext::is_valid)
}

struct Headers<'a> {
    parent: &'a str,
    state: Option<&'a str>,
}

impl Extractor for Headers<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        if key == "traceparent" {
            Some(self.parent)
        } else {
            self.state
        }
    }

    fn keys(&self) -> Vec<&str> {
        vec!["traceparent", "tracestate"]
    }
}
