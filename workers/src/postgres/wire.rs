//! Sends and receives protocol messages on a logged-in socket.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes, BytesMut};
use fallible_iterator::FallibleIterator;
use postgres_protocol::{
    IsNull, Oid,
    message::{
        backend::{DataRowBody, Header, Message},
        frontend,
    },
};
use tokio::io::{AsyncReadExt, AsyncWrite};

use super::{
    connect::Socket,
    relay::{Client, Settings},
};
use crate::{Fault, Loss, SqlError};

const READ_BYTES: usize = 32 * 1024;

/// A buffer that one large value has grown past this is not kept.
const KEEP_BYTES: usize = 1024 * 1024;

/// The routine that warns of a commit that is only local. Its name is the same in every language.
pub(super) const STANDBY_WAIT: &str = "SyncRepWaitForLSN";

/// A longer error, notice or setting is cut to this. SQL can make one of a gigabyte.
const MAX_REMARK_BYTES: usize = 1024 * 1024;

/// A longer row is passed on in parts, as they arrive.
const WHOLE_ROW_BYTES: usize = 256 * 1024;

/// For our statements among a client's, whose unnamed portal may still be in use.
pub(super) const OWN_PORTAL: &str = "txcoord_own";

pub(super) const TEXT: i16 = 0;
pub(super) const BINARY: i16 = 1;

/// The transaction status that ends every reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TransactionStatus {
    Idle,
    Open,
    Failed,
}

pub(super) struct Wire {
    socket: Socket,
    /// Messages to send. They go out while replies are read, so neither side's buffer can jam.
    pub outbox: BytesMut,
    unflushed: bool,
    inbox: BytesMut,
    /// The bytes still to come of a message that is being thrown away.
    skipping: usize,
    /// The bytes still to come of a row that is being passed on.
    passing: usize,
    /// A longer row is never buffered.
    pub max_row_bytes: usize,
    pub status: TransactionStatus,
    /// The parameters that the server reports.
    pub reported: Settings,
    /// The id of the client's statement that is the session's unnamed one.
    pub unnamed: Option<u64>,
    pub pid: u32,
    /// Gets the session's notifications.
    pub listener: Option<Arc<Client>>,
    /// The listener gets notices and errors too.
    pub shares_remarks: bool,
    /// The server has stopped waiting for its synchronous standby, so a commit is only local.
    pub gave_up_on_standby: bool,
    /// A `COMMIT` has been confirmed since this was cleared, even if its reader had given up.
    pub has_committed: bool,
    /// Counts reads and writes.
    pub traffic: Arc<AtomicU64>,
}

impl Wire {
    pub fn new(socket: Socket) -> Self {
        Self {
            socket,
            outbox: BytesMut::new(),
            unflushed: false,
            inbox: BytesMut::new(),
            skipping: 0,
            max_row_bytes: usize::MAX,
            status: TransactionStatus::Idle,
            passing: 0,
            reported: Settings::default(),
            unnamed: None,
            pid: 0,
            listener: None,
            shares_remarks: false,
            gave_up_on_standby: false,
            has_committed: false,
            traffic: Arc::default(),
        }
    }

    /// Only between round trips, when no byte is buffered.
    pub fn renewed(self) -> Self {
        Self {
            reported: self.reported,
            ..Self::new(self.socket)
        }
    }

    /// Queues a statement of our own, which has no parameters and is not worth preparing.
    pub fn queue_command(&mut self, portal: &str, sql: &str) -> io::Result<()> {
        self.unnamed = None;
        frontend::parse("", sql, [], &mut self.outbox)?;
        self.queue_prepared(portal, "")
    }

    pub fn queue_prepared(&mut self, portal: &str, name: &str) -> io::Result<()> {
        self.queue_bound(portal, name, &[])
    }

    /// The values go as bytes.
    pub fn queue_bound(
        &mut self,
        portal: &str,
        name: &str,
        values: &[Option<&str>],
    ) -> io::Result<()> {
        let write = |value: &Option<&str>, buffer: &mut BytesMut| {
            buffer.extend_from_slice(value.unwrap_or_default().as_bytes());
            Ok(value.map_or(IsNull::Yes, |_| IsNull::No))
        };
        let formats = values.first().map(|_| BINARY);
        frontend::bind(
            portal,
            name,
            formats,
            values,
            write,
            [TEXT],
            &mut self.outbox,
        )
        .map_err(|_| io::Error::other("a command could not be encoded"))?;
        frontend::execute(portal, 0, &mut self.outbox)?;
        match portal {
            OWN_PORTAL => frontend::close(b'P', portal, &mut self.outbox),
            _ => Ok(()),
        }
    }

    pub fn queue_parse_and_describe(
        &mut self,
        name: &str,
        sql: &str,
        types: &[Oid],
    ) -> io::Result<()> {
        frontend::parse(name, sql, types.iter().copied(), &mut self.outbox)?;
        frontend::describe(b'S', name, &mut self.outbox)
    }

    pub fn queue_close(&mut self, statement: &str) -> io::Result<()> {
        frontend::close(b'S', statement, &mut self.outbox)
    }

    /// Runs statements of our own in one round trip, and returns their rows as text.
    pub async fn query(&mut self, sql: &str) -> Result<Vec<Vec<String>>, Fault> {
        self.unnamed = None;
        frontend::query(sql, &mut self.outbox)?;
        self.rows().await
    }

    /// Reads to the end of the round trip, and returns its rows as text.
    pub async fn rows(&mut self) -> Result<Vec<Vec<String>>, Fault> {
        let mut rows = Vec::new();
        loop {
            match self.next().await {
                Ok(Message::DataRow(row)) => rows.push(text_cells(&row)?),
                Ok(Message::ReadyForQuery(_)) => return Ok(rows),
                Ok(_) => {}
                Err(fault) => return self.finish(Err(fault)).await,
            }
        }
    }

    /// Reads to the end of the reply to the next statement of our own, and returns its rows as text.
    pub async fn completion(&mut self) -> Result<Vec<Vec<String>>, Fault> {
        let mut rows = Vec::new();
        loop {
            match self.next().await? {
                Message::DataRow(row) => rows.push(text_cells(&row)?),
                Message::CommandComplete(_) => return Ok(rows),
                Message::ReadyForQuery(_) => return Err(out_of_step()),
                _ => {}
            }
        }
    }

    /// Reads to the end of the round trip. A lost connection outranks an earlier fault, and an
    /// earlier fault outranks a later one.
    pub async fn finish<T>(&mut self, mut result: Result<T, Fault>) -> Result<T, Fault> {
        while !matches!(result, Err(Fault::Lost(_))) {
            match self.next().await {
                Ok(Message::ReadyForQuery(_)) => break,
                Ok(_) => {}
                Err(fault @ Fault::Lost(_)) => result = Err(fault),
                Err(fault) => result = result.and(Err(fault)),
            }
        }
        self.shrink();
        result
    }

    pub fn shrink(&mut self) {
        if self.outbox.is_empty() && self.outbox.try_reclaim(KEEP_BYTES + 1) {
            self.outbox = BytesMut::new();
        }
    }

    pub fn has_message(&self) -> bool {
        matches!(Header::parse(&self.inbox), Ok(Some(header)) if self.inbox.len() > header.len() as usize)
    }

    /// A statement has switched the session away from UTF-8.
    pub fn has_foreign_encoding(&self) -> bool {
        let encoding = self.reported.get("client_encoding");
        encoding.is_some_and(|encoding| encoding != "UTF8")
    }

    /// The next message that carries a result. Dropping this future loses nothing.
    pub async fn next(&mut self) -> Result<Message, Fault> {
        loop {
            // ParseComplete, CloseComplete and BindComplete are half of all replies, and need no parsing.
            if let [tag @ (b'1' | b'2' | b'3'), 0, 0, 0, 4, ..] = self.inbox[..]
                && self.skipping == 0
            {
                self.inbox.advance(5);
                match tag {
                    b'2' => return Ok(Message::BindComplete),
                    _ => continue,
                }
            }
            let Some(mut frame) = self.take_frame()? else {
                self.receive().await?;
                continue;
            };
            match frame[0] {
                b'E' => return Err(fault_from(&frame[5..])),
                b'S' | b'N' | b'A' | b'1' | b'3' => {}
                b'G' | b'H' => return Err(out_of_step()),
                _ => return Message::parse(&mut frame)?.ok_or_else(out_of_step),
            }
        }
    }

    /// Sends what it can, and returns once more bytes have arrived.
    pub async fn receive(&mut self) -> io::Result<()> {
        poll_fn(|context| self.poll_exchange(context)).await?;
        self.traffic.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    /// Also returns once all has been sent.
    pub async fn send_or_receive(&mut self) -> io::Result<()> {
        poll_fn(|context| match self.poll_exchange(context) {
            Poll::Pending if self.outbox.is_empty() => Poll::Ready(Ok(())),
            other => other,
        })
        .await
    }

    /// Hands over the rows and `COPY` data that come next, as they are, and says whether they end
    /// within a message.
    pub fn pass_rows<T>(&mut self, take: impl FnOnce(&[u8], bool) -> T) -> Option<T> {
        self.skip();
        let mut end = self.passing.min(self.inbox.len());
        self.passing -= end;
        while let [b'D' | b'd', a, b, c, d, ..] = self.inbox[end..] {
            let length = u32::from_be_bytes([a, b, c, d]) as usize + 1;
            let at_hand = length.min(self.inbox.len() - end);
            if at_hand < length && length <= WHOLE_ROW_BYTES {
                break;
            }
            (end, self.passing) = (end + at_hand, length - at_hand);
        }
        let taken = (end > 0).then(|| take(&self.inbox[..end], self.passing > 0));
        self.inbox.advance(end);
        taken
    }

    fn skip(&mut self) {
        let skipped = self.skipping.min(self.inbox.len());
        self.inbox.advance(skipped);
        self.skipping -= skipped;
    }

    /// The next message, whole, once what it says of the session has been noted.
    pub fn take_frame(&mut self) -> Result<Option<BytesMut>, Fault> {
        self.skip();
        let Some(header) = Header::parse(&self.inbox)? else {
            return Ok(None);
        };
        let length = header.len() as usize + 1;
        if header.tag() == b'D' && length > self.max_row_bytes.max(READ_BYTES) {
            self.skipping = length;
            return Err(Fault::ResultTooLarge);
        }
        let is_cut = matches!(header.tag(), b'E' | b'N' | b'S') && length > MAX_REMARK_BYTES;
        let frame = match self.inbox.get(..MAX_REMARK_BYTES) {
            Some(start) if is_cut => {
                self.skipping = length;
                cut_short(start)
            }
            _ if self.inbox.len() < length => return Ok(None),
            _ => self.inbox.split_to(length),
        };
        if !is_cut && length > KEEP_BYTES {
            self.inbox = BytesMut::from(&self.inbox[..]);
        }
        self.note(&frame);
        Ok(Some(frame))
    }

    fn note(&mut self, frame: &[u8]) {
        let mut fields = frame[5..].split(|byte| *byte == 0);
        match frame[0] {
            b'Z' => {
                self.status = match frame.get(5) {
                    Some(b'I') => TransactionStatus::Idle,
                    Some(b'T') => TransactionStatus::Open,
                    _ => TransactionStatus::Failed,
                }
            }
            b'S' => {
                let mut text =
                    || String::from_utf8_lossy(fields.next().unwrap_or_default()).into_owned();
                Arc::make_mut(&mut self.reported).insert(text(), text());
            }
            b'C' => self.has_committed |= &frame[5..] == b"COMMIT\0",
            b'N' => {
                let is_standby_wait =
                    |field: &[u8]| field.strip_prefix(b"R") == Some(STANDBY_WAIT.as_bytes());
                self.gave_up_on_standby |= fields.any(is_standby_wait);
            }
            _ => {}
        }
        match (frame[0], self.shares_remarks, &self.listener) {
            // Drivers compare the sender with their own process id, to skip their own notifications.
            (b'A', _, Some(client)) if frame.get(5..9) == Some(&self.pid.to_be_bytes()) => {
                let number = client.number.to_be_bytes();
                client.deliver_aside(&[&frame[..5], &number, &frame[9..]].concat());
            }
            (b'A', _, Some(client)) | (b'N', true, Some(client)) => client.deliver_aside(frame),
            (b'E', true, Some(client)) => {
                let fields = Bytes::copy_from_slice(&frame[5..]);
                client.deliver(&[], |progress| _ = progress.error.get_or_insert(fields));
            }
            _ => {}
        }
    }

    /// Sends what it can, and is ready once more bytes have arrived.
    fn poll_exchange(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let sent = self.poll_send(context);
        if self.inbox.capacity() - self.inbox.len() < READ_BYTES / 8 {
            self.inbox.reserve(READ_BYTES);
        }
        // A server sends its error before it hangs up, so reading comes before a write error.
        let received = pin!(self.socket.read_buf(&mut self.inbox)).poll(context);
        match (received, sent) {
            (Poll::Ready(Ok(0)), _) => Poll::Ready(Err(io::Error::other("the server closed it"))),
            (Poll::Ready(received), _) => Poll::Ready(received.map(drop)),
            (Poll::Pending, Poll::Ready(Err(error))) => Poll::Ready(Err(error)),
            (Poll::Pending, _) => Poll::Pending,
        }
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.outbox.is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_write(context, &self.outbox))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.outbox.advance(written),
            }
            self.unflushed = true;
            self.traffic.fetch_add(1, Ordering::Relaxed);
        }
        if self.unflushed {
            ready!(Pin::new(&mut self.socket).poll_flush(context))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }
}

pub(super) fn out_of_step() -> Fault {
    Fault::lost("the database sent a message out of turn")
}

/// The message that `start` would be, if its fields ended there.
fn cut_short(start: &[u8]) -> BytesMut {
    let mut message = BytesMut::from(start.strip_suffix(&[0]).unwrap_or(start));
    // One zero ends the field, and one the list of fields. A setting has no such list.
    message.extend_from_slice(if start[0] == b'S' { &[0] } else { &[0, 0] });
    let length = message.len() as u32 - 1;
    message[1..5].copy_from_slice(&length.to_be_bytes());
    message
}

/// A row's cells, with NULL as the empty string.
fn text_cells(row: &DataRowBody) -> io::Result<Vec<String>> {
    let cell = |range: Option<_>| range.map_or(&[][..], |range| &row.buffer()[range]);
    row.ranges()
        .map(|range| Ok(String::from_utf8_lossy(cell(range)).into_owned()))
        .collect()
}

/// The first cell of a DataRow's body, unless it is NULL.
pub(super) fn first_cell(row: &[u8]) -> Option<&str> {
    let (length, rest) = row.get(2..)?.split_first_chunk()?;
    str::from_utf8(rest.get(..u32::from_be_bytes(*length) as usize)?).ok()
}

/// `fields` is the body of an ErrorResponse.
pub(super) fn fault_from(fields: &[u8]) -> Fault {
    let mut error = SqlError::default();
    let mut fatal = false;
    for (kind, value) in fields
        .split(|byte| *byte == 0)
        .filter_map(<[u8]>::split_first)
    {
        let text = String::from_utf8_lossy(value).into_owned();
        match kind {
            b'V' => fatal = text != "ERROR",
            b'C' => error.sqlstate = text,
            b'M' => error.message = text,
            b'D' => error.detail = Some(text),
            b'H' => error.hint = Some(text),
            b'n' => error.constraint = Some(text),
            b't' => error.table = Some(text),
            b'P' => error.position = text.parse().ok(),
            b'c' => error.column = Some(text),
            _ => {}
        }
    }
    if fatal {
        let why = format!(
            "the database ended its session: {} (SQLSTATE {})",
            error.message, error.sqlstate
        );
        Fault::Lost(Loss {
            why,
            doubt: None,
            announced: true,
        })
    } else {
        Fault::Sql(Box::new(error))
    }
}
