//! Holds what the tellers were told against what a direct connection sees. No teller is at work.

use std::{collections::HashMap, time::Instant};

use tokio::time::sleep;
use txcoord_tests::{prelude::*, wait::PATIENCE};

use crate::{
    dialect,
    records::{Order, Transaction, is_final},
    site::Site,
    topology::{POOL_SIZE, Topology},
    transfer::{ACCOUNTS, AUDIT_ROW, COMMITTED_PARTS, OPENING_BALANCE},
};

/// `scripts/test-long audit` looks for these words.
macro_rules! require {
    ($holds:expr, $($finding:tt)*) => {
        assert!($holds, "the audit failed: {}", format_args!($($finding)*))
    };
}

/// Repeats a check, which gives its finding as an error, until it passes.
async fn in_the_end<T>(mut check: impl AsyncFnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match check().await {
            Ok(value) => return value,
            Err(finding) => require!(Instant::now() < deadline, "{finding}"),
        }
        sleep(Duration::from_millis(10)).await;
    }
}

pub async fn no_leaks(topology: &Topology, site: &Site) {
    let (books, most) = (site.books().await, POOL_SIZE * topology.size());
    in_the_end(async || {
        let workers = topology.workers(site).await;
        if workers.len() > most || workers.iter().any(|worker| worker.busy) {
            return Err(format!("workers leaked: {workers:?}"));
        }
        let unfinished = books.run(&dialect::unfinished(site.family())).await;
        if !unfinished.is_empty() {
            return Err(format!(
                "left open, prepared or locked on {}: {unfinished:?}",
                site.name
            ));
        }
        let sessions = books
            .run(&dialect::worker_sessions(site.family(), topology.size()))
            .await;
        if sessions.len() > most {
            return Err(format!("connections leaked: {sessions:?}"));
        }
        Ok(())
    })
    .await;
}

/// Adds GetOutcome's answers to the records. It must have one for every key, and for every
/// transaction that began since the coordinator did, unless a crash has lost its id mark.
pub async fn settle(topology: &Topology, orders: &mut [Order]) {
    for order in orders {
        for attempt in &mut order.attempts {
            let remembered = attempt.restarts_before == topology.restarts();
            for transaction in [&mut attempt.transfer, &mut attempt.audit_row] {
                if transaction.id.is_empty() {
                    continue;
                }
                let outcome = in_the_end(async || {
                    let reply = topology.client().get_outcome(&transaction.id).await;
                    match reply.expect("GetOutcome answers") {
                        reply if is_final(reply.outcome()) || !remembered => Ok(reply.outcome()),
                        reply if reply.reason.contains("may have reused") => {
                            println!("a crash has left {} unknowable", transaction.id);
                            Ok(reply.outcome())
                        }
                        reply => Err(format!("{transaction:?} is never settled: {reply:?}")),
                    }
                });
                let outcome = outcome.await;
                transaction.hear(outcome, "GetOutcome, at the audit");
            }
        }
        if let Some(key) = &order.key {
            let outcome = in_the_end(async || match topology.client().outcome_of_key(key).await {
                Ok(outcome) if is_final(outcome) => Ok(outcome),
                other => Err(format!("{key} is never settled: {other:?}")),
            });
            let outcome = outcome.await;
            order.hear_of_key(outcome);
        }
    }
}

/// `orders` must be all of them from some point on.
pub async fn answers_were_true(topology: &Topology, orders: &[Order]) {
    let attempts = orders.iter().flat_map(|order| &order.attempts);
    let Some(first) = attempts.map(|attempt| attempt.id).min() else {
        return;
    };
    let query = format!("select concat(attempt, ' ', part) from entry where attempt >= {first}");
    let mut rows = topology.read_books(&query).await;
    rows.sort();
    let mut entries: HashMap<i64, Vec<&str>> = HashMap::new();
    for row in &rows {
        let (attempt, part) = row.split_once(' ').expect("two words");
        let attempt = attempt.parse().expect("a number");
        entries.entry(attempt).or_default().push(part);
    }

    for order in orders {
        let mut commits = 0;
        for attempt in &order.attempts {
            let parts = entries.remove(&attempt.id).unwrap_or_default();
            let (audit_rows, parts): (Vec<_>, Vec<_>) =
                parts.into_iter().partition(|part| *part == AUDIT_ROW);
            let committed = !parts.is_empty();
            commits += usize::from(committed);
            require!(
                attempt.surprises.is_empty(),
                "no fault explains an error: {attempt:#?}"
            );
            require!(
                audit_rows.len() <= 1 && (!committed || parts == COMMITTED_PARTS),
                "the wrong parts committed, {parts:?} and {audit_rows:?}: {attempt:#?}"
            );
            require!(
                agrees(&attempt.transfer, committed),
                "a false answer about a transfer (committed: {committed}): {attempt:#?}"
            );
            require!(
                agrees(&attempt.audit_row, !audit_rows.is_empty()),
                "a false answer about an audit row (found: {audit_rows:?}): {attempt:#?}"
            );
        }
        require!(commits <= 1, "{commits} commits under a key: {order:#?}");
        let mut attempts = order.attempts.iter();
        let refused = attempts.any(|attempt| attempt.transfer.said_already_committed);
        require!(
            commits == 1 || !(order.key_committed || refused),
            "a false answer about a key, under which nothing committed: {order:#?}"
        );
    }
    require!(entries.is_empty(), "nobody sent these: {entries:?}");
}

/// Every transfer ended as planned, at the first try, and its teller was told so.
pub fn nothing_failed(orders: &[Order]) {
    for order in orders {
        for attempt in &order.attempts {
            let transfer = &attempt.transfer;
            let as_planned = match order.declined {
                true => attempt.audit_row.said_committed() && !transfer.claims.is_empty(),
                false => transfer.said_committed() || transfer.said_already_committed,
            };
            require!(
                as_planned && !attempt.was_disturbed,
                "a transaction failed: {order:#?}"
            );
        }
    }
}

fn agrees(transaction: &Transaction, committed: bool) -> bool {
    let truth = if committed { Committed } else { RolledBack };
    let mut claims = transaction.claims.iter();
    claims.all(|(said, _)| *said == truth) && (transaction.commit_requested || !committed)
}

pub async fn money_is_conserved(topology: &Topology) {
    let sums = topology
        .read_books("select sum(balance) from account")
        .await;
    let total: i64 = sums
        .iter()
        .map(|sum| sum.parse::<i64>().expect("a sum"))
        .sum();
    let expected = ACCOUNTS as i64 * OPENING_BALANCE;
    require!(total == expected, "the bank holds {total}, not {expected}");
}

pub async fn balances_match_entries(topology: &Topology) {
    let query = format!(
        "select id from account
         left join (select account, sum(amount) as moved from entry group by account) sums on account = id
         where balance <> {OPENING_BALANCE} + coalesce(moved, 0)"
    );
    let wrong = topology.read_books(&query).await;
    require!(
        wrong.is_empty(),
        "accounts {wrong:?} differ from their entries"
    );
}
