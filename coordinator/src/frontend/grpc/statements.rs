//! Checks statements, and runs them in as few batches as their references allow.

use std::{collections::hash_map::Entry, sync::Arc};

use prost::Message;
use rustc_hash::{FxHashMap, FxHashSet};
use txcoord_proto::packed::{
    self, Element, Elements, List, ResultRef, ResultSet, StepResult, Value, step_result,
    value::Kind,
};
use txcoord_workers::{Delivery, Family, Refusal, Sql, Statement};

use super::{Call, limits, tokens::ScopeRef};
use crate::{
    actor::Batch,
    model::{self, Cause, Error, Reason, Request, Retry, ScopeId, SourceId, excerpt},
};

/// A statement that has passed every check that needs no database.
#[derive(Clone)]
pub(super) struct Checked {
    /// What `statement_index` calls it.
    pub index: usize,
    pub name: String,
    pub source: SourceId,
    pub sql: Arc<Sql>,
    pub params: List<Value>,
    pub expect_rows: Option<u64>,
    native_results: bool,
    /// The statements that its parameters refer to.
    needs: Vec<String>,
}

/// Checks the statements of one request, in the order in which they would run.
pub(super) struct Checker<'a> {
    pub call: &'a Call,
    steps: usize,
    earlier_names: FxHashSet<String>,
}

impl<'a> Checker<'a> {
    pub fn new(call: &'a Call) -> Self {
        Self {
            call,
            steps: 0,
            earlier_names: FxHashSet::default(),
        }
    }

    pub fn count_steps(&mut self, more: usize) -> Result<(), Error> {
        self.steps += more;
        limits::STEPS.check(self.steps)
    }

    pub fn check(
        &mut self,
        index: usize,
        statement: packed::Statement,
        default: SourceId,
    ) -> Result<Checked, Error> {
        let packed::Statement {
            sql,
            params,
            expect_rows,
            name,
            data_source,
            native_results,
        } = statement;
        let checked = (|| {
            let source = self.call.source(&data_source, default)?;
            self.check_native_results(source, native_results)?;
            let sql = self.inspect(source, sql)?;
            let needs = self.check_params(&sql, &params)?;
            Ok((source, sql, needs))
        })();
        let (source, sql, needs) =
            checked.map_err(|error: Error| error.with("statement_index", index))?;
        if !name.is_empty() {
            self.earlier_names.insert(name.clone());
        }
        Ok(Checked {
            index,
            name,
            source,
            sql,
            params,
            expect_rows,
            native_results,
            needs,
        })
    }

    pub fn check_native_results(&self, source: SourceId, asked: bool) -> Result<(), Error> {
        if asked && self.call.edge.sources.get(source).family() != Family::Postgres {
            return Err(Error::invalid(
                "native_results",
                "only PostgreSQL can give them",
            ));
        }
        Ok(())
    }

    pub fn inspect(&self, source: SourceId, sql: String) -> Result<Arc<Sql>, Error> {
        self.call
            .edge
            .sources
            .get(source)
            .inspect(sql)
            .map(Arc::new)
            .map_err(|refusal| match refusal {
                Refusal::Forbidden(why) => Error::new(Reason::ForbiddenStatement, why),
                Refusal::Invalid(why) => Error::invalid("sql", why),
            })
    }

    /// Returns the names of the statements that they refer to.
    pub fn check_params(&self, sql: &Sql, params: &List<Value>) -> Result<Vec<String>, Error> {
        sql.check_param_count(params.count())
            .map_err(|why| Error::invalid("params", why))?;
        if !params.has_references() {
            return Ok(Vec::new());
        }
        let mut needs = FxHashSet::default();
        replace_references(params.elements(), &mut |reference| {
            if !self.earlier_names.contains(&reference.statement) {
                return Err(bad_reference(
                    &reference,
                    "no earlier statement of this request has that name",
                ));
            }
            needs.insert(reference.statement);
            Ok(Value::default())
        })?;
        Ok(needs.into_iter().collect())
    }
}

impl From<Checked> for Statement {
    fn from(checked: Checked) -> Self {
        Self {
            sql: checked.sql,
            params: checked.params,
            expect_rows: checked.expect_rows,
            native_results: checked.native_results,
        }
    }
}

/// What a request has produced so far.
#[derive(Default)]
pub(super) struct Transcript {
    pub steps: Vec<StepResult>,
    bytes: usize,
    /// The step of the latest statement by each name.
    named: FxHashMap<String, usize>,
}

impl Transcript {
    pub fn into_result_sets(self) -> Vec<ResultSet> {
        let result_set = |step: StepResult| match step.result? {
            step_result::Result::ResultSet(set) => Some(set),
            step_result::Result::Error(_) => None,
        };
        self.steps.into_iter().filter_map(result_set).collect()
    }

    /// Records the error of a child program that its caller goes on from.
    pub fn catch(&mut self, name: String, error: Error, max_bytes: usize) -> Result<(), Error> {
        let error = packed::Error::from(error).encode_to_vec();
        self.take_room(
            error.len(),
            max_bytes,
            "the errors that continue_on_error caught",
        )?;
        self.steps.push(StepResult {
            name,
            result: Some(step_result::Result::Error(error)),
        });
        Ok(())
    }

    fn take_room(&mut self, bytes: usize, max_bytes: usize, what: &str) -> Result<(), Error> {
        self.bytes += bytes;
        if self.bytes > max_bytes {
            let message = format!("{what} are larger than the limit for results");
            return Err(Error::limit("result_size", message));
        }
        Ok(())
    }

    fn resolve(&mut self, statement: &mut Checked, max_bytes: usize) -> Result<(), Error> {
        if statement.needs.is_empty() {
            return Ok(());
        }
        // Finding a cell walks its result's columns.
        let mut found: FxHashMap<ResultRef, Value> = FxHashMap::default();
        statement.params = replace_references(statement.params.elements(), &mut |reference| {
            let cell = match found.entry(reference) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => {
                    let cell = self.cell(entry.key())?;
                    entry.insert(cell)
                }
            };
            // Or a small request could copy one large cell without end.
            self.take_room(
                cell.encoded_len(),
                max_bytes,
                "the cells that result_ref copies",
            )?;
            Ok(cell.clone())
        })?;
        Ok(())
    }

    fn cell(&self, reference: &ResultRef) -> Result<Value, Error> {
        let step = self
            .named
            .get(&reference.statement)
            .and_then(|index| self.steps[*index].result.as_ref());
        let Some(step_result::Result::ResultSet(result)) = step else {
            return Err(bad_reference(reference, "that statement did not run"));
        };
        let column = result
            .columns
            .iter()
            .position(|column| column.name == reference.column);
        let column =
            column.ok_or_else(|| bad_reference(reference, "that statement has no such column"))?;
        let cell = result.rows.cell_of_first_row(column);
        cell.ok_or_else(|| bad_reference(reference, "that statement returned no row"))
    }
}

impl Call {
    /// Stops at the first statement that fails. With `undone_on_failure`, the caller promises to
    /// roll back all of their work in that case.
    pub(super) async fn run_statements(
        &self,
        scope: ScopeRef,
        statements: Vec<Checked>,
        undone_on_failure: bool,
        transcript: &mut Transcript,
    ) -> Result<(), Error> {
        let before = transcript.steps.len();
        let result = self
            .run_batches(scope.id, statements, undone_on_failure, transcript)
            .await;
        if scope.kind == model::Kind::None && transcript.steps.len() > before {
            let note =
                "the scope has no transaction, so the statements before this one have committed";
            return result.map_err(|error| error.noting(note).retry(Retry::No));
        }
        result
    }

    async fn run_batches(
        &self,
        scope: ScopeId,
        statements: Vec<Checked>,
        undone_on_failure: bool,
        transcript: &mut Transcript,
    ) -> Result<(), Error> {
        // Dropped after `half_done`, so that no commit comes before its mark.
        let mut under_way = None;
        let mut half_done = HalfDone {
            call: self,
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
                match transcript.resolve(next, self.edge.max_message_bytes) {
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
                batch.extend(statements.next().map(Statement::from));
            }
            if statements.peek().is_some() {
                under_way.get_or_insert_with(|| self.edge.coordinator.track_request(scope));
            }
            let max_result_bytes = self.edge.max_message_bytes.saturating_sub(transcript.bytes);
            let batch = Batch {
                source,
                statements: batch,
                delivery: Delivery::Separate,
                undone_on_failure,
                max_result_bytes,
            };
            let (results, failure) = self
                .edge
                .coordinator
                .work(scope, batch, self.span.clone())
                .await;
            half_done.armed = failure.is_none() && statements.peek().is_some();
            let failed = labels
                .get(results.sets.len())
                .or(labels.last())
                .map_or(0, |(index, _)| *index);
            transcript.bytes += results.bytes;
            transcript.steps.reserve(results.sets.len());
            for (set, (_, name)) in results.sets.into_iter().zip(labels) {
                if !name.is_empty() {
                    transcript
                        .named
                        .insert(name.clone(), transcript.steps.len());
                }
                transcript.steps.push(StepResult {
                    name,
                    result: Some(step_result::Result::ResultSet(set)),
                });
            }
            if let Some(error) = failure {
                return Err(error.with("statement_index", failed));
            }
        }
        Ok(())
    }
}

/// Spoils the transaction of a caller that leaves between two batches of one request.
struct HalfDone<'a> {
    call: &'a Call,
    scope: ScopeId,
    armed: bool,
}

impl Drop for HalfDone<'_> {
    fn drop(&mut self) {
        if self.armed {
            let cause = Cause::new("a call was cancelled after some of its statements had run");
            self.call.edge.coordinator.tell(Request::Mark {
                scope: self.scope,
                cause,
            });
        }
    }
}

fn replace_references(
    elements: Elements<'_>,
    replacement: &mut impl FnMut(ResultRef) -> Result<Value, Error>,
) -> Result<List<Value>, Error> {
    let replace = |element| match element {
        Element::Scalar(Some(Kind::ResultRef(reference))) => replacement(reference),
        Element::Scalar(kind) => Ok(Value { kind }),
        Element::Array(inner) => Ok(Value {
            kind: Some(Kind::ArrayValue(replace_references(inner, replacement)?)),
        }),
    };
    elements.map(replace).collect()
}

fn bad_reference(reference: &ResultRef, problem: &str) -> Error {
    Error::invalid(
        "result_ref",
        format_args!(
            "cannot read {:?} of {:?}: {problem}",
            excerpt(&reference.column),
            excerpt(&reference.statement)
        ),
    )
}
