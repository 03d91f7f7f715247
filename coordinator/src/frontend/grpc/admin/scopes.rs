//! ListScopes.

use std::{cmp::Reverse, time::Duration};

use futures_util::future::join_all;
use rustc_hash::{FxHashMap, FxHashSet};
use tokio::time::timeout;
use txcoord_proto::v1::{self, ScopeState};
use txcoord_workers::LockWait;

use super::{Admin, admin};
use crate::{
    actor::inspect::{ScopeInfo, Snapshot, WorkerInfo},
    frontend::grpc::convert,
    model::{Activity, Error, Kind, ScopeId, SourceId},
};

const DEFAULT_LIMIT: usize = 1_000;
const MAX_LIMIT: usize = 10_000;
/// Short enough that a stalled database does not cost the listing this node's whole part.
const LOCKS_TIMEOUT: Duration = Duration::from_secs(2);

impl Admin {
    pub(super) async fn list_scopes(
        &self,
        request: v1::ListScopesRequest,
    ) -> Result<v1::ListScopesResponse, Error> {
        let limit = match request.limit as usize {
            0 => DEFAULT_LIMIT,
            asked => asked.min(MAX_LIMIT),
        };
        let gathering = self.gather(&request, |channel, request| async {
            admin(channel).list_scopes(request).await
        });
        let (local, (mut parts, unreachable_nodes)) =
            tokio::join!(self.local_scopes(limit), gathering);
        parts.push(local?);
        let total = parts.iter().map(|part| part.total).sum();
        let pins = parts
            .iter_mut()
            .flat_map(|part| part.pins.drain(..))
            .collect();
        let mut scopes = oldest_tree_first(parts.into_iter().flat_map(|part| part.scopes));
        name_blockers(&mut scopes);
        Ok(v1::ListScopesResponse {
            scopes,
            total,
            unreachable_nodes,
            pins,
        })
    }

    async fn local_scopes(&self, limit: usize) -> Result<v1::ListScopesResponse, Error> {
        let coordinator = &self.0.caller.service.coordinator;
        let (scope_infos, total, worker_infos) = coordinator.ask(Snapshot(limit)).await?;
        let mut assignments: FxHashMap<ScopeId, Vec<&WorkerInfo>> = FxHashMap::default();
        for info in &worker_infos {
            if let Some(queue) = info.queue {
                assignments.entry(queue).or_default().push(info);
            }
        }
        let workers_of = |scope_info: &ScopeInfo| {
            let assigned = assignments.get(&scope_info.scope.queue);
            assigned.map_or(&[][..], Vec::as_slice)
        };
        let at_work = scope_infos
            .iter()
            .filter(|scope_info| may_wait_for_a_lock(scope_info.scope.activity));
        let sources: FxHashSet<SourceId> = at_work
            .flat_map(workers_of)
            .map(|info| info.source)
            .collect();
        let asking = sources.into_iter().map(|source| async move {
            let monitor = self.0.shared().sources.get(source).monitor();
            let waits = timeout(LOCKS_TIMEOUT, monitor.lock_waits()).await;
            (source, waits.ok().and_then(Result::ok).unwrap_or_default())
        });
        let locks = join_all(asking).await.into_iter().collect();
        Ok(v1::ListScopesResponse {
            scopes: scope_infos
                .iter()
                .map(|scope_info| self.describe_scope(scope_info, workers_of(scope_info), &locks))
                .collect(),
            total: total as u64,
            unreachable_nodes: Vec::new(),
            pins: worker_infos
                .iter()
                .filter_map(|info| self.describe_pin(info))
                .collect(),
        })
    }

    fn describe_pin(&self, info: &WorkerInfo) -> Option<v1::Pin> {
        let (client, pins) = info.pinned_to.as_ref()?;
        let address = client.address.map(|address| address.to_string());
        Some(v1::Pin {
            worker: Some(self.describe_worker(info)),
            caller: client.caller.to_string(),
            caller_address: address.unwrap_or_default(),
            holds: pins.names().into_iter().map(String::from).collect(),
        })
    }

    fn describe_scope(
        &self,
        scope_info: &ScopeInfo,
        assigned: &[&WorkerInfo],
        locks: &FxHashMap<SourceId, Vec<LockWait>>,
    ) -> v1::OpenScope {
        let (scope, definition) = (&scope_info.scope, &scope_info.scope.definition);
        let id_of = |id| self.0.shared().node.transaction_id(id);
        let mut blocked_by = Vec::new();
        let may_wait = may_wait_for_a_lock(scope.activity);
        for info in assigned.iter().filter(|_| may_wait) {
            let session = info.worker.backend().map(|backend| backend.id);
            let waits = locks.get(&info.source).into_iter().flatten();
            let waits = waits.filter(|wait| Some(wait.waiter) == session);
            blocked_by.extend(waits.map(|wait| v1::Blocker {
                scope_id: String::new(),
                data_source: self.0.shared().sources.name(info.source).into(),
                session_id: wait.blocker,
            }));
        }
        let state = match scope.activity {
            Activity::Running if !blocked_by.is_empty() => ScopeState::WaitingForLock,
            Activity::Running => ScopeState::Running,
            Activity::Idle => ScopeState::Idle,
            Activity::Calling => ScopeState::Calling,
            Activity::Suspended => ScopeState::Suspended,
            Activity::WaitingForWorker => ScopeState::WaitingForWorker,
            Activity::WaitingFor(other) => {
                blocked_by.push(v1::Blocker {
                    scope_id: id_of(other),
                    ..v1::Blocker::default()
                });
                ScopeState::WaitingForScope
            }
            Activity::Committing => ScopeState::Committing,
            Activity::RollingBack => ScopeState::RollingBack,
        };
        let address = definition.origin.address.map(|address| address.to_string());
        v1::OpenScope {
            id: id_of(scope.id),
            parent_id: scope.parent.map(id_of).unwrap_or_default(),
            transaction_id: if scope.kind == Kind::None {
                String::new()
            } else {
                id_of(scope.queue)
            },
            node: self.0.shared().node.to_string(),
            name: definition.name.clone(),
            caller: definition.origin.caller.to_string(),
            caller_address: address.unwrap_or_default(),
            propagation: convert::propagation_number(definition.propagation),
            kind: convert::kind(scope.kind),
            age_ms: scope.age.as_millis() as u64,
            state: state.into(),
            rollback_only: scope.is_rollback_only,
            workers: assigned
                .iter()
                .map(|info| self.describe_worker(info))
                .collect(),
            sql: scope_info.sql.clone(),
            blocked_by,
            trace_id: scope_info.trace_id.clone(),
            labels: definition.labels.clone(),
        }
    }
}

fn may_wait_for_a_lock(activity: Activity) -> bool {
    matches!(activity, Activity::Running | Activity::Committing)
}

/// Each node lists a tree's scopes together.
fn oldest_tree_first(scopes: impl Iterator<Item = v1::OpenScope>) -> Vec<v1::OpenScope> {
    let mut trees: Vec<Vec<v1::OpenScope>> = Vec::new();
    let mut in_last_tree = FxHashSet::default();
    for scope in scopes {
        if !in_last_tree.contains(&scope.parent_id) {
            in_last_tree.clear();
            trees.push(Vec::new());
        }
        in_last_tree.insert(scope.id.clone());
        if let Some(tree) = trees.last_mut() {
            tree.push(scope);
        }
    }
    trees.sort_by_key(|tree| Reverse(tree[0].age_ms));
    trees.into_iter().flatten().collect()
}

/// A lock's holder may be on another node, so this comes after the parts are joined.
fn name_blockers(scopes: &mut [v1::OpenScope]) {
    let mut holders = FxHashMap::default();
    for scope in scopes.iter() {
        for worker in scope.workers.iter().filter(|worker| !worker.replica) {
            // The first to list a worker is the scope that began its transaction.
            holders
                .entry((worker.data_source.clone(), worker.session_id))
                .or_insert_with(|| scope.id.clone());
        }
    }
    for blocker in scopes.iter_mut().flat_map(|scope| &mut scope.blocked_by) {
        if let Some(holder) = holders.get(&(blocker.data_source.clone(), blocker.session_id)) {
            blocker.scope_id.clone_from(holder);
        }
    }
}
