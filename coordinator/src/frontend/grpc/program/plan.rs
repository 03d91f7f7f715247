//! A program, checked and ready to play.

use std::sync::Arc;

use txcoord_proto::packed::{self, step::Action};

use crate::{
    frontend::grpc::{
        convert::{self, ScopePlan},
        statements::{Checked, Checker},
    },
    model::{Error, Failure, SourceId},
};

#[derive(Clone)]
pub(super) struct Program {
    pub scope: ScopePlan,
    pub steps: Vec<Step>,
}

#[derive(Clone)]
pub(super) enum Step {
    /// Neighbours go to the worker together.
    Statements(Vec<Checked>),
    Call {
        program: Program,
        continue_on_error: bool,
    },
    Fail(Failure),
    SetRollbackOnly(String),
}

impl Program {
    pub fn keys(&self) -> Vec<Arc<str>> {
        let of_child = |step: &Step| {
            if let Step::Call { program, .. } = step {
                program.keys()
            } else {
                Vec::new()
            }
        };
        self.steps
            .iter()
            .flat_map(of_child)
            .chain(self.scope.definition.idempotency_key.clone())
            .collect()
    }
}

/// Checks the whole tree, so that a malformed step is found before any has run.
pub(super) fn check(
    program: Option<packed::Program>,
    inherited: SourceId,
    checker: &mut Checker<'_>,
) -> Result<Program, Error> {
    let program = program.ok_or_else(|| Error::invalid("program", "it is missing"))?;
    let scope = ScopePlan::new(program.definition, inherited, checker.call)?;
    checker.count_steps(program.steps.len())?;
    let mut steps = Vec::new();
    for (index, step) in program.steps.into_iter().enumerate() {
        let no_action = || {
            Error::invalid(
                "steps",
                format_args!("step {index} of {} has no action", scope.definition.title()),
            )
        };
        match step.action.ok_or_else(no_action)? {
            Action::Statement(statement) => {
                let statement = checker.check(index, statement, scope.source)?;
                match steps.last_mut() {
                    Some(Step::Statements(neighbours)) => neighbours.push(statement),
                    _ => steps.push(Step::Statements(vec![statement])),
                }
            }
            Action::Call(call) => {
                let program = check(call.program, scope.source, checker)?;
                steps.push(Step::Call {
                    program,
                    continue_on_error: call.continue_on_error,
                });
            }
            Action::Fail(failure) => steps.push(Step::Fail(convert::failure(failure)?)),
            Action::SetRollbackOnly(reason) => steps.push(Step::SetRollbackOnly(reason)),
        }
    }
    Ok(Program { scope, steps })
}
