//! Builders for the parts of a request.

use txcoord_proto::v1::{
    BeginRequest, Call, Definition, Failure, Isolation, Program, Propagation, Statement, Step,
    Value, step::Action,
};

use crate::values::int;

/// A definition, or the propagation that starts one: `Required.named("orders").readonly()`.
pub trait Define: Sized {
    fn definition(self) -> Definition;

    fn named(self, name: &str) -> Definition {
        edit(self.definition(), |d| d.name = name.to_owned())
    }

    fn at(self, isolation: Isolation) -> Definition {
        edit(self.definition(), |d| d.set_isolation(isolation))
    }

    fn readonly(self) -> Definition {
        edit(self.definition(), |d| d.read_only = true)
    }

    fn timeout_ms(self, timeout_ms: u32) -> Definition {
        edit(self.definition(), |d| d.timeout_ms = timeout_ms)
    }

    fn labels(self, labels: &[&str]) -> Definition {
        edit(self.definition(), |d| d.labels = strings(labels))
    }

    fn rollback_for(self, types: &[&str]) -> Definition {
        edit(self.definition(), |d| d.rollback_for = strings(types))
    }

    fn no_rollback_for(self, types: &[&str]) -> Definition {
        edit(self.definition(), |d| d.no_rollback_for = strings(types))
    }

    fn data_source(self, name: &str) -> Definition {
        edit(self.definition(), |d| d.data_source = name.to_owned())
    }

    fn keyed(self, key: &str) -> Definition {
        edit(self.definition(), |d| d.idempotency_key = key.to_owned())
    }

    fn under(self, parent_context: &str) -> BeginRequest {
        BeginRequest {
            definition: Some(self.definition()),
            parent_context: parent_context.to_owned(),
        }
    }

    fn program(self, steps: impl IntoIterator<Item = Step>) -> Program {
        Program {
            definition: Some(self.definition()),
            steps: steps.into_iter().collect(),
        }
    }
}

impl Define for Definition {
    fn definition(self) -> Definition {
        self
    }
}

impl Define for Propagation {
    fn definition(self) -> Definition {
        edit(Definition::default(), |d| d.set_propagation(self))
    }
}

/// A statement, or the text that starts one: `"select $1".with([int(1)])`.
pub trait Sql: Sized {
    fn statement(self) -> Statement;

    fn with(self, params: impl IntoIterator<Item = Value>) -> Statement {
        edit(self.statement(), |s| s.params.extend(params))
    }

    fn expecting(self, rows: u64) -> Statement {
        edit(self.statement(), |s| s.expect_rows = Some(rows))
    }

    fn called(self, name: &str) -> Statement {
        edit(self.statement(), |s| s.name = name.to_owned())
    }

    fn on(self, data_source: &str) -> Statement {
        edit(self.statement(), |s| s.data_source = data_source.to_owned())
    }

    fn step(self) -> Step {
        step(Action::Statement(self.statement()))
    }
}

impl Sql for Statement {
    fn statement(self) -> Statement {
        self
    }
}

impl Sql for String {
    fn statement(self) -> Statement {
        edit(Statement::default(), |s| s.sql = self)
    }
}

impl Sql for &str {
    fn statement(self) -> Statement {
        self.to_owned().statement()
    }
}

pub const INSERT: &str = "insert into item values ($1)";

/// Fails with SQLSTATE 22012 once it runs.
pub const DIVIDE_BY_ZERO: &str = "select 1 / (random() * 0)::int";

pub fn insert(key: i64) -> Statement {
    INSERT.with([int(key)])
}

pub fn unchecked(types: &[&str]) -> Failure {
    edit(Failure::default(), |f| f.types = strings(types))
}

pub fn checked(types: &[&str]) -> Failure {
    edit(unchecked(types), |f| f.checked = true)
}

/// A child program whose error escapes.
pub fn call(program: Program) -> Step {
    step(Action::Call(Call {
        program: Some(program),
        continue_on_error: false,
    }))
}

/// A child program whose error is caught.
pub fn catch(program: Program) -> Step {
    step(Action::Call(Call {
        program: Some(program),
        continue_on_error: true,
    }))
}

pub fn raise(failure: Failure) -> Step {
    step(Action::Fail(failure))
}

pub fn mark_rollback_only(reason: &str) -> Step {
    step(Action::SetRollbackOnly(reason.to_owned()))
}

fn step(action: Action) -> Step {
    let action = Some(action);
    Step { action }
}

fn edit<T>(mut message: T, change: impl FnOnce(&mut T)) -> T {
    change(&mut message);
    message
}

fn strings(texts: &[&str]) -> Vec<String> {
    texts.iter().map(|&text| text.to_owned()).collect()
}

/// Adds an item on a data source.
pub fn put(source: &str, key: i64) -> Statement {
    format!("insert into item values ({key})").on(source)
}
