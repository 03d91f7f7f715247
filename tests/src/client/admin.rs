//! The client's calls to `AdminService`.

use txcoord_proto::v1::{
    self as pb, KillMode, admin_service_client::AdminServiceClient, kill_worker_request::Target,
};

use crate::{call::Call, client::Client, wait::eventually};

impl Client {
    pub fn list_nodes(&self) -> Call<Vec<pb::Node>> {
        let mut stub = AdminServiceClient::new(self.channel());
        let request = self.request(pb::ListNodesRequest {});
        Call::send(async move { Ok(stub.list_nodes(request).await?.into_inner().nodes) })
    }

    /// Waits until exactly `count` scopes are in the queue for a connection.
    pub async fn until_queued(&self, count: usize) {
        let mut stub = AdminServiceClient::new(self.channel());
        eventually(&format!("{count} scopes wait for a worker"), async || {
            let request = self.request(pb::ListScopesRequest::default());
            let listed = stub.list_scopes(request).await.expect("list scopes");
            let states = listed.get_ref().scopes.iter().map(pb::OpenScope::state);
            let queued = states.filter(|state| *state == pb::ScopeState::WaitingForWorker);
            queued.count() == count
        })
        .await;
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
