//! Where a read-only transaction's statements go: to the source that they name, or to a replica.
//!
//! A route lasts as long as its transaction. It changes only if its replica is never reached.

use super::ids::SourceId;

#[derive(Default)]
pub(super) struct Routes(Vec<Route>);

struct Route {
    asked: SourceId,
    taken: SourceId,
    /// Until a replica is known to answer, the primary can still take its place.
    settled: bool,
}

impl Routes {
    pub fn has(&self, asked: SourceId) -> bool {
        self.0.iter().any(|route| route.asked == asked)
    }

    pub fn add(&mut self, asked: SourceId, replica: Option<SourceId>) {
        self.0.push(Route {
            asked,
            taken: replica.unwrap_or(asked),
            settled: replica.is_none(),
        });
    }

    pub fn resolve(&self, asked: SourceId) -> SourceId {
        let route = self.0.iter().find(|route| route.asked == asked);
        route.map_or(asked, |route| route.taken)
    }

    pub fn has_yet_to_reach(&self, replica: SourceId) -> bool {
        let mut routes = self.0.iter();
        routes.any(|route| route.taken == replica && !route.settled)
    }

    pub fn settle(&mut self, replica: SourceId, reached: bool) {
        for route in self.0.iter_mut().filter(|route| route.taken == replica) {
            route.settled = true;
            route.taken = if reached { replica } else { route.asked };
        }
    }
}
