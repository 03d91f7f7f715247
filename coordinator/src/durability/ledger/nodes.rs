//! The members of a cluster, and their leases. Only the database's clock says when one expires.

use std::time::Duration;

use diesel::{
    Queryable,
    prelude::{ExpressionMethods, QueryDsl},
};
use diesel_async::RunQueryDsl;

use super::{
    Ledger, LedgerError,
    link::on_link,
    schema::nodes::dsl::{address, expires_at, node_id, nodes, report},
};

#[derive(Queryable)]
pub struct NodeRow {
    pub id: String,
    pub address: String,
    pub is_live: bool,
    pub report: String,
}

impl Ledger {
    pub async fn renew_lease(
        &self,
        node: &str,
        at: &str,
        lease: Duration,
        latest_report: &str,
    ) -> Result<(), LedgerError> {
        let dialect = self.links.dialect();
        on_link!(self.lease_link, |connection| {
            let fields = || {
                (
                    address.eq(at),
                    expires_at.eq(dialect.ahead(lease)),
                    report.eq(latest_report),
                )
            };
            let update = diesel::update(nodes.find(node)).set(fields());
            if update.execute(connection).await? == 0 {
                let insert = diesel::insert_into(nodes).values((node_id.eq(node), fields()));
                insert.execute(connection).await?;
            }
            Ok(())
        })
        .await
    }

    pub async fn nodes(&self) -> Result<Vec<NodeRow>, LedgerError> {
        let dialect = self.links.dialect();
        on_link!(self.links, |connection| {
            let is_live = expires_at.gt(dialect.ago(Duration::ZERO));
            let rows = nodes.select((node_id, address, is_live, report));
            rows.order(node_id).load(connection).await
        })
        .await
    }

    /// Removes a node whose lease expired at least `age` ago.
    pub async fn forget_node(&self, node: &str, age: Duration) -> Result<(), LedgerError> {
        let dialect = self.links.dialect();
        on_link!(self.links, |connection| {
            let expired = nodes.find(node).filter(expires_at.le(dialect.ago(age)));
            diesel::delete(expired).execute(connection).await.map(drop)
        })
        .await
    }

    pub async fn leave(&self, node: &str) -> Result<(), LedgerError> {
        on_link!(self.links, |connection| diesel::delete(nodes.find(node))
            .execute(connection)
            .await
            .map(drop))
        .await
    }
}
