//! The client's calls to `AdminService`.

use txcoord_proto::v1::{
    self as pb, KillMode, admin_service_client::AdminServiceClient, kill_worker_request::Target,
};

use crate::{call::Call, client::Client};

impl Client {
    pub fn list_nodes(&self) -> Call<Vec<pb::Node>> {
        let mut stub = AdminServiceClient::new(self.channel());
        let request = self.request(pb::ListNodesRequest {});
        Call::send(async move { Ok(stub.list_nodes(request).await?.into_inner().nodes) })
    }

    pub fn list_workers(&self) -> Call<Vec<pb::Worker>> {
        let mut stub = AdminServiceClient::new(self.channel());
        let request = self.request(pb::ListWorkersRequest {});
        Call::send(async move { Ok(stub.list_workers(request).await?.into_inner().workers) })
    }

    /// Gives the ids of the workers that were killed.
    pub fn kill_worker(&self, worker_id: &str, mode: KillMode) -> Call<Vec<String>> {
        self.send_kill(Some(Target::WorkerId(worker_id.to_owned())), mode)
    }

    /// Gives the ids of the workers that were killed.
    pub fn kill_worker_of(&self, transaction_id: &str, mode: KillMode) -> Call<Vec<String>> {
        self.send_kill(Some(Target::TransactionId(transaction_id.to_owned())), mode)
    }

    pub fn send_kill(&self, target: Option<Target>, mode: KillMode) -> Call<Vec<String>> {
        let mut stub = AdminServiceClient::new(self.channel());
        let mode = mode.into();
        let request = self.request(pb::KillWorkerRequest {
            target,
            mode,
            node: String::new(),
        });
        Call::send(async move { Ok(stub.kill_worker(request).await?.into_inner().worker_ids) })
    }
}
