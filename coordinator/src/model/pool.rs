//! Counts each source's workers, and decides which lane gets the next one.

use std::{collections::BTreeMap, time::Instant};

use super::{CallId, Effect, Event, Registry, ScopeId, SourceId, timers::Timer};

/// A lane's place in the line for a worker.
#[derive(Clone, Copy, Debug)]
pub(super) struct Wish {
    pub source: SourceId,
    pub ticket: u64,
    pub deadline: Instant,
}

pub(super) struct Pool {
    size: usize,
    pub in_use: usize,
    line: BTreeMap<u64, ScopeId>,
    tickets: u64,
}

impl Pool {
    pub fn new(size: usize) -> Self {
        Self {
            size,
            in_use: 0,
            line: BTreeMap::new(),
            tickets: 0,
        }
    }

    fn next_in_line(&self) -> Option<ScopeId> {
        self.line
            .values()
            .next()
            .copied()
            .filter(|_| self.in_use < self.size)
    }
}

impl Registry {
    /// Puts the lane in the line for `wanted`, or takes it out. It keeps a place that it has.
    pub(super) fn wish_for(&mut self, id: ScopeId, wanted: Option<(SourceId, CallId)>) {
        let Some(lane) = self.lanes.get_mut(&id) else {
            return;
        };
        if lane.wish.map(|wish| wish.source) == wanted.map(|(source, _)| source) {
            return;
        }
        if let Some(wish) = lane.wish.take() {
            self.pools[wish.source.0].line.remove(&wish.ticket);
            self.timers.remove(&(wish.deadline, Timer::Pool(id)));
        }
        if let Some((source, call)) = wanted {
            let pool = &mut self.pools[source.0];
            pool.tickets += 1;
            let wish = Wish {
                source,
                ticket: pool.tickets,
                deadline: self.now + self.policy.pool_timeout,
            };
            pool.line.insert(wish.ticket, id);
            lane.wish = Some(wish);
            self.timers.insert((wish.deadline, Timer::Pool(id)));
            self.emit(|| Event::Acquiring { lane: id, call });
        }
    }

    /// Gives out one worker, if one is free and wanted.
    pub(super) fn grant_worker(&mut self) -> bool {
        let next = |(index, pool): (usize, &Pool)| Some((SourceId(index), pool.next_in_line()?));
        let Some((source, lane)) = self.pools.iter().enumerate().find_map(next) else {
            return false;
        };
        self.wish_for(lane, None);
        self.pools[source.0].in_use += 1;
        self.lane_mut(lane).branches.push(source);
        self.effects.push_back(Effect::Grant { lane, source });
        self.wake(lane);
        true
    }

    pub(super) fn release_workers(&mut self, lane: ScopeId) {
        let branches = std::mem::take(&mut self.lane_mut(lane).branches);
        for source in &branches {
            self.pools[source.0].in_use -= 1;
        }
        if !branches.is_empty() {
            self.effects.push_back(Effect::Release { lane });
        }
    }
}
