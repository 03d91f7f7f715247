//! A root scope whose Begin travels with its first statement.

use tokio::sync::OnceCell;
use txcoord_proto::v1::{self as pb, execute_request::Target};

use super::state::{Opened, Scope};
use crate::{
    error::{Error, Result},
    transport::{Answer, Operation},
};

pub(super) struct Deferred {
    pub definition: pb::Definition,
    pub opened: OnceCell<Opened>,
}

impl Scope {
    pub fn opened(&self) -> &Opened {
        let later = self
            .deferred
            .as_ref()
            .and_then(|deferred| deferred.opened.get());
        later.unwrap_or(&self.first)
    }

    pub fn is_deferred(&self) -> bool {
        self.deferred
            .as_ref()
            .is_some_and(|deferred| !deferred.opened.initialized())
    }

    /// Gives the statements' results. If another call has begun the scope, it gives them back unrun.
    pub async fn begin_with(
        &self,
        statements: Vec<pb::Statement>,
    ) -> Result<Result<Vec<pb::ResultSet>, Vec<pb::Statement>>> {
        let Some(deferred) = &self.deferred else {
            return Ok(Err(statements));
        };
        let mut outcome = Ok(Err(statements));
        let opening = async {
            let request = pb::ExecuteRequest {
                target: Some(Target::Begin(pb::BeginRequest {
                    definition: Some(deferred.definition.clone()),
                    parent_context: String::new(),
                })),
                statements: match &mut outcome {
                    Ok(Err(statements)) => std::mem::take(statements),
                    _ => Vec::new(),
                },
                keep_scope: true,
                ..Default::default()
            };
            let sending = self.watch(self.outside.open(Operation::Execute(request)));
            // The work that was to run is missing, so what follows must not commit without it.
            let sent = sending
                .await
                .inspect_err(|_| self.condemn("its Begin failed"))?;
            let (
                session,
                Answer::Execute(pb::ExecuteResponse {
                    scope: Some(wire),
                    results,
                    error,
                    ..
                }),
            ) = sent
            else {
                return Err(Error::unexpected_answer());
            };
            outcome = error.map_or(Ok(Ok(results)), |error| {
                Err(self.of_work(Error::from_wire(error)))
            });
            Ok(Opened::new(session, wire, true))
        };
        deferred.opened.get_or_try_init(|| opening).await?;
        outcome
    }
}
