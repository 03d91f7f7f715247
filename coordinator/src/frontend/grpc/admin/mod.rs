//! `AdminService`. A listing is this node's part, joined with those of the other nodes.

mod in_doubt;
mod kill;
mod scopes;

use std::{sync::Arc, time::Duration};

use futures_util::FutureExt;
use tokio::time::timeout;
use tonic::{Request, Response, Status, transport::Channel};
use txcoord_proto::v1::{
    self, admin_service_client::AdminServiceClient, admin_service_server::AdminService,
};

use super::{Call, Grpc};
use crate::{
    actor::inspect::{ListWorkers, WorkerInfo},
    model::Error,
};

/// Stands for all other nodes when the ledger cannot say which there are.
const UNKNOWN_NODES: &str = "(the ledger cannot be reached)";

/// A listing is wanted most when a node hangs, so it does not wait for that node's lease to end.
const PART_TIMEOUT: Duration = Duration::from_secs(4);

pub struct AdminApi(pub Arc<Grpc>);

/// A call from an administrator.
struct Admin(Call);

macro_rules! implement_service {
    ($($method:ident($request:ident) -> $response:ident;)*) => {
        #[tonic::async_trait]
        impl AdminService for AdminApi {
            $(async fn $method(&self, request: Request<v1::$request>) -> Result<Response<v1::$response>, Status> {
                let (call, request) = self.0.accept(request)?;
                call.caller.principal.check_admin().map_err(|error| self.0.counted(error))?;
                Ok(Response::new(Admin(call).$method(request).await?))
            })*
        }
    };
}

implement_service! {
    list_scopes(ListScopesRequest) -> ListScopesResponse;
    list_in_doubt(ListInDoubtRequest) -> ListInDoubtResponse;
    list_nodes(ListNodesRequest) -> ListNodesResponse;
    list_workers(ListWorkersRequest) -> ListWorkersResponse;
    kill_transaction(KillTransactionRequest) -> KillTransactionResponse;
    kill_worker(KillWorkerRequest) -> KillWorkerResponse;
}

fn admin(channel: Channel) -> AdminServiceClient<Channel> {
    AdminServiceClient::new(channel).max_decoding_message_size(usize::MAX)
}

impl Admin {
    async fn list_workers(
        &self,
        request: v1::ListWorkersRequest,
    ) -> Result<v1::ListWorkersResponse, Error> {
        let mut worker_infos = self.0.caller.service.coordinator.ask(ListWorkers).await?;
        worker_infos.sort_by_key(|info| info.worker.id());
        let mut workers: Vec<_> = worker_infos
            .iter()
            .map(|info| self.describe_worker(info))
            .collect();
        let (parts, unreachable_nodes) = self
            .gather(&request, |channel, request| async {
                admin(channel).list_workers(request).await
            })
            .await;
        workers.extend(parts.into_iter().flat_map(|part| part.workers));
        workers.sort_by(|a, b| a.node.cmp(&b.node));
        Ok(v1::ListWorkersResponse {
            workers,
            unreachable_nodes,
        })
    }

    async fn list_nodes(&self, _: v1::ListNodesRequest) -> Result<v1::ListNodesResponse, Error> {
        let state = |is_live, is_draining| match (is_live, is_draining) {
            (false, _) => v1::NodeState::Lost,
            (true, true) => v1::NodeState::Draining,
            (true, false) => v1::NodeState::Serving,
        };
        let Some(cluster) = &self.0.shared().cluster else {
            let only = v1::Node {
                id: self.0.shared().node.to_string(),
                address: String::new(),
                version: env!("CARGO_PKG_VERSION").into(),
                state: state(true, self.0.caller.service.is_draining()).into(),
            };
            return Ok(v1::ListNodesResponse { nodes: vec![only] });
        };
        // With the ledger down, the last reading is the best there is.
        let _ = cluster.refresh().await;
        let nodes = cluster.members().into_iter().map(|member| v1::Node {
            id: member.node.to_string(),
            address: member.address,
            version: member.report.version.clone(),
            state: state(member.is_live, member.report.draining).into(),
        });
        Ok(v1::ListNodesResponse {
            nodes: nodes.collect(),
        })
    }

    /// The other nodes' parts of a listing, and the nodes that gave none.
    async fn gather<M: Clone, T, Remote>(
        &self,
        request: &M,
        rpc: impl Fn(Channel, Request<M>) -> Remote,
    ) -> (Vec<T>, Vec<String>)
    where
        Remote: Future<Output = Result<Response<T>, Status>>,
    {
        let rpc = |channel, request| {
            let asking = timeout(PART_TIMEOUT, rpc(channel, request));
            asking.map(|answer| answer.map_err(|_| Status::deadline_exceeded("no answer"))?)
        };
        let Some(answers) = self.0.ask_others(request, rpc).await else {
            return (Vec::new(), vec![UNKNOWN_NODES.into()]);
        };
        let (mut parts, mut silent) = (Vec::new(), Vec::new());
        for (node, answer) in answers {
            match answer {
                Some(part) => parts.push(part),
                None => silent.push(node.to_string()),
            }
        }
        (parts, silent)
    }

    fn describe_worker(&self, info: &WorkerInfo) -> v1::Worker {
        let source = self.0.shared().sources.describe(info.source);
        let node = self.0.shared().node;
        let transaction_id = info.transaction.map(|id| node.transaction_id(id));
        v1::Worker {
            id: info.worker.id().to_string(),
            data_source: source.name.to_string(),
            transaction_id: transaction_id.unwrap_or_default(),
            busy: info.queue.is_some() || info.pinned_to.is_some(),
            session_id: info.worker.backend().map_or(0, |backend| backend.id),
            node: node.to_string(),
            replica: source.replica_of.is_some(),
        }
    }
}
