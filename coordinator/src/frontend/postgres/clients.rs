//! The clients that have logged in, by the key that cancels their requests.

use std::{
    net::SocketAddr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use rustc_hash::FxHashMap;
use subtle::ConstantTimeEq;
use txcoord_workers::relay::Client;

use crate::lock;

/// As in BackendKeyData. The first half is no secret, and is not any database's process id.
/// Above any process id on Linux, so that `pg_terminate_backend` of one cannot hit another's session.
const NUMBERS: std::ops::RangeInclusive<u32> = 1 << 23..=i32::MAX as u32;

#[derive(Clone, Copy)]
pub(super) struct CancelKey {
    pub number: u32,
    pub secret: u32,
}

#[derive(Default)]
pub(super) struct Clients {
    by_number: Mutex<FxHashMap<u32, (u32, Arc<Client>)>>,
    issued: AtomicU64,
    is_closing: AtomicBool,
}

impl Clients {
    pub fn count(&self) -> usize {
        lock(&self.by_number).len()
    }

    pub fn create(&self, caller: &Arc<str>, address: Option<SocketAddr>) -> Arc<Client> {
        let clients = lock(&self.by_number);
        let mut numbers = std::iter::repeat_with(|| rand::random_range(NUMBERS));
        let number = numbers.find(|number| !clients.contains_key(number));
        let id = self.issued.fetch_add(1, Ordering::Relaxed);
        Client::new(id, number.unwrap_or_default(), Arc::clone(caller), address)
    }

    pub fn add(&self, client: &Arc<Client>) -> CancelKey {
        let (number, secret) = (client.number, rand::random());
        lock(&self.by_number).insert(number, (secret, Arc::clone(client)));
        CancelKey { number, secret }
    }

    pub fn remove(&self, key: CancelKey) {
        lock(&self.by_number).remove(&key.number);
    }

    /// Says whether the key is that of a client here.
    pub fn cancel(&self, key: CancelKey) -> bool {
        let clients = lock(&self.by_number);
        let found = clients.get(&key.number);
        let found = found.filter(|(secret, _)| secret.ct_eq(&key.secret).into());
        found.inspect(|(_, client)| client.cancel()).is_some()
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing.load(Ordering::Relaxed)
    }

    pub fn close_all(&self) {
        self.is_closing.store(true, Ordering::Relaxed);
        lock(&self.by_number)
            .values()
            .for_each(|(_, client)| client.flush());
    }
}
