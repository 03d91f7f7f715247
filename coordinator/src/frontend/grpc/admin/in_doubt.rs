//! ListInDoubt.

use txcoord_proto::v1;

use super::{Admin, admin};
use crate::model::Error;

impl Admin {
    pub(super) async fn list_in_doubt(
        &self,
        request: v1::ListInDoubtRequest,
    ) -> Result<v1::ListInDoubtResponse, Error> {
        let mut transactions = Vec::new();
        let mut ledger_answers = true;
        let shared = self.0.shared();
        for doubt in shared.recovery.doubts() {
            let mut decision = v1::Outcome::Unknown;
            if ledger_answers {
                match shared.ledger.decision_of(&doubt.transaction_id).await {
                    Ok(Some(true)) => decision = v1::Outcome::Committed,
                    Ok(Some(false)) => decision = v1::Outcome::RolledBack,
                    undecided => ledger_answers = undecided.is_ok(),
                }
            }
            let (source, branch) = doubt.branch.unzip();
            transactions.push(v1::InDoubt {
                transaction_id: doubt.transaction_id,
                data_source: source.map_or("", |id| shared.sources.name(id)).to_owned(),
                branch: branch.unwrap_or_default(),
                decision: decision.into(),
                age_ms: doubt.since.elapsed().as_millis() as u64,
            });
        }
        let (parts, unreachable_nodes) = self
            .gather(&request, |channel, request| async {
                admin(channel).list_in_doubt(request).await
            })
            .await;
        transactions.extend(parts.into_iter().flat_map(|part| part.transactions));
        // Every node sees every prepared branch.
        transactions.sort_by(|a, b| {
            (&a.transaction_id, &a.branch, b.age_ms).cmp(&(&b.transaction_id, &b.branch, a.age_ms))
        });
        transactions
            .dedup_by(|a, b| (&a.transaction_id, &a.branch) == (&b.transaction_id, &b.branch));
        Ok(v1::ListInDoubtResponse {
            transactions,
            unreachable_nodes,
        })
    }
}
