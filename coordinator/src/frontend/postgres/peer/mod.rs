//! Runs a client's scope on the node that has its parent, and passes cancel requests on.
//!
//! The client's own node keeps its session, and sends the other only the steps.
//!
//! - `remote`: the client's side. `host`: the parent's side. `convert`: the messages between them.

mod convert;
mod host;
mod remote;

mod wire {
    tonic::include_proto!("txcoord.peer");
    tonic::include_proto!("txcoord_cancel");
}

use std::sync::Arc;

use tonic::{Request, Response, Status, service::Routes};

pub(super) use self::remote::RemoteScope;
use self::wire::{
    cancel_service_client::CancelServiceClient,
    cancel_service_server::{CancelService, CancelServiceServer},
    relay_service_server::RelayServiceServer,
};
use super::{PostgresPort, clients::CancelKey};
use crate::service::{Caller, Principal};

const MAX_CANCEL_BYTES: usize = 1024;

struct PeerApi(Arc<PostgresPort>);

/// To the gRPC port, which is where nodes reach each other.
pub fn add_peer_services(routes: Routes, port: &Arc<PostgresPort>) -> Routes {
    if port.service.shared.cluster.is_none() {
        return routes;
    }
    let api = || PeerApi(Arc::clone(port));
    // The gate enforces the size limit of an order.
    routes
        .add_service(RelayServiceServer::new(api()).max_decoding_message_size(usize::MAX))
        .add_service(CancelServiceServer::new(api()).max_decoding_message_size(MAX_CANCEL_BYTES))
}

pub(super) async fn cancel_elsewhere(port: &PostgresPort, CancelKey { number, secret }: CancelKey) {
    let caller = Caller {
        service: Arc::clone(&port.service),
        principal: Arc::new(Principal::new("", Some(Vec::new()), true, false)),
        address: None,
        span: None,
        session: None,
    };
    let call = port.grpc.call_for(caller, None);
    let key = wire::Key { number, secret };
    let asking = call.ask_others(&key, |channel, request| async {
        CancelServiceClient::new(channel).cancel(request).await
    });
    asking.await;
}

#[tonic::async_trait]
impl CancelService for PeerApi {
    async fn cancel(&self, request: Request<wire::Key>) -> Result<Response<wire::Empty>, Status> {
        let wire::Key { number, secret } = request.into_inner();
        self.0.clients.cancel(CancelKey { number, secret });
        Ok(Response::new(wire::Empty {}))
    }
}
