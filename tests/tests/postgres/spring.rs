//! The scope trees that Spring ran, with one connection for each scope.

use txcoord_tests::{
    postgres::Pg,
    prelude::*,
    spring::{Op, Tree, recorded_cases},
};

const READ: &str = "select k from item order by k";
const BAD_SQL: &str = "insert into item values (null)";

/// A scope on either front end.
enum Open {
    Port(Pg),
    Grpc(Scope),
}

struct Player<'a> {
    env: &'a Env,
    /// Whether a scope at this depth goes through the port.
    uses_port: fn(usize) -> bool,
    events: Vec<String>,
}

fn spring_name(reason: &str) -> String {
    let name = match reason {
        "ILLEGAL_TRANSACTION_STATE" => "IllegalTransactionState",
        "UNEXPECTED_ROLLBACK" => "UnexpectedRollback",
        "ROLLBACK_ONLY" => "CannotCreateTransaction",
        "SQL_ERROR" => "SqlFailed",
        other => other,
    };
    name.into()
}

fn of_port(error: tokio_postgres::Error) -> String {
    let error = error.as_db_error().expect("the server's error");
    match error.detail().is_some_and(|detail| detail.starts_with('{')) {
        true => spring_name(error.message().split(':').next().unwrap()),
        false => "SqlFailed".into(),
    }
}

fn of_grpc(error: CallError) -> String {
    spring_name(&error.reason)
}

/// On the port, rollback rules are the framework's to apply.
fn rolls_back_on(tree: &Tree, error: &str) -> bool {
    let types = if error == "OutOfStock" {
        vec![error, "Business"]
    } else {
        vec![error]
    };
    let is_in = |rules: &[String], name: &str| rules.iter().any(|rule| rule == name);
    let named = types
        .iter()
        .find(|name| is_in(&tree.rollback_for, name) || is_in(&tree.no_rollback_for, name));
    named.map_or(error != "Payment", |name| is_in(&tree.rollback_for, name))
}

impl Open {
    async fn keys(&self, sql: &str) -> Result<Vec<i64>, String> {
        Ok(match self {
            Self::Port(pg) => {
                let rows = pg.query(sql, &[]).await.map_err(of_port)?;
                rows.iter().map(|row| row.get::<_, i32>(0).into()).collect()
            }
            Self::Grpc(scope) => scope
                .execute(sql)
                .await
                .map_err(of_grpc)?
                .first_column()
                .iter()
                .map(int_of)
                .collect(),
        })
    }

    async fn end(&self, commits: bool) -> Result<(), String> {
        match self {
            Self::Port(pg) => pg
                .try_run(if commits { "commit" } else { "rollback" })
                .await
                .map(drop)
                .map_err(of_port),
            Self::Grpc(scope) if commits => scope.commit().await.map(drop).map_err(of_grpc),
            Self::Grpc(scope) => scope.rollback().await.map(drop).map_err(of_grpc),
        }
    }
}

impl Player<'_> {
    async fn call(&mut self, tree: &Tree, parent: &str, depth: usize) -> Result<(), String> {
        let result = self.in_scope(tree, parent, depth).await;
        self.events.push(match &result {
            Ok(()) => format!("{} returns", tree.name),
            Err(error) => format!("{} raises {error}", tree.name),
        });
        result
    }

    /// Also gives its context and its kind.
    async fn open(
        &self,
        tree: &Tree,
        parent: &str,
        depth: usize,
    ) -> Result<(Open, String, String), String> {
        if (self.uses_port)(depth) {
            let pg = self.env.pg().await;
            pg.run(if tree.read_only {
                "begin read only"
            } else {
                "begin"
            })
            .await;
            let row = pg
                .query_one(
                    "select txcoord.scope($1, $2, $3)",
                    &[&parent, &tree.propagation, &tree.name],
                )
                .await;
            let (context, kind) = (
                row.map_err(of_port)?.get(0),
                pg.text("select txcoord.kind()").await,
            );
            return Ok((Open::Port(pg), context, kind));
        }
        let propagation = Propagation::from_str_name(&format!("PROPAGATION_{}", tree.propagation));
        let definition = Definition {
            read_only: tree.read_only,
            ..propagation.unwrap().named(&tree.name)
        };
        let scope = self
            .env
            .send_begin(definition.under(parent))
            .await
            .map_err(of_grpc)?;
        let (context, kind) = (
            scope.info.context.clone(),
            format!("{:?}", scope.info.kind()).to_lowercase(),
        );
        Ok((Open::Grpc(scope), context, kind))
    }

    async fn in_scope(&mut self, tree: &Tree, parent: &str, depth: usize) -> Result<(), String> {
        let (scope, context, kind) = self.open(tree, parent, depth).await?;
        self.events.push(format!("{} {kind}", tree.name));
        let mut is_rollback_only = false;
        let body = async {
            for op in &tree.steps {
                match op {
                    Op::Insert { key } => drop(
                        scope
                            .keys(&format!("insert into item values ({key})"))
                            .await?,
                    ),
                    Op::BadSql => drop(scope.keys(BAD_SQL).await?),
                    Op::Read => {
                        let keys = serde_json::to_string(&scope.keys(READ).await?).unwrap();
                        self.events.push(format!("{} sees {keys}", tree.name));
                    }
                    Op::SetRollbackOnly => is_rollback_only = true,
                    Op::Call {
                        catch,
                        scope: child,
                    } => {
                        let result = Box::pin(self.call(child, &context, depth + 1)).await;
                        result.or_else(|error| if *catch { Ok(()) } else { Err(error) })?;
                    }
                }
            }
            tree.raises.clone().map_or(Ok(()), Err)
        };
        let result = body.await;
        let rolls_back = is_rollback_only
            || result
                .as_ref()
                .is_err_and(|error| rolls_back_on(tree, error));
        scope.end(!rolls_back).await.and(result)
    }
}

async fn replay(uses_port: fn(usize) -> bool) {
    let env = Env::with_port(&[]).await;
    for (place, case) in recorded_cases() {
        let mut player = Player {
            env: &env,
            uses_port,
            events: Vec::new(),
        };
        // How the root ended is the last event.
        let _ = player.call(&case.scope, "", 0).await;
        assert_eq!(
            (player.events, env.db.items().await),
            (case.events, case.rows),
            "{place}"
        );
        env.db.run("delete from item").await;
    }
    env.db.until_no_transaction().await;
}

#[tokio::test]
async fn a_stock_driver_matches_spring_event_for_event() {
    replay(|_| true).await;
}

#[tokio::test]
async fn so_do_scopes_that_alternate_from_the_port_to_grpc() {
    replay(|depth| depth % 2 == 0).await;
}

#[tokio::test]
async fn so_do_scopes_that_alternate_from_grpc_to_the_port() {
    replay(|depth| depth % 2 == 1).await;
}
