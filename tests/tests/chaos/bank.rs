//! The run: tellers at work, one fault after another, and audits in between.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
    fmt::Debug,
    time::Instant,
};

use futures_util::future::join_all;
use rand::{Rng, SeedableRng, rngs::StdRng};
use tokio::{
    sync::RwLock,
    time::{sleep, timeout},
};
use txcoord_tests::{prelude::*, wait::PATIENCE};

use crate::{
    audit,
    faults::Fault,
    records::{Attempt, Order, Style, Transaction},
    site::Setup,
    teller::Teller,
    topology::{Layout, Topology},
    transfer::{ACCOUNTS, OPENING_BALANCE, Transfer},
};

const TELLERS: usize = 4;
const TRIES_PER_KEY: usize = 3;
/// A loaded machine can time a worker out before the fault reaches it.
const TRIES_PER_FAULT: usize = 20;

pub struct Bank {
    pub topology: Topology,
    /// Tellers share it for the length of an order. An audit takes it whole.
    floor: RwLock<()>,
    last_id: Cell<i64>,
    open_orders: RefCell<BTreeSet<i64>>,
    /// The id of the newest attempt that was answered COMMITTED.
    last_commit: Cell<i64>,
    unaudited: RefCell<Vec<Order>>,
    audited: RefCell<Vec<Order>>,
}

impl Bank {
    pub async fn open(setups: &[Setup], layout: Layout, rng: &mut StdRng) -> Self {
        let topology = Topology::start(setups, layout, StdRng::from_rng(rng)).await;
        for site in topology.sites() {
            let accounts =
                (0..ACCOUNTS as i64).filter(|id| topology.site_of(*id).name == site.name);
            let rows: Vec<_> = accounts
                .map(|id| format!("({id}, {OPENING_BALANCE})"))
                .collect();
            let insert = format!("insert into account values {}", rows.join(", "));
            site.books().await.run(&insert).await;
        }
        Self {
            topology,
            floor: RwLock::default(),
            last_id: Cell::default(),
            open_orders: RefCell::default(),
            last_commit: Cell::default(),
            unaudited: RefCell::default(),
            audited: RefCell::default(),
        }
    }

    pub async fn serve_during(&self, ordeal: impl Future<Output = ()>, mut rng: StdRng) {
        let tellers = (0..TELLERS).map(|_| self.serve(StdRng::from_rng(&mut rng)));
        tokio::select! {
            () = ordeal => {}
            _ = join_all(tellers) => unreachable!("tellers never stop"),
        }
    }

    pub async fn endure(&self, schedule: &[Fault], rng: &mut StdRng) {
        let started = Instant::now();
        let mut fired: BTreeMap<Fault, usize> = BTreeMap::new();
        for (done, fault) in (1..).zip(schedule) {
            if fault.destroys_evidence() {
                let _floor = self.floor.write().await;
                self.audit().await;
            }
            for _ in 0..TRIES_PER_FAULT {
                let hit = fault.inject(&self.topology, rng).await;
                self.recover_from(fault).await;
                if hit {
                    *fired.entry(*fault).or_default() += 1;
                    break;
                }
            }
            if done % 100 == 0 {
                println!("{done} faults after {:.0?}", started.elapsed());
            }
        }

        let orders = self.close().await;
        for fault in schedule {
            assert!(fired.contains_key(fault), "{fault:?} never fired");
        }
        assert_eq!(fired.values().sum::<usize>(), schedule.len());
        report(&fired, &orders, started.elapsed());
    }

    /// The last audit. Gives all the orders.
    pub async fn close(&self) -> Vec<Order> {
        let _floor = self.floor.write().await;
        self.audit().await;
        // Once more from the start, since no later fault may undo what an audit has seen.
        let orders = self.audited.take();
        audit::answers_were_true(&self.topology, &orders).await;
        audit::balances_match_entries(&self.topology).await;
        orders
    }

    /// Waits until every order that the fault could touch has ended, and a new one has committed.
    /// Otherwise the next fault might free a call that hangs.
    pub async fn recover_from(&self, fault: impl Debug) {
        let last_touched = self.last_id.get();
        eventually(&format!("the bank recovers from {fault:?}"), async || {
            let oldest_open = self.open_orders.borrow().first().copied();
            oldest_open.is_none_or(|id| id > last_touched) && self.last_commit.get() > last_touched
        })
        .await;
    }

    async fn audit(&self) {
        let mut orders = self.unaudited.take();
        for site in self.topology.sites() {
            audit::no_leaks(&self.topology, site).await;
        }
        audit::settle(&self.topology, &mut orders).await;
        audit::answers_were_true(&self.topology, &orders).await;
        audit::money_is_conserved(&self.topology).await;
        self.audited.borrow_mut().append(&mut orders);
    }

    async fn serve(&self, mut rng: StdRng) {
        loop {
            let _floor = self.floor.read().await;
            let id = self.next_id();
            self.open_orders.borrow_mut().insert(id);
            let transfer = Transfer::random(id, &mut rng);
            let order = self.place(&transfer, &mut rng).await;
            self.unaudited.borrow_mut().push(order);
            self.open_orders.borrow_mut().remove(&id);
        }
    }

    /// A transfer with a key is retried blindly, and at times sent twice at once.
    async fn place(&self, transfer: &Transfer, rng: &mut StdRng) -> Order {
        let mut order = Order {
            key: transfer.key.clone(),
            declined: transfer.declined,
            ..Order::default()
        };
        for _ in 0..TRIES_PER_KEY {
            let copies = 1 + usize::from(order.key.is_some() && rng.random_bool(0.2));
            let styles = self.topology.styles();
            let attempts = (0..copies).map(|_| styles[rng.random_range(0..styles.len())]);
            let attempts = join_all(attempts.map(|style| self.attempt(transfer, style))).await;
            let answered = attempts.iter().any(|attempt| {
                attempt.transfer.said_committed() || attempt.transfer.said_already_committed
            });
            order.attempts.extend(attempts);
            let Some(key) = &transfer.key else { break };
            if let Ok(outcome) = self.topology.client().outcome_of_key(key).await {
                order.hear_of_key(outcome);
            }
            if answered || transfer.declined {
                break;
            }
        }
        order
    }

    async fn attempt(&self, transfer: &Transfer, style: Style) -> Attempt {
        let topology = &self.topology;
        let mut attempt = Attempt {
            id: self.next_id(),
            style,
            restarts_before: topology.restarts(),
            transfer: Transaction::default(),
            audit_row: Transaction::default(),
            was_disturbed: false,
            surprises: Vec::new(),
        };
        let program = transfer.program(attempt.id, topology);
        let performing = timeout(
            PATIENCE,
            Teller::new(topology, &mut attempt).perform(program),
        );
        let hung = tokio::select! {
            biased;
            () = topology.client_death() => false,
            performed = performing => performed.is_err(),
        };
        assert!(!hung, "a call hangs: {attempt:#?}");
        if attempt.transfer.said_committed() {
            self.last_commit.update(|last| last.max(attempt.id));
            return attempt;
        }
        // Asked at once, while the fault is still playing out.
        for transaction in [&mut attempt.transfer, &mut attempt.audit_row] {
            if !transaction.id.is_empty()
                && let Ok(reply) = topology.client().get_outcome(&transaction.id).await
            {
                transaction.hear(reply.outcome(), "GetOutcome");
            }
        }
        // Keeps an outage from filling the records with attempts that reach nothing.
        sleep(Duration::from_millis(20)).await;
        attempt
    }

    fn next_id(&self) -> i64 {
        self.last_id.update(|id| id + 1);
        self.last_id.get()
    }
}

pub fn report(fired: &BTreeMap<Fault, usize>, orders: &[Order], took: Duration) {
    let mut by_kind = BTreeMap::new();
    for (fault, count) in fired {
        *by_kind.entry(fault.kind).or_insert(0) += count;
    }
    let attempts = || orders.iter().flat_map(|order| &order.attempts);
    let count = |test: fn(&Attempt) -> bool| attempts().filter(|attempt| test(attempt)).count();
    println!("{by_kind:?}");
    println!(
        "the audit passed: {} faults in {took:.0?}; {} attempts, {} answered COMMITTED, {} OUTCOME_UNKNOWN, {} ALREADY_COMMITTED",
        fired.values().sum::<usize>(),
        attempts().count(),
        count(|attempt| attempt.transfer.said_committed()),
        count(|attempt| attempt.transfer.told_unknown || attempt.audit_row.told_unknown),
        count(|attempt| attempt.transfer.said_already_committed),
    );
}
