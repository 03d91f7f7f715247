//! KillTransaction and KillWorker.

use tonic::Status;
use txcoord_proto::v1::{self, kill_worker_request::Target};
use txcoord_workers::Death;

use super::{Admin, admin};
use crate::{
    actor::inspect::ListWorkers,
    frontend::grpc::{
        convert,
        forward::{ForwardError, Silence},
    },
    model::{Error, NodeId, Reason},
    service::outcome,
};

impl Admin {
    pub(super) async fn kill_transaction(
        &self,
        request: v1::KillTransactionRequest,
    ) -> Result<v1::KillTransactionResponse, Status> {
        let (node, scope) = NodeId::parse_transaction_id(&request.id).ok_or_else(|| {
            let problem = "it is not the id of a transaction or a scope; `txcoord ps` lists them";
            Error::invalid("id", problem)
        })?;
        if node != self.0.shared().node {
            let asking = self.0.ask_node(node, request, |channel, request| async {
                admin(channel).kill_transaction(request).await
            });
            return asking.await.map_err(|failure| unanswered(node, failure));
        }
        let outcome = outcome::kill(&self.0.caller, scope)
            .await?
            .ok_or_else(not_open)?;
        Ok(v1::KillTransactionResponse {
            outcome: convert::outcome(outcome),
        })
    }

    pub(super) async fn kill_worker(
        &self,
        request: v1::KillWorkerRequest,
    ) -> Result<v1::KillWorkerResponse, Status> {
        if !self.0.grpc.may_kill_workers {
            let message = "KillWorker is off; start the server with --enable-kill-worker";
            return Err(Error::new(Reason::PermissionDenied, message).into());
        }
        let death = match v1::KillMode::try_from(request.mode) {
            Ok(v1::KillMode::Unspecified | v1::KillMode::Stop) => Death::Stop,
            Ok(v1::KillMode::Panic) => Death::Panic,
            Err(_) => {
                let problem = format!("{} is not a KillMode", request.mode);
                return Err(Error::invalid("mode", problem).into());
            }
        };
        let target = request
            .target
            .clone()
            .filter(|(Target::WorkerId(id) | Target::TransactionId(id))| !id.is_empty())
            .ok_or_else(|| Error::invalid("target", "give a worker_id or a transaction_id"))?;
        let node = match &target {
            Target::TransactionId(id) => NodeId::parse_transaction_id(id).map(|(node, _)| node),
            Target::WorkerId(_) if request.node.is_empty() => None,
            Target::WorkerId(_) => Some(
                NodeId::parse(&request.node)
                    .ok_or_else(|| Error::invalid("node", "it is not the id of a node"))?,
            ),
        };
        if let Some(node) = node.filter(|node| *node != self.0.shared().node) {
            let asking = self.0.ask_node(node, request, |channel, request| async {
                admin(channel).kill_worker(request).await
            });
            return match asking.await {
                Err(ForwardError::Silent(Silence::Gone)) => Ok(v1::KillWorkerResponse::default()),
                answer => answer.map_err(|failure| unanswered(node, failure)),
            };
        }
        let mut worker_ids = Vec::new();
        for info in self.0.caller.service.coordinator.ask(ListWorkers).await? {
            let v1::Worker {
                id, transaction_id, ..
            } = self.describe_worker(&info);
            if target == Target::WorkerId(id.clone())
                || target == Target::TransactionId(transaction_id)
            {
                info.worker.kill(death);
                worker_ids.push(id);
            }
        }
        Ok(v1::KillWorkerResponse { worker_ids })
    }
}

fn not_open() -> Error {
    let message = "nothing with that id is open; ask GetOutcome how it ended";
    Error::new(Reason::UnknownScope, message)
}

fn unanswered(node: NodeId, failure: ForwardError) -> Status {
    match failure {
        ForwardError::Refused(status) => status,
        ForwardError::Silent(Silence::Gone) => not_open().into(),
        ForwardError::Silent(Silence::NotSent(why) | Silence::MaybeSent(why)) => {
            let message = format!(
                "node {node} did not answer ({why}); its transactions roll back if its lease runs out"
            );
            Error::new(Reason::NodeLost, message)
                .with("node", node)
                .into()
        }
    }
}
