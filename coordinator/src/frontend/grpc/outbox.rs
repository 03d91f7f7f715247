//! A Session's responses, from when they are ready until its caller takes them.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    task::{Context, Poll, ready},
};

use futures_util::{Stream, task::AtomicWaker};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;
use txcoord_proto::packed::SessionResponse;

use crate::model::Error;

/// Far more than a Session's running operations and their cancels can add.
const MAX_UNREAD_RESPONSES: usize = 10_000;

/// The unit of the two limits below is `--max-message-size`, or this if that is less.
const MIN_UNIT_BYTES: usize = 16 * 1024 * 1024;
const UNITS_WHEN_FULL: usize = 2;
/// Operations that are already running add to a full outbox, up to this.
const MAX_UNITS: usize = 4;

pub(super) struct Outbox {
    queue: mpsc::UnboundedSender<Queued>,
    unread: Arc<Unread>,
    unit_bytes: usize,
}

/// Dropping it stops the task that fills it.
pub struct Responses {
    queue: mpsc::UnboundedReceiver<Queued>,
    unread: Arc<Unread>,
    _filler: AbortOnDropHandle<()>,
    /// A Session counts against `--max-sessions` for as long as it has unread responses.
    _permit: OwnedSemaphorePermit,
}

struct Queued {
    response: Result<SessionResponse, Status>,
    bytes: usize,
    _taken: Option<oneshot::Sender<()>>,
}

#[derive(Default)]
struct Unread {
    count: AtomicUsize,
    bytes: AtomicUsize,
    waiting_for_room: AtomicWaker,
}

impl Outbox {
    /// Runs `fill` as a task of its own, because HTTP/2 polls a response only while it is read.
    pub fn spawn<F>(
        max_message_bytes: usize,
        permit: OwnedSemaphorePermit,
        fill: impl FnOnce(Self) -> F,
    ) -> Responses
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (sender, queue) = mpsc::unbounded_channel();
        let unread = Arc::<Unread>::default();
        let filler = tokio::spawn(fill(Self {
            queue: sender,
            unread: Arc::clone(&unread),
            unit_bytes: max_message_bytes.max(MIN_UNIT_BYTES),
        }));
        Responses {
            queue,
            unread,
            _filler: AbortOnDropHandle::new(filler),
            _permit: permit,
        }
    }

    /// Drops `taken` when the caller takes the response.
    pub fn push(
        &self,
        response: SessionResponse,
        taken: Option<oneshot::Sender<()>>,
    ) -> Result<(), Error> {
        let most = self.unit_bytes * MAX_UNITS;
        if self.unread.bytes.load(Ordering::Relaxed) > most {
            let message = format!(
                "the Session has over {most} bytes of unread responses, so it was ended, and operations with no answer may have run; read responses as they come, or run fewer at once"
            );
            return Err(Error::limit("unread_responses", message));
        }
        self.queue(response.encoded_len(), Ok(response), taken);
        Ok(())
    }

    pub fn end(&self, status: Status) {
        self.queue(0, Err(status), None);
    }

    /// Pending while the outbox is full.
    pub fn poll_room(&self, context: &Context<'_>) -> Poll<()> {
        let has_room = || {
            self.unread.count.load(Ordering::Relaxed) < MAX_UNREAD_RESPONSES
                && self.unread.bytes.load(Ordering::Relaxed) < self.unit_bytes * UNITS_WHEN_FULL
        };
        if !has_room() {
            self.unread.waiting_for_room.register(context.waker());
        }
        if has_room() {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }

    fn queue(
        &self,
        bytes: usize,
        response: Result<SessionResponse, Status>,
        taken: Option<oneshot::Sender<()>>,
    ) {
        self.unread.count.fetch_add(1, Ordering::Relaxed);
        self.unread.bytes.fetch_add(bytes, Ordering::Relaxed);
        // It fails only when the filler is about to be stopped.
        let _ = self.queue.send(Queued {
            response,
            bytes,
            _taken: taken,
        });
    }
}

impl Stream for Responses {
    type Item = Result<SessionResponse, Status>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        Poll::Ready(ready!(self.queue.poll_recv(context)).map(|queued| {
            self.unread.count.fetch_sub(1, Ordering::Relaxed);
            self.unread.bytes.fetch_sub(queued.bytes, Ordering::Relaxed);
            self.unread.waiting_for_room.wake();
            queued.response
        }))
    }
}
