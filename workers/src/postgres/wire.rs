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

use bytes::{Buf, BytesMut};
use fallible_iterator::FallibleIterator;
use postgres_protocol::{
    IsNull, Oid,
    message::{
        backend::{DataRowBody, ErrorResponseBody, Header, Message},
        frontend,
    },
};
use tokio::io::{AsyncReadExt, AsyncWrite};

use super::connect::Socket;
use crate::{Fault, Loss, SqlError};

const READ_BYTES: usize = 32 * 1024;

/// A buffer that one large value has grown past this is not kept.
const KEEP_BYTES: usize = 1024 * 1024;

/// The routine that warns of a commit that is only local. Its name is the same in every language.
pub(super) const STANDBY_WAIT: &str = "SyncRepWaitForLSN";

/// A longer error, notice or setting is cut to this. SQL can make one of a gigabyte.
const MAX_REMARK_BYTES: usize = 1024 * 1024;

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
    /// A longer row is never buffered.
    pub max_row_bytes: usize,
    pub status: TransactionStatus,
    /// A statement has switched the session away from UTF-8.
    pub foreign_encoding: bool,
    /// The server has stopped waiting for its synchronous standby, so a commit is only local.
    pub gave_up_on_standby: bool,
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
            foreign_encoding: false,
            gave_up_on_standby: false,
            traffic: Arc::default(),
        }
    }

    /// Only between round trips, when no byte is buffered.
    pub fn into_socket(self) -> Socket {
        self.socket
    }

    /// Queues a statement of our own, which has no parameters and is not worth preparing.
    pub fn queue_command(&mut self, portal: &str, sql: &str) -> io::Result<()> {
        frontend::parse("", sql, [], &mut self.outbox)?;
        self.queue_prepared(portal, "")
    }

    pub fn queue_prepared(&mut self, portal: &str, name: &str) -> io::Result<()> {
        let no_value = |(): (), _: &mut BytesMut| Ok(IsNull::Yes);
        frontend::bind(portal, name, [], [], no_value, [TEXT], &mut self.outbox)
            .map_err(|_| io::Error::other("a command could not be encoded"))?;
        frontend::execute(portal, 0, &mut self.outbox)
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
        frontend::query(sql, &mut self.outbox)?;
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
        if self.outbox.is_empty() && self.outbox.capacity() > KEEP_BYTES {
            self.outbox = BytesMut::new();
        }
        result
    }

    pub fn has_message(&self) -> bool {
        matches!(Header::parse(&self.inbox), Ok(Some(header)) if self.inbox.len() > header.len() as usize)
    }

    /// The next message that carries a result. Dropping this future loses nothing.
    pub async fn next(&mut self) -> Result<Message, Fault> {
        loop {
            let Some(message) = self.take_message()? else {
                poll_fn(|context| self.poll_exchange(context)).await?;
                self.traffic.fetch_add(1, Ordering::Relaxed);
                continue;
            };
            match message {
                Message::ErrorResponse(body) => return Err(fault_from(&body)?),
                Message::ParameterStatus(body) if body.name()? == "client_encoding" => {
                    self.foreign_encoding = body.value()? != "UTF8";
                }
                Message::NoticeResponse(body) => {
                    self.gave_up_on_standby |= body.fields().any(|field| {
                        Ok(field.type_() == b'R' && field.value_bytes() == STANDBY_WAIT.as_bytes())
                    })?;
                }
                Message::ParameterStatus(_)
                | Message::NotificationResponse(_)
                | Message::ParseComplete
                | Message::CloseComplete => {}
                Message::CopyInResponse(_) | Message::CopyOutResponse(_) => {
                    return Err(out_of_step());
                }
                Message::ReadyForQuery(body) => {
                    self.status = match body.status() {
                        b'I' => TransactionStatus::Idle,
                        b'T' => TransactionStatus::Open,
                        _ => TransactionStatus::Failed,
                    };
                    return Ok(Message::ReadyForQuery(body));
                }
                message => return Ok(message),
            }
        }
    }

    fn take_message(&mut self) -> Result<Option<Message>, Fault> {
        let skipped = self.skipping.min(self.inbox.len());
        self.inbox.advance(skipped);
        self.skipping -= skipped;
        let Some(header) = Header::parse(&self.inbox)? else {
            return Ok(None);
        };
        let length = header.len() as usize + 1;
        if header.tag() == b'D' && length > self.max_row_bytes.max(READ_BYTES) {
            self.skipping = length;
            return Err(Fault::ResultTooLarge);
        }
        if matches!(header.tag(), b'E' | b'N' | b'S') && length > MAX_REMARK_BYTES {
            let Some(start) = self.inbox.get(..MAX_REMARK_BYTES) else {
                return Ok(None);
            };
            self.skipping = length;
            return Ok(cut_short(start)?);
        }
        let message = Message::parse(&mut self.inbox)?;
        if message.is_some() && length > KEEP_BYTES {
            self.inbox = BytesMut::from(&self.inbox[..]);
        }
        Ok(message)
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
fn cut_short(start: &[u8]) -> io::Result<Option<Message>> {
    let mut message = BytesMut::from(start.strip_suffix(&[0]).unwrap_or(start));
    // One zero ends the field, and one the list of fields. A setting has no such list.
    message.extend_from_slice(if start[0] == b'S' { &[0] } else { &[0, 0] });
    let length = message.len() as u32 - 1;
    message[1..5].copy_from_slice(&length.to_be_bytes());
    Message::parse(&mut message)
}

/// A row's cells, with NULL as the empty string.
fn text_cells(row: &DataRowBody) -> io::Result<Vec<String>> {
    let cell = |range: Option<_>| range.map_or(&[][..], |range| &row.buffer()[range]);
    row.ranges()
        .map(|range| Ok(String::from_utf8_lossy(cell(range)).into_owned()))
        .collect()
}

fn fault_from(body: &ErrorResponseBody) -> io::Result<Fault> {
    let mut error = SqlError::default();
    let mut fatal = false;
    let mut fields = body.fields();
    while let Some(field) = fields.next()? {
        let text = String::from_utf8_lossy(field.value_bytes()).into_owned();
        match field.type_() {
            b'V' => fatal = text != "ERROR",
            b'C' => error.sqlstate = text,
            b'M' => error.message = text,
            b'D' => error.detail = Some(text),
            b'H' => error.hint = Some(text),
            b'n' => error.constraint = Some(text),
            b't' => error.table = Some(text),
            b'c' => error.column = Some(text),
            _ => {}
        }
    }
    Ok(if fatal {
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
    })
}
