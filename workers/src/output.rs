//! Collects or streams the results of one `Work`, checks their counts and size, and spans them.

use std::{mem, time::SystemTime};

use opentelemetry::{
    KeyValue,
    trace::{Span as _, Status},
};
use opentelemetry_sdk::trace::Span;
use prost::Message;
use tokio_util::sync::CancellationToken;
use txcoord_proto::v1::{Column, QueryResponse, ResultSet, Row};

use crate::{Delivery, Fault, Report, Work, WorkerId, trace::Site};

/// Large enough to make a message's overhead small, and far below gRPC's 4 MiB default.
const CHUNK_BYTES: usize = 64 * 1024;

/// The tag and length that a message adds around each row.
const ROW_OVERHEAD: usize = 4;

pub(crate) struct Output<'a> {
    work: &'a Work,
    site: &'a Site,
    worker: WorkerId,
    cancel: &'a CancellationToken,
    results: Vec<ResultSet>,
    current: ResultSet,
    /// Of the rows held here, as they will be encoded.
    bytes: usize,
    span: Option<Span>,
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
        Self {
            work,
            site,
            worker,
            cancel,
            results: Vec::with_capacity(work.statements.len()),
            current: ResultSet::default(),
            bytes: 0,
            span: None,
            shared_start: None,
        }
    }

    /// The index of the statement whose result comes next.
    pub fn position(&self) -> usize {
        self.results.len()
    }

    pub fn wants_native(&self, position: usize) -> bool {
        self.work.statements[position].native_results
    }

    pub fn results_mut(&mut self) -> &mut [ResultSet] {
        &mut self.results
    }

    pub fn check_cancelled(&self) -> Result<(), Fault> {
        if self.cancel.is_cancelled() {
            Err(Fault::Cancelled)
        } else {
            Ok(())
        }
    }

    /// Starts the next statement's span, unless it has started.
    pub fn begin_statement(&mut self) {
        if let (None, Some(trace)) = (&self.span, &self.work.trace) {
            let sql = &self.work.statements[self.position()].sql;
            let started = self.shared_start.unwrap_or_else(SystemTime::now);
            let mut span = trace.statement(sql, self.site, self.worker, started);
            if matches!(self.work.delivery, Delivery::Batch) {
                span.set_attribute(KeyValue::new(
                    "db.operation.batch.size",
                    self.work.statements.len() as i64,
                ));
            }
            self.span = Some(span);
        }
    }

    /// While set, each statement's span covers the whole round trip, and says so.
    pub fn share_timing(&mut self, shared: bool) {
        self.shared_start = shared.then(SystemTime::now);
    }

    pub fn set_columns(&mut self, columns: &[Column]) {
        if self.results.is_empty() || !matches!(self.work.delivery, Delivery::Batch) {
            self.current.columns = columns.to_vec();
        }
    }

    /// Takes a row. A stream sends what it holds when that is enough, or when no more is at hand.
    pub async fn push_row(&mut self, row: Row, more_at_hand: bool) -> Result<(), Fault> {
        self.bytes += row.encoded_len() + ROW_OVERHEAD;
        if self.bytes > self.work.max_result_bytes {
            return Err(self.give_up(Fault::ResultTooLarge));
        }
        self.current.rows.push(row);
        if self.is_stream() && (self.bytes >= CHUNK_BYTES || !more_at_hand) {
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
        if self.is_stream() {
            self.send_chunk(Some(rows_affected)).await?;
        }
        self.current.rows_affected = rows_affected;
        self.current.last_insert_id = last_insert_id;
        self.results.push(mem::take(&mut self.current));
        if !matches!(self.work.delivery, Delivery::Batch)
            && let Some(mut span) = self.take_span()
        {
            span.set_attribute(KeyValue::new(
                "db.response.rows_affected",
                rows_affected as i64,
            ));
        }
        Ok(())
    }

    /// Forgets the results from `position` on, whose statements were undone.
    pub fn rewind(&mut self, position: usize) {
        self.results.truncate(position);
        self.current = ResultSet::default();
        let rows = self.results.iter().flat_map(|result| &result.rows);
        self.bytes = rows.map(|row| row.encoded_len() + ROW_OVERHEAD).sum();
    }

    pub fn into_report(mut self, fault: Option<Fault>) -> Report {
        if let (Some(mut span), Some(fault)) = (self.take_span(), &fault) {
            span.set_status(Status::error(""));
            span.set_attribute(KeyValue::new("error.type", fault.label().to_owned()));
            if matches!(fault, Fault::Sql(_) | Fault::Aborted(_)) {
                span.set_attribute(KeyValue::new(
                    "db.response.status_code",
                    fault.label().to_owned(),
                ));
            }
        }
        Report {
            results: self.results,
            result_bytes: self.bytes,
            fault,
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

    fn is_stream(&self) -> bool {
        matches!(self.work.delivery, Delivery::Stream(_))
    }

    async fn send_chunk(&mut self, rows_affected: Option<u64>) -> Result<(), Fault> {
        let Delivery::Stream(sink) = &self.work.delivery else {
            return Ok(());
        };
        let ResultSet { columns, rows, .. } = mem::take(&mut self.current);
        self.bytes = 0;
        let chunk = QueryResponse {
            columns,
            rows,
            rows_affected,
        };
        let sending = sink.sender.send_timeout(chunk, sink.patience);
        match self.cancel.run_until_cancelled(sending).await {
            Some(Ok(())) => Ok(()),
            Some(Err(_)) => Err(self.give_up(Fault::ReaderGone)),
            None => Err(Fault::Cancelled),
        }
    }
}
