//! Reads the replies to a client's steps, passes on the client's own, and feeds a `COPY`.

use std::{
    hash::{DefaultHasher, Hasher},
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use bytes::{Buf, Bytes};
use tokio::time::{Instant, sleep};

use super::{Description, Exchange, Prepared, client::FULL_BYTES, put_message};
use crate::{
    Doubt, Fault,
    postgres::{
        transaction::Control,
        wire::{fault_from, first_cell, out_of_step},
    },
};

/// How often a wait for the client shows that the link is not stalled.
const TICK: Duration = Duration::from_millis(50);

/// From this much on, output is sent before the job ends, as PostgreSQL sends its own.
const SEND_BYTES: usize = 8 * 1024;

/// After a cancel, this much is still taken. More than sockets hold, so it is seldom reached.
const CANCELLED_BYTES: usize = 8 * 1024 * 1024;

const CONTROL_TAGS: [&str; 7] = [
    "BEGIN",
    "START TRANSACTION",
    "COMMIT",
    "ROLLBACK",
    "SAVEPOINT",
    "RELEASE",
    "PREPARE TRANSACTION",
];

/// What PostgreSQL says of a prepared statement whose columns have changed. Drivers then parse it again.
const RESHAPED: &[u8] = b"SERROR\0VERROR\0C0A000\0Mcached plan must not change result type\0\
                          RRevalidateCachedQuery\0\0";

/// The next thing to come, in the order of what was sent.
pub(super) enum Awaited {
    Own(Own),
    Parsed,
    Description {
        statement: Arc<Prepared>,
        param_types: Vec<u32>,
        is_shown: bool,
    },
    Bound {
        is_shown: bool,
    },
    Columns {
        shows_no_data: bool,
    },
    Rows {
        is_shown: bool,
    },
    QueryEnd,
    Synced,
    /// These three wait for no message.
    Reply(Bytes),
    Flush,
    StepDone,
}

/// A statement of ours.
pub(super) enum Own {
    /// Part of a reset, with the tag of its answer.
    Reset(&'static str),
    Setting,
    HandedOver,
    Control(Control),
    Probe,
    Commit,
    Other,
}

impl Exchange<'_, '_> {
    pub(super) async fn read_replies(&mut self) -> Result<(), Fault> {
        let (mut unread, mut last_input) = (0, None);
        while let Some(awaited) = self.awaited.front() {
            match awaited {
                Awaited::Reply(messages) => unread = self.show(messages),
                Awaited::Flush => self.must_flush = true,
                Awaited::StepDone if self.failure.is_some() => {}
                Awaited::StepDone => {
                    (self.relay.client).deliver(&[], |progress| progress.steps_done += 1);
                }
                _ => {
                    if let Some(now_unread) = self.read_one().await? {
                        unread = now_unread.max(unread);
                    } else if self.is_copying {
                        Box::pin(self.feed_copy(last_input.get_or_insert_with(Instant::now)))
                            .await?;
                    } else {
                        if std::mem::take(&mut self.must_flush) || unread >= SEND_BYTES {
                            self.relay.client.flush();
                        }
                        self.connection.wire.receive().await?;
                    }
                    if unread >= FULL_BYTES {
                        Box::pin(self.wait_for_reader(std::mem::take(&mut unread))).await;
                    }
                    continue;
                }
            }
            self.awaited.pop_front();
        }
        Ok(())
    }

    /// Returns how much the client has yet to read.
    fn show(&self, messages: &[u8]) -> usize {
        match self.failure {
            None => self.relay.client.deliver(messages, |_| ()),
            Some(_) => 0,
        }
    }

    /// Takes a run of rows, or one other message. `None` if there is neither.
    async fn read_one(&mut self) -> Result<Option<usize>, Fault> {
        let (client, wire) = (&self.relay.client, &mut self.connection.wire);
        let is_shown = match self.awaited.front() {
            Some(Awaited::Rows { is_shown }) => Some(*is_shown),
            Some(Awaited::QueryEnd) => Some(true),
            _ => None,
        };
        if let Some(is_shown) = is_shown
            && let Some(unread) =
                wire.pass_rows(|rows, is_cut| match is_shown && self.failure.is_none() {
                    true => client.deliver(rows, |progress| progress.is_cut = is_cut),
                    false => 0,
                })
        {
            return Ok(Some(unread));
        }
        let Some(message) = wire.take_frame()? else {
            return Ok(None);
        };
        let is_shown = self.take(message[0], &message[5..]).await?;
        Ok(Some(if is_shown { self.show(&message) } else { 0 }))
    }

    /// Says whether the message is the client's.
    async fn take(&mut self, tag: u8, body: &[u8]) -> Result<bool, Fault> {
        let Some(awaited) = self.awaited.front_mut() else {
            return Err(out_of_step());
        };
        let (is_shown, is_last) = match (tag, awaited) {
            (b'E', _) => return self.take_error(body).map(|()| false),
            (b'N', Awaited::Own(Own::Commit)) => (true, false),
            (b'N', Awaited::Own(_) | Awaited::Rows { is_shown: false }) => (false, false),
            (b'N', _) => {
                self.must_flush = true;
                (true, false)
            }
            (b'1', Awaited::Parsed) | (b'Z', Awaited::Synced) => (false, true),
            (b'1' | b'3' | b'S' | b'A', _) | (b'2', Awaited::Own(_)) => (false, false),
            (b'D', Awaited::Own(own)) => {
                if matches!(own, Own::Probe) {
                    self.take_id(body);
                }
                (false, false)
            }
            (b'C', Awaited::Own(_)) => return self.take_own(body).map(|()| false),
            (
                b't',
                Awaited::Description {
                    param_types,
                    is_shown,
                    ..
                },
            ) => {
                let mut oids = body.get(2..).unwrap_or_default();
                param_types.extend(std::iter::from_fn(|| oids.try_get_u32().ok()));
                (*is_shown, false)
            }
            (b'T' | b'n', Awaited::Description { .. }) => return Ok(self.take_columns(tag, body)),
            (b'2', Awaited::Bound { is_shown }) => (*is_shown, true),
            (b'T' | b'n', Awaited::Columns { shows_no_data }) => {
                (*shows_no_data || tag == b'T', true)
            }
            (b'C' | b'I' | b's', Awaited::Rows { is_shown }) => {
                let is_shown = *is_shown;
                let count = self.take_tag(tag, body)?;
                self.end_statement(count).await?;
                (is_shown, true)
            }
            (b'C', Awaited::QueryEnd) => {
                let count = self.take_tag(tag, body)?;
                self.output.note_count(count);
                (true, false)
            }
            (b'Z', Awaited::QueryEnd) => {
                self.end_statement(self.output.noted_count()).await?;
                (false, true)
            }
            (b'G', Awaited::Rows { .. } | Awaited::QueryEnd) => {
                // A front end on another thread may look before this message is there.
                (self.is_copying, self.must_flush) = (true, true);
                self.relay.client.set_copying(self.failure.is_none());
                (true, false)
            }
            (b'H' | b'c', Awaited::Rows { .. } | Awaited::QueryEnd)
            | (b'T' | b'I' | b'V', Awaited::QueryEnd) => (true, false),
            _ => return Err(out_of_step()),
        };
        if is_last {
            self.awaited.pop_front();
        }
        Ok(is_shown)
    }

    async fn end_statement(&mut self, count: u64) -> Result<(), Fault> {
        if self.failure.is_none() {
            self.output.end_statement(count, None).await?;
            self.output.begin_statement();
        }
        Ok(())
    }

    fn take_error(&mut self, fields: &[u8]) -> Result<(), Fault> {
        let fault = fault_from(fields);
        match (&fault, self.awaited.front()) {
            (Fault::Lost(_), _) => return Err(fault),
            (_, Some(Awaited::Own(Own::Reset(_)))) => return Err(not_reset()),
            // The session now has only some of the client's settings.
            (_, Some(Awaited::Own(Own::Setting | Own::HandedOver))) => {
                self.connection.residency.share();
                // As for a role that has been dropped. Every later statement would fail too.
                if matches!(&fault, Fault::Sql(error) if is_bad_setting(&error.sqlstate)) {
                    let why = "one of its settings can no longer be applied";
                    self.relay.client.close(why);
                }
            }
            _ => {}
        }
        if self.has_sent_commit() {
            self.doubt.set(None);
        }
        self.fail(fault, fields);
        self.has_database_failed = true;
        if std::mem::take(&mut self.is_copying) {
            self.relay.client.set_copying(false);
        }
        if !matches!(self.awaited.front(), Some(Awaited::QueryEnd)) {
            self.awaited
                .retain(|awaited| matches!(awaited, Awaited::Synced));
        }
        Ok(())
    }

    fn fail(&mut self, fault: Fault, fields: &[u8]) {
        if self.failure.is_none() {
            let fields = Bytes::copy_from_slice(fields);
            (self.relay.client).deliver(&[], |progress| progress.error = Some(fields));
            self.failure = Some(fault);
        }
    }

    fn take_id(&mut self, row: &[u8]) {
        let id = first_cell(row).and_then(|id| id.parse().ok());
        self.connection.transaction.xid = id;
        if self.has_sent_commit() {
            self.doubt.set(self.connection.doubt_of_commit());
        }
    }

    fn take_own(&mut self, tag: &[u8]) -> Result<(), Fault> {
        let tag = tag.strip_suffix(&[0]).unwrap_or(tag);
        let connection = &mut *self.connection;
        match self.awaited.pop_front() {
            Some(Awaited::Own(Own::Reset(expected))) if tag != expected.as_bytes() => {
                return Err(not_reset());
            }
            Some(Awaited::Own(Own::HandedOver)) => connection.residency.settings.note_committed(),
            Some(Awaited::Own(Own::Control(control))) => connection.transaction.confirm(&control),
            Some(Awaited::Own(Own::Commit)) if tag == b"COMMIT" => self.has_committed = true,
            Some(Awaited::Own(Own::Commit)) if self.failure.is_none() => return Err(out_of_step()),
            _ => {}
        }
        Ok(())
    }

    /// Says whether the description is shown.
    fn take_columns(&mut self, tag: u8, body: &[u8]) -> bool {
        let Some(Awaited::Description {
            statement,
            param_types,
            is_shown,
        }) = self.awaited.pop_front()
        else {
            return false;
        };
        let description = Description {
            param_types,
            columns: (tag == b'T').then(|| hash_of_columns(body)),
        };
        self.connection.names.confirm(&statement, &description);
        let first = statement.description.get_or_init(|| description.clone());
        if first.columns != description.columns && statement.sql.has_fixed_columns() {
            self.connection.wire.unnamed = None;
            self.fail(fault_from(RESHAPED), RESHAPED);
        }
        is_shown
    }

    /// Returns the row count.
    fn take_tag(&mut self, kind: u8, tag: &[u8]) -> Result<u64, Fault> {
        let is_suspended = kind == b's';
        (self.relay.client).deliver(&[], |progress| progress.is_suspended = is_suspended);
        let tag = str::from_utf8(tag.strip_suffix(&[0]).unwrap_or(tag)).unwrap_or_default();
        if CONTROL_TAGS.contains(&tag) {
            self.doubt.set(Some(Doubt::Untraceable));
            return Err(Fault::lost("a statement controlled the transaction"));
        }
        Ok(self
            .connection
            .transaction
            .note_tag(tag)
            .unwrap_or_default())
    }

    /// Holds the database back until the client has read, or is given up.
    async fn wait_for_reader(&mut self, unread: usize) {
        let (client, deadline) = (&self.relay.client, Instant::now() + self.relay.patience);
        client.flush();
        while client.is_full() || client.is_gone() {
            if client.is_gone() || Instant::now() >= deadline {
                self.failure
                    .get_or_insert(self.output.give_up(Fault::ReaderGone));
                return;
            }
            if self.output.check_cancelled().is_err() {
                if unread > CANCELLED_BYTES {
                    self.failure.get_or_insert(Fault::Cancelled);
                }
                return;
            }
            self.connection.wire.traffic.fetch_add(1, Ordering::Relaxed);
            tokio::select! {
                () = client.has_moved() => {}
                () = sleep(TICK) => {}
            }
        }
    }

    /// Sends the client's data on, and returns when anything has moved.
    async fn feed_copy(&mut self, last_input: &mut Instant) -> Result<(), Fault> {
        let (client, wire) = (&self.relay.client, &mut self.connection.wire);
        if wire.outbox.is_empty() {
            let (input, is_last) = client.take_copy_input();
            if !input.is_empty() {
                *last_input = Instant::now();
            } else if client.is_gone() || last_input.elapsed() >= self.relay.patience {
                self.failure.get_or_insert(Fault::ReaderGone);
            }
            wire.outbox.extend_from_slice(&input);
            // A session that waits for data does not notice a cancel request.
            let must_stop = self.failure.is_some() || self.output.check_cancelled().is_err();
            if must_stop && (!is_last || input.is_empty()) {
                client.set_copying(false);
                put_message(&mut wire.outbox, b'f', b"canceled\0");
            }
            if must_stop || is_last {
                self.is_copying = false;
                put_message(&mut wire.outbox, b'H', &[]);
                return Ok(());
            }
        }
        if !wire.outbox.is_empty() {
            return Ok(wire.send_or_receive().await?);
        }
        wire.traffic.fetch_add(1, Ordering::Relaxed);
        if std::mem::take(&mut self.must_flush) {
            client.flush();
        }
        tokio::select! {
            received = wire.receive() => received?,
            () = client.has_moved() => {}
            () = sleep(TICK) => {}
        }
        Ok(())
    }
}

fn is_bad_setting(sqlstate: &str) -> bool {
    sqlstate.starts_with("22") || sqlstate.starts_with("42")
}

fn not_reset() -> Fault {
    Fault::lost("its session could not be reset")
}

/// Of what PostgreSQL compares: each column's name, type and type modifier.
fn hash_of_columns(description: &[u8]) -> u64 {
    let (mut hasher, mut rest) = (
        DefaultHasher::new(),
        description.get(2..).unwrap_or_default(),
    );
    while let Some(end) = rest.iter().position(|byte| *byte == 0)
        && let Some(column) = rest.split_off(..end + 19)
    {
        hasher.write(&column[..=end]);
        hasher.write(&column[end + 7..end + 17]);
    }
    hasher.finish()
}
