//! A transfer, as a tree of scopes. Each part of it leaves an entry that names its attempt.

use rand::{Rng, rngs::StdRng, seq::index};
use txcoord_tests::prelude::*;

use crate::{dialect, topology::Topology};

pub const ACCOUNTS: usize = 100;
pub const OPENING_BALANCE: i64 = 1_000;

pub const KEY_PREFIX: &str = "order-key-";

pub const CREDIT: &str = "credit";
/// What a committed transfer leaves, in alphabetical order.
pub const COMMITTED_PARTS: [&str; 3] = [CREDIT, "debit", "receipt"];
/// Written by a REQUIRES_NEW scope, so it stays whatever becomes of the transfer.
pub const AUDIT_ROW: &str = "audit";

pub struct Transfer {
    /// The lower account is written first, so that transfers do not deadlock.
    accounts: [i64; 2],
    amount: i64,
    fee_fails_in_sql: bool,
    pub declined: bool,
    pub key: Option<String>,
}

impl Transfer {
    pub fn random(order: i64, rng: &mut StdRng) -> Self {
        let pair = index::sample(rng, ACCOUNTS, 2);
        let mut accounts = [0, 1].map(|place| pair.index(place) as i64);
        accounts.sort_unstable();
        Self {
            accounts,
            amount: rng.random_range(1..100) * if rng.random() { 1 } else { -1 },
            fee_fails_in_sql: rng.random(),
            declined: rng.random_bool(0.2),
            key: rng.random_bool(0.4).then(|| format!("{KEY_PREFIX}{order}")),
        }
    }

    pub fn program(&self, attempt: i64, topology: &Topology) -> pb::Program {
        let [from, to] = self.accounts;
        let enter = |part, account, amount| {
            let site = topology.site_of(account);
            let values = [int(attempt), text(part), int(account), int(amount)];
            dialect::enter(site.family())
                .with(values)
                .on(&site.name)
                .step()
        };
        let post = |part, account, amount| {
            let site = topology.site_of(account);
            let adjust = dialect::adjust(site.family()).with([int(amount), int(account)]);
            let adjust = adjust.on(&site.name).expecting(1);
            vec![adjust.step(), enter(part, account, amount)]
        };
        // Nobody receives the fee, so money is lost if its rollback is.
        let mut fee = post("fee", from, -1);
        // MySQL locks the gap that an undone insert leaves, so tellers would deadlock on their entries.
        if topology.site_of(from).is_mysql() {
            fee.pop();
        }
        fee.push(match self.fee_fails_in_sql {
            true => dialect::REFUSED.on(&topology.site_of(to).name).step(),
            false => raise(unchecked(&["FeeWaived"])),
        });
        let mut steps = post("debit", from, -self.amount);
        // The root ends with a statement, so that a commit can travel with it.
        let mut credit = post(CREDIT, to, self.amount);
        let last = credit.split_off(1);
        steps.extend([
            call(RequiresNew.program([enter(AUDIT_ROW, from, 0)])),
            catch(Nested.program(fee)),
            call(Nested.program([enter("receipt", from, 0)])),
            call(Required.program(credit)),
        ]);
        steps.extend(last);
        steps.extend(self.declined.then(|| raise(unchecked(&["Declined"]))));
        let key = self.key.as_deref().unwrap_or_default();
        Required.named("transfer").keyed(key).program(steps)
    }
}
