//! The decisions of two-phase commits. The primary key on them is what keeps a coordinator and any
//! number of recovering servers from deciding differently.

use std::time::Duration;

use diesel::{
    prelude::{ExpressionMethods, OptionalExtension, QueryDsl},
    result::{DatabaseErrorKind, Error},
};
use diesel_async::RunQueryDsl;

use super::{
    Ledger, LedgerError, PRUNE_BATCH,
    link::{find_durably, on_link},
    schema::decisions::dsl::{commits, data_sources, decisions, recorded_at, transaction_id},
};

impl Ledger {
    /// Proposes to commit on these data sources. Returns whether the transaction commits.
    pub async fn decide_to_commit(
        &self,
        transaction: &str,
        sources: &[&str],
    ) -> Result<bool, LedgerError> {
        self.decide(transaction, true, &sources.join(" ")).await
    }

    /// Rules out a commit, unless one is decided. Returns whether the transaction commits.
    pub async fn force_decision(&self, transaction: &str) -> Result<bool, LedgerError> {
        self.decide(transaction, false, "").await
    }

    pub async fn decision_of(&self, transaction: &str) -> Result<Option<bool>, LedgerError> {
        find_durably!(self.links, |connection| decisions
            .find(transaction)
            .select(commits)
            .first(connection))
        .await
    }

    async fn decide(
        &self,
        transaction: &str,
        proposal: bool,
        sources: &str,
    ) -> Result<bool, LedgerError> {
        let is_first = on_link!(self.links, |connection| {
            let row = (
                transaction_id.eq(transaction),
                commits.eq(proposal),
                data_sources.eq(sources),
            );
            let insert = diesel::insert_into(decisions).values(row);
            match insert.execute(connection).await {
                Err(Error::DatabaseError(DatabaseErrorKind::UniqueViolation, _)) => Ok(false),
                inserted => inserted.map(|_| true),
            }
        });
        if is_first.await? {
            return Ok(proposal);
        }
        let earlier = self.decision_of(transaction).await?;
        earlier.ok_or_else(|| LedgerError::unreachable("a decision vanished as it was read"))
    }

    /// Forgets the commits older than `age` that `is_finished` accepts, given their id and data
    /// sources. A decision to roll back stays for ever: its coordinator may only be paused.
    pub async fn prune_decisions(
        &self,
        age: Duration,
        is_finished: impl Fn(&str, &[&str]) -> bool,
    ) -> Result<(), LedgerError> {
        let dialect = self.links.dialect();
        let mut last = String::new();
        loop {
            let after = last.as_str();
            let mut page: Vec<(String, String)> = on_link!(self.links, |connection| {
                decisions
                    .filter(commits.eq(true))
                    .filter(recorded_at.lt(dialect.ago(age)))
                    .filter(transaction_id.gt(after))
                    .order(transaction_id)
                    .select((transaction_id, data_sources))
                    .limit(PRUNE_BATCH)
                    .load(connection)
                    .await
            })
            .await?;
            let finished: &Vec<&String> = &page
                .iter()
                .filter(|(id, sources)| is_finished(id, &sources.split(' ').collect::<Vec<_>>()))
                .map(|(id, _)| id)
                .collect();
            if !finished.is_empty() {
                on_link!(self.links, |connection| {
                    let rows = decisions.filter(transaction_id.eq_any(finished));
                    diesel::delete(rows).execute(connection).await
                })
                .await?;
            }
            match page.pop() {
                Some((id, _)) => last = id,
                None => return Ok(()),
            }
        }
    }
}
