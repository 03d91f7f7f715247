//! Passes a call to the node that holds its scope, as its caller sent it. A call is passed on once at most.
//!
//! - `address`: which node that is. `relay`: the same for a Session's operations.
//! - `peers`: questions about outcomes.

mod address;
mod peers;
mod relay;

use std::{error::Error as _, sync::Arc};

use futures_util::{
    StreamExt,
    future::join_all,
    stream::{self, BoxStream},
};
use rand::seq::SliceRandom;
use tonic::{Code, ConnectError, Request, Response, Status, Streaming, transport::Channel};
use tonic_types::StatusExt;
use txcoord_proto::packed::{
    self, Encoded, transaction_service_client::TransactionServiceClient as Forwarder,
};

pub use self::address::{Act, Silence, Stake};
pub(super) use self::{
    address::{Addressed, Destination},
    relay::Relay,
};
use super::{Call, Grpc, headers};
use crate::{
    cluster::{Cluster, Member, Peer},
    model::{Error, NodeId, Reason, Retry},
};

/// A call to another node failed.
pub enum ForwardError {
    /// The node's own error, which the caller gets as it is.
    Refused(Status),
    Silent(Silence),
}

impl ForwardError {
    fn new(status: Status) -> Self {
        // Every error of a txcoord node has an ErrorInfo. Any other is the link's.
        if let Some(info) = status.get_details_error_info() {
            return match info.metadata.contains_key(headers::MISADDRESSED) {
                // Only its lease shows that it is gone: two live nodes may advertise one address.
                true => Self::Silent(Silence::NotSent(
                    "another node answers at its address".into(),
                )),
                false => Self::Refused(Status::with_details(
                    status.code(),
                    status.message(),
                    status.details().to_vec().into(),
                )),
            };
        }
        let causes = || std::iter::successors(status.source(), |cause| (*cause).source());
        let why = causes()
            .last()
            .map_or_else(|| status.message().to_owned(), ToString::to_string);
        Self::Silent(match causes().any(|cause| cause.is::<ConnectError>()) {
            true => Silence::NotSent(why),
            false => Silence::MaybeSent(why),
        })
    }

    pub fn into_status(self, stake: Stake, grpc: &Grpc) -> Status {
        match self {
            Self::Refused(status) => status,
            Self::Silent(silence) => grpc.counted(stake.error(&silence)).into(),
        }
    }

    pub fn into_error(self, stake: Stake) -> Error {
        let status = match self {
            Self::Refused(status) => status,
            Self::Silent(silence) => return stake.error(&silence),
        };
        let info = status
            .get_details_error_info()
            .map(|info| (info.reason, info.metadata));
        let (name, mut metadata) = info.unwrap_or_default();
        let reason = Reason::ALL.iter().find(|known| known.name() == name);
        let is_retryable = metadata
            .remove("retryable")
            .is_some_and(|value| value == "true");
        let error = Error::new(*reason.unwrap_or(&Reason::OutcomeUnknown), status.message());
        let error = error.retry(if is_retryable { Retry::Yes } else { Retry::No });
        metadata
            .into_iter()
            .fold(error, |error, (key, value)| error.with(key, value))
    }

    fn ran_nothing(&self) -> bool {
        match self {
            Self::Refused(status) => status.code() == Code::Unavailable,
            Self::Silent(silence) => !matches!(silence, Silence::MaybeSent(_)),
        }
    }
}

/// Passes on requests as they came.
pub(super) fn forwarder(channel: Channel) -> Forwarder<Channel> {
    Forwarder::new(channel).max_decoding_message_size(usize::MAX)
}

/// A node that is paused answers nothing, so the wait ends with its lease.
pub async fn while_live<T>(
    peer: &Peer,
    waiting: impl Future<Output = Result<T, Status>>,
) -> Result<T, ForwardError> {
    let answer = peer.gone.run_until_cancelled(waiting).await;
    answer
        .ok_or_else(|| ForwardError::Silent(Silence::MaybeSent("its lease ran out".into())))?
        .map_err(ForwardError::new)
}

impl Call {
    /// `None` unless this call may be passed on.
    pub(super) fn cluster(&self) -> Option<&Cluster> {
        let cluster = self.shared().cluster.as_deref();
        cluster.filter(|_| !self.is_forwarded)
    }

    /// `Anywhere` means anywhere but here.
    pub(super) fn destination_of(&self, request: &impl Addressed) -> Destination {
        let cluster = self.shared().cluster.as_ref();
        match cluster.map(|_| request.destination()) {
            Some(Destination::Owner(stake))
                if stake.node != self.shared().node && !self.is_forwarded =>
            {
                Destination::Owner(stake)
            }
            Some(Destination::Anywhere) if self.caller.service.is_draining() => {
                Destination::Anywhere
            }
            _ => Destination::Here,
        }
    }

    /// Serves a unary call wherever it belongs.
    pub(super) async fn route<M: Addressed, T, Local, Remote>(
        &self,
        request: M,
        encoded: Encoded,
        locally: impl FnOnce(M) -> Local,
        rpc: impl Fn(Channel, Request<Encoded>) -> Remote,
    ) -> Result<T, Status>
    where
        Local: Future<Output = Result<T, Error>>,
        Remote: Future<Output = Result<Response<T>, Status>>,
    {
        match self.destination_of(&request) {
            Destination::Here => drop(encoded),
            Destination::Owner(stake) => {
                drop(request);
                let asking = Box::pin(self.ask_node(stake.node, encoded, rpc));
                return asking
                    .await
                    .map_err(|failure| failure.into_status(stake, &self.grpc));
            }
            Destination::Anywhere => {
                drop(request);
                let answer = Box::pin(self.hand_off(&encoded, rpc)).await;
                return answer
                    .unwrap_or_else(|| Err(self.grpc.counted(Error::shutting_down()).into()));
            }
        }
        locally(request)
            .await
            .map_err(|error| self.grpc.counted(error).into())
    }

    /// Has any other node open a root scope, while this one drains.
    async fn hand_off<M: Clone, T, Remote>(
        &self,
        request: &M,
        rpc: impl Fn(Channel, Request<M>) -> Remote,
    ) -> Option<Result<T, Status>>
    where
        Remote: Future<Output = Result<Response<T>, Status>>,
    {
        let _busy = self.caller.service.busy.token();
        let mut members = self.cluster()?.others().await.ok()?;
        members.retain(|member| !member.report.draining);
        members.shuffle(&mut rand::rng());
        for Member { node, .. } in members {
            match self.ask_node(node, request.clone(), &rpc).await {
                Err(failure) if failure.ran_nothing() => {}
                answer => {
                    let stake = Stake::of_root(node);
                    return Some(answer.map_err(|failure| failure.into_status(stake, &self.grpc)));
                }
            }
        }
        None
    }

    pub(super) async fn ask_node<M, T, Remote>(
        &self,
        node: NodeId,
        message: M,
        rpc: impl FnOnce(Channel, Request<M>) -> Remote,
    ) -> Result<T, ForwardError>
    where
        Remote: Future<Output = Result<Response<T>, Status>>,
    {
        self.open_on(node, message, rpc)
            .await
            .map(|(_, answer)| answer)
    }

    /// Each other live node's answer, if it gave one. `None` when the ledger cannot say who they are.
    pub(in crate::frontend) async fn ask_others<M: Clone, T, Remote>(
        &self,
        message: &M,
        rpc: impl Fn(Channel, Request<M>) -> Remote,
    ) -> Option<Vec<(NodeId, Option<T>)>>
    where
        Remote: Future<Output = Result<Response<T>, Status>>,
    {
        let Some(cluster) = self.cluster() else {
            return Some(Vec::new());
        };
        let rpc = &rpc;
        let others = cluster.others().await.ok()?;
        let asking = others.into_iter().map(|Member { node, .. }| async move {
            match self.ask_node(node, message.clone(), rpc).await {
                Err(ForwardError::Silent(Silence::Gone)) => None,
                answer => Some((node, answer.ok())),
            }
        });
        Some(join_all(asking).await.into_iter().flatten().collect())
    }

    pub(super) async fn forward_query(
        &self,
        stake: Stake,
        request: Encoded,
    ) -> Result<BoxStream<'static, Result<packed::QueryResponse, Status>>, Status> {
        let opening = self.open_on(stake.node, request, |channel, request| async {
            forwarder(channel).query(request).await
        });
        let (peer, chunks) = opening
            .await
            .map_err(|failure| failure.into_status(stake, &self.grpc))?;
        let next = move |(peer, mut chunks, grpc, busy): (Peer, Streaming<_>, Arc<Grpc>, _)| async move {
            let chunk = while_live(&peer, chunks.message())
                .await
                .map_err(|failure| failure.into_status(stake, &grpc))?;
            Ok(chunk.map(|chunk| (chunk, (peer, chunks, grpc, busy))))
        };
        let busy = self.caller.service.busy.token();
        let state = (peer, chunks, Arc::clone(&self.grpc), busy);
        Ok(stream::try_unfold(state, next).boxed())
    }

    pub(in crate::frontend) async fn open_on<M, T, Remote>(
        &self,
        node: NodeId,
        message: M,
        rpc: impl FnOnce(Channel, Request<M>) -> Remote,
    ) -> Result<(Peer, T), ForwardError>
    where
        Remote: Future<Output = Result<Response<T>, Status>>,
    {
        let _busy = self.caller.service.busy.token();
        let found = match self.cluster() {
            Some(cluster) => cluster.peer(node).await,
            None => Ok(None),
        };
        let answer = match found {
            Ok(Some(peer)) => {
                let request = headers::forwarded(self, peer.node, message);
                let answer = while_live(&peer, rpc(peer.channel.clone(), request)).await;
                answer.map(|response| (peer, response.into_inner()))
            }
            Ok(None) => Err(ForwardError::Silent(Silence::Gone)),
            Err(why) => Err(ForwardError::Silent(Silence::NotSent(why))),
        };
        self.shared().metrics.forwarded_calls.inc();
        answer
    }
}
