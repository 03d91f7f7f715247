//! Each anomaly appears or is prevented just as on PostgreSQL directly.

use txcoord_tests::{database::Direct, prelude::*};

const LEVELS: [(Isolation, &str); 4] = [
    (ReadUncommitted, "read uncommitted"),
    (ReadCommitted, "read committed"),
    (RepeatableRead, "repeatable read"),
    (Serializable, "serializable"),
];
const COMMIT: &str = "commit";
const BALANCES: &str = "select balance from account order by id";

/// Steps of two transactions, 0 and 1, in an order in which neither blocks.
type Schedule = [(usize, &'static str)];

/// What each step read, or its SQLSTATE; then the final balances.
type History = Vec<Result<Vec<String>, String>>;

enum Session {
    Direct(Direct),
    Coordinated(Scope),
}

impl Session {
    async fn step(&self, sql: &str) -> Result<Vec<String>, String> {
        let sqlstate = |error: CallError| error.get("sqlstate").to_owned();
        match self {
            Self::Direct(connection) => {
                let result = connection.try_run(sql).await;
                result.map_err(|error| error.code().unwrap().code().to_owned())
            }
            Self::Coordinated(scope) if sql == COMMIT => {
                assert_eq!(scope.commit().await.map_err(sqlstate)?, Committed);
                Ok(Vec::new())
            }
            Self::Coordinated(scope) => {
                let cells = scope.execute(sql).await.map_err(sqlstate)?.first_column();
                Ok(cells.iter().map(|cell| int_of(cell).to_string()).collect())
            }
        }
    }

    async fn abandon(&self) {
        match self {
            Self::Direct(connection) => drop(connection.run("rollback").await),
            // After a refused commit this repeats that error.
            Self::Coordinated(scope) => drop(scope.rollback().await),
        }
    }
}

async fn play(env: &Env, schedule: &Schedule, open: impl AsyncFn() -> Session) -> History {
    env.db
        .run("truncate account; insert into account values (1, 50), (2, 50)")
        .await;
    let sessions = [open().await, open().await];
    let mut history = History::new();
    for &(who, sql) in schedule {
        history.push(sessions[who].step(sql).await);
        if history.last().unwrap().is_err() {
            sessions[who].abandon().await;
            break;
        }
    }
    history.push(Ok(env.db.run(BALANCES).await));
    history
}

/// The levels at which `is_anomaly` holds, having checked that both routes tell the same history.
async fn levels_that_allow(
    schedule: &Schedule,
    is_anomaly: fn(&History) -> bool,
) -> Vec<Isolation> {
    let env = Env::start().await;
    env.db
        .run("create table account (id int primary key, balance int)")
        .await;
    let mut allowing = Vec::new();
    for (level, name) in LEVELS {
        let direct = play(&env, schedule, async || {
            let connection = env.db.connect().await;
            connection
                .run(&format!("begin isolation level {name}"))
                .await;
            Session::Direct(connection)
        })
        .await;
        let open = async || Session::Coordinated(env.begin(Required.at(level)).await);
        let coordinated = play(&env, schedule, open).await;
        assert_eq!(coordinated, direct, "at {name}");
        if is_anomaly(&coordinated) {
            allowing.push(level);
        }
    }
    allowing
}

fn both_commit(history: &History) -> bool {
    history.iter().all(Result::is_ok)
}

#[tokio::test]
async fn a_lost_update_is_prevented_from_repeatable_read_up() {
    let schedule = [
        (0, BALANCES),
        (1, BALANCES),
        (0, "update account set balance = 50 + 10 where id = 1"),
        (0, COMMIT),
        (1, "update account set balance = 50 + 20 where id = 1"),
        (1, COMMIT),
    ];
    assert_eq!(
        levels_that_allow(&schedule, both_commit).await,
        [ReadUncommitted, ReadCommitted]
    );
}

#[tokio::test]
async fn read_skew_is_prevented_from_repeatable_read_up() {
    let schedule = [
        (0, "select balance from account where id = 1"),
        (
            1,
            "update account set balance = case id when 1 then 40 else 60 end",
        ),
        (1, COMMIT),
        (0, "select balance from account where id = 2"),
        (0, COMMIT),
    ];
    let sees_half_a_transfer = |history: &History| history[3] == Ok(vec!["60".to_owned()]);
    assert_eq!(
        levels_that_allow(&schedule, sees_half_a_transfer).await,
        [ReadUncommitted, ReadCommitted]
    );
}

#[tokio::test]
async fn write_skew_is_prevented_only_by_serializable() {
    let schedule = [
        (0, BALANCES),
        (1, BALANCES),
        (0, "update account set balance = balance - 100 where id = 1"),
        (1, "update account set balance = balance - 100 where id = 2"),
        (0, COMMIT),
        (1, COMMIT),
    ];
    assert_eq!(
        levels_that_allow(&schedule, both_commit).await,
        [ReadUncommitted, ReadCommitted, RepeatableRead]
    );
}

#[tokio::test]
async fn the_database_runs_at_the_level_asked_for_or_else_at_its_own_default() {
    let db = Database::fresh().await;
    let default = "default_transaction_isolation = 'repeatable read'";
    db.run(&format!("alter database {} set {default}", db.name()))
        .await;
    let server = Server::start(&db.url(), &["--pool-size", "1"], &[]).await;
    let env = Env::of(db, server).await;
    for (level, name) in LEVELS
        .into_iter()
        .chain([(Isolation::Unspecified, "repeatable read")])
    {
        let shown = env
            .once(Required.at(level), "show transaction_isolation")
            .await;
        assert_eq!(shown.unwrap().cell(), text(name));
    }
    let root = env.begin(Required).await;
    let as_strong = root.child(Required.at(RepeatableRead)).await;
    assert_eq!(as_strong.info.kind(), ScopeKind::Joined);
}

#[tokio::test]
async fn a_database_deadlock_has_one_retryable_victim() {
    let env = Env::start().await;
    let (left, right) = (env.begin(Required).await, env.begin(Required).await);
    let lock = |key| "select pg_advisory_xact_lock($1::int8)".with([int(key)]);
    left.must(lock(1)).await;
    right.must(lock(2)).await;
    let cross = async |scope: &Scope, key| {
        let answer = scope.execute(lock(key)).await;
        scope.rollback().await.unwrap();
        answer
    };
    let (a, b) = tokio::join!(cross(&left, 2), cross(&right, 1));
    assert_ne!(a.is_ok(), b.is_ok());
    a.and(b).sql_error("40P01").has("retryable", "true");
}
