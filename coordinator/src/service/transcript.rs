//! Runs statements in as few batches as their references allow, and keeps their results.

use std::collections::hash_map::Entry;

use rustc_hash::{FxHashMap, FxHashSet};
use txcoord_workers::{Delivery, ResultRef, ResultSet, Value};

use super::{
    Caller,
    checker::{Checked, bad_reference},
    tokens::ScopeRef,
};
use crate::{
    actor::{Batch, CoordinatorHandle, Notice},
    model::{Cause, Error, Kind, Outcome, Reason, Request, Retry, ScopeId},
};

/// What a caught error takes in a reply beside its text and metadata, at most.
const ERROR_OVERHEAD: usize = 64;

/// A statement's result, or the error of a child program that its parent went on from.
pub struct StepResult {
    pub name: String,
    pub result: Result<ResultSet, Error>,
}

/// What a request has produced so far.
pub(super) struct Transcript<'a> {
    pub caller: &'a Caller,
    pub steps: Vec<StepResult>,
    /// Whether the next statements are the transaction's last, and its commit may travel with them.
    pub may_commit: bool,
    /// Set once that has ended the transaction.
    pub outcome: Option<Outcome>,
    bytes: usize,
    /// The step of the latest statement by each name.
    named: FxHashMap<String, usize>,
}

impl<'a> Transcript<'a> {
    pub fn new(caller: &'a Caller) -> Self {
        Self {
            caller,
            steps: Vec::new(),
            may_commit: false,
            outcome: None,
            bytes: 0,
            named: FxHashMap::default(),
        }
    }

    pub fn catch(&mut self, name: String, error: Error) -> Result<(), Error> {
        let metadata = error.metadata().iter();
        let metadata: usize = metadata
            .map(|(key, value)| key.len() + value.len() + 8)
            .sum();
        let bytes = ERROR_OVERHEAD + error.cause().text.len() + metadata;
        self.take_room(bytes, "the errors that continue_on_error caught")?;
        self.steps.push(StepResult {
            name,
            result: Err(error),
        });
        Ok(())
    }

    /// Stops at the first statement that fails. With `undone_on_failure`, the caller promises to
    /// roll back all of their work in that case.
    pub async fn run(
        &mut self,
        scope: ScopeRef,
        statements: Vec<Checked>,
        undone_on_failure: bool,
    ) -> Result<(), Error> {
        let before = self.steps.len();
        let result = self
            .run_batches(scope.id, statements, undone_on_failure)
            .await;
        if scope.kind == Kind::None && self.steps.len() > before {
            let note =
                "the scope has no transaction, so the statements before this one have committed";
            return result.map_err(|error| error.noting(note).retry(Retry::No));
        }
        result
    }

    async fn run_batches(
        &mut self,
        scope: ScopeId,
        statements: Vec<Checked>,
        undone_on_failure: bool,
    ) -> Result<(), Error> {
        let coordinator = &self.caller.service.coordinator;
        // Dropped after `half_done`, so that no commit comes before its mark.
        let mut under_way = None;
        let mut half_done = HalfDone {
            coordinator,
            scope,
            armed: false,
        };
        let mut statements = statements.into_iter().peekable();
        while let Some(source) = statements.peek().map(|next| next.source) {
            let mut labels: Vec<(usize, String)> = Vec::new();
            let mut batch = Vec::new();
            let mut names = FxHashSet::default();
            while let Some(next) = statements.peek_mut().filter(|next| {
                next.source == source && !next.needs.iter().any(|need| names.contains(need))
            }) {
                match self.resolve(next) {
                    Ok(()) => {
                        names.extend((!next.name.is_empty()).then(|| next.name.clone()));
                        labels.push((next.index, std::mem::take(&mut next.name)));
                    }
                    Err(error) if batch.is_empty() => {
                        half_done.armed = false;
                        return Err(error.with("statement_index", next.index));
                    }
                    // The statements before it run first, and then it fails again.
                    Err(_) => break,
                }
                batch.extend(statements.next().map(|checked| checked.statement));
            }
            if statements.peek().is_some() {
                under_way.get_or_insert_with(|| coordinator.track_request(scope));
            }
            let most = self.caller.service.max_message_bytes;
            let batch = Batch {
                source,
                statements: batch,
                delivery: Delivery::Separate,
                undone_on_failure,
                max_result_bytes: most.saturating_sub(self.bytes),
            };
            let commits = self.may_commit && statements.peek().is_none();
            let (results, failure) = self.caller.work_and_commit(scope, batch, commits).await;
            if results.has_ended_scope {
                self.outcome = Some(failure.as_ref().map_or(Outcome::Committed, outcome_after));
                match failure {
                    None if results.sets.len() < labels.len() => {
                        let message = "the program has committed, but its results were lost or too large; do not run it again";
                        return Err(Error::new(Reason::AlreadyCommitted, message));
                    }
                    Some(of_commit) if results.sets.len() == labels.len() => return Err(of_commit),
                    _ => {}
                }
            }
            half_done.armed = failure.is_none() && statements.peek().is_some();
            let failed = labels
                .get(results.sets.len())
                .or(labels.last())
                .map_or(0, |(index, _)| *index);
            self.bytes += results.bytes;
            self.steps.reserve(results.sets.len());
            for (set, (_, name)) in results.sets.into_iter().zip(labels) {
                if !name.is_empty() {
                    self.named.insert(name.clone(), self.steps.len());
                }
                self.steps.push(StepResult {
                    name,
                    result: Ok(set),
                });
            }
            if let Some(error) = failure {
                return Err(error.with("statement_index", failed));
            }
        }
        Ok(())
    }

    fn take_room(&mut self, bytes: usize, what: &str) -> Result<(), Error> {
        self.bytes += bytes;
        if self.bytes > self.caller.service.max_message_bytes {
            let message = format!("{what} are larger than the limit for results");
            return Err(Error::limit("result_size", message));
        }
        Ok(())
    }

    fn resolve(&mut self, checked: &mut Checked) -> Result<(), Error> {
        if checked.needs.is_empty() {
            return Ok(());
        }
        // Finding a cell walks its result's columns.
        let mut found: FxHashMap<ResultRef, Value> = FxHashMap::default();
        let params = &mut checked.statement.params;
        *params = params.replace_references(&mut |reference| {
            let cell = match found.entry(reference) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => {
                    let cell = self.cell(entry.key())?;
                    entry.insert(cell)
                }
            };
            // Each copy counts, or a small request could copy one large cell without limit.
            self.take_room(cell.size(), "the cells that result_ref copies")?;
            Ok(cell.clone())
        })?;
        Ok(())
    }

    fn cell(&self, reference: &ResultRef) -> Result<Value, Error> {
        let step = self.named.get(&reference.statement);
        let Some(Ok(result)) = step.map(|index| &self.steps[*index].result) else {
            return Err(bad_reference(reference, "that statement did not run"));
        };
        let mut columns = result.columns.iter();
        let column = columns.position(|column| column.name == reference.column);
        let column =
            column.ok_or_else(|| bad_reference(reference, "that statement has no such column"))?;
        let cell = result.rows.cell_of_first_row(column);
        cell.ok_or_else(|| bad_reference(reference, "that statement returned no row"))
    }
}

/// Of a transaction whose commit has failed.
pub(super) fn outcome_after(error: &Error) -> Outcome {
    match error.reason() {
        Reason::OutcomeUnknown | Reason::UnknownScope => Outcome::Unknown,
        _ => Outcome::RolledBack,
    }
}

/// Marks the transaction rollback-only if its caller leaves between two batches of one request.
struct HalfDone<'a> {
    coordinator: &'a CoordinatorHandle,
    scope: ScopeId,
    armed: bool,
}

impl Drop for HalfDone<'_> {
    fn drop(&mut self) {
        if self.armed {
            let cause = Cause::new("a call was cancelled after some of its statements had run");
            let scope = self.scope;
            self.coordinator
                .tell(Notice::Request(Box::new(Request::Mark { scope, cause })));
        }
    }
}
