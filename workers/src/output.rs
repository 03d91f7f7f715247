//! Collects or streams the results of one `Work`, checks their counts and size, and spans them.

use std::{mem, time::SystemTime};

use opentelemetry::{
    KeyValue,
    trace::{Span as _, Status},
};
use opentelemetry_sdk::trace::Span;
use tokio_util::sync::CancellationToken;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use txcoord_proto::packed::{Column, QueryResponse, ResultSet, Row};

use crate::{Delivery, Fault, KeyProgress, Report, ResultForm, Work, WorkerId, trace::Site};

/// Large enough to make a message's overhead small, and far below gRPC's 4 MiB default.
const CHUNK_BYTES: usize = 64 * 1024;

pub(crate) struct Output<'a> {
    work: &'a Work,
    site: &'a Site,
    /// Only a connection can tell MariaDB from MySQL.
    pub system: &'static str,
    pub key: KeyProgress,
    worker: WorkerId,
    cancel: &'a CancellationToken,
    results: Vec<ResultSet>,
    /// The size of the columns and rows in `results`.
    bytes: usize,
    /// The running statement's result. In a batch it gathers the rows of all.
    current: ResultSet,
    /// For each finished statement of a batch, its count and the size of the rows up to its last.
    batch: Vec<(u64, usize)>,
    span: Option<Span>,
    /// Until the first statement begins.
    acquiring: Option<&'a tracing::Span>,
    /// When the round trip began, if the statements in it cannot be timed apart.
    shared_start: Option<SystemTime>,
}

impl<'a> Output<'a> {
    pub fn new(
        work: &'a Work,
        site: &'a Site,
        worker: WorkerId,
        cancel: &'a CancellationToken,
    ) -> Self {
        let (separate, batched) = match work.delivery {
            Delivery::Batch => (1, work.statements.len()),
            _ => (work.statements.len(), 0),
        };
        let trace = work.trace.as_ref();
        Self {
            work,
            site,
            system: site.system,
            key: KeyProgress::Unsent,
            worker,
            cancel,
            results: Vec::with_capacity(separate),
            batch: Vec::with_capacity(batched),
            current: ResultSet::default(),
            bytes: 0,
            span: None,
            acquiring: trace.and_then(|trace| trace.acquiring.as_ref()),
            shared_start: None,
        }
    }

    /// The index of the statement whose result comes next.
    pub fn position(&self) -> usize {
        self.results.len() + self.batch.len()
    }

    pub fn worker(&self) -> WorkerId {
        self.worker
    }

    /// For a text of several statements, which has one span and the count of the last.
    pub fn note_count(&mut self, count: u64) {
        self.current.rows_affected = count;
    }

    pub fn noted_count(&self) -> u64 {
        self.current.rows_affected
    }

    pub fn result_form(&self, position: usize) -> ResultForm {
        self.work.statements[position].result_form
    }

    /// How many more bytes of results fit.
    pub fn room(&self) -> usize {
        let held = self.bytes + size_of_result(&self.current);
        self.work.max_result_bytes.saturating_sub(held)
    }

    /// Changes a finished statement's result. `change` is told the most that its rows may take.
    pub fn amend(
        &mut self,
        position: usize,
        change: impl FnOnce(&mut ResultSet, usize) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let room = self.room();
        let result = self.results.get_mut(position).unwrap_or(&mut self.current);
        let before = size_of_result(result);
        change(result, room.saturating_add(result.rows.size()))?;
        match self.batch.last_mut() {
            // A batch goes on after a rewind only from the start of a later round trip.
            Some((_, size)) => *size = result.rows.size(),
            None => self.bytes = self.bytes - before + size_of_result(result),
        }
        Ok(())
    }

    pub fn check_cancelled(&self) -> Result<(), Fault> {
        match self.cancel.is_cancelled() {
            true => Err(Fault::Cancelled),
            false => Ok(()),
        }
    }

    /// Starts the next statement's span, unless it has started.
    pub fn begin_statement(&mut self) {
        if let Some(acquiring) = self.acquiring.take() {
            // Entering and leaving sets the span's end time, though the work still holds it.
            drop(acquiring.enter());
        }
        // Work that only claims an idempotency key has no statement.
        let next = self.work.statements.get(self.position());
        if let (None, Some(trace), Some(next)) = (&self.span, &self.work.trace, next) {
            let sql = &next.sql;
            let started = self.shared_start.unwrap_or_else(SystemTime::now);
            let mut span = trace.statement(sql, self.system, self.site, self.worker, started);
            if self.work.key.is_some() && self.position() == 0 {
                span.set_attribute(KeyValue::new("tx.records_key", true));
            }
            if self.is_batch() {
                let size = self.work.statements.len() as i64;
                span.set_attribute(KeyValue::new("db.operation.batch.size", size));
            }
            self.span = Some(span);
        }
    }

    /// While set, each statement's span covers the whole round trip, and says so.
    pub fn share_timing(&mut self, shared: bool) {
        self.shared_start = shared.then(SystemTime::now);
    }

    pub fn set_columns(&mut self, columns: &[Column]) {
        if !self.is_batch() || self.batch.is_empty() {
            self.current.columns = columns.into();
        }
    }

    /// Takes a row. A stream sends what it holds when that is enough, or when no more is at hand.
    pub async fn push_row(&mut self, row: Row, more_at_hand: bool) -> Result<(), Fault> {
        if row.size() > self.room() {
            return Err(self.give_up(Fault::ResultTooLarge));
        }
        self.current.rows.push(&row);
        drop(row);
        if self.is_stream() && (self.current.rows.size() >= CHUNK_BYTES || !more_at_hand) {
            self.send_chunk(None).await?;
        }
        Ok(())
    }

    /// Has the database stop producing a result that nobody will read.
    pub fn give_up(&self, fault: Fault) -> Fault {
        self.cancel.cancel();
        fault
    }

    pub async fn end_statement(
        &mut self,
        rows_affected: u64,
        last_insert_id: Option<u64>,
    ) -> Result<(), Fault> {
        let expected = self.work.statements[self.position()].expect_rows;
        if let Some(expected) = expected.filter(|expected| *expected != rows_affected) {
            return Err(Fault::RowCount {
                expected,
                actual: rows_affected,
            });
        }
        // Columns take room even where there are no rows.
        if self.bytes + size_of_result(&self.current) > self.work.max_result_bytes {
            return Err(Fault::ResultTooLarge);
        }
        if let Some(warning) = self.work.statements[self.position()].sql.session_warning {
            self.current.warnings = vec![warning.into()];
        }
        if self.is_batch() {
            if self.batch.is_empty() {
                self.current.last_insert_id = last_insert_id;
            }
            self.batch.push((rows_affected, self.current.rows.size()));
            return Ok(());
        }
        if self.is_stream() {
            self.send_chunk(Some(rows_affected)).await?;
        }
        self.current.rows_affected = rows_affected;
        self.current.last_insert_id = last_insert_id;
        self.bytes += size_of_result(&self.current);
        self.results.push(mem::take(&mut self.current));
        if let Some(mut span) = self.take_span() {
            let count = rows_affected as i64;
            span.set_attribute(KeyValue::new("db.response.rows_affected", count));
        }
        Ok(())
    }

    /// Forgets the results from `position` on, whose statements were undone.
    pub fn rewind(&mut self, position: usize) {
        self.results.truncate(position);
        self.batch.truncate(position);
        match self.batch.last() {
            Some((_, size)) => self.current.rows.rewind(*size),
            None => self.current = ResultSet::default(),
        }
        self.bytes = self.results.iter().map(size_of_result).sum();
    }

    pub fn into_report(mut self, fault: Option<Fault>) -> Report {
        if let (Some(acquiring), Some(fault)) = (self.acquiring, &fault) {
            acquiring.set_status(Status::error(""));
            acquiring.set_attribute("error.type", fault.label().to_owned());
        }
        if let (Some(mut span), Some(fault)) = (self.take_span(), &fault) {
            let vendor_code = match fault {
                Fault::Sql(error) | Fault::Aborted(error) => error.vendor_code,
                _ => None,
            };
            let code = vendor_code.map_or_else(|| fault.label().into(), |code| code.to_string());
            if matches!(fault, Fault::Sql(_) | Fault::Aborted(_)) {
                span.set_attribute(KeyValue::new("db.response.status_code", code.clone()));
            }
            span.set_attribute(KeyValue::new("error.type", code));
            span.set_status(Status::error(""));
        }
        let rows_affected: Vec<u64> = self.batch.into_iter().map(|(count, _)| count).collect();
        if !rows_affected.is_empty() {
            self.current.rows_affected = rows_affected.iter().sum();
            self.results.push(self.current);
        }
        Report {
            results: self.results,
            rows_affected,
            result_bytes: self.bytes,
            fault,
            key: self.key,
            unstarted: None,
        }
    }

    fn take_span(&mut self) -> Option<Span> {
        let mut span = self.span.take()?;
        if self.shared_start.is_some() {
            span.set_attribute(KeyValue::new("tx.pipelined", true));
        }
        Some(span)
    }

    pub fn is_batch(&self) -> bool {
        matches!(self.work.delivery, Delivery::Batch)
    }

    fn is_stream(&self) -> bool {
        matches!(self.work.delivery, Delivery::Stream(_))
    }

    async fn send_chunk(&mut self, rows_affected: Option<u64>) -> Result<(), Fault> {
        let Delivery::Stream(sink) = &self.work.delivery else {
            return Ok(());
        };
        let ResultSet {
            columns,
            rows,
            warnings,
            ..
        } = mem::take(&mut self.current);
        let chunk = QueryResponse {
            columns,
            rows,
            rows_affected,
            warnings,
        };
        let sending = sink.sender.send_timeout(chunk, sink.patience);
        match self.cancel.run_until_cancelled(sending).await {
            Some(Ok(())) => Ok(()),
            Some(Err(_)) => Err(self.give_up(Fault::ReaderGone)),
            None => Err(Fault::Cancelled),
        }
    }
}

fn size_of_result(result: &ResultSet) -> usize {
    let warnings: usize = result.warnings.iter().map(String::len).sum();
    result.columns.size() + result.rows.size() + warnings
}
