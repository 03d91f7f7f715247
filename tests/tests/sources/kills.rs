//! Nine commits are held, one at each point of the protocol, and then something is killed.

use std::time::Instant;

use txcoord_tests::{
    call::Call,
    prelude::*,
    proxy::{Held, Moment, Proxy, Trap},
    server::Signal,
    store::{Family, Line, Store},
};

use crate::pair::{SOURCES, serve, writing};

crate::on_each_pairing! {
    killing_the_coordinator_leaves_each_transfer_whole_or_absent,
    crashing_the_ledgers_database_leaves_each_transfer_whole_or_absent,
    crashing_the_other_database_leaves_each_transfer_whole_or_absent,
}

const FLAGS: [&str; 6] = [
    "--pool-size",
    "12",
    "--stall-timeout",
    "1m",
    "--outcome-timeout",
    "1s",
];

#[derive(Clone, Copy, Debug)]
enum Point {
    /// Which of the two databases have done it, here and in `Committing`.
    Preparing([bool; 2]),
    Deciding,
    Committing([bool; 2]),
}

const POINTS: [Point; 9] = [
    Point::Preparing([false, false]),
    Point::Preparing([true, false]),
    Point::Preparing([false, true]),
    Point::Preparing([true, true]),
    Point::Deciding,
    Point::Committing([false, false]),
    Point::Committing([true, false]),
    Point::Committing([false, true]),
    Point::Committing([true, true]),
];

struct Stage {
    server: Server,
    proxies: [Proxy; 2],
    stores: [Store; 2],
    ledger: String,
}

struct Transfer {
    point: Point,
    key: i64,
    id: String,
}

struct HeldTransfer {
    transfer: Transfer,
    commit: Call<Outcome>,
    links: Vec<Held>,
    /// An open insert of the same decision, which makes the coordinator's wait.
    rival: Option<Line>,
}

impl Stage {
    async fn new(a: Family, b: Family) -> Self {
        let stores = [
            Store::dedicated(a, &[]).await,
            Store::dedicated(b, &[]).await,
        ];
        let proxies = [
            Proxy::to(stores[0].addr(), Duration::ZERO).await,
            Proxy::to(stores[1].addr(), Duration::ZERO).await,
        ];
        // MySQL from 8.0.29 takes a prepared branch away from an ordinary user's session.
        let url = async |side: usize| match &stores[side] {
            Store::Maria(db) => db.ordinary_url_through(proxies[side].addr()).await,
            store => store.url_through(proxies[side].addr()),
        };
        let server = serve([url(0).await, url(1).await], &FLAGS, &[]).await;
        Self {
            ledger: stores[0].ledger_id().await,
            server,
            proxies,
            stores,
        }
    }

    async fn hold_all(&self) -> Vec<HeldTransfer> {
        let client = self.server.client().await;
        let mut scopes = Vec::new();
        for key in 0..POINTS.len() as i64 {
            let scope = writing(&client, key).await;
            scopes.push((key, scope));
        }
        let holding = scopes
            .into_iter()
            .zip(POINTS)
            .map(|((key, scope), point)| self.hold(scope, key, point));
        futures_util::future::join_all(holding).await
    }

    async fn hold(&self, scope: Scope, key: i64, point: Point) -> HeldTransfer {
        let id = scope.info.transaction_id.clone();
        let mut rival = None;
        let traps: Vec<(Trap, bool)> = match point {
            Point::Preparing(done) => self.traps(["PREPARE TRANSACTION", "XA PREPARE"], &id, done),
            Point::Committing(done) => self.traps(["COMMIT PREPARED", "XA COMMIT"], &id, done),
            Point::Deciding => {
                let (line, table) = (
                    self.stores[0].connect().await,
                    self.stores[0].ledger_table("decisions"),
                );
                line.run(&format!("begin; insert into {table} (transaction_id, commits, data_sources) values ('{id}', false, '')")).await;
                rival = Some(line);
                Vec::new()
            }
        };
        let commit = scope.commit();
        let mut links = Vec::new();
        for (trap, done) in traps {
            let mut link = trap.sprung().await;
            if done {
                link.until_answered().await;
            }
            links.push(link);
        }
        let expected = match point {
            Point::Preparing(done) => done,
            Point::Deciding => [true, true],
            Point::Committing(done) => done.map(|done| !done),
        };
        for (store, is_prepared) in self.stores.iter().zip(expected) {
            let is_there =
                async || store.prepared(&format!("{id}:")).await.len() == usize::from(is_prepared);
            eventually(&format!("the commit reaches {point:?}"), is_there).await;
        }
        HeldTransfer {
            transfer: Transfer { point, key, id },
            commit,
            links,
            rival,
        }
    }

    fn traps(&self, commands: [&str; 2], id: &str, done: [bool; 2]) -> Vec<(Trap, bool)> {
        let name = format!("txcoord:{}:{id}:", self.ledger);
        let [postgres, maria] = commands;
        let patterns = [
            format!("{postgres} '{name}"),
            format!("{maria} X'{}", hex::encode(&name)),
        ];
        self.proxies
            .iter()
            .map(|proxy| proxy.trap(Moment::Unsent, &patterns))
            .zip(done)
            .collect()
    }

    async fn audit(&self, answered: Vec<(Transfer, Outcome)>) {
        for store in &self.stores {
            store.until_none_prepared(&self.ledger).await;
        }
        let items = self.stores[0].items().await;
        assert_eq!(items, self.stores[1].items().await, "a transfer was split");
        let client = self.server.client().await;
        for (Transfer { point, key, id }, answer) in answered {
            let truth = if items.contains(&key) {
                Committed
            } else {
                RolledBack
            };
            assert!(
                [truth, Outcome::Unknown].contains(&answer),
                "{point:?} was told {answer:?}"
            );
            if matches!(point, Point::Committing(_)) {
                assert_eq!(truth, Committed, "{point:?}");
            }
            let later = client.get_outcome(&id).await.unwrap().outcome();
            // With nothing prepared, a dead coordinator has left no trace.
            let left_no_trace =
                matches!(point, Point::Preparing([false, false])) && later == Outcome::Unknown;
            assert!(
                later == truth || left_no_trace,
                "GetOutcome says {later:?} of {point:?}"
            );
        }
        let again = Required.program(
            (0..POINTS.len() as i64)
                .filter(|key| !items.contains(key))
                .flat_map(|key| SOURCES.map(|source| put(source, key).step())),
        );
        assert_eq!(
            client.run(again).await.unwrap().outcome(),
            Committed,
            "no lock is left"
        );
    }
}

/// Lets go of the transfers, and takes each caller's answer.
async fn answers(transfers: Vec<HeldTransfer>, release: impl Fn(Held)) -> Vec<(Transfer, Outcome)> {
    let mut commits = Vec::new();
    for held in transfers {
        held.links.into_iter().for_each(&release);
        drop(held.rival);
        commits.push((held.transfer, held.commit));
    }
    let mut answered = Vec::new();
    for (transfer, commit) in commits {
        let answer = commit.await.unwrap_or_else(|error| match &*error.reason {
            "" | "OUTCOME_UNKNOWN" => Outcome::Unknown,
            _ => RolledBack,
        });
        answered.push((transfer, answer));
    }
    answered
}

async fn killing_the_coordinator_leaves_each_transfer_whole_or_absent(a: Family, b: Family) {
    let mut stage = Stage::new(a, b).await;
    let transfers = stage.hold_all().await;
    stage.server.stop(Signal::SIGKILL).await;
    let answered = answers(transfers, Held::cut).await;
    let restarted = Instant::now();
    stage.server = serve([0, 1].map(|side| stage.stores[side].url()), &FLAGS, &[]).await;
    for store in &stage.stores {
        store.until_none_prepared(&stage.ledger).await;
    }
    println!(
        "recovery on {a:?} and {b:?} took {:.1?}",
        restarted.elapsed()
    );
    stage.audit(answered).await;
}

async fn crash(a: Family, b: Family, side: usize) {
    let mut stage = Stage::new(a, b).await;
    let transfers = stage.hold_all().await;
    stage.stores[side].crash();
    let answered = answers(transfers, Held::resume).await;
    for (Transfer { point, .. }, answer) in &answered {
        assert!(
            !matches!(point, Point::Committing(_)) || *answer == Committed,
            "{point:?} was decided, and told {answer:?}"
        );
    }
    stage.stores[side].restart().await;
    stage.audit(answered).await;
}

async fn crashing_the_ledgers_database_leaves_each_transfer_whole_or_absent(a: Family, b: Family) {
    crash(a, b, 0).await;
}

async fn crashing_the_other_database_leaves_each_transfer_whole_or_absent(a: Family, b: Family) {
    crash(a, b, 1).await;
}
