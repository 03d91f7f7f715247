//! Replays the scope trees in `conformance/` and compares txcoord with what Spring did,
//! on PostgreSQL and on MariaDB.
//!
//! To try other trees, name their files in `CONFORMANCE_CASES`, separated like `PATH`.

use std::env;

use txcoord_tests::{
    mariadb::{self, MariaEnv},
    prelude::{pb::step_result, *},
    spring::{Case, Op, Tree, read_cases, recorded_cases},
};

const READ: &str = "select k from item order by k";
const BAD_SQL: &str = "insert into item values (null)";

/// A server on one kind of database.
trait Stage: std::ops::Deref<Target = Client> {
    const INSERT: &str;

    /// Empties the table, and returns the keys that it held.
    async fn take_items(&self) -> Vec<i64>;

    async fn until_no_transaction(&self);
}

macro_rules! stage {
    ($env:ty, $insert:expr, $emptying:expr) => {
        impl Stage for $env {
            const INSERT: &str = $insert;

            async fn take_items(&self) -> Vec<i64> {
                let items = self.db.items().await;
                self.db.run($emptying).await;
                items
            }

            async fn until_no_transaction(&self) {
                self.db.until_no_transaction().await;
            }
        }
    };
}

stage!(Env, INSERT, "delete from item");
// An insert over a deleted row that InnoDB has yet to purge would lock the gap beside it.
stage!(MariaEnv, mariadb::INSERT, "truncate item");

/// Each case with its file and line.
fn cases() -> Vec<(String, Case)> {
    let mut cases = recorded_cases();
    if let Some(paths) = env::var_os("CONFORMANCE_CASES") {
        cases.extend(env::split_paths(&paths).flat_map(|path| read_cases(&path)));
    }
    cases
}

fn definition(tree: &Tree) -> Definition {
    let propagation = Propagation::from_str_name(&format!("PROPAGATION_{}", tree.propagation));
    Definition {
        read_only: tree.read_only,
        rollback_for: tree.rollback_for.clone(),
        no_rollback_for: tree.no_rollback_for.clone(),
        ..propagation.unwrap().named(&tree.name)
    }
}

/// Makes these steps, given by scope name and index, fail.
fn spoil(tree: &mut Tree, steps: &[(String, usize)]) {
    for (index, op) in tree.steps.iter_mut().enumerate() {
        if let Op::Call { scope, .. } = op {
            spoil(scope, steps);
        } else if steps.contains(&(tree.name.clone(), index)) {
            *op = Op::BadSql;
        }
    }
}

fn program(tree: &Tree, insert: &str) -> pb::Program {
    let steps = tree.steps.iter().enumerate().map(|(index, op)| match op {
        Op::Insert { key } => insert.with([int(*key)]).step(),
        Op::Read => READ.called(&format!("{} sees {index}", tree.name)).step(),
        Op::BadSql => BAD_SQL.step(),
        Op::SetRollbackOnly => mark_rollback_only("asked to"),
        Op::Call { catch: true, scope } => catch(program(scope, insert)),
        Op::Call { scope, .. } => call(program(scope, insert)),
    });
    let raised = tree.raises.iter().map(|error| raise(failure(error)));
    definition(tree).program(steps.chain(raised))
}

fn failure(error: &str) -> pb::Failure {
    match error {
        "OutOfStock" => unchecked(&["OutOfStock", "Business"]),
        "Payment" => checked(&["Payment"]),
        other => unchecked(&[other]),
    }
}

/// An error that Spring has no name for keeps its reason, and so matches no case.
fn spring_name(reason: &str, raised_type: &str) -> String {
    let name = match reason {
        "SQL_ERROR" => "SqlFailed",
        "ILLEGAL_TRANSACTION_STATE" => "IllegalTransactionState",
        "UNEXPECTED_ROLLBACK" => "UnexpectedRollback",
        "ROLLBACK_ONLY" => "CannotCreateTransaction",
        "PROGRAM_FAILED" => raised_type,
        other => other,
    };
    name.to_owned()
}

fn exception(error: CallError) -> String {
    spring_name(&error.reason, error.get("type"))
}

fn sees(name: &str, result: &pb::ResultSet) -> String {
    let keys: Vec<i64> = result.first_column().iter().map(int_of).collect();
    format!("{name} sees {}", serde_json::to_string(&keys).unwrap())
}

fn ending(name: &str, result: &Result<(), String>) -> String {
    match result {
        Ok(()) => format!("{name} returns"),
        Err(error) => format!("{name} raises {error}"),
    }
}

/// Plays a tree the way a client library would: one RPC for each thing that happens.
struct Player<'a> {
    client: &'a Client,
    insert: &'a str,
    events: Vec<String>,
    /// The steps refused because an earlier one had failed, by scope name and index.
    aborted: Vec<(String, usize)>,
}

impl<'a> Player<'a> {
    async fn play<S: Stage>(env: &'a S, tree: &Tree) -> Self {
        let mut player = Self {
            client: env,
            insert: S::INSERT,
            events: Vec::new(),
            aborted: Vec::new(),
        };
        // How the root ended is the last event.
        let _ = player.call(tree, "").await;
        player
    }

    async fn call(&mut self, tree: &Tree, context: &str) -> Result<(), String> {
        let result = self.in_scope(tree, context).await;
        self.events.push(ending(&tree.name, &result));
        result
    }

    async fn in_scope(&mut self, tree: &Tree, context: &str) -> Result<(), String> {
        let begun = self.client.send_begin(definition(tree).under(context));
        let scope = begun.await.map_err(exception)?;
        let kind = format!("{:?}", scope.info.kind()).to_lowercase();
        self.events.push(format!("{} {kind}", tree.name));

        let result = self.body(tree, &scope).await;
        let ended = match &result {
            Ok(()) => scope.commit(),
            Err(error) => scope.fail(failure(error)),
        };
        ended.await.map_err(exception)?;
        result
    }

    async fn body(&mut self, tree: &Tree, scope: &Scope) -> Result<(), String> {
        for (index, op) in tree.steps.iter().enumerate() {
            let mut execute = async |statement: Statement| {
                scope.execute(statement).await.map_err(|error| {
                    if error.get("sqlstate") == "25P02" {
                        self.aborted.push((tree.name.clone(), index));
                    }
                    exception(error)
                })
            };
            match op {
                Op::Insert { key } => drop(execute(self.insert.with([int(*key)])).await?),
                Op::BadSql => drop(execute(BAD_SQL.statement()).await?),
                Op::Read => {
                    let result = execute(READ.statement()).await?;
                    self.events.push(sees(&tree.name, &result));
                }
                Op::SetRollbackOnly => {
                    let marked = scope.set_rollback_only("asked to").await;
                    marked.map_err(exception)?;
                }
                Op::Call { catch, scope: tree } => {
                    let result = Box::pin(self.call(tree, &scope.info.context)).await;
                    if !catch {
                        result?;
                    }
                }
            }
        }
        tree.raises.clone().map_or(Ok(()), Err)
    }
}

/// The events that a Run's results show: reads, and errors that were caught.
fn reported_events(reply: &pb::RunResponse) -> Vec<String> {
    let event = |step: &pb::StepResult| match step.result.as_ref().unwrap() {
        step_result::Result::ResultSet(result) => {
            Some(sees(step.name.split_once(" sees ")?.0, result))
        }
        step_result::Result::Error(error) => {
            let raised_type = error.metadata.get("type").map_or("", String::as_str);
            let error = spring_name(&error.reason, raised_type);
            Some(ending(&step.name, &Err(error)))
        }
    };
    reply.results.iter().filter_map(event).collect()
}

fn is_caught(tree: &Tree, name: &str) -> bool {
    tree.steps.iter().any(|op| match op {
        Op::Call { catch, scope } => (*catch && scope.name == name) || is_caught(scope, name),
        _ => false,
    })
}

fn reportable_events(case: &Case) -> Vec<String> {
    let is_reportable = |event: &&String| match event.split_once(" raises ") {
        Some((name, _)) => is_caught(&case.scope, name),
        None => event.contains(" sees "),
    };
    case.events.iter().filter(is_reportable).cloned().collect()
}

/// The outcome of a root that returns. Spring's log leaves it out, but the tree decides it.
fn outcome_of_return(case: &Case) -> Outcome {
    let mut steps = case.scope.steps.iter();
    if case.events[0].ends_with(" none") {
        NoTransaction
    } else if steps.any(|op| matches!(op, Op::SetRollbackOnly)) {
        RolledBack
    } else {
        Committed
    }
}

/// Runs `check` on every case, each on an empty table, and reports the mismatches together.
async fn replay<S: Stage>(
    env: S,
    cases: Vec<(String, Case)>,
    check: impl AsyncFn(&S, &Case) -> Result<(), String>,
) {
    let mut mismatches = Vec::new();
    for (place, case) in &cases {
        let checked = check(&env, case).await;
        let rows = env.take_items().await;
        if let Err(mismatch) = checked.and(compare("rows", &case.rows, &rows)) {
            mismatches.push(format!("{place}: {mismatch}"));
        }
    }
    assert!(
        mismatches.is_empty(),
        "{} of {} cases differ from Spring, starting with:\n{}",
        mismatches.len(),
        cases.len(),
        mismatches[..mismatches.len().min(5)].join("\n")
    );
    env.until_no_transaction().await;
    println!("{} cases match Spring", cases.len());
}

fn compare<T: PartialEq + std::fmt::Debug>(what: &str, spring: &T, ours: &T) -> Result<(), String> {
    if spring == ours {
        return Ok(());
    }
    Err(format!(
        "{what}\n  Spring:  {spring:?}\n  txcoord: {ours:?}"
    ))
}

async fn interactively<S: Stage>(env: &S, case: &Case) -> Result<(), String> {
    let player = Player::play(env, &case.scope).await;
    compare("events", &case.events, &player.events)
}

async fn as_one_run<S: Stage>(env: &S, case: &Case) -> Result<(), String> {
    let reply = env.run(program(&case.scope, S::INSERT)).await;
    let result = reply.clone().map(drop).map_err(exception);
    let last_event = ending(&case.scope.name, &result);
    compare("ending", case.events.last().unwrap(), &last_event)?;
    let Ok(reply) = reply else { return Ok(()) };
    compare("outcome", &outcome_of_return(case), &reply.outcome())?;
    compare(
        "results",
        &reportable_events(case),
        &reported_events(&reply),
    )
}

/// At PostgreSQL's default isolation, under which Spring's reads were recorded.
async fn mariadb() -> MariaEnv {
    MariaEnv::dedicated(&["transaction_isolation = READ-COMMITTED"]).await
}

/// Spring ran on PostgreSQL, which refuses every statement after a failed one, where MariaDB goes
/// on. So each such statement becomes one that fails by itself. What is expected stays the same.
async fn cases_for_mariadb() -> Vec<(String, Case)> {
    let postgres = Env::start().await;
    let mut cases = cases();
    for (_, case) in &mut cases {
        if case.events.iter().any(|event| event.ends_with("SqlFailed")) {
            let aborted = Player::play(&postgres, &case.scope).await.aborted;
            spoil(&mut case.scope, &aborted);
            postgres.take_items().await;
        }
    }
    cases
}

#[tokio::test]
async fn the_interactive_rpcs_match_spring_event_for_event() {
    replay(Env::start().await, cases(), interactively).await;
}

#[tokio::test]
async fn run_matches_spring_in_rows_outcome_reads_and_caught_errors() {
    replay(Env::start().await, cases(), as_one_run).await;
}

#[tokio::test]
async fn the_interactive_rpcs_match_spring_on_mariadb() {
    replay(mariadb().await, cases_for_mariadb().await, interactively).await;
}

#[tokio::test]
async fn run_matches_spring_on_mariadb() {
    replay(mariadb().await, cases_for_mariadb().await, as_one_run).await;
}
