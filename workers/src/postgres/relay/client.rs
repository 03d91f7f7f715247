//! What a client's front end and the workers that serve it share.

use std::{
    fmt,
    net::SocketAddr,
    sync::{Arc, Mutex, OnceLock},
};

use bytes::{Bytes, BytesMut};
use tokio::sync::{Notify, futures::Notified};

use super::Settings;
use crate::{WorkerId, lock};

/// With this much unread, the worker reads no more, and TCP holds the database back.
pub(super) const FULL_BYTES: usize = 128 * 1024;

/// Notifications cannot be held back, so a client that leaves this much unread is closed.
const MAX_ASIDE_BYTES: usize = 16 * 1024 * 1024;

pub struct Client {
    pub id: u64,
    /// What it is told is its process id.
    pub number: u32,
    /// For listings: the name of its token, and where it calls from.
    pub caller: Arc<str>,
    pub address: Option<SocketAddr>,
    mail: Mutex<Mail>,
    closed_because: OnceLock<String>,
    for_front_end: Notify,
    pub(super) for_worker: Notify,
    cancels: Notify,
}

#[derive(Default)]
struct Mail {
    output: BytesMut,
    /// Notices and notifications from outside its requests, whole.
    asides: BytesMut,
    copy_input: BytesMut,
    is_copying: bool,
    has_begun_copy: bool,
    progress: Progress,
    last_worker: Option<WorkerId>,
    pin: Option<(WorkerId, Pins)>,
    is_cancelled: bool,
    has_left: bool,
}

/// How far a job has got. It is kept here so that it outlives a worker that is killed.
#[derive(Default)]
pub struct Progress {
    pub steps_done: usize,
    /// The fields of the database's error.
    pub error: Option<Bytes>,
    /// The client's settings, if they have changed.
    pub settings: Option<Settings>,
    /// The parameters that the database reports.
    pub reported: Option<Settings>,
    /// The last Execute stopped at its row limit.
    pub is_suspended: bool,
    /// The output ends within a message, so nothing can follow it.
    pub is_cut: bool,
}

/// The kinds of session state that keep a connection with its client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pins(pub(super) [bool; 6]);

impl Pins {
    const NAMES: [&str; 6] = [
        "advisory locks",
        "LISTEN",
        "temporary tables",
        "held cursors",
        "SQL prepared statements",
        "a setting whose name is computed",
    ];

    pub fn names(self) -> Vec<&'static str> {
        let kinds = Self::NAMES.into_iter().zip(self.0);
        kinds
            .filter_map(|(name, has)| has.then_some(name))
            .collect()
    }

    pub fn are_any(self) -> bool {
        self != Self::default()
    }

    /// Whether its statements could miss the state on another connection.
    pub fn bind_statements(self) -> bool {
        self.0[2..].contains(&true)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "client {}", self.id)
    }
}

/// For the front end.
impl Client {
    pub fn new(id: u64, number: u32, caller: Arc<str>, address: Option<SocketAddr>) -> Arc<Self> {
        Arc::new(Self {
            id,
            number,
            caller,
            address,
            mail: Mutex::default(),
            closed_because: OnceLock::new(),
            for_front_end: Notify::new(),
            for_worker: Notify::new(),
            cancels: Notify::new(),
        })
    }

    /// Ready once there may be something to take or to do.
    pub fn has_mail(&self) -> Notified<'_> {
        self.for_front_end.notified()
    }

    pub fn take_output(&self, outbox: &mut BytesMut) {
        let mut mail = lock(&self.mail);
        if mail.output.len() >= FULL_BYTES {
            self.for_worker.notify_one();
        }
        match outbox.is_empty() {
            true => std::mem::swap(outbox, &mut mail.output),
            false => outbox.extend_from_slice(&mail.output),
        }
        mail.output.clear();
    }

    pub fn take_asides(&self) -> BytesMut {
        std::mem::take(&mut lock(&self.mail).asides)
    }

    pub fn take_progress(&self) -> Progress {
        let mut mail = lock(&self.mail);
        (mail.copy_input, mail.is_copying) = (BytesMut::new(), false);
        std::mem::take(&mut mail.progress)
    }

    /// Frees a buffer that a large result has grown.
    pub fn shrink(&self, keep_bytes: usize) {
        let mut mail = lock(&self.mail);
        if mail.output.is_empty() && mail.output.try_reclaim(keep_bytes + 1) {
            mail.output = BytesMut::new();
        }
    }

    /// Whether the database waits for `COPY` data.
    pub fn is_copying(&self) -> bool {
        lock(&self.mail).is_copying
    }

    /// True once for a `COPY` that has begun and has had no data, even if it has failed since.
    pub fn take_copy_start(&self) -> bool {
        std::mem::take(&mut lock(&self.mail).has_begun_copy)
    }

    pub fn has_room_for_copy(&self) -> bool {
        lock(&self.mail).copy_input.len() < FULL_BYTES
    }

    /// Takes a CopyData, CopyDone or CopyFail.
    pub fn copy(&self, tag: u8, body: &[u8]) {
        let mut mail = lock(&self.mail);
        if mail.is_copying {
            put_message(&mut mail.copy_input, tag, body);
            (mail.is_copying, mail.has_begun_copy) = (tag == b'd', false);
            self.for_worker.notify_one();
        }
    }

    pub fn cancel(&self) {
        lock(&self.mail).is_cancelled = true;
        self.cancels.notify_one();
    }

    /// For the start of a request, which an earlier cancel must not stop.
    pub fn forget_cancel(&self) {
        lock(&self.mail).is_cancelled = false;
    }

    /// Ready once for each cancel.
    pub async fn cancelled(&self) {
        while !std::mem::take(&mut lock(&self.mail).is_cancelled) {
            self.cancels.notified().await;
        }
    }

    /// Makes its next job start from a reset session.
    pub fn forget_session(&self) {
        lock(&self.mail).last_worker = None;
    }

    pub fn pin(&self) -> Option<(WorkerId, Pins)> {
        let pin = lock(&self.mail).pin;
        pin.filter(|_| !self.is_gone())
    }

    /// Has the front end close the client, whose session has lost something.
    pub fn close(&self, why: &str) {
        self.closed_because.get_or_init(|| why.into());
        self.for_front_end.notify_one();
    }

    pub fn closed_because(&self) -> Option<&String> {
        self.closed_because.get()
    }

    pub fn leave(&self) {
        *lock(&self.mail) = Mail {
            has_left: true,
            ..Mail::default()
        };
        self.for_worker.notify_one();
    }

    pub fn is_gone(&self) -> bool {
        self.closed_because().is_some() || lock(&self.mail).has_left
    }
}

/// For the worker, or for the link to the node that has the worker.
impl Client {
    /// Returns how much is unread.
    pub fn deliver(&self, bytes: &[u8], change: impl FnOnce(&mut Progress)) -> usize {
        let mut mail = lock(&self.mail);
        if !mail.has_left {
            mail.output.extend_from_slice(bytes);
        }
        change(&mut mail.progress);
        mail.output.len()
    }

    /// Has the front end send the output now, and not only when the job ends.
    pub fn flush(&self) {
        self.for_front_end.notify_one();
    }

    pub fn deliver_aside(&self, message: &[u8]) {
        let mut mail = lock(&self.mail);
        if mail.asides.len() > MAX_ASIDE_BYTES {
            drop(mail);
            return self.close("it left 16 MiB of notifications unread");
        }
        mail.asides.extend_from_slice(message);
        self.for_front_end.notify_one();
    }

    pub fn set_copying(&self, is_copying: bool) {
        let mut mail = lock(&self.mail);
        mail.is_copying = is_copying;
        mail.has_begun_copy |= is_copying;
        self.for_front_end.notify_one();
    }

    /// Whole messages, and whether they are the last.
    pub fn take_copy_input(&self) -> (BytesMut, bool) {
        let mut mail = lock(&self.mail);
        if mail.copy_input.len() >= FULL_BYTES {
            self.for_front_end.notify_one();
        }
        (mail.copy_input.split(), !mail.is_copying)
    }

    pub fn is_full(&self) -> bool {
        lock(&self.mail).output.len() >= FULL_BYTES
    }

    /// Ready once output may have been taken, or `COPY` data given.
    pub fn has_moved(&self) -> Notified<'_> {
        self.for_worker.notified()
    }

    /// Says whether its last job was on this worker too.
    pub(super) fn visit(&self, worker: WorkerId) -> bool {
        lock(&self.mail).last_worker.replace(worker) == Some(worker)
    }

    pub(super) fn set_pin(&self, pin: Option<(WorkerId, Pins)>) {
        lock(&self.mail).pin = pin;
    }
}

pub fn put_message(buffer: &mut BytesMut, tag: u8, body: &[u8]) {
    put_parts(buffer, tag, &[body]);
}

pub(super) fn put_parts(buffer: &mut BytesMut, tag: u8, parts: &[&[u8]]) {
    let length = 4 + parts.iter().map(|part| part.len()).sum::<usize>();
    buffer.reserve(length + 1);
    let [a, b, c, d] = (length as u32).to_be_bytes();
    buffer.extend_from_slice(&[tag, a, b, c, d]);
    parts.iter().for_each(|part| buffer.extend_from_slice(part));
}
