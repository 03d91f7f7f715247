//! Tries a URL's addresses in turn, until one leads to a server of the wanted kind.

use std::time::Duration;

use tokio::time::timeout;

use super::{
    hosts::{Address, Host},
    ranking::{Candidate, Ranking},
    target::Fit,
};
use crate::ConnectError;

/// Why one address gave no session.
pub(super) enum HostError {
    /// Nothing answered there, or not a server of the wanted kind.
    Unavailable(ConnectError),
    /// The server said no. As in libpq, no further host is tried.
    Refused(ConnectError),
}

/// One attempt to connect, over all the hosts.
pub(super) struct Search<'a, T> {
    hosts: &'a [Host],
    ranking: &'a Ranking,
    lookup_timeout: Duration,
    in_use: Option<Candidate>,
    fallback: Option<(Candidate, T)>,
    errors: Option<ConnectError>,
}

impl<'a, T> Search<'a, T> {
    pub fn new(hosts: &'a [Host], ranking: &'a Ranking, lookup_timeout: Duration) -> Self {
        Self {
            hosts,
            ranking,
            lookup_timeout,
            in_use: ranking.in_use(),
            fallback: None,
            errors: None,
        }
    }

    /// `connect` is given a host's index and one of its addresses.
    pub async fn run<F>(mut self, connect: impl Fn(usize, Address) -> F) -> Result<T, ConnectError>
    where
        F: Future<Output = Result<(T, Fit), HostError>>,
    {
        for host in self.ranking.hosts() {
            let mut refused = false;
            for address in self.look_up(host).await {
                let candidate = Candidate {
                    host,
                    address: Some(address.clone()),
                };
                match self.attempt(&candidate, connect(host, address)).await {
                    Ok((session, Fit::Wanted)) => {
                        self.ranking.promote(candidate);
                        return Ok(session);
                    }
                    Ok((session, Fit::Fallback)) => {
                        if self.fallback.is_none() || self.is_in_use(&candidate) {
                            self.fallback = Some((candidate, session));
                        }
                    }
                    // pg_hba.conf often admits only one of a name's addresses, so the rest are tried.
                    Err(Passed::Refused) if !self.is_in_use(&candidate) => refused = true,
                    Err(Passed::Refused) => return Err(self.into_error()),
                    Err(Passed::Over) => {}
                }
            }
            if refused && !self.has_fallback_in_use() {
                return Err(self.into_error());
            }
        }
        let Some((candidate, session)) = self.fallback.take() else {
            return Err(self.into_error());
        };
        self.ranking.promote(candidate);
        Ok(session)
    }

    async fn look_up(&mut self, host: usize) -> Vec<Address> {
        let (hosts, limit) = (self.hosts, self.lookup_timeout);
        let lookup = async {
            let found = timeout(limit, hosts[host].addresses()).await;
            let found = found.map_err(|_| HostError::Unavailable(ConnectError::silence(limit)))?;
            found.map_err(|error| HostError::Unavailable(ConnectError::from_chain(&error)))
        };
        let address = None;
        match self.attempt(&Candidate { host, address }, lookup).await {
            Ok(found) => self.ranking.addresses(host, found),
            Err(_) => Vec::new(),
        }
    }

    /// Runs one step, and records its failure in the ranking and in the errors.
    async fn attempt<R>(
        &mut self,
        candidate: &Candidate,
        step: impl Future<Output = Result<R, HostError>>,
    ) -> Result<R, Passed> {
        // Otherwise every connection to the fallback would first wait for a host that is down.
        if self.ranking.is_silent(candidate) && self.has_fallback_in_use() {
            return Err(Passed::Over);
        }
        let attempt = self.ranking.attempt(candidate);
        let (error, passed) = match step.await {
            Ok(done) => {
                attempt.finish();
                return Ok(done);
            }
            Err(HostError::Unavailable(error)) => (error, Passed::Over),
            Err(HostError::Refused(error)) => (error, Passed::Refused),
        };
        if !error.is_silence() {
            attempt.finish();
        }
        // A refusal must neither demote the server in use, nor stop the search before it is tried.
        let bars_the_way = self.in_use.as_ref().is_some_and(|used| used != candidate);
        if passed == Passed::Over || bars_the_way {
            self.ranking.demote(candidate);
        }
        let error = error.at(self.hosts[candidate.host].label(candidate.address.as_ref()));
        self.errors = Some(match self.errors.take() {
            Some(earlier) => error.after(earlier),
            None => error,
        });
        Err(passed)
    }

    fn is_in_use(&self, candidate: &Candidate) -> bool {
        self.in_use.as_ref() == Some(candidate)
    }

    fn has_fallback_in_use(&self) -> bool {
        (self.fallback.as_ref()).is_some_and(|(candidate, _)| self.is_in_use(candidate))
    }

    fn into_error(self) -> ConnectError {
        self.errors
            .unwrap_or_else(|| ConnectError::new("the host name has no address"))
    }
}

/// How the search left an address.
#[derive(PartialEq, Eq)]
enum Passed {
    Over,
    Refused,
}
