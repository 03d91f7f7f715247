//! A seeded property test: random callers, faults and delays against a fake database.
//!
//! The audit knows only what callers were told and what the database ended up with.

mod audit;
mod database;

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IteratorRandom};

use self::{audit::Audit, database::Database};
use super::*;

const POOL_SIZE: usize = 3;
const REPLICA: SourceId = SourceId(2);

const PROPAGATIONS: [Propagation; 11] = {
    use Propagation::*;
    [
        Required,
        Required,
        Required,
        Nested,
        Nested,
        Nested,
        RequiresNew,
        Supports,
        Mandatory,
        NotSupported,
        Never,
    ]
};

struct Simulation {
    random: StdRng,
    now: Instant,
    registry: Registry,
    database: Database,
    audit: Audit,
    tasks: BTreeMap<ScopeId, Task>,
    calls: u64,
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let source = SourcePolicy {
            pool_size: POOL_SIZE,
            headroom: 1,
            default_isolation: Isolation::ReadCommitted,
            replica_of: None,
        };
        let policy = Policy {
            busy_timeout: Duration::from_secs(5),
            idle_timeout: Duration::from_secs(60),
            pool_timeout: Duration::from_secs(30),
            default_timeout: Duration::from_secs(120),
            remembered_outcomes: 1000,
            max_open_scopes: 1000,
            max_waiting_calls: 1000,
            sources: vec![
                source,
                source,
                SourcePolicy {
                    replica_of: Some(SourceId(0)),
                    ..source
                },
            ],
            emits_events: true,
        };
        let now = Instant::now();
        Self {
            random: StdRng::seed_from_u64(seed),
            now,
            registry: Registry::new(policy, now),
            database: Database::default(),
            audit: Audit::default(),
            tasks: BTreeMap::new(),
            calls: 0,
        }
    }

    fn step(&mut self) {
        let scope = self.audit.open_scopes().choose(&mut self.random);
        let source = SourceId(usize::from(self.random.random_ratio(1, 5)));
        match (self.random.random_range(0..100), scope) {
            (0..2, _) | (_, None) => self.begin(None),
            (2..16, parent) => self.begin(parent),
            (16..38, Some(scope)) => {
                let mode = WorkMode {
                    streams: self.random.random_ratio(1, 10),
                    may_claim: self.random.random(),
                    commits: self.random.random_ratio(1, 10),
                };
                self.submit(Request::Work {
                    scope,
                    source,
                    mode,
                });
            }
            (38..52, Some(scope)) => self.submit(Request::End {
                scope,
                how: Ending::Commit,
            }),
            (52..55, Some(scope)) => self.submit(Request::End {
                scope,
                how: Ending::Rollback(Cause::new("asked")),
            }),
            (55, Some(scope)) => self.submit(Request::SetRollbackOnly {
                scope,
                reason: String::new(),
            }),
            (56..59, Some(scope)) => {
                self.submit(Request::Savepoint {
                    scope,
                    action: SavepointAction::Create,
                    name: self.calls.to_string(),
                });
            }
            (59..63, _) => {
                if let Some((scope, name)) = self.audit.savepoints().choose(&mut self.random) {
                    let action = if self.random.random() {
                        SavepointAction::RollbackTo
                    } else {
                        SavepointAction::Release
                    };
                    self.submit(Request::Savepoint {
                        scope,
                        action,
                        name,
                    });
                }
            }
            (63..65, _) => {
                if let Some(call) = self.audit.unanswered().choose(&mut self.random) {
                    self.registry.abandon(call);
                }
            }
            (65..68, _) => {
                let pause = Duration::from_millis(self.random.random_range(0..8000));
                self.pass(pause);
            }
            (68, _) if self.random.random_ratio(1, 4) => {
                if let Some(queue) = self.database.queues().choose(&mut self.random) {
                    self.database.disconnect(queue);
                    self.registry
                        .lose_worker(queue, Error::new(Reason::WorkerLost, "killed"));
                }
            }
            (69, _) if self.random.random_ratio(1, 4) => self.registry.end_session(SessionId(0)),
            (70, _) => {
                let waiter = self.tasks.keys().copied().choose(&mut self.random);
                if let Some((waiter, blocker)) =
                    waiter.zip(self.database.queues().choose(&mut self.random))
                {
                    self.registry.break_deadlocks(&[LockWait {
                        waiter: Party::WorkQueue(waiter),
                        blocker: Party::WorkQueue(blocker),
                        waits_on: source,
                        held_on: SourceId(0),
                    }]);
                }
            }
            (72, Some(scope)) if self.random.random_ratio(1, 4) => _ = self.registry.kill(scope),
            (73, _) => assert_eq!(
                self.registry.snapshot(usize::MAX).0.len(),
                self.registry.census().scopes
            ),
            (71, _) => self
                .registry
                .vouch_for_replica(REPLICA, Some(self.now + Duration::from_secs(20))),
            (74, _) => {
                let connections = self.random.random_range(0..=2 * POOL_SIZE);
                self.registry.limit_pool(source, connections);
            }
            _ => self.finish_a_task(),
        }
        self.carry_out_effects();
    }

    fn begin(&mut self, parent: Option<ScopeId>) {
        let propagation = PROPAGATIONS[self.random.random_range(0..PROPAGATIONS.len())];
        let idempotency_key =
            (parent.is_none() && self.random.random_ratio(1, 4)).then(|| "key".into());
        let session = self.random.random_ratio(1, 4).then_some(SessionId(0));
        let definition = Arc::new(Definition {
            propagation,
            // This database lets any transaction write, so here it only steers the routing.
            read_only: idempotency_key.is_none() && self.random.random_ratio(1, 4),
            idempotency_key,
            ..Definition::default()
        });
        self.submit(Request::Begin {
            parent,
            definition,
            source: SourceId(0),
            session,
        });
    }

    fn submit(&mut self, request: Request) {
        self.calls += 1;
        self.audit.asked(CallId(self.calls), &request);
        self.registry.submit(CallId(self.calls), request);
    }

    fn pass(&mut self, time: Duration) {
        self.now += time;
        self.registry.advance_to(self.now);
    }

    fn finish_a_task(&mut self) {
        let Some(queue) = self.tasks.keys().copied().choose(&mut self.random) else {
            return;
        };
        let task = self.tasks.remove(&queue).unwrap();
        let source = match task {
            Task::Work { source, .. } => Some(source),
            Task::Claim { .. } => Some(SourceId::PRIMARY),
            _ => None,
        };
        if let Some(source) = source
            && self.database.may_refuse(queue, source)
            && self.random.random_ratio(1, 10)
        {
            let others = self.database.connections_to(source) - 1;
            return self.registry.requeue(queue, source, others);
        }
        if let Task::Work { claims: true, .. } = task {
            self.registry.note_claimed(queue);
        }
        let result = self
            .database
            .perform(queue, task, self.random.random_ratio(1, 20));
        self.registry.finish(queue, result);
    }

    fn carry_out_effects(&mut self) {
        while let Some(effect) = self.registry.next_effect() {
            match effect {
                Effect::Reply(call, reply) => self.audit.answered(call, reply),
                Effect::Grant { queue, source, .. } => {
                    self.database.connect(queue, source);
                    assert!(
                        self.database.connections_to(source) <= self.registry.pool_limit(source)
                    );
                }
                Effect::Release { queue, source, .. } => {
                    assert!(
                        !self.tasks.contains_key(&queue),
                        "a busy worker was taken back"
                    );
                    self.database.release(queue, source);
                }
                Effect::Dispatch { queue, task } => {
                    assert!(
                        self.tasks.insert(queue, task).is_none(),
                        "a work queue got two tasks at once"
                    );
                }
                Effect::Cancel { queue } => assert!(self.tasks.contains_key(&queue)),
                Effect::Event(_) | Effect::Measure(_) => {}
            }
        }
    }

    /// Every caller goes quiet. Timers alone must bring everything back.
    fn wind_down(&mut self) {
        for _ in 0..10_000 {
            match self.registry.next_deadline() {
                _ if !self.tasks.is_empty() => self.finish_a_task(),
                Some(deadline) => self.pass(deadline.saturating_duration_since(self.now)),
                None => break,
            }
            self.carry_out_effects();
        }
        self.registry.assert_nothing_is_left();
        assert_eq!(self.registry.next_deadline(), None);
        let pools = self.registry.census().pools;
        assert!(pools.iter().all(|pool| pool.in_use + pool.waiting == 0));
        assert_eq!(
            self.database.queues().count(),
            0,
            "a worker never came back"
        );
        assert_eq!(
            self.audit.unanswered().count(),
            0,
            "a call was never answered"
        );
    }
}

#[test]
fn no_write_is_lost_or_undone_unreported_and_every_worker_comes_back() {
    let (mut kept, mut undone) = (0, 0);
    for seed in 0..600 {
        let played = std::panic::catch_unwind(|| {
            let mut simulation = Simulation::new(seed);
            for _ in 0..400 {
                simulation.step();
            }
            simulation.wind_down();
            simulation.audit.check(&simulation.database.committed)
        });
        let tally = played.unwrap_or_else(|_| panic!("seed {seed} failed"));
        kept += tally.kept;
        undone += tally.undone;
    }
    assert!(
        kept > 2000 && undone > 2000,
        "the runs are too tame: {kept} writes kept, {undone} undone"
    );
}
