//! Lets a caller resend a request whose reply was lost, without running it twice.
//!
//! The registry knows which numbers a scope has used, and that is what keeps a request from running
//! again. The replies are kept here, for as long as there is room.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{Arc, LazyLock, Mutex},
};

use lru::LruCache;
use tokio::sync::watch;

use crate::{
    actor::{CoordinatorHandle, Results},
    lock,
    model::{Error, Reason, Request, ScopeId},
};

/// What an entry takes beyond its rows, roughly.
const ENTRY_BYTES: usize = 1024;

/// The most that an error takes, roughly.
const ERROR_BYTES: usize = 4096;

/// The least room for replies. There is always room for the latest.
const MIN_ROOM_BYTES: usize = 16 * 1024 * 1024;

type Reply = Result<Results, Error>;

/// A request's number and a hash of its content.
#[derive(Clone, Copy)]
pub struct Ticket {
    number: u64,
    content: u64,
}

impl Ticket {
    /// `None` for the number 0, which asks for no protection.
    pub fn new(number: u64, content: impl FnOnce() -> Vec<u8>) -> Option<Self> {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        (number > 0).then(|| Self {
            number,
            content: HASHER.hash_one(content()),
        })
    }
}

struct Entry {
    ticket: Ticket,
    reply: watch::Receiver<Option<Reply>>,
    bytes: usize,
}

/// The reply to each scope's latest numbered request.
pub(super) struct KeptReplies {
    kept: Mutex<(LruCache<ScopeId, Entry>, usize)>,
    /// A request and its resend may arrive on two threads, and only one may start.
    starting: Mutex<()>,
    room: usize,
    coordinator: CoordinatorHandle,
}

impl KeptReplies {
    pub fn new(coordinator: CoordinatorHandle, max_result_bytes: usize) -> Self {
        Self {
            kept: Mutex::new((LruCache::unbounded(), 0)),
            starting: Mutex::default(),
            room: (max_result_bytes / 4).max(MIN_ROOM_BYTES),
            coordinator,
        }
    }

    fn find(
        &self,
        scope: ScopeId,
        ticket: Ticket,
    ) -> Result<Option<watch::Receiver<Option<Reply>>>, Error> {
        match lock(&self.kept).0.get(&scope) {
            Some(entry) if entry.ticket.number != ticket.number => Ok(None),
            Some(entry) if entry.ticket.content == ticket.content => Ok(Some(entry.reply.clone())),
            Some(_) => Err(Error::invalid(
                "sequence",
                "another request has used that number, so nothing was run",
            )),
            None => Ok(None),
        }
    }

    /// Never displaces the reply to a later number.
    fn keep(&self, scope: ScopeId, entry: Entry) {
        let (entries, bytes) = &mut *lock(&self.kept);
        if entries
            .peek(&scope)
            .is_some_and(|kept| kept.ticket.number > entry.ticket.number)
        {
            return;
        }
        *bytes += entry.bytes;
        *bytes -= entries.put(scope, entry).map_or(0, |earlier| earlier.bytes);
        while *bytes > self.room && entries.len() > 1 {
            *bytes -= entries.pop_lru().map_or(0, |(_, oldest)| oldest.bytes);
        }
    }

    /// With a ticket, `running` goes on if the caller hangs up, and a repeat gets its reply.
    pub async fn at_most_once(
        self: &Arc<Self>,
        scope: ScopeId,
        ticket: Option<Ticket>,
        running: impl Future<Output = Reply> + Send + 'static,
    ) -> Reply {
        let Some(ticket) = ticket else {
            return running.await;
        };
        let mut reply = {
            let _turn = lock(&self.starting);
            match self.find(scope, ticket)? {
                Some(reply) => {
                    drop(running);
                    reply
                }
                None => Arc::clone(self).detach(scope, ticket, running),
            }
        };
        let ready = reply.wait_for(Option::is_some).await.ok();
        let message = "the server stopped before it could answer";
        ready
            .and_then(|reply| reply.clone())
            .unwrap_or_else(|| Err(Error::new(Reason::OutcomeUnknown, message)))
    }

    fn detach(
        self: Arc<Self>,
        scope: ScopeId,
        ticket: Ticket,
        running: impl Future<Output = Reply> + Send + 'static,
    ) -> watch::Receiver<Option<Reply>> {
        let (sender, reply) = watch::channel(None);
        let entry = move |reply, bytes| Entry {
            ticket,
            reply,
            bytes,
        };
        self.keep(scope, entry(reply.clone(), ENTRY_BYTES));
        let under_way = self.coordinator.track_request(scope);
        tokio::spawn(async move {
            let (_under_way, number) = (under_way, ticket.number);
            let using = self
                .coordinator
                .request(Request::Sequence { scope, number }, None);
            let result = match using.await {
                Ok(()) => running.await,
                Err(refusal) => Err(refusal),
            };
            let bytes = ENTRY_BYTES + result.as_ref().map_or(ERROR_BYTES, memory_of);
            self.keep(scope, entry(sender.subscribe(), bytes));
            sender.send_replace(Some(result));
        });
        reply
    }
}

fn memory_of(results: &Results) -> usize {
    let sets = results.sets.iter();
    let encoded: usize = sets.map(|set| set.columns.size() + set.rows.size()).sum();
    // A list that grew by doubling may have twice the room that it needs.
    2 * encoded + size_of_val(&*results.sets) + size_of_val(&*results.rows_affected)
}
