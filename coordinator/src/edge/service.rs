//! `TransactionService` for tonic: each RPC is a method of `Call`, here or on another node.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use tonic::{Request, Response, Status, Streaming};
use txcoord_proto::v1::{self, transaction_service_server::TransactionService};

use super::{
    Call, Edge,
    forward::{Destination, transactions},
    session::Session,
};
use crate::model::Error;

pub struct TransactionApi(pub Arc<Edge>);

impl TransactionApi {
    fn accept<T>(&self, request: Request<T>) -> Result<(Call, T), Error> {
        let (call, message) = self.0.accept(request)?;
        call.caller
            .check_transacts()
            .map_err(|error| self.0.counted(error))?;
        Ok((call, message))
    }
}

macro_rules! implement_service {
    ($($method:ident($request:ident) -> $response:ident;)*) => {
        #[tonic::async_trait]
        impl TransactionService for TransactionApi {
            $(async fn $method(&self, request: Request<v1::$request>) -> Result<Response<v1::$response>, Status> {
                let (call, request) = self.accept(request)?;
                let rpc = |channel, request| async { transactions(channel).$method(request).await };
                call.route(request, |request| call.$method(request), rpc).await.map(Response::new)
            })*

            type SessionStream = Session;

            async fn session(&self, request: Request<Streaming<v1::SessionRequest>>) -> Result<Response<Session>, Status> {
                let (call, requests) = self.accept(request)?;
                Ok(Response::new(Session::new(call, requests)))
            }

            type QueryStream = BoxStream<'static, Result<v1::QueryResponse, Status>>;

            async fn query(&self, request: Request<v1::QueryRequest>) -> Result<Response<Self::QueryStream>, Status> {
                let (call, request) = self.accept(request)?;
                if let Destination::Owner(stake) = call.destination_of(&request) {
                    return call.forward_query(stake, request).await.map(Response::new);
                }
                let edge = Arc::clone(&self.0);
                let refusal = move |error| Status::from(edge.counted(error));
                Ok(Response::new(call.query(request).map_err(&refusal)?.map_err(refusal).boxed()))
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
