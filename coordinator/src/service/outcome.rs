//! Says how a transaction ended, from memory, the other nodes and the ledger.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use super::{Caller, Service, limits};
use crate::{
    actor::inspect::{HasOpenAttempt, Kill, OutcomeOf, OutcomeOfScope},
    durability::ledger::KeyState,
    model::{Error, NodeId, Outcome, Reason, ScopeId},
};

/// Longer than a worker takes to cancel a statement and roll back.
const ENDING_TIMEOUT: Duration = Duration::from_secs(10);
const ENDING_POLL: Duration = Duration::from_millis(5);

pub struct KnownOutcome {
    pub outcome: Outcome,
    pub reason: String,
    /// The transaction that committed under the key that was asked about.
    pub winner: String,
}

/// The other nodes of the cluster, which a front end knows how to reach.
pub trait Peers {
    /// The question came from another node, and is not to be passed on.
    fn is_asked_by_peer(&self) -> bool;

    async fn outcome_on(&self, node: NodeId, of: Whose, id: &str)
    -> Result<KnownOutcome, NoAnswer>;

    /// What each other live node says of its attempts under `key`. `None` if they cannot be listed.
    async fn attempts_of(&self, key: &str) -> Option<Vec<Option<Outcome>>>;
}

/// What an id is asked about as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Whose {
    Transaction,
    /// Committed only if its own work was kept.
    Scope,
}

pub enum NoAnswer {
    Stopped,
    Unreachable,
}

impl KnownOutcome {
    pub fn new(outcome: Outcome, reason: impl Into<String>) -> Self {
        Self {
            outcome,
            reason: reason.into(),
            winner: String::new(),
        }
    }
}

pub async fn by_id(
    service: &Service,
    of: Whose,
    id: &str,
    peers: &impl Peers,
) -> Result<KnownOutcome, Error> {
    let noun = if of == Whose::Scope {
        "scope"
    } else {
        "transaction"
    };
    if id.is_empty() {
        return Err(Error::invalid(&format!("{noun}_id"), "it is empty"));
    }
    // A scope that began no transaction is not in the ledger, so only its node can say more.
    let mut transaction_id = id.to_owned();
    let parsed = NodeId::parse_transaction_id(id);
    let unknown = |why: String| KnownOutcome::new(Outcome::Unknown, why);
    let mut known = unknown(format!(
        "this server never began that {noun}, or has restarted or forgotten it since"
    ));
    match parsed {
        Some((node, scope)) if node == service.shared.node && of == Whose::Scope => {
            let asking = service.coordinator.ask(OutcomeOfScope(scope));
            if let Ok(Some((outcome, cause, transaction))) = asking.await {
                known =
                    KnownOutcome::new(outcome, cause.map(|cause| cause.text).unwrap_or_default());
                transaction_id = node.transaction_id(transaction);
            }
        }
        Some((node, transaction)) if node == service.shared.node => {
            let asking = service.coordinator.ask(OutcomeOf(transaction));
            if let Ok(Some((outcome, cause))) = asking.await {
                known =
                    KnownOutcome::new(outcome, cause.map(|cause| cause.text).unwrap_or_default());
            }
        }
        Some((node, _)) if service.shared.cluster.is_some() && !peers.is_asked_by_peer() => {
            let what = match peers.outcome_on(node, of, id).await {
                Ok(owners) => return Ok(owners),
                Err(NoAnswer::Stopped) => "has stopped, and the ledger has no record of it",
                Err(NoAnswer::Unreachable) => "does not answer",
            };
            known = unknown(format!("node {node}, which began it, {what}"));
        }
        _ => {}
    }
    let ledger = &service.shared.ledger;
    if known.outcome != Outcome::Unknown || parsed.is_none() || !ledger.is_ready() {
        return Ok(known);
    }
    let id = &transaction_id;
    Ok(match ledger.decision_of(id).await {
        Ok(Some(true)) => KnownOutcome::new(Outcome::Committed, ""),
        Ok(Some(false)) => {
            KnownOutcome::new(Outcome::RolledBack, "its two-phase commit was cut short")
        }
        Ok(None) if ledger.has_key_of(id).await.unwrap_or(false) => {
            KnownOutcome::new(Outcome::Committed, "")
        }
        Ok(None) | Err(_) => known,
    })
}

pub async fn by_key(
    service: &Service,
    key: String,
    peers: &impl Peers,
) -> Result<KnownOutcome, Error> {
    limits::check_key(&key)?;
    match service.check_ledger().await {
        Err(error) if error.reason() == Reason::InvalidRequest => return Err(error),
        Err(error) => return Ok(KnownOutcome::new(Outcome::Unknown, &error.cause().text)),
        Ok(()) => {}
    }
    // Asked before the ledger, which has the result of every attempt that has ended by now.
    let open_here = service.coordinator.ask(HasOpenAttempt(key.clone())).await?;
    if peers.is_asked_by_peer() {
        // The node that asks needs to know only this. Any caller can claim to be a node, so the
        // answer must not pass for the key's outcome.
        let outcome = if open_here {
            Outcome::Pending
        } else {
            Outcome::NoTransaction
        };
        let reason = "this speaks only of the attempts open on one node";
        return Ok(KnownOutcome::new(outcome, reason));
    }
    let is_open = match open_here {
        true => Some(true),
        false => is_open_elsewhere(&key, peers).await,
    };
    let ledger = &service.shared.ledger;
    let state = if is_open == Some(false) {
        ledger.state_of(&key).await
    } else {
        let winner = ledger.winner_of(&key).await;
        winner.map(|winner| winner.map_or(KeyState::Held, KeyState::Committed))
    };
    Ok(match state {
        Ok(KeyState::Committed(winner)) => KnownOutcome {
            outcome: Outcome::Committed,
            reason: format!("by transaction {winner}"),
            winner,
        },
        Ok(KeyState::Held) if is_open.is_none() => KnownOutcome::new(
            Outcome::Unknown,
            "a node that may have an attempt open does not answer",
        ),
        Ok(KeyState::Held) => KnownOutcome::new(Outcome::Pending, "an attempt is still open"),
        Ok(KeyState::Free) => KnownOutcome::new(
            Outcome::RolledBack,
            "no attempt has committed within the ledger's retention, and none is open",
        ),
        Err(error) => {
            KnownOutcome::new(Outcome::Unknown, format!("the ledger cannot say: {error}"))
        }
    })
}

/// `None` if some node cannot be asked.
async fn is_open_elsewhere(key: &str, peers: &impl Peers) -> Option<bool> {
    let replies = peers.attempts_of(key).await?;
    if replies.contains(&Some(Outcome::Pending)) {
        return Some(true);
    }
    let is_closed = |reply: &Option<Outcome>| *reply == Some(Outcome::NoTransaction);
    replies.iter().all(is_closed).then_some(false)
}

/// Rolls back a scope of this node's, and says how it ended. `None` if there is no such scope.
pub async fn kill(caller: &Caller, scope: ScopeId) -> Result<Option<Outcome>, Error> {
    caller.principal.check_admin()?;
    let (coordinator, by) = (&caller.service.coordinator, &caller.principal.name);
    let killed = coordinator.ask(Kill(scope, Arc::clone(by))).await?;
    let queue = killed.map_or(scope, |(queue, _)| queue);
    let deadline = Instant::now() + ENDING_TIMEOUT;
    loop {
        let known = coordinator.ask(OutcomeOf(queue)).await.ok().flatten();
        match (known, killed) {
            (Some((Outcome::Pending, _)), _) if Instant::now() < deadline => {
                sleep(ENDING_POLL).await
            }
            (Some((outcome, _)), _) => return Ok(Some(outcome)),
            // It has ended and been forgotten already, and may have been committing.
            (None, Some((_, true))) => return Ok(Some(Outcome::Unknown)),
            (None, Some((_, false))) => return Ok(Some(Outcome::NoTransaction)),
            (None, None) => return Ok(None),
        }
    }
}
