//! The order in which to try a URL's addresses.
//!
//! libpq starts from the first host each time. But the monitor and the ledger must reach the server
//! that the workers use, so here the address in use comes first until it fails.

use std::{
    collections::HashMap,
    sync::Mutex,
    time::{Duration, Instant},
};

use rand::seq::SliceRandom;

use super::hosts::{Address, Host};
use crate::lock;

/// How long an address counts as silent after it left an attempt unanswered.
const SILENT_FOR: Duration = Duration::from_secs(10);

/// Stands in for the number of a name's addresses until it has been looked up.
const ASSUMED_ADDRESSES: usize = 4;

/// A host by its index, and one of its addresses unless its name is still to be looked up.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Candidate {
    pub host: usize,
    pub address: Option<Address>,
}

pub(super) struct Ranking {
    shuffles: bool,
    state: Mutex<State>,
}

struct State {
    hosts: Vec<usize>,
    /// Each host's, by its index.
    addresses: Vec<Vec<Address>>,
    in_use: Option<Candidate>,
    silent_since: HashMap<Candidate, Instant>,
}

/// An attempt under way. If it is dropped unfinished, its candidate was silent and moves to the back.
pub(super) struct Attempt<'a> {
    ranking: &'a Ranking,
    candidate: Option<&'a Candidate>,
}

impl Ranking {
    pub fn new(hosts: &[Host], shuffles: bool) -> Self {
        let mut order: Vec<usize> = (0..hosts.len()).collect();
        if shuffles {
            order.shuffle(&mut rand::rng());
        }
        let known = |host: &Host| host.fixed_address().into_iter().collect();
        let state = Mutex::new(State {
            hosts: order,
            addresses: hosts.iter().map(known).collect(),
            in_use: None,
            silent_since: HashMap::new(),
        });
        Self { shuffles, state }
    }

    pub fn hosts(&self) -> Vec<usize> {
        lock(&self.state).hosts.clone()
    }

    /// Orders what a lookup has found. Addresses that were known keep their ranks.
    pub fn addresses(&self, host: usize, mut found: Vec<Address>) -> Vec<Address> {
        if self.shuffles {
            found.shuffle(&mut rand::rng());
        }
        let known = &mut lock(&self.state).addresses[host];
        let rank = |address: &Address| known.iter().position(|other| other == address);
        found.sort_by_key(|address| rank(address).unwrap_or(usize::MAX));
        known.clone_from(&found);
        found
    }

    pub fn address_count(&self) -> usize {
        let count = |known: &Vec<Address>| match known.len() {
            0 => ASSUMED_ADDRESSES,
            count => count,
        };
        lock(&self.state).addresses.iter().map(count).sum()
    }

    /// Where the latest connection went.
    pub fn in_use(&self) -> Option<Candidate> {
        lock(&self.state).in_use.clone()
    }

    pub fn is_silent(&self, candidate: &Candidate) -> bool {
        let silent_since = &mut lock(&self.state).silent_since;
        silent_since.retain(|_, since| since.elapsed() < SILENT_FOR);
        silent_since.contains_key(candidate)
    }

    pub fn attempt<'a>(&'a self, candidate: &'a Candidate) -> Attempt<'a> {
        Attempt {
            ranking: self,
            candidate: Some(candidate),
        }
    }

    pub fn promote(&self, candidate: Candidate) {
        let mut state = lock(&self.state);
        state.move_to(&candidate, true);
        state.in_use = Some(candidate);
    }

    pub fn demote(&self, candidate: &Candidate) {
        lock(&self.state).move_to(candidate, false);
    }
}

impl State {
    fn move_to(&mut self, Candidate { host, address }: &Candidate, front: bool) {
        // The sort is stable, and puts false first.
        self.hosts.sort_by_key(|other| (other == host) != front);
        self.addresses[*host].sort_by_key(|other| (Some(other) == address.as_ref()) != front);
    }
}

impl Attempt<'_> {
    pub fn finish(mut self) {
        self.candidate = None;
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if let Some(candidate) = self.candidate {
            let mut state = lock(&self.ranking.state);
            state.move_to(candidate, false);
            state.silent_since.insert(candidate.clone(), Instant::now());
        }
    }
}
