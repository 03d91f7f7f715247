//! The client of the inventory service.

use std::{fmt, time::Duration};

use anyhow::{Context, Result, bail};
use axum::http::{Request, StatusCode};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use serde_json::json;
use tower::ServiceExt;
use txcoord_client::middleware::Propagate;

use crate::orders::Order;

const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Inventory {
    address: String,
    /// `Propagate` sends the current transaction and trace with each request.
    http: Propagate<Client<HttpConnector, String>>,
}

impl Inventory {
    pub fn new(address: String) -> Self {
        let http = Propagate::new(Client::builder(TokioExecutor::new()).build_http());
        Self { address, http }
    }

    pub async fn reserve(&self, order_id: i64, order: &Order) -> Result<()> {
        let body = json!({"order_id": order_id, "item": order.item, "quantity": order.quantity});
        let request = Request::post(format!("http://{}/reservations", self.address))
            .body(body.to_string())?;
        let response = tokio::time::timeout(TIMEOUT, self.http.clone().oneshot(request))
            .await
            .context("inventory is too slow")?
            .context("inventory did not answer")?;
        match response.status() {
            StatusCode::CREATED => Ok(()),
            StatusCode::CONFLICT => bail!(OutOfStock),
            status => bail!("inventory answered {status}"),
        }
    }
}

#[derive(Debug)]
pub struct OutOfStock;

impl fmt::Display for OutOfStock {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("out of stock")
    }
}
