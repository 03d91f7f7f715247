//! The steps that have been gathered for the database, and what to undo if some are skipped.

use bytes::Bytes;
use opentelemetry::trace::SpanContext;
use txcoord_workers::relay::Step;

use super::catalog::{Catalog, Undo};
use crate::frontend::{grpc::parse_traceparent, postgres::problem::Problem};

/// A longer pipeline runs in parts.
const MAX_STEPS: usize = 10_000;
const MAX_BYTES: usize = 1024 * 1024;

#[derive(Default)]
pub(super) struct Job {
    pub steps: Vec<Step>,
    bytes: usize,
    /// Each change to the catalog, with how many steps must be done for it to stand.
    changes: Vec<(usize, Undo)>,
    /// For the steps whose errors must be put in the client's terms, by index.
    notes: Vec<(usize, Note)>,
    pub has_query: bool,
    pub binds: usize,
    pub runs: usize,
    /// No more steps may join it.
    pub is_sealed: bool,
    /// The portal of its last Execute, if that has a row limit.
    pub limited_portal: Option<Bytes>,
    pub span: Option<SpanContext>,
}

pub(super) enum Note {
    Statement(Bytes),
    Portal(Bytes),
    /// The characters before it in its Query.
    Offset(usize),
}

impl Job {
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.steps.len() >= MAX_STEPS || self.bytes >= MAX_BYTES
    }

    pub fn push(&mut self, step: Step) {
        self.has_query |= step.is_query();
        self.bytes += match &step {
            Step::Bind { arguments, .. } => arguments.len(),
            Step::Reply(messages) => messages.len(),
            Step::Parse(statement) => statement.sql.bytes().len(),
            Step::Statement(sql) => sql.bytes().len(),
            _ => 0,
        };
        self.binds += usize::from(
            !matches!(step, Step::Execute { .. })
                && (step.sql().is_some() || matches!(step, Step::Bind { .. })),
        );
        if let Some(sql) = step.sql() {
            self.runs += 1;
            self.is_sealed |= sql.ends_job();
            self.span = self.span.take().or_else(|| traceparent_in(sql.text()));
        }
        self.steps.push(step);
    }

    /// For the step that is pushed next.
    pub fn note(&mut self, note: Note) {
        self.notes.push((self.steps.len(), note));
    }

    /// For a change that stands if every step so far is done.
    pub fn record(&mut self, undo: Undo) {
        if !self.is_empty() {
            self.changes.push((self.steps.len(), undo));
        }
    }

    /// Whether it leaves nothing that a later job needs the same transaction for.
    pub fn is_preparatory(&self) -> bool {
        !self.has_query && self.binds == self.runs
    }

    /// Whether its one statement is of those that commit at once.
    pub fn runs_alone(&self) -> bool {
        let mut run = self.steps.iter().filter_map(Step::sql);
        self.binds == 1 && run.next().is_some_and(|sql| sql.runs_alone)
    }

    pub fn undo_after(&mut self, steps_done: usize, catalog: &mut Catalog) {
        while let Some((_, undo)) = self.changes.pop_if(|(needed, _)| *needed > steps_done) {
            catalog.undo(undo);
        }
    }

    pub fn explain(&self, step: usize, problem: &mut Problem) {
        for (_, note) in self.notes.iter().filter(|(index, _)| *index == step) {
            match note {
                Note::Statement(name) => problem.rename("txcoord_s", name),
                Note::Portal(name) => problem.rename("txcoord_p", name),
                Note::Offset(characters) => problem.shift_position(*characters),
            }
        }
    }
}

/// From a sqlcommenter comment, which stands at a statement's start or end.
fn traceparent_in(sql: &str) -> Option<SpanContext> {
    let sql = sql.trim_matches(|c: char| c == ';' || c.is_ascii_whitespace());
    let last = sql
        .strip_suffix("*/")
        .and_then(|rest| Some(rest.rsplit_once("/*")?.1));
    let first = sql
        .strip_prefix("/*")
        .and_then(|rest| Some(rest.split_once("*/")?.0));
    last.into_iter().chain(first).find_map(|comment| {
        let (_, rest) = comment.split_once("traceparent='")?;
        parse_traceparent(rest.split_once('\'')?.0, None)
    })
}
