//! `AdminService`.

use std::sync::Arc;

use tonic::{Request, Response, Status};
use txcoord_proto::v1::{self, admin_service_server::AdminService, kill_worker_request::Target};
use txcoord_workers::Death;

use super::{Edge, gate::caller_of};
use crate::{
    actor::Shift,
    model::{Error, Reason},
};

pub struct AdminApi(pub Arc<Edge>);

impl AdminApi {
    fn describe(&self, shift: &Shift) -> v1::Worker {
        v1::Worker {
            id: shift.worker.id().to_string(),
            data_source: self.0.sources.name(shift.source).to_owned(),
            transaction_id: shift
                .transaction
                .map(|id| self.0.node.transaction_id(id))
                .unwrap_or_default(),
            busy: shift.busy,
            session_id: shift.worker.backend().map_or(0, |backend| backend.id),
        }
    }
}

#[tonic::async_trait]
impl AdminService for AdminApi {
    async fn list_workers(
        &self,
        request: Request<v1::ListWorkersRequest>,
    ) -> Result<Response<v1::ListWorkersResponse>, Status> {
        caller_of(&request)?.check_admin()?;
        let mut shifts = self.0.coordinator.shifts().await?;
        shifts.sort_by_key(|shift| shift.worker.id());
        Ok(Response::new(v1::ListWorkersResponse {
            workers: shifts.iter().map(|shift| self.describe(shift)).collect(),
        }))
    }

    async fn kill_worker(
        &self,
        request: Request<v1::KillWorkerRequest>,
    ) -> Result<Response<v1::KillWorkerResponse>, Status> {
        caller_of(&request)?.check_admin()?;
        if !self.0.may_kill_workers {
            return Err(Error::new(
                Reason::PermissionDenied,
                "KillWorker is off; start the server with --enable-kill-worker",
            )
            .into());
        }
        let request = request.into_inner();
        let death = match v1::KillMode::try_from(request.mode) {
            Ok(v1::KillMode::Unspecified | v1::KillMode::Stop) => Death::Stop,
            Ok(v1::KillMode::Panic) => Death::Panic,
            Err(_) => {
                return Err(Error::invalid(
                    "mode",
                    format_args!("{} is not a KillMode", request.mode),
                )
                .into());
            }
        };
        let target = request
            .target
            .filter(|(Target::WorkerId(id) | Target::TransactionId(id))| !id.is_empty());
        let target = target
            .ok_or_else(|| Error::invalid("target", "give a worker_id or a transaction_id"))?;
        let mut worker_ids = Vec::new();
        for shift in self.0.coordinator.shifts().await? {
            let v1::Worker {
                id, transaction_id, ..
            } = self.describe(&shift);
            if target == Target::WorkerId(id.clone())
                || target == Target::TransactionId(transaction_id)
            {
                shift.worker.kill(death);
                worker_ids.push(id);
            }
        }
        Ok(Response::new(v1::KillWorkerResponse { worker_ids }))
    }
}
