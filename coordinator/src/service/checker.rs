//! The checks on statements that need no database.

use std::sync::Arc;

use rustc_hash::FxHashSet;
use txcoord_workers::{Family, List, Refusal, ResultForm, ResultRef, Sql, Statement, Value};

use super::{Caller, limits};
use crate::model::{Error, Reason, SourceId, excerpt};

/// A statement as a caller describes it.
#[derive(Clone)]
pub struct StatementRequest {
    pub sql: String,
    pub params: List<Value>,
    pub expect_rows: Option<u64>,
    /// What later statements' references call it.
    pub name: String,
    /// Empty for the scope's.
    pub data_source: String,
    pub result_form: ResultForm,
    /// The SQL may hold several statements.
    pub splits: bool,
}

/// One statement for many rows of parameters. All take effect, or none.
pub struct BatchRequest {
    pub sql: String,
    pub param_rows: List<List<Value>>,
    pub expect_rows: Option<u64>,
    pub data_source: String,
    pub result_form: ResultForm,
}

#[derive(Clone)]
pub struct Checked {
    /// What `statement_index` calls it.
    pub(super) index: usize,
    pub(super) name: String,
    pub(super) source: SourceId,
    pub(super) statement: Statement,
    /// The statements that its parameters refer to.
    pub(super) needs: Vec<String>,
}

/// Checks the statements of one request, in the order in which they would run.
pub struct Checker<'a> {
    pub caller: &'a Caller,
    steps: usize,
    earlier_names: FxHashSet<String>,
}

impl<'a> Checker<'a> {
    pub fn new(caller: &'a Caller) -> Self {
        Self {
            caller,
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
        request: StatementRequest,
        default: SourceId,
    ) -> Result<Checked, Error> {
        let at = |error: Error| error.with("statement_index", index);
        let source = self.caller.source(&request.data_source, default);
        let source = source.map_err(at)?;
        let sql = self
            .inspect(source, request.sql, request.result_form)
            .map_err(at)?;
        let needs = self.check_params(&sql, &request.params).map_err(at)?;
        if !request.name.is_empty() {
            self.earlier_names.insert(request.name.clone());
        }
        let statement = Statement {
            sql,
            params: request.params,
            expect_rows: request.expect_rows,
            result_form: request.result_form,
        };
        Ok(Checked {
            index,
            name: request.name,
            source,
            statement,
            needs,
        })
    }

    pub(super) fn check_all(
        mut self,
        requests: impl ExactSizeIterator<Item = StatementRequest>,
        default: SourceId,
    ) -> Result<Vec<Checked>, Error> {
        self.count_steps(requests.len())?;
        let mut checked = Vec::with_capacity(requests.len());
        for (index, mut request) in requests.enumerate() {
            let source = request
                .splits
                .then(|| self.caller.source(&request.data_source, default));
            let Some(Ok(source)) = source.filter(|_| request.params.count() == 0) else {
                checked.push(self.check(index, request, default)?);
                continue;
            };
            let whole = std::mem::take(&mut request.sql);
            let mut parts = self.caller.service.shared.sources.get(source).split(&whole);
            parts.extend(parts.is_empty().then_some(""));
            self.count_steps(parts.len() - 1)?;
            limits::NAME_SIZE.check(request.name.len())?;
            for part in parts {
                let part = StatementRequest {
                    sql: part.into(),
                    ..request.clone()
                };
                checked.push(self.check(index, part, default)?);
            }
        }
        Ok(checked)
    }

    pub(super) fn check_batch(
        self,
        request: BatchRequest,
        source: SourceId,
    ) -> Result<Vec<Statement>, Error> {
        let rows = request.param_rows.count();
        limits::PARAM_ROWS.check(rows)?;
        let sql = self.inspect(source, request.sql, request.result_form)?;
        let mut width = None;
        let mut statements = Vec::with_capacity(rows);
        for (index, params) in request.param_rows.iter().enumerate() {
            let length = params.count();
            let checked = match *width.get_or_insert(length) {
                width if width == length => self.check_params(&sql, &params),
                width => Err(Error::invalid(
                    "param_rows",
                    format_args!("row {index} has {length} values, and the first has {width}"),
                )),
            };
            checked.map_err(|error| error.with("statement_index", index))?;
            statements.push(Statement {
                sql: Arc::clone(&sql),
                params,
                expect_rows: request.expect_rows,
                result_form: request.result_form,
            });
        }
        Ok(statements)
    }

    fn inspect(
        &self,
        source: SourceId,
        sql: String,
        result_form: ResultForm,
    ) -> Result<Arc<Sql>, Error> {
        let database = self.caller.service.shared.sources.get(source);
        if result_form == ResultForm::Native && database.family() != Family::Postgres {
            let problem = "only PostgreSQL can give them";
            return Err(Error::invalid("native_results", problem));
        }
        match database.inspect(sql) {
            Ok(sql) => Ok(sql),
            Err(Refusal::Forbidden(why)) => Err(Error::new(Reason::ForbiddenStatement, why)),
            Err(Refusal::Invalid(why)) => Err(Error::invalid("sql", why)),
        }
    }

    /// Returns the names of the statements that they refer to.
    fn check_params(&self, sql: &Sql, params: &List<Value>) -> Result<Vec<String>, Error> {
        sql.check_param_count(params.count())
            .map_err(|why| Error::invalid("params", why))?;
        if !params.has_references() {
            return Ok(Vec::new());
        }
        let mut needs = FxHashSet::default();
        params.replace_references(&mut |reference| {
            if !self.earlier_names.contains(&reference.statement) {
                let problem = "no earlier statement of this request has that name";
                return Err(bad_reference(&reference, problem));
            }
            needs.insert(reference.statement);
            Ok(Value::default())
        })?;
        Ok(needs.into_iter().collect())
    }
}

pub(super) fn bad_reference(reference: &ResultRef, problem: &str) -> Error {
    let (column, statement) = (excerpt(&reference.column), excerpt(&reference.statement));
    let problem = format!("cannot read {column:?} of {statement:?}: {problem}");
    Error::invalid("result_ref", problem)
}
