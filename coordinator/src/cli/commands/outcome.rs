//! `txcoord outcome`, `kill` and `kill-worker`.

use anyhow::ensure;
use txcoord_proto::v1::{self, Outcome, get_outcome_request::Subject, kill_worker_request::Target};

use super::{
    Exit, Report,
    flags::{KillFlags, KillWorkerFlags, OutcomeFlags},
    json, outcome_name,
    reply::{CommandError, within},
};
use crate::{cli::console::one_line, model::Reason};

pub(super) async fn tell(flags: OutcomeFlags) -> anyhow::Result<Report> {
    let OutcomeFlags { id, key, question } = flags;
    let subject = id.map(Subject::TransactionId);
    let subject = subject.or(key.map(Subject::IdempotencyKey));
    let connection = question.connection.connect(question.timeout).await?;
    let mut service = connection.transactions();
    let asking = service.get_outcome(v1::GetOutcomeRequest { subject });
    let answer = within(question.timeout, asking).await?;
    let exit = match answer.outcome() {
        Outcome::Committed => Exit::Done,
        Outcome::RolledBack => Exit::RolledBack,
        _ => Exit::Undecided,
    };
    let line = match question.json {
        true => json::line(&answer)?,
        false => sentence(answer.outcome(), &answer.reason),
    };
    Ok(Report::new(vec![line], exit))
}

pub(super) async fn kill(KillFlags { id, question }: KillFlags) -> anyhow::Result<Report> {
    let connection = question.connection.connect(question.timeout).await?;
    let mut admin = connection.admin();
    let killing = admin.kill_transaction(v1::KillTransactionRequest { id });
    let mut notes = Vec::new();
    let answer = match within(question.timeout, killing).await {
        Err(failure)
            if matches!(failure, CommandError::Lost(_)) || failure.is(Reason::NodeLost) =>
        {
            notes.push(one_line(&format!("error: {failure}")));
            let outcome = Outcome::Unknown.into();
            v1::KillTransactionResponse { outcome }
        }
        answer => answer?,
    };
    let (exit, remark) = match answer.outcome() {
        Outcome::RolledBack => (Exit::Done, ""),
        Outcome::NoTransaction => (Exit::Done, "it is stopped, and what it had written stays"),
        Outcome::Committed => (Exit::Committed, "it was too late to roll it back"),
        _ => (Exit::Undecided, "ask `txcoord outcome` how it ends"),
    };
    let lines = vec![match question.json {
        true => json::line(&answer)?,
        false => sentence(answer.outcome(), remark),
    }];
    Ok(Report { lines, notes, exit })
}

pub(super) async fn kill_worker(
    KillWorkerFlags { id, question }: KillWorkerFlags,
) -> anyhow::Result<Report> {
    let mut admin = question.connection.connect(question.timeout).await?.admin();
    let request = v1::KillWorkerRequest {
        target: Some(Target::TransactionId(id)),
        mode: v1::KillMode::Stop.into(),
        node: String::new(),
    };
    let answer = within(question.timeout, admin.kill_worker(request)).await?;
    ensure!(
        !answer.worker_ids.is_empty(),
        "no worker serves a transaction with that id; `txcoord workers` lists those that do"
    );
    let line = match question.json {
        true => json::line(&answer)?,
        false => one_line(&format!("killed {}", answer.worker_ids.join(", "))),
    };
    Ok(Report::new(vec![line], Exit::Done))
}

fn sentence(outcome: Outcome, remark: &str) -> String {
    match remark {
        "" => outcome_name(outcome).to_owned(),
        _ => format!("{}: {}", outcome_name(outcome), one_line(remark)),
    }
}
