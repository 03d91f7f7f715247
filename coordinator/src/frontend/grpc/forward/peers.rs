//! Asks the other nodes how a transaction ended.

use tonic::{Request, Response, Status, transport::Channel};
use txcoord_proto::v1::{
    GetOutcomeRequest, GetOutcomeResponse, get_outcome_request::Subject,
    transaction_service_client::TransactionServiceClient,
};

use super::{ForwardError, Silence};
use crate::{
    frontend::grpc::{Call, convert},
    model::{NodeId, Outcome},
    service::outcome::{KnownOutcome, NoAnswer, Peers, Whose},
};

impl Peers for Call {
    fn is_asked_by_peer(&self) -> bool {
        self.is_forwarded
    }

    async fn outcome_on(
        &self,
        node: NodeId,
        of: Whose,
        id: &str,
    ) -> Result<KnownOutcome, NoAnswer> {
        let subject = Some(match of {
            Whose::Transaction => Subject::TransactionId(id.into()),
            Whose::Scope => Subject::ScopeId(id.into()),
        });
        let request = GetOutcomeRequest { subject };
        match self.ask_node(node, request, ask).await {
            Ok(reply) => Ok(KnownOutcome::new(
                convert::outcome_from(reply.outcome()),
                reply.reason,
            )),
            Err(ForwardError::Silent(Silence::Gone)) => Err(NoAnswer::Stopped),
            Err(_) => Err(NoAnswer::Unreachable),
        }
    }

    async fn attempts_of(&self, key: &str) -> Option<Vec<Option<Outcome>>> {
        let subject = Some(Subject::IdempotencyKey(key.into()));
        let replies = self.ask_others(&GetOutcomeRequest { subject }, ask).await?;
        let outcome = |reply: GetOutcomeResponse| convert::outcome_from(reply.outcome());
        let outcomes = replies.into_iter().map(|(_, reply)| reply.map(outcome));
        Some(outcomes.collect())
    }
}

async fn ask(
    channel: Channel,
    request: Request<GetOutcomeRequest>,
) -> Result<Response<GetOutcomeResponse>, Status> {
    TransactionServiceClient::new(channel)
        .get_outcome(request)
        .await
}
