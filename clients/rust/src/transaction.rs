//! Runs a function in a scope: the closure form, which the attribute also expands to.

use std::{any::type_name, fmt, marker::PhantomData};

use txcoord_proto::v1 as pb;

use crate::{
    backoff::Backoff,
    client::{Client, Outcome},
    definition::Definition,
    error::{Error, Result, Witness},
    retry::Retry,
    scope::{Ending, OpenScope, Place, ScopeKind},
};

/// The server keeps less than this of a failure's message.
const MAX_MESSAGE_CHARS: usize = 1000;

type Rule<E> = Box<dyn Fn(&E) -> bool + Send + Sync>;

/// Describes a scope on the current client. [`Transaction::run`] opens it.
pub fn transaction<E>(definition: impl Into<Definition>) -> Transaction<E> {
    Transaction::new(None, definition.into())
}

impl Client {
    /// Like [`transaction`](transaction()), on this client.
    pub fn transaction<E>(&self, definition: impl Into<Definition>) -> Transaction<E> {
        Transaction::new(Some(self.clone()), definition.into())
    }
}

/// A scope that is yet to run, around a function that fails with `E`.
#[must_use = "nothing happens until `run` is awaited"]
pub struct Transaction<E> {
    client: Option<Client>,
    definition: pb::Definition,
    rollback_for: Vec<Rule<E>>,
    no_rollback_for: Vec<Rule<E>>,
}

impl<E> Transaction<E> {
    fn new(client: Option<Client>, definition: Definition) -> Self {
        Self {
            client,
            definition: definition.0,
            rollback_for: Vec::new(),
            no_rollback_for: Vec::new(),
        }
    }

    /// Commits in spite of the errors that `rule` accepts. The caller still gets the error.
    pub fn no_rollback_for(mut self, rule: impl Fn(&E) -> bool + Send + Sync + 'static) -> Self {
        self.no_rollback_for.push(Box::new(rule));
        self
    }

    /// Makes an exception to [`no_rollback_for`](Self::no_rollback_for): these errors roll back.
    pub fn rollback_for(mut self, rule: impl Fn(&E) -> bool + Send + Sync + 'static) -> Self {
        self.rollback_for.push(Box::new(rule));
        self
    }
}

impl<E: From<Error> + fmt::Display> Transaction<E> {
    /// Runs `body` in the scope. `Ok` commits. An error, a panic or dropping the future rolls back.
    pub async fn run<T, F>(mut self, body: impl FnOnce() -> F) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
    {
        let place = Place::of(self.client.as_ref())?;
        let definition = std::mem::take(&mut self.definition);
        let body = Box::pin(async move { body().await });
        let (result, _) = attempt(place, definition, body, |error| self.judge(error)).await;
        result?
    }

    /// Like [`run`](Self::run), and runs a clone of `body` again after a retryable error, if this
    /// scope started the transaction, no other encloses it, and it rolled back.
    pub async fn run_with_retry<T, F>(
        self,
        retry: Retry,
        body: impl FnOnce() -> F + Clone,
    ) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
    {
        let mut attempts = Attempts::new(self, retry);
        loop {
            let body = body.clone();
            if let Some(result) = attempts.run(async move { body().await }).await {
                return result;
            }
        }
    }

    fn judge(&self, error: &E) -> pb::Failure {
        let accepts = |rules: &[Rule<E>]| rules.iter().any(|rule| rule(error));
        pb::Failure {
            types: vec![type_name::<E>().into()],
            message: format!("{error:#}")
                .chars()
                .take(MAX_MESSAGE_CHARS)
                .collect(),
            checked: accepts(&self.no_rollback_for) && !accepts(&self.rollback_for),
        }
    }
}

impl<E> fmt::Debug for Transaction<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Transaction")
            .field(&self.definition)
            .finish()
    }
}

/// Gives the body's result unless txcoord's error replaces it, and whether a rerun is allowed.
async fn attempt<T, E>(
    place: Place,
    definition: pb::Definition,
    body: impl Future<Output = Result<T, E>> + Unpin,
    judge: impl FnOnce(&E) -> pb::Failure,
) -> (Result<Result<T, E>>, bool) {
    use pb::Propagation::{Nested, Required, RequiresNew, Unspecified};
    let would_be_outermost = !place.parent.may_have_transaction()
        && matches!(
            definition.propagation(),
            Unspecified | Required | RequiresNew | Nested
        );
    let open = match OpenScope::begin_or_defer(place, definition, would_be_outermost).await {
        Ok(open) => open,
        Err(error) => return (Err(error), would_be_outermost),
    };
    let is_outermost = open.scope.kind == ScopeKind::New && !open.scope.is_enclosed;
    let result = open.scope.inside().enter(body).await;
    let failure = result.as_ref().err().map(judge);
    let original = failure.as_ref().map(|failure| failure.message.clone());
    let verdict = open.end(failure.map_or(Ending::Commit, Ending::Fail)).await;
    let result = match verdict.error {
        Some(error) => Err(original.into_iter().fold(error, Error::replacing)),
        None => Ok(result),
    };
    (
        result,
        is_outermost && verdict.outcome == Outcome::RolledBack,
    )
}

/// The state of a retry loop. The attribute writes the loop out, so that a body can borrow mutably.
pub struct Attempts<E> {
    transaction: Transaction<E>,
    left: u32,
    backoff: Backoff,
}

impl<E: From<Error> + fmt::Display> Attempts<E> {
    /// Before the first attempt.
    pub fn new(transaction: Transaction<E>, retry: Retry) -> Self {
        Self {
            transaction,
            left: retry.attempts,
            backoff: Backoff::starting_at(retry.backoff),
        }
    }

    /// `None` asks for another attempt.
    pub async fn run<T>(
        &mut self,
        body: impl Future<Output = Result<T, E>>,
    ) -> Option<Result<T, E>> {
        let transaction = &self.transaction;
        let place = match Place::of(transaction.client.as_ref()) {
            Ok(place) => place,
            Err(error) => return Some(Err(error.into())),
        };
        let definition = transaction.definition.clone();
        let witness = Witness::default();
        let running = attempt(place, definition, Box::pin(body), |error| {
            transaction.judge(error)
        });
        let (result, may_rerun) = Witness::watch(Some(witness.clone()), running).await;
        self.left = self.left.saturating_sub(1);
        let has_failed = !matches!(result, Ok(Ok(_)));
        if !(witness.advises_retry() && has_failed && may_rerun && self.left > 0) {
            return Some(result.unwrap_or_else(|error| Err(error.into())));
        }
        drop(result);
        self.backoff.pause().await;
        None
    }
}

/// Names the error type behind any alias of `Result`.
#[diagnostic::on_unimplemented(
    message = "a #[transactional] function must return a `Result`, not `{Self}`",
    label = "beginning and committing can fail",
    note = "its error type needs `From<txcoord_client::Error>` and `Display`"
)]
pub trait Fallible {
    /// The `E` of `Result<T, E>`.
    type Error;
}

impl<T, E> Fallible for Result<T, E> {
    type Error = E;
}

/// Fixes the error type early, so that rules can call its methods.
pub fn transaction_returning<R: Fallible>(
    _returned: PhantomData<fn() -> R>,
    definition: Definition,
    client: Option<&Client>,
) -> Transaction<R::Error> {
    Transaction::new(client.cloned(), definition)
}

/// Lets a body name its return type, which may be opaque.
pub fn none_of<R>(_returned: PhantomData<fn() -> R>) -> Option<R> {
    None
}

/// The path of the function that declares `marker`.
pub fn function_path<T>(_marker: T) -> &'static str {
    let path = type_name::<T>();
    let enclosing = path
        .rsplit_once("::")
        .map_or(path, |(enclosing, _)| enclosing);
    enclosing.trim_end_matches("::{{closure}}")
}
