//! A client's socket: whole messages in, bytes out.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Buf, Bytes, BytesMut};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    time::{Instant, timeout},
};

use super::problem::{Halt, violation};
use crate::frontend::budget::{Budget, Reservation};

/// PostgreSQL's own limit for messages that hold only names and numbers.
const MAX_SMALL_BYTES: usize = 10_000;

/// A longer CopyData is passed on in parts, which means the same.
const COPY_PART_BYTES: usize = 64 * 1024;

/// How much is read ahead while a request runs.
const READ_AHEAD_BYTES: usize = 64 * 1024;

/// An idle client keeps no larger buffer.
pub(super) const KEEP_BYTES: usize = 4 * 1024;

/// A message that has begun must end within this, and a second for each `SLOWEST_RATE` bytes.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(10);
const SLOWEST_RATE: usize = 100 * 1024;

const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) trait Transport: AsyncRead + AsyncWrite + Unpin + Send + Sync {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Transport for T {}

pub(super) struct Link {
    socket: Box<dyn Transport>,
    inbox: BytesMut,
    pub outbox: BytesMut,
    is_unflushed: bool,
    has_ended: bool,
    /// The bytes still to come of a long CopyData.
    copy_rest: usize,
    /// For the message that is arriving: when it must have, and its share of the budget.
    arriving: Option<(Instant, Option<Reservation>)>,
    /// Those of messages that have arrived, and have not run.
    reservations: Vec<Reservation>,
    budget: Arc<Budget>,
    /// The last read filled the buffer.
    is_streaming: bool,
}

impl Link {
    pub fn new(socket: Box<dyn Transport>, budget: Arc<Budget>) -> Self {
        Self {
            socket,
            inbox: BytesMut::new(),
            outbox: BytesMut::new(),
            is_unflushed: false,
            has_ended: false,
            copy_rest: 0,
            arriving: None,
            reservations: Vec::new(),
            budget,
            is_streaming: false,
        }
    }

    /// What has arrived and has not been taken.
    pub fn ahead(&self) -> &[u8] {
        &self.inbox
    }

    pub fn next_tag(&self) -> Option<u8> {
        match self.copy_rest {
            0 => self.inbox.first().copied(),
            _ => Some(b'd'),
        }
    }

    /// The next message's tag and body, if all of it is here.
    pub fn take(&mut self) -> Result<Option<(u8, Bytes)>, Halt> {
        if self.copy_rest == 0 {
            let Some(&tag) = self.inbox.first() else {
                return Ok(None);
            };
            let may_be_long = b"QPBFd".contains(&tag);
            if !may_be_long && !b"DECSHXcfp".contains(&tag) {
                return Err(violation(format!("invalid frontend message type {tag}")));
            }
            let Some(length) = self.inbox.get(1..5).map(|mut length| length.get_i32()) else {
                self.arriving
                    .get_or_insert_with(|| (Instant::now() + MESSAGE_TIMEOUT, None));
                return Ok(None);
            };
            let length = usize::try_from(length)
                .ok()
                .and_then(|length| length.checked_sub(4));
            let length = length.filter(|length| may_be_long || *length <= MAX_SMALL_BYTES);
            let length = length.ok_or_else(|| violation("invalid message length"))?;
            if tag != b'd' || length <= COPY_PART_BYTES {
                return Ok(self.take_whole(length)?.map(|body| (tag, body)));
            }
            self.inbox.advance(5);
            (self.copy_rest, self.arriving) = (length, None);
        }
        let part = self.inbox.split_to(self.copy_rest.min(self.inbox.len()));
        self.copy_rest -= part.len();
        if !part.is_empty() || self.arriving.is_none() {
            let deadline = Instant::now() + MESSAGE_TIMEOUT;
            self.arriving = (self.copy_rest > 0).then_some((deadline, None));
        }
        Ok((!part.is_empty()).then(|| (b'd', part.freeze())))
    }

    fn take_whole(&mut self, length: usize) -> Result<Option<Bytes>, Halt> {
        let (mut deadline, mut reservation) = self.arriving.take().unzip();
        if reservation.as_ref().is_none_or(Option::is_none) {
            let reserved = self.budget.reserve(length);
            let reserved = reserved.map_err(|error| Halt::from(error).into_fatal())?;
            deadline = deadline.filter(|_| reserved.is_none());
            reservation = Some(reserved);
        }
        if self.inbox.len() < length + 5 {
            let allowance = MESSAGE_TIMEOUT + Duration::from_secs((length / SLOWEST_RATE) as u64);
            let deadline = deadline.unwrap_or_else(|| Instant::now() + allowance);
            self.arriving = Some((deadline, reservation.flatten()));
            return Ok(None);
        }
        self.reservations.extend(reservation.flatten());
        self.inbox.advance(5);
        Ok(Some(self.inbox.split_to(length).freeze()))
    }

    /// When the message that has begun must have ended.
    pub fn deadline(&self) -> Option<Instant> {
        self.arriving.as_ref().map(|(deadline, _)| *deadline)
    }

    pub fn release_budget(&mut self) {
        self.reservations.clear();
    }

    pub fn is_large(&mut self) -> bool {
        let is_large =
            |buffer: &mut BytesMut| buffer.is_empty() && buffer.try_reclaim(KEEP_BYTES + 1);
        is_large(&mut self.inbox) || is_large(&mut self.outbox)
    }

    pub fn shrink(&mut self) {
        for buffer in [&mut self.inbox, &mut self.outbox] {
            *buffer = BytesMut::from(&buffer[..]);
        }
        self.is_streaming = false;
    }

    /// Returns once more has arrived.
    pub async fn receive(&mut self) -> Result<(), Halt> {
        poll_fn(|context| self.poll_receive(context)).await?;
        match self.has_ended {
            true => Err(Halt::Gone),
            false => Ok(()),
        }
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        poll_fn(|context| self.poll_send(context)).await
    }

    /// While a request runs: sends if `sends`, and reads ahead. Returns when either has moved.
    pub async fn exchange(&mut self, sends: bool, wants_more: bool) -> Result<(), Halt> {
        let sends = sends && (self.is_unflushed || !self.outbox.is_empty());
        let reads = !self.has_ended && (wants_more || self.inbox.len() < READ_AHEAD_BYTES);
        poll_fn(|context| match sends.then(|| self.poll_send(context)) {
            Some(sent @ Poll::Ready(_)) => sent,
            _ if reads => self.poll_receive(context),
            _ => Poll::Pending,
        })
        .await?;
        // A client that said goodbye expects what it sent before to be done.
        match self.has_ended && !self.inbox.ends_with(b"X\0\0\0\x04") {
            true => Err(Halt::Gone),
            false => Ok(()),
        }
    }

    /// Sends what is left, unless the client does not take it.
    pub async fn close(&mut self) {
        let closing = async {
            self.flush().await?;
            self.socket.shutdown().await?;
            // Closing with input unread would reset the connection, and the client could lose our last words.
            tokio::io::copy(&mut self.socket, &mut tokio::io::sink()).await
        };
        let _ = timeout(FAREWELL_TIMEOUT, closing).await;
    }

    fn poll_receive(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let wanted = if self.is_streaming {
            READ_AHEAD_BYTES
        } else {
            KEEP_BYTES / 2
        };
        if self.inbox.capacity() - self.inbox.len() < wanted / 2 {
            self.inbox.reserve(wanted);
        }
        let room = self.inbox.capacity() - self.inbox.len();
        let count = ready!(pin!(self.socket.read_buf(&mut self.inbox)).poll(context));
        // TLS takes a close without its own goodbye for an error.
        let count = count.or_else(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Ok(0),
            _ => Err(error),
        })?;
        self.is_streaming |= count == room;
        self.has_ended = count == 0;
        Poll::Ready(Ok(()))
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.outbox.is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_write(context, &self.outbox))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.outbox.advance(written),
            }
            self.is_unflushed = true;
        }
        if self.is_unflushed {
            ready!(Pin::new(&mut self.socket).poll_flush(context))?;
            self.is_unflushed = false;
        }
        Poll::Ready(Ok(()))
    }
}
