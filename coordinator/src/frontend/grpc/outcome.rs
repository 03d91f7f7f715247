//! GetOutcome.

use std::{
    collections::hash_map::Entry,
    sync::{Arc, Mutex},
};

use rustc_hash::FxHashMap;
use tonic::{Request, Response, Status, transport::Channel};
use txcoord_proto::v1::{self, get_outcome_request::Subject};

use super::{
    Call, convert,
    forward::{Failure, Silence, transactions},
    limits, lock,
};
use crate::{
    durability::ledger::KeyState,
    model::NodeId,
    model::{Error, Outcome, Reason, Retry},
};

/// The idempotency keys of the Runs in progress, counted.
#[derive(Default)]
pub(super) struct KeysInPlay(Mutex<FxHashMap<Arc<str>, usize>>);

pub(super) struct HeldKeys<'a> {
    all: &'a KeysInPlay,
    keys: Vec<Arc<str>>,
}

impl KeysInPlay {
    pub fn hold(&self, keys: Vec<Arc<str>>) -> HeldKeys<'_> {
        for key in &keys {
            *lock(&self.0).entry(Arc::clone(key)).or_default() += 1;
        }
        HeldKeys { all: self, keys }
    }
}

impl Drop for HeldKeys<'_> {
    fn drop(&mut self) {
        for key in self.keys.drain(..) {
            match lock(&self.all.0).entry(key) {
                Entry::Occupied(mut holders) if *holders.get() > 1 => *holders.get_mut() -= 1,
                Entry::Occupied(last) => _ = last.remove(),
                Entry::Vacant(_) => {}
            }
        }
    }
}

impl Call {
    pub(super) async fn get_outcome(
        &self,
        request: v1::GetOutcomeRequest,
    ) -> Result<v1::GetOutcomeResponse, Error> {
        match request.subject {
            Some(Subject::TransactionId(id)) => self.outcome_by_id(&id).await,
            Some(Subject::IdempotencyKey(key)) => self.outcome_by_key(key).await,
            None => Err(Error::invalid(
                "subject",
                "give a transaction_id or an idempotency_key",
            )),
        }
    }

    pub(super) async fn check_ledger(&self) -> Result<(), Error> {
        match self.edge.ledger.ensure_ready().await {
            Ok(_) => Ok(()),
            Err(error) if error.refused => Err(Error::invalid(
                "idempotency_key",
                format_args!(
                    "the ledger cannot be used ({error}); have an administrator run `txcoord migrate`"
                ),
            )),
            Err(error) => {
                let message =
                    format!("the ledger cannot be reached ({error}), and nothing was run");
                Err(Error::new(Reason::WorkerLost, message).retry(Retry::Yes))
            }
        }
    }

    async fn outcome_by_id(&self, id: &str) -> Result<v1::GetOutcomeResponse, Error> {
        if id.is_empty() {
            return Err(Error::invalid("transaction_id", "it is empty"));
        }
        let parsed = NodeId::parse_transaction_id(id);
        let mut forgotten =
            "this server never began that transaction, or has restarted or forgotten it since"
                .to_owned();
        let remembered = match parsed {
            Some((node, transaction)) if node == self.edge.node => {
                self.edge.coordinator.outcome_of(transaction).await
            }
            Some((node, _)) if self.cluster().is_some() => {
                let request = v1::GetOutcomeRequest {
                    subject: Some(Subject::TransactionId(id.into())),
                };
                match self.ask_node(node, request, ask_outcome).await {
                    Ok(owners) => {
                        return Ok(answer(
                            convert::outcome_from(owners.outcome()),
                            owners.reason,
                        ));
                    }
                    Err(Failure::Silent(Silence::Gone)) => {
                        forgotten = format!(
                            "node {node}, which began it, has stopped, and the ledger has no record of it"
                        )
                    }
                    Err(_) => forgotten = format!("node {node}, which began it, does not answer"),
                }
                None
            }
            _ => None,
        };
        let ledger = &self.edge.ledger;
        if matches!(remembered, None | Some((Outcome::Unknown, _)))
            && parsed.is_some()
            && ledger.is_ready()
        {
            match ledger.decision_of(id).await {
                Ok(Some(true)) => return Ok(answer(Outcome::Committed, "")),
                Ok(Some(false)) => {
                    return Ok(answer(
                        Outcome::RolledBack,
                        "its two-phase commit was cut short",
                    ));
                }
                Ok(None) if ledger.has_key_of(id).await.unwrap_or(false) => {
                    return Ok(answer(Outcome::Committed, ""));
                }
                Ok(None) | Err(_) => {}
            }
        }
        Ok(match remembered {
            Some((outcome, cause)) => {
                answer(outcome, cause.map(|cause| cause.text).unwrap_or_default())
            }
            None => answer(Outcome::Unknown, forgotten),
        })
    }

    /// `None` if some node cannot be asked.
    async fn is_open_elsewhere(&self, key: &str) -> Option<bool> {
        let request = v1::GetOutcomeRequest {
            subject: Some(Subject::IdempotencyKey(key.into())),
        };
        let answers = self.ask_others(&request, ask_outcome).await?;
        let outcomes = || {
            answers
                .iter()
                .map(|(_, answer)| answer.as_ref().map(v1::GetOutcomeResponse::outcome))
        };
        if outcomes().any(|outcome| outcome == Some(v1::Outcome::Pending)) {
            return Some(true);
        }
        outcomes()
            .all(|outcome| outcome == Some(v1::Outcome::NoTransaction))
            .then_some(false)
    }

    async fn outcome_by_key(&self, key: String) -> Result<v1::GetOutcomeResponse, Error> {
        limits::check_key(&key)?;
        if let Err(error) = self.check_ledger().await {
            return if error.reason() == Reason::InvalidRequest {
                Err(error)
            } else {
                Ok(answer(Outcome::Unknown, &error.cause().text))
            };
        }
        // Asked first: an attempt that has ended by now has left its mark in the ledger.
        let in_play = lock(&self.edge.keys_in_play.0).contains_key(key.as_str());
        let open_here = in_play || self.edge.coordinator.has_open_attempt(key.clone()).await?;
        if self.is_forwarded {
            // The node that asks needs to know only this. Any caller can claim to be a node, so
            // the answer must not pass for the key's outcome.
            return Ok(answer(
                if open_here {
                    Outcome::Pending
                } else {
                    Outcome::NoTransaction
                },
                "this speaks only of the attempts open on one node",
            ));
        }
        let is_open = if open_here {
            Some(true)
        } else {
            self.is_open_elsewhere(&key).await
        };
        let state = if is_open != Some(false) {
            self.edge
                .ledger
                .winner_of(&key)
                .await
                .map(|winner| winner.map_or(KeyState::Held, KeyState::Committed))
        } else {
            self.edge.ledger.state_of(&key).await
        };
        Ok(match state {
            Ok(KeyState::Committed(winner)) => v1::GetOutcomeResponse {
                outcome: convert::outcome(Outcome::Committed),
                reason: format!("by transaction {winner}"),
                transaction_id: winner,
            },
            Ok(KeyState::Held) if is_open.is_none() => answer(
                Outcome::Unknown,
                "a node that may have an attempt open does not answer",
            ),
            Ok(KeyState::Held) => answer(Outcome::Pending, "an attempt is still open"),
            Ok(KeyState::Free) => answer(
                Outcome::RolledBack,
                "no attempt has committed within the ledger's retention, and none is open",
            ),
            Err(error) => answer(Outcome::Unknown, format!("the ledger cannot say: {error}")),
        })
    }
}

fn answer(outcome: Outcome, reason: impl Into<String>) -> v1::GetOutcomeResponse {
    v1::GetOutcomeResponse {
        outcome: convert::outcome(outcome),
        reason: reason.into(),
        transaction_id: String::new(),
    }
}

async fn ask_outcome(
    channel: Channel,
    request: Request<v1::GetOutcomeRequest>,
) -> Result<Response<v1::GetOutcomeResponse>, Status> {
    transactions(channel).get_outcome(request).await
}
