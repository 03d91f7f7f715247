//! `TransactionService` for tonic: each call is served by `rpc`, here or on another node.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use prost::Message;
use tonic::{Request, Response, Status, Streaming};
use txcoord_proto::packed::{self, Encoded, transaction_service_server::TransactionService};

use super::{
    Call, Grpc,
    decode::decode,
    forward::{Destination, forwarder},
    outbox::Responses,
    rpc,
    session::Session,
};
use crate::model::Error;

pub struct TransactionApi(pub Arc<Grpc>);

impl TransactionApi {
    fn accept<T>(&self, request: Request<T>) -> Result<(Call, T), Error> {
        let (call, message) = self.0.accept(request)?;
        let allowed = call.caller.principal.check_transacts();
        allowed.map_err(|error| self.0.counted(error))?;
        Ok((call, message))
    }

    fn decode<M: Message + Default>(&self, name: &str, request: &Encoded) -> Result<M, Error> {
        decode(name, request).map_err(|error| self.0.counted(error))
    }
}

macro_rules! implement_service {
    ($($method:ident($request:ident) -> $response:ident;)*) => {
        #[tonic::async_trait]
        impl TransactionService for TransactionApi {
            $(async fn $method(&self, request: Request<Encoded>) -> Result<Response<packed::$response>, Status> {
                let (call, encoded) = self.accept(request)?;
                let request: packed::$request = self.decode(stringify!($request), &encoded)?;
                let remote = |channel, request| async { forwarder(channel).$method(request).await };
                call.route(request, encoded, |request| rpc::$method(&call, request), remote).await.map(Response::new)
            })*

            type SessionStream = Responses;

            async fn session(&self, request: Request<Streaming<Encoded>>) -> Result<Response<Responses>, Status> {
                let (call, requests) = self.accept(request)?;
                let responses = Session::open(call, requests).map_err(|error| self.0.counted(error))?;
                Ok(Response::new(responses))
            }

            type QueryStream = BoxStream<'static, Result<packed::QueryResponse, Status>>;

            async fn query(&self, request: Request<Encoded>) -> Result<Response<Self::QueryStream>, Status> {
                let (call, encoded) = self.accept(request)?;
                let request: packed::QueryRequest = self.decode("QueryRequest", &encoded)?;
                if let Destination::Owner(stake) = call.destination_of(&request) {
                    return call.forward_query(stake, encoded).await.map(Response::new);
                }
                let grpc = Arc::clone(&self.0);
                let refusal = move |error| Status::from(grpc.counted(error));
                Ok(Response::new(rpc::query(&call, request).map_err(&refusal)?.map_err(refusal).boxed()))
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
