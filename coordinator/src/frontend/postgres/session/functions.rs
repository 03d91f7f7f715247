//! What txcoord's functions do.

use txcoord_workers::relay::Arguments;

use super::{Session, run::Boundary};
use crate::{
    frontend::{
        grpc::parse_traceparent,
        postgres::{
            function::{Call, Function},
            problem::Halt,
            scope::{ScopeInfo, other_node},
            value::Value,
        },
    },
    model::{Definition, Error, Kind, Outcome, Propagation, Reason},
    service::{
        outcome::{self, Whose},
        tokens::peek,
    },
};

/// A call's arguments, by name.
struct Given<'a> {
    call: &'a Call,
    types: &'a [u32],
    bound: Option<Arguments<'a>>,
}

impl Given<'_> {
    fn get<T>(&self, name: &str, read: fn(Value) -> Result<T, &'static str>) -> Result<T, Error> {
        let value = self.call.argument(name, self.types, self.bound.as_ref())?;
        read(value.unwrap_or(Value::Null)).map_err(|why| Error::invalid(name, why))
    }

    fn text(&self, name: &str) -> Result<String, Error> {
        self.get(name, Value::into_text)
    }

    fn propagation(&self) -> Result<Propagation, Error> {
        let name = match self.call.function {
            Function::Join => return Ok(Propagation::Mandatory),
            _ => self.text("propagation")?,
        };
        let is_it =
            |known: &Propagation| name.is_empty() || known.name().eq_ignore_ascii_case(name.trim());
        Propagation::ALL.into_iter().find(is_it).ok_or_else(|| {
            let names = Propagation::ALL.map(Propagation::name).join(", ");
            Error::invalid("propagation", format_args!("expected one of {names}"))
        })
    }
}

fn misplaced(rule: &str) -> Halt {
    Error::new(Reason::IllegalTransactionState, rule).into()
}

impl Session {
    /// Gives the function's one value.
    pub(super) async fn call(
        &mut self,
        call: &Call,
        types: &[u32],
        bound: Option<Arguments<'_>>,
    ) -> Result<Option<String>, Halt> {
        self.is_joining = call.opens_scope();
        self.run_job(Boundary::Within).await?;
        let given = Given { call, types, bound };
        match call.function {
            Function::Scope | Function::Join => self.choose_scope(&given).await?,
            Function::Outcome => return self.outcome(&given).await.map(Some),
            Function::OnlyRead => {
                let may_have_written = self.block.iter().any(|block| block.may_have_written);
                return Ok(Some((!may_have_written).to_string()));
            }
            Function::Context if self.explicit_block().is_none() => {
                return Err(misplaced(
                    "txcoord.context() needs a transaction block; send BEGIN first",
                ));
            }
            _ => {}
        }
        let (kind, info) = match self.scope_info().await {
            Ok(Some(found)) => found,
            Ok(None) | Err(Halt::Error(_)) if call.function == Function::Kind => {
                return Ok(Some(Kind::None.name().into()));
            }
            Err(halt) if call.opens_scope() || call.function == Function::Context => {
                return Err(halt);
            }
            Ok(None) | Err(Halt::Error(_)) => return Ok(None),
            Err(halt) => return Err(halt),
        };
        Ok(match call.function {
            Function::Kind => Some(kind.name().into()),
            Function::TransactionId => info.transaction_id,
            Function::ScopeId => Some(info.scope_id),
            _ => {
                // Callees must see what `SET LOCAL` has set.
                if self.check_not_failed().is_ok() {
                    self.replay_prelude().await?;
                }
                self.block
                    .iter_mut()
                    .for_each(|block| block.is_shared = kind != Kind::None);
                Some(info.context)
            }
        })
    }

    /// Opens a root scope if the block has none. `None` outside a block.
    async fn scope_info(&mut self) -> Result<Option<(Kind, ScopeInfo)>, Halt> {
        let Some(block) = self.explicit_block() else {
            return Ok(None);
        };
        if block.scope.is_none()
            && block
                .failure
                .as_ref()
                .is_some_and(|failure| failure.is_final)
        {
            self.check_not_failed()?;
        }
        self.ensure_scope(None).await?;
        let scope = self.block.as_ref().and_then(|block| block.scope.as_ref());
        Ok(scope.map(|scope| (scope.shape().kind, scope.info())))
    }

    async fn choose_scope(&mut self, given: &Given<'_>) -> Result<(), Halt> {
        self.check_not_failed()?;
        match self.explicit_block() {
            None => {
                return Err(misplaced(
                    "txcoord.join and txcoord.scope need a transaction block; send BEGIN first",
                ));
            }
            Some(block) if block.scope.is_some() => {
                return Err(misplaced(
                    "txcoord.join and txcoord.scope must come before the block's first query, and only once",
                ));
            }
            Some(_) => {}
        }
        let (parent, key) = (given.text("parent")?, given.text("idempotency_key")?);
        let (parent, timeout_ms) = (parent.trim(), given.get("timeout_ms", Value::into_number)?);
        let definition = Definition {
            propagation: given.propagation()?,
            name: given.text("name")?,
            timeout: (timeout_ms > 0).then(|| std::time::Duration::from_millis(timeout_ms.into())),
            labels: given.get("labels", Value::into_list)?,
            idempotency_key: (!key.is_empty()).then(|| key.into()),
            require_primary: given.get("require_primary", Value::into_bool)?,
            ..Definition::default()
        };
        self.check_can_leave_own_session(parent, definition.propagation)?;
        let span = parse_traceparent(&given.text("traceparent")?, None);
        self.open_block_scope(parent, definition, span).await
    }

    fn check_can_leave_own_session(
        &self,
        parent: &str,
        propagation: Propagation,
    ) -> Result<(), Halt> {
        let Some((_, pins)) = self.client.pin().filter(|(_, pins)| pins.bind_statements()) else {
            return Ok(());
        };
        let has_transaction = peek(parent).is_some_and(|(_, scope)| scope.kind != Kind::None);
        let shares = propagation
            .kind(has_transaction)
            .is_ok_and(Kind::shares_transaction);
        if !shares && other_node(&self.port, parent).is_none() {
            return Ok(());
        }
        Err(misplaced(&format!(
            "this connection holds {}, which that scope's database session does not have; release them, or use another connection",
            pins.names().join(" and ")
        )))
    }

    async fn outcome(&mut self, given: &Given<'_>) -> Result<String, Halt> {
        let (id, key, scope_id) = (
            given.text("id")?,
            given.text("idempotency_key")?,
            given.text("scope_id")?,
        );
        self.port.callers.refresh(&mut self.caller.principal);
        let peers = self
            .port
            .grpc
            .call_for(self.caller.clone(), self.token.as_deref());
        let service = &self.port.service;
        let verdict = match [&id, &key, &scope_id].map(|text| !text.is_empty()) {
            [true, false, false] => {
                outcome::by_id(service, Whose::Transaction, &id, &peers).await?
            }
            [false, true, false] => outcome::by_key(service, key, &peers).await?,
            [false, false, true] => {
                outcome::by_id(service, Whose::Scope, &scope_id, &peers).await?
            }
            _ => {
                return Err(
                    Error::invalid("id", "give one of id, idempotency_key and scope_id").into(),
                );
            }
        };
        Ok(match verdict.outcome {
            Outcome::NoTransaction => Outcome::Unknown.name().into(),
            outcome => outcome.name().into(),
        })
    }
}
