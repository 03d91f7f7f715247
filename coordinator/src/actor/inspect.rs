//! What operators and other nodes can ask of the coordinator.

use std::{sync::Arc, time::Duration};

use txcoord_workers::Worker;

use super::{Coordinator, CoordinatorHandle, crew::Team};
use crate::{
    cluster::{Bond, Report},
    model::{Activity, Census, Error, ScopeId, ScopeView, SourceId},
};

const MAX_SQL_CHARS: usize = 500;

/// Most waits end sooner, and are not worth a write to the ledger.
const REPORT_BONDS_AFTER: Duration = Duration::from_millis(500);

/// A worker, and what it is doing.
pub struct Shift {
    pub worker: Worker,
    pub source: SourceId,
    pub lane: Option<ScopeId>,
    pub transaction: Option<ScopeId>,
}

pub struct Sighting {
    pub scope: ScopeView,
    pub sql: String,
    pub trace_id: String,
}

impl CoordinatorHandle {
    pub async fn shifts(&self) -> Result<Vec<Shift>, Error> {
        self.visit(|actor| actor.shifts()).await
    }

    /// Up to `limit` scopes, how many are open, and the workers, all as of one moment.
    pub async fn survey(&self, limit: usize) -> Result<(Vec<Sighting>, usize, Vec<Shift>), Error> {
        self.visit(move |actor| {
            let (scopes, total) = actor.registry.survey(limit);
            (
                scopes
                    .into_iter()
                    .map(|scope| actor.sighting(scope))
                    .collect(),
                total,
                actor.shifts(),
            )
        })
        .await
    }

    pub async fn census(&self) -> Result<Census, Error> {
        self.visit(|actor| actor.registry.census()).await
    }

    pub async fn has_lease(&self) -> bool {
        self.visit(|actor| !actor.registry.has_lost_lease())
            .await
            .unwrap_or(false)
    }

    /// Returns the lane that it is rolling back and whether that is a transaction, if the scope is open.
    pub async fn kill(&self, scope: ScopeId) -> Result<Option<(ScopeId, bool)>, Error> {
        self.visit(move |actor| {
            let is_transaction = actor.registry.is_in_transaction(scope);
            Some((actor.registry.kill(scope)?, is_transaction))
        })
        .await
    }

    pub async fn report(&self) -> Result<Report, Error> {
        self.visit(|actor| actor.report()).await
    }
}

impl Coordinator {
    /// Of the scope's span, else of its caller's.
    pub(super) fn trace_id_of(
        &self,
        scope: ScopeId,
        definition: &crate::model::Definition,
    ) -> String {
        match (self.tracer.trace_id(scope), definition.origin.trace_id) {
            (own, Some(callers)) if own.is_empty() => hex::encode(callers),
            (own, _) => own,
        }
    }

    fn shifts(&self) -> Vec<Shift> {
        let shift = |(source, worker, lane): (SourceId, &Worker, Option<ScopeId>)| Shift {
            worker: worker.clone(),
            source,
            lane,
            transaction: lane.filter(|lane| self.registry.is_transaction(*lane)),
        };
        self.crew.roster().map(shift).collect()
    }

    fn sighting(&self, scope: ScopeView) -> Sighting {
        let team = self
            .crew
            .team(scope.lane)
            .filter(|_| scope.activity == Activity::Running);
        let texts = team
            .into_iter()
            .flat_map(|team| &team.statements)
            .enumerate();
        let chars = texts.flat_map(|(index, sql)| {
            if index == 0 { "" } else { "; " }
                .chars()
                .chain(sql.public_text().chars())
        });
        Sighting {
            sql: chars.take(MAX_SQL_CHARS).collect(),
            trace_id: self.trace_id_of(scope.id, &scope.definition),
            scope,
        }
    }

    fn report(&self) -> Report {
        let mut report = Report::default();
        for (source, worker, _) in self.crew.roster() {
            let source = self.services.sources.describe(source);
            if let (Some(backend), None) = (worker.backend(), source.replica_of) {
                report
                    .sessions
                    .push((source.name.to_string(), Arc::unwrap_or_clone(backend)));
            }
        }
        for (lane, team) in self
            .crew
            .teams()
            .filter(|(_, team)| team.busy_for() >= REPORT_BONDS_AFTER)
        {
            let held_up = self
                .registry
                .held_up_by(lane)
                .filter_map(|lane| self.crew.team(lane));
            for holder in held_up.flat_map(|team| self.sessions_of(team)) {
                let others = self.sessions_of(team).filter(|session| *session != holder);
                report.bonds.extend(others.map(|waits_for| Bond {
                    holder: holder.clone(),
                    waits_for,
                }));
            }
        }
        // In a fixed order, since a report is sent whenever it differs from the last.
        report
            .sessions
            .sort_by(|a, b| (&a.0, a.1.id).cmp(&(&b.0, b.1.id)));
        report.bonds.sort();
        report
    }

    fn sessions_of<'a>(&'a self, team: &'a Team) -> impl Iterator<Item = (String, u64)> {
        team.workers.iter().filter_map(|(source, worker)| {
            let source = self.services.sources.describe(*source);
            source
                .replica_of
                .is_none()
                .then_some((source.name.to_string(), worker.backend()?.id))
        })
    }
}
